"""Estimates from the cycles of a chain: between its returns to a state that it often visits.

The long run is a cycle's mean cost over its mean length. The mean cost until a target is a cycle's
mean cost over its chance of entering the target. Either way a path stays short, however rare that.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rarely._estimate import Estimate, transformed
from rarely._jit import Bools, Floats, Ints, Stream, kernel, stream, uniform
from rarely._logfloat import LogFloat
from rarely._logs import log
from rarely._options import Plan, planned, with_options
from rarely._problem import Crude, Problem, announced
from rarely._sampling import Sampler, run
from rarely._solver._linear import solve
from rarely._summary import Batch
from rarely.markov._accrual import Accrual
from rarely.markov._moves import Bias, Moves
from rarely.markov._rate_paths import pick
from rarely.markov._timed_paths import endless, step_budget

_FEW_STATES = 1000  # up to here, an estimate under a user's scheme is held against the exact value
_FAR = 5  # standard errors


class Table(NamedTuple):
    """A leg under a scheme. Self-loops are summed out, for one may last 1e13 steps."""

    first: Ints
    target: Ints
    p: Floats
    q: Floats
    log_ratio: Floats
    log_reward: Floats  # of a visit
    ends: Bools
    steered: bool  # then a path is paid only once, when it draws none of the moves
    releases: Bools  # from entering these states on, the model's own probabilities hold


class Leg:
    """The paths from `origins` until they next enter one of `ends`, and their total cost.

    Unless another leg goes `onward` from there, a path also ends once no cost can follow.
    """

    def __init__(
        self, moves: Moves, origins: Bools, ends: Bools, log_cost: Floats, onward: bool = False
    ) -> None:
        self._moves, self._origins, self._ends, self._onward = moves, origins, ends, onward
        self._log_reward = log_cost + moves.log_stay
        self._moving = (moves.source != moves.target) | (np.diff(moves.first) == 1)[moves.source]
        log_p = np.where(self._moving, moves.log_p, -np.inf)
        self.log_leaving = moves.log_sums(log_p)
        self._log_p = log_p - self.log_leaving[moves.source]
        self._log_reward -= self.log_leaving

    @cached_property
    def accrual(self) -> Accrual:
        moves = self._moves
        usable = self._moving & ~self._ends[moves.target]
        return Accrual(moves, self._origins, self._log_reward, usable)

    @cached_property
    def log_values(self) -> Floats:
        """ln of the mean cost that is still to come on entering each state."""
        moves, live, inner = self._moves, self.accrual.live, self.accrual.inner
        leak = np.where(live, moves.log_sums(np.where(inner, -np.inf, self._log_p)), 0.0)
        reward = np.where(live, self._log_reward, -np.inf)
        logs = solve(moves.source[inner], moves.target[inner], self._log_p[inner], leak, reward)
        return np.where(self._ends, -np.inf, logs)

    def steered(self, log_values: Floats) -> Table:
        """Theorem 1, where to be paid is one more move, and the last."""
        moves = self._moves
        log_ahead = self._log_p + log_values[moves.target]
        totals = np.logaddexp(self._log_reward, moves.log_sums(log_ahead))
        q = np.exp(log_ahead - np.where(totals > -np.inf, totals, 0.0)[moves.source])
        return self._table(q, totals, True, np.zeros_like(self._ends))

    def biased(self, bias: Bias | None = None) -> Table:
        """Under `bias` until the first cost, unless that is met at once; by default, as it is."""
        moves, costly = self._moves, self._log_reward > -np.inf
        if bias is None:
            return self._table(np.exp(self._log_p), self._log_reward, False, np.zeros_like(costly))
        releases = costly & ~(costly & self._origins).any()
        before = self.accrual.inner & ~releases[moves.source]
        before &= (moves.distances(self._origins, before) < np.inf)[moves.source]
        moves.refuse(before & (bias.q == 0))
        q = bias.q * self._moving
        q = q / np.maximum(np.bincount(moves.source, q) + bias.lost, 1e-320)[moves.source]
        return self._table(q, self._log_reward, False, releases)

    def _table(self, q: Floats, log_reward: Floats, steered: bool, releases: Bools) -> Table:
        log_ratio = self._log_p - log(np.where(q > 0, q, 1.0))
        ends = self._ends if self._onward else self._ends | ~self.accrual.live
        graph = self._moves.first, self._moves.target, np.exp(self._log_p)
        return Table(*graph, q, log_ratio, log_reward, ends, steered, releases)


class Route(NamedTuple):
    """A sample: the cost on the way to a home, and that of one cycle over its home's divisor."""

    start: int
    approach: Table | None  # None if the start is a home
    home: Ints  # for each state in which the approach may end; -1 for none
    cycle: Table
    log_divisor: Floats  # by home

    def draw(self, rng: np.random.Generator, n: int) -> Batch:
        at, value, ratio, steps = np.full(n, self.start), np.full(n, -np.inf), np.zeros(n), 0
        if self.approach is not None:
            steps = _walk(self.approach, at, value, ratio, stream(rng), step_budget(n))
        at = self.home[at]
        ratio = np.where(at < 0, -np.inf, ratio - self.log_divisor[at])
        more = _walk(self.cycle, at, value, ratio, stream(rng), step_budget(n))
        if min(steps, more) < 0:
            raise endless(n)
        return Batch(value, steps + more)


