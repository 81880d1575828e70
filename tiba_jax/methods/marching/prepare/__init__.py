"""From an equation to what is marched."""
