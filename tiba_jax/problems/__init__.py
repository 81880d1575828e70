"""What users write, its validation, and the one normal form that the methods read."""
