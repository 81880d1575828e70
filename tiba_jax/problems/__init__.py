"""Equations, kernels and boundary conditions, and the sampling of the functions in them."""
