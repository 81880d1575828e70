"""Giving equations as many switches and jumps as each other, so that one program serves them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from ....tracing.analysis.switching import Switching
from ..breaks.events import MarchedEvent
from ..equation import MarchedEquation


def _is_switching(node: object) -> bool:
    return isinstance(node, Switching)


def _switching(equation: MarchedEquation) -> list[Switching]:
    found = filter(_is_switching, jax.tree.leaves(equation, is_leaf=_is_switching))
    return sorted(found, key=lambda function: function.first)


def with_equal_events(equation: MarchedEquation, others: Sequence[MarchedEquation]) -> Any:
    """`equation`, padded like the largest of the `others`. None if theirs are of other kinds."""
    if any(one.points for one in others):
        return None
    if len({one.events and (len(one.events.entries), len(_switching(one))) for one in others}) > 1:
        return None
    switches: tuple[tuple[int, bool], ...] = ()
    renumbered = {}
    for own, *alike in zip(_switching(equation), *map(_switching, others)):
        longest = max((one.switches for one in alike), key=len)
        if any(one.switches != longest[: len(one.switches)] for one in alike):
            return None
        renumbered[own.first] = replace(own, switches=longest, first=len(switches))
        switches += longest

    def padded(own: MarchedEvent, *alike: MarchedEvent) -> MarchedEvent:
        if own.at is None:
            return own
        spare = max(len(one.at) for one in alike if one.at is not None) - len(own.at)
        return replace(own, at=jnp.append(own.at, jnp.full(spare, equation.anchors[-1])))

    entries = tuple(map(padded, equation.events.entries, *(one.events.entries for one in others)))
    room = max(one.events.room for one in others)
    events = replace(equation.events, room=room, switches=switches, entries=entries)
    return jax.tree.map(
        lambda node: renumbered[node.first] if _is_switching(node) else node,
        replace(equation, events=events),
        is_leaf=_is_switching,
    )
