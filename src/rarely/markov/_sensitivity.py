"""d ln(value) / d ln(rate) of all a chain's moves, from forward weights and backward values.

That of a move from i to j is its mean number of tries times (value from j − value from i), over the
value: the performance potentials of Cao and Chen (1997).
"""

import math
from functools import partial
from typing import Any

import numpy as np
import scipy

from rarely._explanation import Explanation, Flows, by_name, checked_value
from rarely._jit import Floats, Ints
from rarely._logs import log, quiet
from rarely._solver._adjoint import derivatives
from rarely._solver._linear import solve, solve_with_gain
from rarely._solver._ordering import TooLargeError
from rarely.markov._chain import Chain
from rarely.markov._cycles import pilot_visits
from rarely.markov._method import Method
from rarely.markov._task import Reward

IN_STEPS = "To scale a probability is to scale its weight, and then each state's to a sum of 1."
_FAINT = 35  # ln of how seldom a running cost is paid, so that it takes nothing from the rest
_START_PREFERRED = 100  # as a regeneration state, unless another has so many times its visits
_MOST_COUNT = 1e11  # of a move on a path: beyond it, rounding would spoil the fourth decimal
_AGREES = 1e-5  # relative, of the values by forward weights and by backward ones


@quiet
def sensitivities(method: Method) -> tuple[Floats, Floats, Flows]:
    """By move, d ln(value) / d ln(rate) at fixed costs; by state, ln(d ln(value) / d cost); flows.

    In discrete time the first are yet to be `normalised`.
    """
    log_value = checked_value(method.exact()).log
    solver = _for_ever if method.task.end == math.inf else _until_end
    gained, lost, by_cost, *flows = solver(method, log_value)
    moves = method.source, method.target
    if not gained[np.not_equal(*moves)].max(initial=0) < _MOST_COUNT:
        raise _too_stiff()
    counts, origins, earned = flows
    hashes = np.random.default_rng(0).integers(2**46, size=method.size).astype(float)
    return gained - lost, by_cost, Flows(*moves, counts, [], hashes, origins, earned)


def normalised(method: Method, slopes: Floats, source: Ints, log_rates: Floats) -> Floats:
    """`slopes`, where in discrete time what one move gains all those of its state give up."""
    if method.continuous:
        return slopes
    return slopes - np.exp(log_rates) * np.bincount(source, slopes)[source]


def explained(method: Method, log_paid: Any, rng: np.random.Generator) -> Explanation:
    """For the moves of a chain, each of which pays e^`log_paid` as a part of the costs."""
    slopes, by_cost, flows = sensitivities(method)
    slopes += np.exp(by_cost[method.source] + method.log_rates + log_paid)
    slopes = normalised(method, slopes, method.source, method.log_rates)
    states = np.fromiter(method.chain.states, object)
    names = list(zip(states[method.source], states[method.target], strict=True))
    ways = partial(flows._replace(events=names).ways, int(rng.integers(2**63)))
    notes = () if method.continuous else (IN_STEPS,)
    errors = dict.fromkeys(names, 0.0)
    return Explanation(method.exact(), 0.0, by_name(names, slopes), errors, ways, (), notes)


def _too_stiff() -> TooLargeError:
    return TooLargeError("paths go to and fro so often that digits cancel", "Compare exact()s.")


def _until_end(method: Method, log_value: float) -> tuple[Any, ...]:
    """By uniformization, with one state more for paths that are lost, and one for a paid cost."""
    task = method.task
    size = method.size
    source = method.source
    states = np.arange(size + 2)
    clock = method.flow._clock(task.end, False)
    log_p = np.where(method.live[source], method.log_rates - method.flow.log_rate, -np.inf)
    stay = 1 - np.bincount(source, np.exp(log_p), size + 2)
    top = method.log_cost.max() + method.is_additive * math.log(task.end)
    log_pay = method.log_cost + log(method.is_additive) - method.flow.log_rate - top - _FAINT
    least = log_value - top
    if task.reward == Reward.PRODUCT:
        log_p += method.log_cost[source]
        least = -math.inf
    logs = derivatives(
        np.r_[source, states[:size], states],
        np.r_[np.where(method.useful, method.target, size), np.full(size, size + 1), states],
        np.r_[log_p, log_pay, log(np.where(stay > 1e-9, stay, 0))],
        np.r_[method.log_final - top, -np.inf, _FAINT],
        method.start,
        clock,
        least,
    )
    moved, paid, stayed = np.split(logs + top - log_value, [len(source), len(source) + size])
    counts = np.exp(log_p + moved)
    origins = method.only(method.start)
    net = counts * (source != method.target)
    earned = origins + np.bincount(method.target, net, size) - np.bincount(source, net, size)
    by_cost = paid + log(method.is_additive) - method.flow.log_rate - top - _FAINT
    if task.reward == Reward.FINAL:
        by_cost = np.where(
            method.log_cost > -np.inf, log(earned.clip(0)) - method.log_cost, -np.inf
        )
    lost = np.exp(log_p + stayed[source]) * (task.reward != Reward.PRODUCT)
    return counts, lost, by_cost, net, origins, earned.clip(0) * (method.log_cost > -np.inf)


