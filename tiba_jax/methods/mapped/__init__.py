"""Sine interpolation after a change of variable: the default method."""
