"""Sweeping a problem whose method chooses its steps as it goes.

A few members go first, alone, and show how much room the steps need. Then blocks of similar members
take the same steps, and any member that is not `ok` after that is solved again alone. A small sweep
shares at once, since the program for a pilot would double its wait.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...methods.status import Status
from ...numerics.arrays import Numeric
from ...tracing.analysis.dependence import varying_of
from .members import Group

STRETCHES = 64  # of the interval, in which a pilot counts its steps
_PILOTS = 8  # which cost under a tenth of a shared sweep of 2,048
_FEWEST_MEMBERS = 128  # a block
_FEWEST_SHARING = 32  # a small block, which takes as long as about five members alone
_SMALL_SWEEP_ROOM = 1024  # panels: past them a member is slow enough to repay another program
_FEWEST_STEPS = 2**14  # of all members, which alone take seconds: about as long as compiling again
_SPARE_ROOM = 2  # a block's members need their short steps at other places than the pilots did
_LEAST_ROOM = 128  # since a member that blows up takes 20 steps from its block before it leaves
_MORE_ROOM = 4  # for blocks that ran out all the same
_SMALLEST_BLOCK = 32  # that the order of the members allows for
_SORTED_COLUMNS = 8  # of the parameters: a block of 128 cannot be narrow in more


class Plan(NamedTuple):
    """How the members of a batch take their steps."""

    room: int = 0  # or 0 for the method's own
    shares: bool = False
    is_pilot: bool = False  # whose details are its steps in each stretch
    block: int = 0  # the most members that share, or 0 for as many as suit the device


def similar_together(rows: list[Numeric], count: int) -> np.ndarray:
    """An order of the members in which each run of 2ᵏ has nearby parameters: that of a k-d tree."""
    columns = [column for row in rows for column in row.real.reshape(count, -1).T[:_SORTED_COLUMNS]]
    ranks = [np.unique(column, return_inverse=True)[1] for column in columns]
    ranks = [rank / rank.max() for rank in ranks if rank.any()][:_SORTED_COLUMNS]

    def ordered(members: np.ndarray) -> list[np.ndarray]:
        if len(members) <= _SMALLEST_BLOCK or not ranks:
            return [members]
        widest = max((rank[members] for rank in ranks), key=np.ptp)
        members, cut = members[np.argsort(widest, kind="stable")], _power_of_two(len(members)) // 2
        return ordered(members[:cut]) + ordered(members[cut:])

    return np.concatenate(ordered(np.arange(count)))


def _power_of_two(least: int) -> int:
    return 1 << (int(least) - 1).bit_length()


def may_share(group: Group) -> bool:
    """Whether nothing that places the steps differs between the members."""
    traced = group.traced
    varies = varying_of(traced, [True] * len(group.rows) + [False] * len(group.scalars))
    return traced.shapes.problem.system.may_share_steps(varies.problem.system)


def wants_a_plan(group: Group, is_on_a_core: bool) -> bool:
    """On a CPU, less room alone would not repay a second program, unless the system is large."""
    count, system = len(group.members), group.traced.shapes.problem.system
    if system.rooms_to_try():
        return True
    if not system.room or count < min(_FEWEST_SHARING, _FEWEST_MEMBERS):
        return False
    return may_share(group) or (count >= _FEWEST_MEMBERS and not is_on_a_core)


def _after_a_pilot(
    group: Group, order: np.ndarray, run: Callable[[Group, Plan, str], list]
) -> Plan | None:
    """The plan that a few members show to be best, or None for all to go alone."""
    count, most = len(group.members), group.traced.shapes.problem.system.room
    pilots = order[np.linspace(0, count - 1, _PILOTS).astype(int)]
    _, _, status, steps = run(group.take(pilots), Plan(is_pilot=True), " a sample")
    steps, shares = steps[status == Status.OK], may_share(group)
    needed = steps.max(axis=0, initial=0).sum() if shares else steps.sum(axis=1).max(initial=0)
    if 2 * len(steps) < _PILOTS or needed * count < _FEWEST_STEPS or needed >= most:
        return None
    return Plan(min(_power_of_two(max(_SPARE_ROOM * needed, _LEAST_ROOM)), most), shares)


def solve_in_steps(group: Group, run: Callable[[Group, Plan, str], list]) -> list[np.ndarray]:
    """The values, estimates and statuses. run(members, plan, label) gives those and details."""
    count, most = len(group.members), group.traced.shapes.problem.system.room
    order = similar_together(group.rows, count)
    results = list[np.ndarray]()

    def solve(members: np.ndarray, plan: Plan, label: str) -> np.ndarray:
        """Gives those that another try may help."""
        found = run(group.take(members), plan, label)[:3]
        if not results:
            results.extend(np.empty((count, *part.shape[1:]), part.dtype) for part in found)
        for result, new in zip(results, found):
            result[members] = new
        return members[~np.isin(results[2][members], (Status.OK, Status.INVALID))]

    rooms = group.traced.shapes.problem.system.rooms_to_try()
    if rooms and (count < _FEWEST_SHARING or not may_share(group)):
        for room in (*rooms, 0):
            order = solve(order, Plan(room), " again with more room" * bool(results))
            if not len(order):
                break
        return results

    plan: Plan | None = Plan(min(_SMALL_SWEEP_ROOM, most), shares=True, block=_FEWEST_SHARING)
    if count >= _FEWEST_MEMBERS:
        plan = _after_a_pilot(group, order, run)
    left, label = order, ""
    if plan is not None:
        left, label = solve(order, plan, ""), " again alone"
        cramped = results[2][left] == Status.OUT_OF_PANELS
        if cramped.sum() >= (plan.block or _FEWEST_MEMBERS) and plan.room < most:
            roomier = plan._replace(room=min(_MORE_ROOM * plan.room, most))
            left = np.append(left[~cramped], solve(left[cramped], roomier, " again with more room"))
    if len(left):
        solve(left, Plan(is_pilot=True), label)
    return results
