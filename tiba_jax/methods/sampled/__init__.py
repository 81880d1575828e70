"""Convolution equations on an even grid, solved by dividing power series."""
