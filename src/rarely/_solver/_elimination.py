"""Solving a chain's linear equations by elimination that does not subtract.

Ordinary elimination takes each pivot as 1 − p(i, i), which cancels when a state is seldom left.
Grassmann, Taksar and Heyman (1985) sum the moves out of the state instead, so every number keeps
its relative precision. The work is done on small dense fronts, as in a multifrontal LU.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import TypeAlias

import numpy as np

from rarely._deadline import awaited
from rarely._jit import Bools, Floats, Ints, kernel
from rarely._solver._front import LEAK, REWARD, reduce
from rarely._solver._ordering import Order
from rarely._solver._wide import ZERO, add, from_logs, normal, to_logs

#: The source, target and ln weight of each move; the ln leak and ln reward of each state.
Equations: TypeAlias = tuple[Ints, Ints, Floats, Floats, Floats]
Wide: TypeAlias = tuple[Floats, Ints]  # mantissas and exponents
Moves: TypeAlias = tuple[Ints, Floats, Ints]  # a source and a target in each row, and wide weights
Front: TypeAlias = tuple[Ints, Floats, Ints]  # its states, and a wide matrix

_ZERO_ROWS = 4  # the zeros that a front may hold to take in another state, in rows
_ZEROS = 20  # and beyond those


def eliminate(order: Order, equations: Equations, log_gain: Floats) -> Floats | None:
    """ln x, for the least x ≥ 0 with x(i) = reward(i) + Σ_j w(i, j) x(j).

    The rows' sums are given apart, as Σ_j w(i, j) = 1 − leak(i) + gain(i). A gain costs one
    subtraction in each pivot, which may then fail to be positive. Then I − w is no M-matrix, so
    w's spectral radius is at least 1 and the series for x diverges: the result is None.
    """
    source, target, log_weight, log_leak, log_reward = equations
    size = len(log_leak)
    place = np.empty(size, np.int64)
    place[order.states] = np.arange(size)
    ends = place[np.column_stack([source, target])]
    source, target = ends.T
    # A move is needed when the first of its ends is eliminated, unless it leaves its component.
    is_inner = order.component[source] == order.component[target]
    due = np.where(is_inner, np.minimum(source, target), source)
    by_due = np.argsort(due, kind="stable")
    first = np.searchsorted(due[by_due], np.arange(size + 1))
    moves = ends[by_due], *from_logs(log_weight[by_due])
    extras = from_logs(np.stack([log_leak, log_gain, log_reward], axis=1)[order.states])
    x = (np.zeros(size), np.zeros(size, np.int32))
    cancelled = np.zeros(1, dtype=bool)
    arguments = moves, first, extras, order.parent, order.degree, x
    with ThreadPoolExecutor(1) as pool:  # so that this thread can hear Ctrl-C
        try:
            finite = awaited(pool.submit(_eliminate, *arguments, cancelled))
        finally:
            cancelled[0] = True
    return to_logs(*x)[place] if finite else None


@kernel
def _eliminate(
    moves: Moves, first: Ints, extras: Wide, parent: Ints, degree: Ints, x: Wide, cancelled: Bools
) -> bool:
    """Fill `x`, front by front. False if a pivot is not positive, or on being cancelled.

    The moves that state i needs begin at `first[i]`.
    """
    ends, weight_m, weight_e = moves
    size = len(parent)
    slot = np.full(size, -1)  # of a state in the current front
    empty: Front = np.empty(0, np.int64), np.empty((0, 0)), np.empty((0, 0), np.int32)
    waiting = [empty]  # what is left of the fronts that are not yet merged
    solved = [empty]  # the rows of eliminated states
    begin = size - size  # a literal 0 would have numba compile the callees twice
    while begin < size:
        # States that are linked to nearly the same later ones share a front: a supernode.
        end = begin + 1
        zeros = 0
        while end < size and parent[end - 1] == end:
            zeros += (end - begin) * (degree[end] + 1 - degree[end - 1])
            if zeros > _ZERO_ROWS * degree[end] + _ZEROS:
                break
            end += 1
        pivots = end - begin
        own = slice(first[begin], first[end])

        # The front holds the pivots, and then all that they are linked to.
        states = np.empty(pivots + degree[end - 1], np.int64)
        count = _enlist(states, 0, np.arange(begin, end), begin, slot)
        count = _enlist(states, count, ends[own].ravel(), begin, slot)
        children = []
        while len(waiting) > 1 and waiting[-1][0].min() < end:
            children.append(waiting.pop())
            count = _enlist(states, count, children[-1][0], begin, slot)
        m, e = _assemble(states, pivots, slot, (ends[own], weight_m[own], weight_e[own]), extras, x)
        for child in children:
            _merge(m, e, child, slot)
        for state in states:
            slot[state] = -1

        if not reduce(m, e, pivots, cancelled):
            return False
        solved.append((states, m[:pivots].copy(), e[:pivots].copy()))
        if pivots < len(states):
            waiting.append((states[pivots:], m[pivots:], e[pivots:]))
        else:  # a whole component is eliminated
            while len(solved) > 1:
                _substitute(solved.pop(), x)
        begin = end
    return True


@kernel
def _enlist(states: Ints, count: int, others: Ints, begin: int, slot: Ints) -> int:
    """Add to the `count` states of a front the new `others` from `begin` on; the new count."""
    for state in others:
        if state >= begin and slot[state] < 0:
            states[count] = state
            slot[state] = count
            count += 1
    return count


@kernel
def _assemble(states: Ints, pivots: int, slot: Ints, moves: Moves, extras: Wide, x: Wide) -> Wide:
    """The matrix of a front, with the pivots' own `moves`."""
    shape = len(states), len(states) + 3
    m = np.zeros(shape)
    e = np.full(shape, ZERO, np.int32)
    for i in range(pivots):
        for column in range(LEAK, 0):
            m[i, column] = extras[0][states[i], column]
            e[i, column] = extras[1][states[i], column]
    for (source, j), w_m, w_e in zip(*moves):  # noqa: B905 (numba has no strict)
        i = slot[source]
        if slot[j] >= 0:
            m[i, slot[j]] = w_m
            e[i, slot[j]] = w_e
        else:  # to a component that is solved
            m[i, LEAK], e[i, LEAK] = add(m[i, LEAK], e[i, LEAK], w_m, w_e)
            m[i, REWARD], e[i, REWARD] = add(
                m[i, REWARD], e[i, REWARD], w_m * x[0][j], w_e + x[1][j]
            )
    return m, e


