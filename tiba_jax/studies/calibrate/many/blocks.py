"""Fitting data sets in blocks that suit the device, on all devices."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ....cpu.blocks import blocks_of_fits
from ....cpu.compiler import compiler_options, on_one_thread
from ....cpu.switch import is_tuned, on_each_core
from ....cpu.threads import threads_for
from ....numerics.arrays import Numeric, to_working
from ....numerics.transforms.derivatives import leaves_at, with_leaves
from ....numerics.transforms.primitives import shape_of
from ....solve.progress import Progress
from ....tracing.analysis.dependence import varying_leaves
from ....tracing.programs import KEPT_PROGRAMS
from ...chunks.chunked import Chunked, default_devices, without_mesh
from ..fitter import FITS_AT_ONCE, Fitter
from ..verdict.ending import Fitted
from .results import Results
from .tasks import Task

_MANY_FITS = 1024  # from which an optimised program repays its compilation, and fills a GPU
_SETS_AS_ONE_FIT = 8  # a larger joint fit counts as several, which bounds a block's memory

# A fitter, a task without what differs between its data sets, and `may_leave`.
Shared = tuple[Fitter, Task, Numeric | np.bool_]


class _ChosenRows:
    """Some `members` of an array that may be too large to copy, in the working precision."""

    def __init__(self, array: np.ndarray, members: np.ndarray) -> None:
        self._array, self._members = array, members
        self.shape = (len(members), *array.shape[1:])

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return to_working(self._array[self._members[rows]])


def _fit_member(shared: Shared, rows: list[jax.Array]) -> tuple[Fitted, jax.Array]:
    fitter, rest, may_leave = shared
    task = rest.with_rows(rows)
    return task.for_one(fitter).among_others(task.measured, may_leave)


class BlockProgram:
    """The fits of a block. What is the same for all of them is worked out once, beside it."""

    def __init__(
        self, shared: Shared, rows: list, devices: Sequence[jax.Device], most: int, is_large: bool
    ) -> None:
        fit, objective = jax.jit(lambda *given: _fit_member(*given)), shared[0].objective
        is_on_a_core = is_tuned(devices[0].platform)
        with on_each_core(is_on_a_core):
            places, self._shapes = varying_leaves(fit, shared, rows)
            others = sorted(set(range(len(jax.tree.leaves(self._shapes)))) - set(places))
            is_batch = is_large or objective.is_cut_short
            options = compiler_options(
                devices[0].platform, *objective.workloads(), is_batch=is_batch
            )
            self.chunked = Chunked(
                lambda rows, shared: leaves_at(fit(shared, rows), places),
                rows,
                shared,
                devices,
                None if is_on_a_core or is_large else most * len(devices),
                on_one_thread(options) if is_on_a_core else options,
                has_lanes=is_on_a_core and objective.is_cut_short,
                layout=functools.partial(blocks_of_fits, most, objective.is_cut_short),
            )
            constants = jax.jit(lambda *given: leaves_at(fit(*given), others))
            self._constants = constants.trace(shared, rows)
        self._rows = [np.zeros(row.shape, row.dtype) for row in rows]

    @functools.cached_property
    def _constants_of(self) -> Callable:
        return self._constants.lower().compile()

    def run(
        self,
        shared: Shared,
        rows: list,
        members: np.ndarray,
        results: Results,
        progress: Progress,
    ) -> np.ndarray:
        """Write the fits of these `members`, and give those that were left unfinished."""
        constants = jax.device_get(self._constants_of(shared, self._rows))
        constants = {place: value[None] for place, value in constants.items()}
        is_left = np.zeros(len(members), bool)

        def write(span: slice, own: dict[int, np.ndarray]) -> None:
            fitted, is_left[span] = with_leaves(self._shapes, constants | own)
            results.write(members[span], fitted)

        own = [_ChosenRows(row, members) for row in rows]
        self.chunked.run(len(members), own, shared, write, progress.advance)
        return members[is_left]


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _compiled(
    inputs: tuple,
    structure: PyTreeDef,
    devices: tuple,
    most: int,
    is_large: bool,
    _jax_settings: str,
) -> BlockProgram:
    """`structure` holds the operations of the model, whose numbers are among the `inputs`."""
    shared, rows = structure.unflatten(inputs)
    return BlockProgram(shared, rows, devices, most, is_large)


def block_program(fitter: Fitter, task: Task, devices: tuple) -> BlockProgram:
    """One that suits this batch, and any part of it."""
    rows, rest = task.apart()
    count = task.planned or len(rows[0])
    starts = 1 if task.search else len(fitter.starts)
    entries = [shape_of(to_working(row[0])) for row in rows]
    leaves, structure = jax.tree.flatten(((fitter, rest, np.False_), entries))
    inputs = tuple(jax.ShapeDtypeStruct(leaf.shape, jax.numpy.result_type(leaf)) for leaf in leaves)
    is_large, most = count > _MANY_FITS, _MANY_FITS
    if is_tuned(devices[0].platform):
        count = math.ceil(count / threads_for(len(devices)))
        most = max(FITS_AT_ONCE // starts // max(fitter.layout.sets // _SETS_AS_ONE_FIT, 1), 1)
    if not fitter.objective.is_cut_short:  # else a block costs next to nothing
        most = min(most, 1 << (math.ceil(count / len(devices)) - 1).bit_length())
    is_large &= not (fitter.objective.is_cut_short and is_tuned(devices[0].platform))
    return _compiled(inputs, structure, devices, most, is_large, repr(jax.config.values))


def fit_in_blocks(
    fitter: Fitter,
    task: Task,
    members: np.ndarray,
    results: Results,
    progress: Progress,
) -> None:
    """Write the fits of those `members`. The few that hold a block back start anew, together."""
    rows, rest = task.apart()
    with without_mesh():
        progress.doing("compiling")
        program = block_program(fitter, task, tuple(default_devices()))
        activity, before = "fitting", math.inf
        while len(members):
            may_leave = program.chunked.program.width < len(members) <= before / 2
            progress.doing(activity, len(members))
            activity, before = "fitting the slow ones", len(members)
            shared = fitter, rest, np.bool_(may_leave)
            members = program.run(shared, rows, members, results, progress)
