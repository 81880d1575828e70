"""Quadrature, series, Newton, linear solves and loops: nothing here knows an equation."""
