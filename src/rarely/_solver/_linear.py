"""A chain's linear equations, by elimination or by sweeps, whichever promises to be quicker.

Strongly connected components are solved in turn. Each is ordered by nested dissection
(breadth-first cuts, or METIS where those are poor) and eliminated without subtraction, with a
32-bit exponent for each number. Where that does not fit or would be far slower, Gauss–Seidel sweeps
run until a lower and an upper bound meet to 1e-9.

A variance is found by elimination only, and needs one subtraction in each pivot. It is infinite
exactly when some pivot is not positive. A pivot within 1e-13 of zero, relative to its terms, counts
as zero.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rarely._jit import Floats, Ints
from rarely._logs import log
from rarely._solver._elimination import Equations, eliminate
from rarely._solver._ordering import Order, Ordering, TooLargeError
from rarely._solver._outlook import Outlook
from rarely._solver._sweeps import Bounds, average_bounds, solution_bounds

_AIM = 1e-12  # the relative gap between the bounds, at which sweeps end
_ENOUGH = 1e-9  # and that will do where elimination does not fit
_TRUSTED_VISITS = 2e9  # of moves by sweeps, before they must show progress: seconds
_MAX_VISITS = 6e10  # a minute or two
_TRUSTED_SHARE = 0.01  # the same two limits as shares of elimination's work
_MAX_SHARE = 0.1
_TRUSTED_SWEEPS = 24  # that are added to each, so that a few checks are always made
_MAX_SWEEPS = 40
_STATE_WORK = 10  # of a sweep, in moves
_FAR = 1000  # ln of a reward, beyond which the rewards are rescaled
_LARGE = 1000  # states of a component that is worth solving alone
_MAX_LOG = 4e7 * math.log(10)  # within the exponents of wide numbers


def solve(
    source: Ints, target: Ints, log_weight: Floats, log_leak: Floats, log_reward: Floats
) -> Floats:
    """ln x, for x(i) = reward(i) + Σ_j w(i, j) x(j), where every state leads to a leak."""
    if log_reward.max(initial=-np.inf) == -np.inf:
        return log_reward
    equations = source, target, log_weight, log_leak, log_reward
    ordering = Ordering(len(log_leak), source, target)
    component = ordering.component
    several = not ordering.is_cheap and np.ptp(component[source]) > 0
    if several and np.bincount(component).max() >= _LARGE:
        return _in_turn(component, *equations)
    found = _sweep_or_order(ordering, len(source), solution_bounds(*equations))
    return _eliminated(found, *equations) if isinstance(found, Order) else found


def _in_turn(
    component: Ints, source: Ints, target: Ints, log_w: Floats, log_leak: Floats, log_reward: Floats
) -> Floats:
    """Large components one by one, for sweeps settle only where the start can be forgotten."""
    states = np.argsort(component, kind="stable")
    place = np.argsort(states)
    sizes = np.bincount(component)
    ends = np.cumsum(sizes)[sizes >= _LARGE]
    cuts = np.unique([0, *(ends - sizes[sizes >= _LARGE]), *ends, len(states)])
    moves = np.argsort(place[source], kind="stable")
    source = place[source[moves]]
    target = place[target[moves]]
    log_w = log_w[moves]
    log_leak = log_leak[states]
    logs = log_reward[states]
    for begin, end in pairwise(cuts):
        own = slice(*np.searchsorted(source, [begin, end]))
        i = source[own]
        j = target[own]
        w = log_w[own]
        out = j < begin  # to states that are solved
        np.logaddexp.at(log_leak, i[out], w[out])
        np.logaddexp.at(logs, i[out], w[out] + logs[j[out]])
        inner = i[~out] - begin, j[~out] - begin, w[~out]
        logs[begin:end] = solve(*inner, log_leak[begin:end], logs[begin:end])
    return logs[place]


def solve_with_gain(equations: Equations, log_gain: Floats) -> Floats | None:
    """The same for rows that sum to 1 − leak + gain; None if x is infinite."""
    if log_gain.max() == -np.inf:
        return solve(*equations)
    return eliminate(Ordering(len(log_gain), *equations[:2]).best(), equations, log_gain)


def averages(
    source: Ints, target: Ints, log_p: Floats, log_reward: Floats, log_time: Floats, group: Ints
) -> Floats:
    """ln of the long-run reward over time in closed classes, which `group` numbers from 0.

    Elimination finds the mean of each over a cycle from the first state of the class.
    """
    size = len(group)
    regeneration = np.unique(group, return_index=True)[1]
    onward = target != regeneration[group[target]]
    bounds = average_bounds(source, target, log_p, log_reward, log_time, group)
    found = _sweep_or_order(Ordering(size, source[onward], target[onward]), len(source), bounds)
    if not isinstance(found, Order):
        return found
    log_leak = np.full(size, -np.inf)
    log_leak[source[~onward]] = log_p[~onward]
    cycle = found, source[onward], target[onward], log_p[onward], log_leak
    return (_eliminated(*cycle, log_reward) - _eliminated(*cycle, log_time))[regeneration]


def _eliminated(
    order: Order, source: Ints, target: Ints, log_w: Floats, log_leak: Floats, log_reward: Floats
) -> Floats:
    """`solve` by elimination in that order."""
    unit = log_reward.max() if abs(log_reward.max()) > _FAR else 0.0
    log_reward = log_reward - unit
    log_reward[log_reward < -2 * _MAX_LOG] = -np.inf
    no_gain = np.full(len(log_leak), -np.inf)
    logs = eliminate(order, (source, target, log_w, log_leak, log_reward), no_gain)
    assert logs is not None  # nothing is subtracted
    if (np.abs(logs[logs > -np.inf]) > _MAX_LOG).any():
        raise TooLargeError("some values lie beyond 10^±40,000,000", "Use a smaller model.")
    return logs + unit


def _sweep_or_order(
    ordering: Ordering, moves: int, bounds: Iterator[Bounds | None]
) -> Floats | Order:
    """The middle of `bounds` if they meet in a fraction of elimination's time; else its order."""
    gap = math.inf
    middle = np.empty(0)
    sweep = moves + _STATE_WORK * len(ordering.component)
    trusted = min(ordering.work * _TRUSTED_SHARE, _TRUSTED_VISITS) / sweep + _TRUSTED_SWEEPS
    outlook = Outlook(trusted, min(ordering.work * _MAX_SHARE, _MAX_VISITS) / sweep + _MAX_SWEEPS)
    for k, found in enumerate(() if ordering.is_cheap else bounds):
        if found is not None:
            low, high = found
            apart = low != high
            gap = (high[apart] - low[apart]).max(initial=0.0)
            middle = (low + high) / 2 if gap < _ENOUGH else low
            if gap < _AIM:
                return middle
        if outlook.is_hopeless(k, log(gap / _AIM)):
            break
    try:
        return ordering.best()
    except TooLargeError as error:
        if gap < _ENOUGH:
            return middle
        raise TooLargeError(f"{error.reason}, and sweeps do not settle") from None
