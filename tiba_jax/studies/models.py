"""Calling a user's model. It is traced on every call, so that no edit to it can be missed."""

from collections.abc import Callable
from typing import Any

from ..problems.watch import SwallowedError, watched

# How many compiled programs each study keeps, by what they compute.
KEPT_PROGRAMS = 32


def call_model(model: Callable[[Any], Any], params: Any, name: str = "model") -> Any:
    """model(params), unless it catches an error about a traced parameter."""
    try:
        with watched():
            return model(params)
    except SwallowedError as error:
        raise TypeError(f"`{name}` cannot be traced. {error}") from error.__cause__