class Quotient(NamedTuple):
    """Samplers of the divisors, and one of the value given their logarithms."""

    divisors: list[Sampler]
    sampler: Callable[[list[float]], Sampler]
    share: float = 0.5  # of the squared error, that the divisors may have

    def alone(self, rng: np.random.Generator) -> Sampler:
        """With the divisors estimated beforehand, and their error as a margin."""
        sampler, parts = self._divided(planned(rel_error=0.003)[0], rng)
        return replace(
            sampler,
            margin=2 * max((part.relative_error for part in parts), default=0.0),
            tuning_samples=sampler.tuning_samples + sum(part.n for part in parts),
            warnings=sampler.warnings + tuple(note for part in parts for note in part.warnings),
        )

    def estimate(self, plan: Plan, rng: np.random.Generator) -> Estimate:
        sampler, parts = self._divided(_with_share(plan, self.share), rng)
        total = run(sampler, _with_share(plan, 1 - self.share if parts else 1), rng)
        if not total.hits:
            return total
        # A gain would need the crude variance of both means.
        gain = 1.0 if isinstance(sampler.scheme, Crude) else math.nan
        total = transformed(
            total,
            LogFloat(1),
            1,
            other_error=max((part.relative_error for part in parts), default=0.0),
            gain=math.inf if sampler.zero_variance else gain,
            steps=sum(part.steps for part in (total, *parts)),
            tuning_samples=total.tuning_samples + sum(p.n + p.tuning_samples for p in parts),
            warnings=tuple({note: 0 for part in (total, *parts) for note in part.warnings}),
        )
        return replace(total, record=replace(total._record, ceiling=sampler.ceiling))

    def _divided(self, plan: Plan, rng: np.random.Generator) -> tuple[Sampler, list[Estimate]]:
        parts = [run(replace(divisor, binomial=False), plan, rng) for divisor in self.divisors]
        for part in (part for part in parts if not part.hits):
            raise ValueError(
                f"no hits in {part.n:,} cycles, so there is no estimate; use the default scheme, "
                "or raise n or max_n"
            )
        return self.sampler([part.value.log for part in parts]), parts


def _with_share(plan: Plan, share: float) -> Plan:
    return replace(plan, rel_error=plan.rel_error and plan.rel_error * math.sqrt(share))


class Regenerative(Problem):
    """A problem whose samples need the mean of other samples first."""

    _size: int  # the chain's states

    @abstractmethod
    def _quotient(self, scheme: Any, rng: np.random.Generator) -> Quotient: ...

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        raise ValueError(
            "this value is estimated as a ratio of two means, so no single sample has a variance; "
            "an estimate's n * relative_error**2 serves in its place"
        )

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        return self._quotient(scheme, rng).alone(rng)

    @with_options
    def estimate(self, scheme: Any = None, **options: Any) -> Estimate:
        plan, rng = planned(**options)
        found = self._quotient(scheme, rng).estimate(plan, rng)
        return announced(found if scheme is None or found.warnings else self._checked(found))

    estimate.__doc__ = Problem.estimate.__doc__

    def _checked(self, found: Estimate) -> Estimate:
        """A ratio has no true variance to hold the error bar against, so take the true value."""
        if self._size > _FEW_STATES:
            return found
        exact = self.exact()
        if abs(found.value - exact) <= (_FAR * found.relative_error + 1e-8) * found.value:
            return found
        note = (
            f"The exact value is {exact:.4g}, far outside the error bar: cycles that are long or "
            "costly are drawn too rarely under this scheme to show. Use the default scheme."
        )
        return replace(found, warnings=(note,), record=found._record)


def busiest(moves: Moves, starts: Ints, ends: Bools, length: int, rng: np.random.Generator) -> Ints:
    """How often pilot paths of this length enter each state. At an end, they begin again."""
    visits, p = np.zeros(moves.size, np.int64), moves.p * (moves.source != moves.target)
    totals = np.bincount(moves.source, p).astype(float)
    _visit(moves.first, moves.target, p, totals, starts, ends, length, stream(rng), visits)
    return visits


@kernel
def _visit(
    first: Ints,
    target: Ints,
    p: Floats,
    totals: Floats,
    starts: Ints,
    ends: Bools,
    length: int,
    state: Stream,
    visits: Ints,
) -> None:
    for start in starts:
        x = start
        for _ in range(length):
            visits[x] += 1
            state, u = uniform(state)
            k = pick(p, first[x], first[x + 1], u * totals[x])
            x = start if k == first[x + 1] or ends[target[k]] else target[k]


@kernel
def _walk(table: Table, at: Ints, value: Floats, ratio: Floats, state: Stream, budget: int) -> int:
    """Carry each sample on to the leg's end, and give the steps, or -1 past the budget."""
    steps = 0
    for i in range(len(at)):
        x, released = at[i], False
        while ratio[i] > -np.inf:
            steps += 1
            if steps > budget:
                return -1
            released |= table.releases[x]
            state, u = uniform(state)
            k = pick(table.p if released else table.q, table.first[x], table.first[x + 1], u)
            lost = k == table.first[x + 1]
            if table.log_reward[x] > -np.inf and (lost or not table.steered):
                value[i] = np.logaddexp(value[i], ratio[i] + table.log_reward[x])
            if lost:
                ratio[i] = -np.inf
                break
            ratio[i] += 0.0 if released else table.log_ratio[k]
            x = table.target[k]
            if table.ends[x]:
                break
        at[i] = x
    return steps