def _for_ever(method: Method, log_value: float) -> tuple[Any, ...]:
    """As long-run averages over cycles, so that values which all but agree are not subtracted.

    Each closed class is a group. So are all other states, with a last one from which a path that
    has ended begins again: the value is their reward for each such restart.
    """
    size = method.size
    group = np.append(np.full(size, getattr(method, "_classes", -1)) + 1, 0)
    closed = group > 0
    live = np.append(method.live, True)
    source = np.append(method.source, size)
    entered = np.append(method.target, method.start)
    onward = np.append(method.inner, live[method.start]) & (group[source] == group[entered])
    kept = live[source] & ~(onward & (source == entered))
    target = np.where(onward, entered, size)
    log_rates = np.where(kept, np.append(method.log_rates, 0), -np.inf)
    log_stay = np.nan_to_num(-_sums(source, log_rates, size), posinf=0)
    log_p = log_rates + log_stay[source]

    matrix = scipy.sparse.csr_array((np.exp(log_p), (source, target)), (size + 1, size + 1))
    chain = Chain._build(matrix, range(size + 1), continuous=True)
    starts = size - np.unique(group[::-1], return_index=True)[1]
    visits = 1.0 + pilot_visits(chain, starts, ~live, np.random.default_rng(0))
    visits[method.start] *= _START_PREFERRED
    order = np.argsort(-visits * live)
    origins = np.isin(np.arange(size + 1), order[np.unique(group[order], return_index=True)[1]])
    inner = kept & ~origins[target]
    columns = np.bincount(target, np.exp(log_p) * inner, size + 1)
    backwards = target[inner], source[inner], log_p[inner], log((1 - columns).clip(0)), log(origins)
    log_visits = solve_with_gain(backwards, log((columns - 1).clip(0)))
    if log_visits is None:
        raise _too_stiff()

    def means(logs: Floats) -> Floats:
        """By state, the sum over a cycle of its group."""
        return _sums(group, log_visits + logs, size)[group]

    def before_return(logs: Floats) -> Floats:
        """By state, the sum until the next regeneration."""
        leak = _sums(source[~inner], log_p[~inner], size)
        leak[log_stay + _sums(source, log_rates, size) == -np.inf] = 0.0
        return solve(source[inner], target[inner], log_p[inner], leak, logs) + log(~origins)

    log_cost = np.append(method.log_cost, -np.inf)
    log_time = np.where(closed, log_stay, log(np.arange(size + 1) == size))
    costs = log_cost + log_stay + log(live & (closed | method.is_additive))
    ending = np.where(closed, means(costs) - means(log_time), log(np.append(method.goal, 0)))
    log_exit = ending[entered] + log(~onward)
    rewards = np.logaddexp(costs, _sums(source, log_p + log_exit, size))
    totals = means(rewards)
    log_gain = totals - means(log_time)
    if not abs(log_gain[size] - log_value) < _AGREES:
        raise _too_stiff()
    exits = log_visits[source] + log_p + log_exit - totals[size]
    shares = np.where(closed, _sums(group[entered], exits, size)[group], 0.0)
    weights = log_visits + shares - totals
    tries = weights[source] + log_p
    earned = before_return(rewards)
    spent = before_return(log_time) + log_gain
    gained = np.exp(tries + np.logaddexp(np.logaddexp(earned[target], log_exit), spent[source]))
    lost = np.exp(tries + np.logaddexp(earned[source], spent[target]))

    counts = log_visits[source] + log_p - 2 * _FAINT * (closed[entered] & ~onward)
    if method.is_additive and not method.task.is_total:  # a mean time, whose ways are to its end
        ends = _sums(entered, counts + log(~onward), size)
    else:
        ends = np.logaddexp(weights + costs, _sums(entered, exits + log(~closed[entered]), size))
    counts = np.exp(counts - _sums(entered[:-1], counts[:-1], size)[entered])
    origins &= np.bincount(source, kept) > 0
    origins[method.start] = True
    by_cost = weights + log_stay + log(closed | method.is_additive)
    ends = scipy.special.softmax(ends[:-1])
    return gained[:-1], lost[:-1], by_cost, np.nan_to_num(counts[:-1]), origins, ends


def _sums(index: Ints, logs: Floats, last: int) -> Floats:
    """ln of the sum of e^`logs` for each index up to the `last`."""
    sums = np.full(last + 1, -np.inf)
    np.logaddexp.at(sums, index, logs)
    return sums
