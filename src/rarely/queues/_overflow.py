"""The probability that a network's total population reaches its capacity in one busy cycle."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rarely._checks import instance, whole
from rarely._estimate import Estimate
from rarely._logfloat import LogFloat, excess
from rarely._options import planned, with_options
from rarely._problem import Crude, Problem, wrong_scheme
from rarely._ratio import Ratio, Term
from rarely._sampling import Sampler
from rarely._solver._ordering import MAX_FRONT, TooLargeError
from rarely._summary import Batch
from rarely.markov import Chain, DominantPath, Guess, Hitting, Myopic, Splitting
from rarely.markov._passage import FEW_STATES
from rarely.markov._steps import TimedScheme
from rarely.queues._network import Network
from rarely.queues._reversal import Reversal, TimeReversal
from rarely.queues._states import States, count
from rarely.queues._tandem import ParekhWalrand, Projection
from rarely.queues._walk import walk

_MAX_CAPACITY = 10_000_000  # time reversal holds a row of this length for each queue
_FEW_STATES = 150_000  # up to here a table of all states is quick to make, and faster to walk on
_STIFF = 300  # events in a slow service, from where time reversal takes seconds to reach 1%
_SCHEMES = (
    "queues.TimeReversal(), queues.ParekhWalrand(), queues.Projection(), Crude() or a scheme of "
    "Hitting"
)
_SATURATED = 1 - 1e-9  # a load that may be 1 but for rounding


class Overflow(Problem):
    """P(the total population reaches `capacity` in one busy cycle), Wei and Qi's α.

    A cycle begins with an arrival at the empty network, and ends when it is empty again.

    Args:
        network: The queues.
        capacity: The population N that counts as overflow.
        within: Count only cycles that overflow in at most this many steps, the first arrival
            included: the paper's L.

    Schemes are `queues.TimeReversal()` (the default), `Crude()`, `queues.ParekhWalrand()` and
    `queues.Projection()`. Where the states can be listed, so are `optimal_scheme()` and all
    schemes of `Hitting`; a state is a tuple of queue lengths, or "overflow".

    >>> problem = Overflow(Network.tandem(0.05, [0.5, 0.45]), capacity=30)
    >>> f"{problem.exact():.6e}"
    '1.806186e-27'
    """

    def __init__(self, network: Network, capacity: int, *, within: int | None = None) -> None:
        instance("network", network, Network)
        self._network = network
        self._capacity = whole("capacity", capacity, minimum=1)
        self._within = None if within is None else whole("within", within)
        self._queues = len(network._rates) - 1
        if capacity > _MAX_CAPACITY:
            raise ValueError(f"capacity must be at most {_MAX_CAPACITY:,}, not {capacity}")

    @property
    def network(self) -> Network:
        """The queues."""
        return self._network

    @property
    def capacity(self) -> int:
        """The population that counts as overflow."""
        return self._capacity

    def __repr__(self) -> str:
        return f"<Overflow of {len(self._network.services)} queues at capacity {self._capacity:,}>"

    @cached_property
    def _size(self) -> int:
        """The number of states below the capacity."""
        return count(self._queues, self._capacity)

    @cached_property
    def _states(self) -> States:
        return States(self._network._reached, self._capacity)

    @cached_property
    def _hitting(self) -> Hitting:
        """The same problem on the listed states."""
        return self._states.overflow(self._network._rates, self._within)

    @cached_property
    def _reversal(self) -> Reversal:
        if self._within is not None:
            raise ValueError(f"TimeReversal cannot count steps; within={self._within} rules it out")
        return Reversal(self._network, self._capacity)

    @contextmanager
    def _listing(self, *, solving: bool = True) -> Iterator[None]:
        """Refuse what is too large, with advice that suits a network."""
        try:
            # Half way up, a level is about as small as a set that cuts the states in two.
            level = count(self._queues - 1, self._capacity // 2 + 1)
            if solving and self._within is None and level > 2 * MAX_FRONT:
                raise TooLargeError(f"the network has 10^{math.log10(self._size):.1f} states")
            yield
        except TooLargeError as error:
            advice = "Use estimate() with its default scheme, which does not list the states."
            raise TooLargeError(error.reason, advice) from None

    def exact(self) -> LogFloat:
        """The true probability, where the states fit; also for an unstable network."""
        with self._listing():
            return self._hitting.exact()

    def optimal_scheme(self) -> Chain | TimedScheme:
        """The zero-variance scheme. With `within`, Wei and Qi's variance minimization (VM)."""
        with self._listing():
            return self._hitting.optimal_scheme()

    def chain(self, scheme: ParekhWalrand | Projection | None = None) -> Chain:
        """The chain of the queue lengths: the network's own, or the one that `scheme` samples."""
        with self._listing(solving=False):
            if scheme is None:
                return self._hitting._chain
            if isinstance(scheme, ParekhWalrand):
                return self._states.chain(scheme._rates(self._network))
            if isinstance(scheme, Projection):
                return scheme._chain(self._network, self._states)
        raise wrong_scheme(self, scheme, "queues.ParekhWalrand() or queues.Projection() here")

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        """The true variance of one sample over α², where the states fit."""
        scheme = self._default() if scheme is None else scheme
        with self._listing():
            if not isinstance(scheme, TimeReversal):
                return self._hitting.relative_variance(self._on_states(scheme))
            if self._reversal.cuts_short:
                raise TooLargeError("the roulette of so crowded a network has no simple variance")
            return excess(self._reversal.log_g[-1] - self.exact().log)

    @with_options
    def mean_time(self, scheme: Any = None, **options: Any) -> LogFloat | Estimate:
        """The mean time from the empty state to the first overflow, in the units of the rates.

        It is exact where the states fit. Where they do not, or if `scheme`, `n`, `rel_error` or
        `seconds` is given, it is an `Estimate` of a cycle's mean length over α, with `estimate`'s
        options.
        """
        plan, rng = planned(**options)
        unlimited = self if self._within is None else Overflow(self._network, self._capacity)
        if scheme is None and not plan.is_asked:
            with suppress(TooLargeError), unlimited._listing():
                return unlimited._hitting.mean_time()
        alpha = unlimited._reviewed(scheme, rng)
        ratio = Ratio([Term([unlimited._cycle_time_sampler()], alpha)])
        return self._announced(ratio.having(scheme=alpha.scheme).estimate(plan, rng), scheme)

    def _default(self) -> Any:
        """Time reversal, unless it does not apply or another scheme is known to do better."""
        if self._within is not None:
            return self._hitting._method.default()
        self._reversal.require_short_paths()
        if self._network._stiffness > _STIFF and self._size <= _FEW_STATES:
            with suppress(TooLargeError):  # paths are long, and this scheme needs only a few
                return self.optimal_scheme()
        # Its relative variance is G/α − 1, against crude sampling's 1/α − 1.
        return TimeReversal() if self._reversal.log_g[-1] <= 0 else Crude()

    def _on_states(self, scheme: Any) -> Any:
        """`scheme` as `Hitting` takes it."""
        if isinstance(scheme, ParekhWalrand | Projection):
            return self.chain(scheme)
        if isinstance(
            scheme, Crude | Chain | TimedScheme | Guess | Myopic | DominantPath | Splitting
        ):
            return scheme
        raise wrong_scheme(self, scheme, _SCHEMES)

    def _variance_is_cheap(self) -> bool:
        return self._size <= FEW_STATES and self._hitting._method._variance_is_cheap()

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        scheme = self._default() if scheme is None else scheme
        is_large = self._size > _FEW_STATES and self._within is None
        if isinstance(scheme, TimeReversal):
            sampler = self._reversed_sampler(self._reversal.draw_overflow)
        elif is_large and isinstance(scheme, Crude | ParekhWalrand):
            sampler = self._direct_sampler(scheme)
        else:
            with self._listing(solving=False):
                sampler = self._hitting._sampler(self._on_states(scheme), rng)
            scheme = sampler.scheme if isinstance(sampler.scheme, Splitting) else scheme
        return self._explained(sampler, scheme=scheme)

    def _cycle_time_sampler(self) -> Sampler:
        """Of a cycle's mean length, cut off at overflow."""
        if self._network.loads.max() < _SATURATED and self._reversal.log_g[-1] <= 0:
            sampler = self._reversed_sampler(self._reversal.draw_cycle_time)
        else:
            sampler = self._direct_sampler(Crude(), timed=True)
        return self._explained(sampler, ceiling=math.inf, binomial=False)

    def _reversed_sampler(self, draw: Any) -> Sampler:
        """Of one of `Reversal`'s draws."""
        reversal = self._reversal
        reversal.require_short_paths()
        return Sampler(
            draw, TimeReversal(), zero_variance=self._capacity == 1, margin=reversal.margin
        )

    def _direct_sampler(self, scheme: Crude | ParekhWalrand, timed: bool = False) -> Sampler:
        """Of whether a busy cycle overflows or, if `timed`, of its length; without listing."""
        rates = self._network._rates
        biased = rates if isinstance(scheme, Crude) else scheme._rates(self._network)
        no_roulette = np.zeros(self._capacity)

        def draw(rng: np.random.Generator, n: int) -> Batch:
            empty = np.zeros((n, len(rates) - 1), np.int64)
            logs, times, steps = walk(rates, biased, no_roulette, empty, rng, busy_cycle=True)
            return Batch(np.log(times) if timed else logs, steps)

        return Sampler(draw, scheme, binomial=scheme == Crude())

    def _explained(self, sampler: Sampler, **changes: Any) -> Sampler:
        """With these changes, and an error that says so if stiffness makes its paths too long."""
        stiffness = self._network._stiffness if self._within is None else 0
        original = sampler.draw

        def draw(rng: np.random.Generator, n: int) -> Batch:
            try:
                return original(rng, n)
            except ValueError as error:
                if stiffness <= _STIFF or "too long to simulate" not in str(error):
                    raise
                raise ValueError(
                    "the paths are too long to simulate, because the network is stiff: its queues "
                    f"differ so much in speed that about {stiffness:.2g} events pass during one "
                    "service of the slowest. No scheme shortens that. Use exact() if the states "
                    "fit, or bring the speeds closer together."
                ) from None

        return replace(sampler, draw=draw, **changes)
