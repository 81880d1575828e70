"""Sine interpolation after a change of variable, as one dense system."""
