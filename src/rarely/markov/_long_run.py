"""The average cost of a chain in the long run."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarely._jit import Ints
from rarely._logfloat import LogFloat
from rarely._problem import Crude, never
from rarely._sampling import Sampler
from rarely._solver._ordering import TooLargeError
from rarely.markov._accrual import Accrual
from rarely.markov._chain import Chain
from rarely.markov._cycles import Leg, Quotient, Regenerative, Route, Table, busiest


@dataclass(frozen=True)
class SteeredCycles:
    """Theorem 1's scheme for the cycles, and for the way into each closed class."""


class LongRun(Regenerative):
    """The chance of ending in each closed class, times a cycle's cost there over its length."""

    def __init__(self, accrual: Accrual, start: int, ceiling: float) -> None:
        self._accrual, self._start, self._ceiling = accrual, start, ceiling
        self._size = accrual.moves.size

    def exact(self) -> LogFloat:
        return min(
            LogFloat.from_log(self._accrual.log_long_run[self._start]), LogFloat(self._ceiling)
        )

    def optimal_scheme(self) -> SteeredCycles:
        return SteeredCycles()

    def _homes(self, keep_start: bool, rng: np.random.Generator) -> Ints:
        """For each class, a state that it often visits."""
        moves, classes = self._accrual.moves, self._accrual.classes
        closed = np.flatnonzero(classes >= 0)
        starts = closed[np.unique(classes[closed], return_index=True)[1]]
        length = 1 + 200_000 // len(starts)
        visits = busiest(moves, starts, classes < 0, length, rng)
        visits[self._start] = length + 1 if keep_start else visits[self._start]
        ranked = closed[np.argsort(-visits[closed], kind="stable")]
        return ranked[np.unique(classes[ranked], return_index=True)[1]]

    def _quotient(self, scheme: Any, rng: np.random.Generator) -> Quotient:
        if not isinstance(scheme, Crude | Chain | SteeredCycles | None):
            raise TypeError(
                f"scheme for Occupancy must be Crude(), a Chain or the default, not {scheme!r:.80}"
            )
        if not (self._accrual.classes >= 0).any():
            return Quotient([], lambda _: never(scheme or SteeredCycles()))
        homes = self._homes(isinstance(scheme, Chain), rng)
        if scheme is not None:
            return self._under(scheme, homes)
        try:
            return self._under(SteeredCycles(), homes)
        except TooLargeError:
            divisors, sampler, _ = self._under(Crude(), homes)
            note = (
                "The chain is too large to solve, so its cycles were drawn crudely. The error bar "
                "knows nothing of a part of the chain that is seldom entered and long stayed in."
            )
            return Quotient(divisors, lambda logs: replace(sampler(logs), warnings=(note,)))

    def _under(self, scheme: Any, homes: Ints) -> Quotient:
        accrual, start = self._accrual, self._start
        moves, classes = accrual.moves, accrual.classes
        steered = isinstance(scheme, SteeredCycles)
        bias = moves.bias_of(scheme) if isinstance(scheme, Chain) else None
        at_home, closed = np.isin(np.arange(moves.size), homes), classes >= 0
        home = np.where(closed, homes[classes], -1)

        def cycle(leg: Leg, bias: Any = None) -> Table:
            return leg.steered(leg.log_values) if steered else leg.biased(bias)

        def sampler(route: Route, ceiling: float = math.inf) -> Sampler:
            return Sampler(route.draw, scheme, step_cost=8, ceiling=ceiling, zero_variance=steered)

        free, way = np.zeros(moves.size), None
        costs = cycle(Leg(moves, at_home, at_home, accrual.log_cost), bias)
        lengths = cycle(Leg(moves, at_home, at_home, free))
        if len(homes) == 1 and accrual.live[moves.target[accrual.live[moves.source]]].all():
            start = int(homes[0])  # there is nowhere else to end
        elif not closed[start]:
            passing = accrual.live & ~closed
            if bias is not None:
                onward = accrual.inner & passing[moves.source] & (moves.source != moves.target)
                moves.refuse(onward & (bias.q == 0))
            leg = Leg(moves, moves.only(start), ~passing, free - np.inf, onward=True)
            way = leg.steered(accrual.log_long_run) if steered else leg.biased(bias)
        varied = homes[np.bincount(classes[closed]) > 1]  # the others have cycles of length 1

        def divided(logs: list[float]) -> Sampler:
            log_lengths = np.zeros(moves.size)
            log_lengths[varied] = logs
            return sampler(Route(start, way, home, costs, log_lengths), self._ceiling)

        return Quotient([sampler(Route(x, None, home, lengths, free)) for x in varied], divided)
