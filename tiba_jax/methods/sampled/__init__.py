"""Convolution equations on an even grid, solved by one trigonometric interpolation."""

from .grid import suits
from .preparation import discretise
from .settings import Sampled

__all__ = ["Sampled", "discretise", "suits"]