@kernel
def _merge(m: Floats, e: Ints, child: Front, slot: Ints) -> None:
    """Add what is left of an earlier front, which lies in the last columns of its rows."""
    states, child_m, child_e = child
    left = len(states)
    columns = np.empty(left + 3, np.uint64)
    for j in range(left + 3):
        columns[j] = slot[states[j]] if j < left else len(m) + j - left
    for i in range(left):
        row_m = m[columns[i]]
        row_e = e[columns[i]]
        from_m = child_m[i, -len(columns) :]
        from_e = child_e[i, -len(columns) :]
        for j, k in enumerate(columns):
            row_m[k], row_e[k] = add(row_m[k], row_e[k], from_m[j], from_e[j])


@kernel
def _substitute(rows: Front, x: Wide) -> None:
    """Back substitution: x of a front's pivots, from x of its later states."""
    states, m, e = rows
    x_m, x_e = x
    for i in range(len(m) - 1, -1, -1):
        sum_m = m[i, REWARD]
        sum_e = int(e[i, REWARD])
        for j in range(i + 1, len(states)):
            sum_m, sum_e = add(sum_m, sum_e, m[i, j] * x_m[states[j]], e[i, j] + x_e[states[j]])
        x_m[states[i]], x_e[states[i]] = normal(sum_m, sum_e)
