"""Collocation on one panel after another, with the past kept in a tree of blocks."""

from .settings import Marching
from .system import discretise

__all__ = ["Marching", "discretise"]
