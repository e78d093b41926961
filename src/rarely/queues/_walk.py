"""Simulating a network's queue lengths directly, without listing its states."""

import math
from typing import NamedTuple

import numpy as np

from rarely._jit import Bools, Floats, Ints, Stream, kernel, stream, uniform


class Paths(NamedTuple):
    full: Bools  # reached the capacity, and did not empty or lose at roulette first
    log_weight: Floats
    duration: Floats  # the sum of the mean holding times, under the sampling rates
    steps: int


class Walk:
    """Paths until the network is empty or full, sampled with `biased` rates for the true `rates`.

    The two must route alike. A path whose population has been down to k is still alive with
    probability exp(log_survival[k]), and then weighs that much more: Russian roulette.
    """

    def __init__(self, rates: Floats, biased: Floats, log_survival: Floats) -> None:
        sources, self._targets = np.nonzero(biased)
        self._first = np.searchsorted(sources, np.arange(len(rates) + 1))
        self._p, self._q = rates.sum(axis=1), biased.sum(axis=1)
        self._bounds = (biased.cumsum(axis=1) / self._q[:, None])[sources, self._targets]
        self._log_survival = log_survival

    def __call__(self, starts: Ints, rng: np.random.Generator, *, busy_cycle: bool) -> Paths:
        """One path from each row of `starts`; a busy cycle goes on from its empty start."""
        n = len(starts)
        full, log_weight, duration = np.zeros(n, dtype=bool), np.zeros(n), np.zeros(n)
        budget = 60_000_000 + 2000 * n  # a second or two, and far above a batch's usual work
        routes = self._first, np.ascontiguousarray(self._targets), self._bounds
        results = full, log_weight, duration
        steps = _walk(
            self._p,
            self._q,
            routes,
            self._log_survival,
            starts,
            busy_cycle,
            stream(rng),
            budget,
            results,
        )
        if steps > budget:
            raise ValueError(
                f"the paths are too long to simulate: {n:,} of them had neither emptied nor "
                f"overflowed after {budget:,} steps. This network stays far from both for very "
                "long; use exact() if its states fit, or the default scheme."
            )
        return Paths(*results, steps)


@kernel
def _walk(
    p: Floats,
    q: Floats,
    routes: tuple[Ints, Ints, Floats],
    log_survival: Floats,
    starts: Ints,
    busy_cycle: bool,
    state: Stream,
    budget: int,
    results: tuple[Bools, Floats, Floats],
) -> int:
    (first, target, bound), (full, log_weight, duration) = routes, results
    nodes, capacity, steps = len(p), len(log_survival), 0
    x, sums = np.empty(nodes, np.int64), np.empty(nodes)
    for sample in range(len(starts)):
        level, weight, time, log_alive, going = 0, 1.0, 0.0, 0.0, busy_cycle
        for node in range(1, nodes):
            x[node] = starts[sample, node - 1]
            level += x[node]
        while (going or level > 0) and level < capacity:
            going, x[0] = False, 1  # the outside is always busy
            if log_survival[level] < log_alive:
                state, u = uniform(state)
                if u >= math.exp(log_survival[level] - log_alive):
                    break
                log_alive = log_survival[level]
            total_p = total_q = 0.0
            for node in range(nodes):
                total_p += p[node] * (x[node] > 0)
                total_q += q[node] * (x[node] > 0)
                sums[node] = total_q
            state, u = uniform(state)
            source = 0
            for node in range(nodes - 1):
                source += sums[node] <= u * total_q
            move = first[source]
            if move + 1 < first[source + 1]:
                state, u = uniform(state)
                while move + 1 < first[source + 1] and bound[move] <= u:
                    move += 1
            x[source] -= 1
            x[target[move]] += 1
            level += (source == 0) - (target[move] == 0)
            time += 1 / total_q
            weight *= p[source] * total_q / (q[source] * total_p)
            if not 1e-150 < weight < 1e150:
                log_weight[sample], weight = log_weight[sample] + math.log(weight), 1.0
            steps += 1
            if steps > budget:
                return steps
        full[sample], duration[sample] = level == capacity, time
        log_weight[sample] += math.log(weight) - log_alive
    return steps
