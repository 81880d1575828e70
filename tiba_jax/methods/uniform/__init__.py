"""Sine interpolation on a uniform grid with a cut-off: Algorithm 2.1 of the paper."""
