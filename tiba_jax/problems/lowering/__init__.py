"""The normal form of an equation, and what a survey of its functions shows."""
