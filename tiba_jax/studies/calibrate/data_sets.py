"""Fitting many data sets, in blocks."""

import contextlib
import itertools
import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ...cpu.switch import is_tuned, platform_of
from ...cpu.threads import in_threads, threads_for
from ...numerics.arrays import AnyArray, namespace
from ...solve.progress import Progress
from ...tracing.programs import for_many_calls
from .fitter import FITS_AT_ONCE, Fitter
from .model.observations import Experiment
from .verdict.ending import Fitted

_MANY_FITS = 1024  # from which an optimised program repays its compilation


def _blocks(fitter: Fitter, count: int) -> np.ndarray:
    """(blocks, size): the data sets, in equal blocks since a remainder would compile again."""
    size = math.ceil(count / min(count, math.ceil(count * len(fitter.starts) / FITS_AT_ONCE)))
    return np.minimum(np.arange(math.ceil(count / size) * size), count - 1).reshape(-1, size)


def _some(data: list[Experiment], members: Any) -> list[Experiment]:
    return [
        replace(one, y=take_rows(one.y, members), weight=take_rows(one.weight, members))
        for one in data
    ]


def take_rows(array: AnyArray, rows: AnyArray) -> AnyArray:
    """array[rows], in NumPy if both are concrete."""
    return namespace(array, rows).asarray(array)[rows]


def fit_in_one_program(fitter: Fitter, data: list[Experiment]) -> Fitted:
    """Under a transformation."""
    count = len(data[0].y)
    found = jax.lax.map(lambda block: fitter.in_a_block(_some(data, block)), _blocks(fitter, count))
    return jax.tree.map(
        lambda part: part.reshape(math.prod(part.shape[:2]), *part.shape[2:])[:count], found
    )


class _Results:
    """One array of the result. It takes no memory for what all fits share, or for their zeros.

    The solutions hold copies of the model's tables, and room for panels that were not needed.
    """

    def __init__(self, count: int, first: np.ndarray) -> None:
        self.array, self.is_shared = np.broadcast_to(first.copy(), (count, *first.shape)), True

    def write(self, start: int, block: np.ndarray) -> None:
        if self.is_shared and not (block == self.array[:1]).all():
            shared, self.is_shared = self.array, False
            self.array = np.zeros(shared.shape, shared.dtype)
            np.copyto(self.array[:start], shared[:start], where=shared[:start] != 0)
        if not self.is_shared:
            np.copyto(self.array[start : start + len(block)], block, where=block != 0)


def fit_in_blocks(fitter: Fitter, data: list[Experiment], progress: Progress) -> Fitted:
    """On concrete values, with every core at work."""
    count = len(data[0].y)
    blocks = _blocks(fitter, count)
    options = fitter.objective.compiler_options(is_batch=count > _MANY_FITS)
    compiled = for_many_calls(Fitter.in_a_block, options, fitter, _some(data, blocks[0]))

    def run(block: np.ndarray) -> list[np.ndarray]:
        return list(map(np.asarray, jax.tree.leaves(compiled(_some(data, block)))))

    structure: Any
    first, structure = jax.tree.flatten(compiled(_some(data, blocks[0])))
    columns = [_Results(count, np.asarray(leaf)[0, ...]) for leaf in first]
    progress.doing("fitting", count)
    threads = threads_for(1) if is_tuned(platform_of(fitter)) else 1
    with contextlib.closing(in_threads(run, blocks[1:], threads)) as later:
        for block, leaves in zip(blocks, itertools.chain([map(np.asarray, first)], later)):
            size = min(len(block), count - block[0])
            for column, leaf in zip(columns, leaves):
                column.write(block[0], leaf[:size])
            progress.advance(size)
    fit, wanted = structure.unflatten(column.array for column in columns)
    large = dict(solution=fit.solution, _details=fit._details)
    return Fitted(replace(jax.device_put(replace(fit, **dict.fromkeys(large))), **large), wanted)
