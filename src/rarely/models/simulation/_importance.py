"""The importance function γ̂(state, time), as kernels look it up.

    ln γ̂ = ln Σ F(cell, time) + Σ θ(feature, distance).

F is the value in a clause's small system (Wei and Qi), and ln F is linear between the times of a
grid. The learnt terms θ are tables, piecewise linear in the root of the distance to the target.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rarely._jit import Floats, Ints, internal, kernel
from rarely._logs import log_sum
from rarely._solver._backward import NEGLIGIBLE
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._kernels import slot_of, table_size
from rarely.models.listing._small_system import SmallSystem, joined

LEVEL_KNOTS = 8  # of a learnt term along the distance
_FALL = 2.0  # of ln F over a span at whose end F is 0; in continuous time it falls as a power
_FALL_IN_STEPS = 8.0  # where it drops at once
_GRACE = 0.25  # of a delay with atoms: the time before the end, from which γ̂ falls no more
_SPANS = 32  # of even length; more are added near a deadline, where the value changes fast
_MOST_VALUES = 1_000_000  # cells × spans, where more spans help
_LAST_JUMPS = 0.05  # from the fastest cell in the last span, so that it is seldom left


class Importance(NamedTuple):
    """The tables of γ̂. With no clauses, γ̂ = 1."""

    times: Floats
    logs: Floats = np.zeros((0, 0))  # ln F, by cell and time
    key_nodes: Ints = np.zeros(0, int)  # by clause, the expression of a state's key
    starts: Ints = key_nodes  # by clause, the start's cell
    keys: Floats = np.zeros(1)  # a hash table of the cells' keys
    cells: Ints = key_nodes  # the cell of each slot
    top: float = 0.0  # the greatest ln F, which caps Σ F where clauses count the same gain
    log_start: float = 0.0  # ln Σ F at the start
    terms: Floats = logs  # θ, with a row for each value of a feature and a column for each knot
    rows: Floats = logs  # by feature: its value 0's row, its first row and its last
    levels: Floats = keys  # by row of the first feature, the distance, its place among the knots


def solved(systems: Sequence[SmallSystem], dynamics: Dynamics) -> Importance | None:
    """The sum of the systems' values; None if they see no way from the start to earn anything."""
    system = joined(systems).reflected()
    if not system.is_affordable:
        return None
    times = _time_grid(system, dynamics.rules.continuous)
    logs = system.log_values(times)
    start = log_sum(logs[system.starts, 0])
    if start == -math.inf:
        return None
    if dynamics.longest_atom and times[-1] < math.inf:
        # A stand-in's chance to fire fades at the end, when a clock may be just due.
        grace = _GRACE * min(dynamics.longest_atom, times[-1] - system.task.begin)
        last = times.searchsorted(times[-1] - grace) - 1
        logs[:, last:] = np.maximum(logs[:, last:], logs[:, [last]])
    # A small system may be wrong, so it rules nothing out.
    fall = _FALL if system.continuous else _FALL_IN_STEPS
    for earlier, later in pairwise(logs.T):
        np.copyto(later, earlier - fall, where=later == -np.inf)
    logs = np.maximum(logs, start - NEGLIGIBLE)
    keys = np.zeros(table_size(len(logs)))
    cells = np.zeros_like(keys, int)
    _enter(system.keys, keys, cells)
    top = logs.max()
    return Importance(
        times, logs, system.key_nodes, system.starts, keys, cells, top, min(start, top)
    )


def _time_grid(system: SmallSystem, continuous: bool) -> Floats:
    """Even spans of time, which shrink towards the task's beginning and its end."""
    fastest = np.bincount(system.source, system.rate).max(initial=1e-300)
    ends = 0.0, system.task.begin, system.task.end
    times = list(ends)
    # In discrete time a value may drop to 0 from one step to the next.
    spans = _SPANS if continuous else np.clip(_MOST_VALUES // len(system.keys), _SPANS, 8 * _SPANS)
    for first, last in pairwise(ends):
        left = length = last - first
        # The last span is far shorter than the even ones, but well above the times' rounding.
        shortest = min(max(_LAST_JUMPS / fastest, 1e-9 * last), length / 2000) if continuous else 1
        while shortest < left < math.inf:
            left -= min(length / spans, left / 4)
            times.append(last - left)
    return np.unique(times if continuous else np.floor(times))


@kernel
def _enter(given: Floats, keys: Floats, cells: Ints) -> None:
    """Enter the `given` keys in the hash table `keys`, and their indices in `cells`."""
    for cell, key in enumerate(given):
        slot = slot_of(keys, key)
        keys[slot] = key
        cells[slot] = cell


@internal
def cell_of(importance: Importance, key: float, last: float) -> float:
    """The cell with this key. A path that leaves the small system stays with its `last` one."""
    slot = slot_of(importance.keys, key)
    return importance.cells[slot] if importance.keys[slot] else last


@internal
def between(table: Floats, row: float, column: float, part: float) -> float:
    """Linear interpolation in a row of `table`, this `part` of the way to the next column."""
    first = table[int(row), int(column)]
    return first + part * (table[int(row), int(column) + 1] - first)


@internal
def learnt(importance: Importance, r: Floats, features: Ints) -> float:
    """Σ θ, where `features` begins with the registers of the features' values."""
    rows = importance.rows
    total = level = 0.0
    for j in range(len(rows)):
        row = min(max(rows[j, 0] + r[features[j]], rows[j, 1]), rows[j, 2])
        if j:
            total += between(importance.terms, row, level, level - int(level))
        else:
            level = importance.levels[int(row)]
    return total
