"""Collocation on one panel after another, with the past kept in a tree of blocks."""

from .preparation import discretise
from .settings import Marching

__all__ = ["Marching", "discretise"]
