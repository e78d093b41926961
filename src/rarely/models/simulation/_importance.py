"""The importance function γ̂(state, time), as kernels look it up.

    ln γ̂ = ln Σ F(cell, time) + Σ θ(feature, distance).

F is the value in a clause's small system, and ln F is linear between the times of a grid. The
learnt terms θ are tables, which are piecewise linear in the root of the distance to the target.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rarely._jit import Floats, Ints, internal, kernel
from rarely._logs import log_sum
from rarely._solver._backward import NEGLIGIBLE
from rarely.models.listing._search import SmallSystem, slot_of, table_size
from rarely.models.listing._task import Task
from rarely.models.listing._values import (
    is_affordable,
    joined,
    log_values,
    reflected,
    time_grid,
)

LEVEL_KNOTS = 8
# How ln F falls over a span at whose end F is 0. In continuous time it falls as a power.
_FALL, _FALL_IN_STEPS = 2.0, 8.0


class Importance(NamedTuple):
    times: Floats
    logs: Floats  # ln F, by cell and time
    starts: Ints  # by clause, the start's cell
    keys: Floats  # a hash table of the cells' keys
    cells: Ints  # the cell of each slot
    top: float = 0.0  # the greatest ln F, which caps Σ F where clauses count the same gain
    terms: Floats = np.zeros((0, LEVEL_KNOTS))  # a row for each value of a feature
    rows: Floats = np.zeros((0, 3))  # by feature: its value 0's row, its first row and its last
    levels: Floats = np.zeros(0)  # by row of the first feature, the distance, its place among knots

    @property
    def log_start(self) -> float:
        """ln Σ F at the start."""
        return min(log_sum(self.logs[self.starts, 0]), self.top) if len(self.starts) else 0.0


def flat(task: Task) -> Importance:
    """γ̂ = 1."""
    times, none = np.unique([0.0, task.begin, task.end]), np.zeros(0, np.int64)
    return Importance(times, np.zeros((0, len(times))), none, np.zeros(1), none)


def solved(systems: Sequence[SmallSystem], task: Task, continuous: bool) -> Importance | None:
    """The sum of the systems' values; None if they see no way from the start to earn anything."""
    system = reflected(joined(systems))
    if not is_affordable(system, task):
        return None
    times = time_grid(system, task, continuous)
    logs = log_values(system, task, times)
    start = log_sum(logs[system.starts, 0])
    if start == -math.inf:
        return None
    # A small system may be wrong, so it rules nothing out.
    fall = _FALL if system.continuous else _FALL_IN_STEPS
    for j in range(1, len(times)):
        logs[:, j] = np.where(logs[:, j] > -np.inf, logs[:, j], logs[:, j - 1] - fall)
    logs = np.maximum(logs, start - NEGLIGIBLE)
    keys = np.zeros(table_size(len(logs)))
    cells = np.zeros(len(keys), np.int64)
    _enter(system.keys, keys, cells)
    return Importance(times, logs, system.starts, keys, cells, logs.max())


@kernel
def _enter(given: Floats, keys: Floats, cells: Ints) -> None:
    for cell in range(len(given)):
        slot = slot_of(keys, given[cell])
        keys[slot], cells[slot] = given[cell], cell


@internal
def cell_of(importance: Importance, key: float, last: int) -> int:
    """The cell with this key. A path that leaves the small system stays with its `last` one."""
    slot = slot_of(importance.keys, key)
    return importance.cells[slot] if importance.keys[slot] else last


@internal
def log_value(importance: Importance, cell: int, span: int, passed: float) -> float:
    """ln F, when this part of a span of time has passed."""
    early = importance.logs[cell, span]
    return early + passed * (importance.logs[cell, span + 1] - early)


@internal
def row_of(importance: Importance, feature: int, value: float) -> int:
    rows = importance.rows
    return int(min(max(rows[feature, 0] + value, rows[feature, 1]), rows[feature, 2]))


@internal
def learnt(importance: Importance, rows: Ints) -> float:
    """Σ θ over these rows."""
    terms, total = importance.terms, 0.0
    level = importance.levels[rows[0]] if len(rows) else 0.0
    knot = int(level)
    for row in rows[1:]:
        total += terms[row, knot] + (level - knot) * (terms[row, knot + 1] - terms[row, knot])
    return total
