"""First policy iteration by simulation (a rollout), after Hyytiä and Virtamo, §5.1.

At each arrival, every choice is tried on the same simulated futures under a base policy.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rarely._checks import instance, positive, real, warn, whole
from rarely._estimate import Estimate
from rarely._jit import Floats, Ints, Stream, inlined, kernel, stream
from rarely._options import generator
from rarely._problem import Crude
from rarely.loss._link import MOST_HELD, Link
from rarely.loss._shared import batch_means, batch_sizes, two_generators
from rarely.loss._twist import Paths, Twist, as_twist, carried_alpha, filling_twist
from rarely.loss.optical._network import OpticalNetwork
from rarely.loss.optical._topology import REFUSAL, Lightpath, Policy, checked_policy
from rarely.loss.optical._traffic import SLOTS, Copies, Net, advance, choose, restore, switch

_WARM_UP = 12.0  # holding times, after which a run has forgotten that it began empty
_LONGEST = 100.0  # horizon, in holding times; a future cannot be interrupted
_SPARE_SLOTS = 100  # beyond twice the calls that a future expects
_FEW = 20  # effective futures, up to which their spread is not believed
_UNEVEN = 0.5  # how far from 1 the weights' mean may be, with two standard errors
_TIE = 1e-9  # relative to the costs' mean size: far above rounding, and far below their errors


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """One arrival, and what an `OpticalController` made of it.

    Attributes:
        calls: The lightpaths in use.
        choices: The free ones for the new call.
        chosen: The controller's choice; None for a refusal.
        base: What the base policy would have chosen.
        costs: For each choice, the estimated later losses beyond those after a refusal.
        errors: Their standard errors; widened if few futures carry a cost, and infinite if the
            twist's weights are too uneven to tell.
        alpha: The twist used.
        steps: The events simulated, each of which all choices share.

    The `errors` are cautious in three cases, and with 100 replications one of them is usual:

    - If at most 20 effective futures carry a cost, or none, they are widened by 1.5 times the
      greatest weight over `replications`, for futures that were not seen.
    - Under a `TwoWayTwist` a future with one more departure weighs α times as much. They are
      widened in the same way by the greatest cost times abs(α − 1/α), if that is more.
    - If the weights' mean, with two standard errors, is not within 0.5 of 1, they are infinite.

    >>> triangle = OpticalNetwork([(0, 1), (1, 2), (2, 0)], wavelengths=1, erlangs=0.5)
    >>> choices = [Lightpath((0, 1), 0), Lightpath((0, 2, 1), 0)]
    >>> controller = OpticalController(triangle, replications=2000)
    >>> (decision,) = controller.decide([([], choices)], rng=1)
    >>> bool(decision.costs[0] < decision.costs[1])  # one link costs less than two
    True
    """

    calls: frozenset[Lightpath]
    choices: list[Lightpath]
    chosen: Lightpath | None
    base: Lightpath | None
    costs: Floats
    errors: Floats
    alpha: float
    steps: int

    def __repr__(self) -> str:
        return f"<Decision for {self.chosen or 'a refusal'}, of {len(self.choices)} choices>"


@dataclass(frozen=True, eq=False, repr=False)
class OpticalRun:
    """What an `OpticalController` did, beside its base policy on the same calls.

    Attributes:
        blocking: The share of calls that it lost or refused.
        base_blocking: The share that the base policy lost.
        gain: The second less the first.
        gain_error: Its standard error, from the paired differences.
        decisions: A `Decision` for each call that had a free lightpath.

    >>> triangle = OpticalNetwork([(0, 1), (1, 2), (2, 0)], wavelengths=1, erlangs=0.5)
    >>> run = OpticalController(triangle).run(calls=3000, rng=1)
    >>> f"{run.base_blocking:.1f}, {triangle.blocking().exact():.3f}"
    '0.3, 0.295'
    """

    blocking: Estimate
    base_blocking: Estimate
    gain: float
    gain_error: float
    decisions: list[Decision]

    def __repr__(self) -> str:
        return (
            f"Run of {len(self.decisions):,} decisions: blocking {self.blocking:.3g} against "
            f"{self.base_blocking:.3g}, a gain of {self.gain:.2g} ± {self.gain_error:.2g}"
        )


@dataclass(frozen=True)
class OpticalController:
    """Improves a policy: takes the choice, or the refusal, whose simulated futures lose least.

    Attributes:
        network: The `OpticalNetwork` to control.
        policy: The base policy, which the futures follow; first-fit by default.
        scheme: `Crude()`, a `Twist` or a `TwoWayTwist`. A twist without its `alpha` carries each
            decision's best α over to the next, as in the admission `Controller`.
        replications: Futures for each decision. All choices meet the same calls in each.
        horizon: How far they look ahead, in mean holding times.
        caution: The base policy's choice stands unless another is cheaper by so many standard
            errors. With 0 the cheapest wins, which among many choices is often the luckiest.

    The best α is the one with the least summed second moment of the differences between each choice
    and the base's. `caution` uses the plain standard errors of those paired differences, and not a
    `Decision`'s `errors`. Choices that differ only by rounding are tied: the base's stands if it is
    among them, and otherwise the first is taken.

    >>> triangle = OpticalNetwork([(0, 1), (1, 2), (2, 0)], wavelengths=1, erlangs=0.5)
    >>> choices = [Lightpath((0, 2, 1), 0), Lightpath((0, 1), 0)]
    >>> OpticalController(triangle, replications=2000).decide([([], choices)], rng=1)[0].chosen
    Lightpath(route=(0, 1), wavelength=0)
    """

    network: OpticalNetwork
    policy: Policy | None = None
    scheme: Twist | Crude = Twist()  # noqa: RUF009 (it is frozen)
    replications: int = 100
    horizon: float = 1.0
    caution: float = 1.0

    def __post_init__(self) -> None:
        instance("network", self.network, OpticalNetwork)
        as_twist(self, self.scheme)
        if positive("horizon", self.horizon) > _LONGEST:
            raise ValueError(
                f"horizon must be at most {_LONGEST:g} mean holding times, not {self.horizon:g}"
            )
        vars(self).update(
            policy=checked_policy(self.policy),
            replications=whole("replications", self.replications, minimum=2, maximum=MOST_HELD),
            horizon=float(self.horizon),
            caution=real("caution", self.caution, minimum=0),
        )

    def decide(
        self, arrivals: Iterable[tuple[Iterable[Lightpath], Sequence[Lightpath]]], rng: Any = None
    ) -> list[Decision]:
        """Decide on each `(calls, choices)` in turn, carrying α from one to the next."""
        planner = _Planner(self, generator(rng))
        for calls, choices in arrivals:
            planner(calls, choices)
        return planner.decisions

    def run(self, *, calls: int, rng: Any = None) -> OpticalRun:
        """Offer `calls` arrivals to the controller and, on a copy of the network, to its base."""
        topology = self.network._topology
        sizes = batch_sizes(calls)
        traffic, futures = two_generators(rng)
        planner = _Planner(self, futures)
        warm = Copies(topology, [planner.policy], topology.capacity)
        warm.run(traffic, _WARM_UP)
        both = Copies(topology, [planner, planner.policy], topology.capacity)
        both.rows[:] = warm.rows
        lost, steps = zip(*(both.run(traffic, math.inf, size) for size in sizes), strict=True)
        shares = np.transpose(lost) / sizes
        ours, base = (batch_means(own, sum(steps), calls, topology.rate) for own in shares)
        if ours.warnings or np.sum(lost, axis=0).max() < len(sizes):
            warn(" ".join(ours.warnings) or "Too few calls were lost for a sound error bar.")
        gains = shares[1] - shares[0]
        return OpticalRun(ours, base, float(gains.mean()), float(_error(gains)), planner.decisions)


class _Planner:
    """A controller at work, as a policy: its twist, and its decisions so far."""

    def __init__(self, controller: OpticalController, rng: np.random.Generator) -> None:
        self.controller = controller
        self.rng = rng
        self.policy = checked_policy(controller.policy)
        self.topology = topology = controller.network._topology
        self.twist = as_twist(controller, controller.scheme)
        self.alpha = self.twist.alpha or 1.0
        self.decisions: list[Decision] = []
        offered = np.zeros(len(topology.links))  # if calls take the shortest route
        for load, route in zip(topology.loads, topology.first, strict=False):
            offered[topology.uses[route]] += load
        busiest = Link(offered.max(), 1, topology.wavelengths)
        usual = min(int(offered.max()), topology.wavelengths)
        self.filling = filling_twist(busiest, usual, controller.horizon)

    def __call__(
        self, calls: Iterable[Lightpath], choices: Sequence[Lightpath]
    ) -> Lightpath | None:
        """Take the option whose cost has the least upper bound, and note the decision."""
        calls = frozenset(calls)
        options = [*choices, None]
        lost, own, paths = self.simulate(calls, choices)
        weights = np.exp(paths._log_ratios(self.alpha))[:, None]
        costs = weights * (lost - lost[:, [-1]])
        bounds = costs.mean(axis=0) + self.controller.caution * _error(costs - costs[:, [own]])
        bounds[-1] += 1  # the refused call itself
        # Ties are common: where one future differs, its mean and its standard error are equal.
        cheapest = bounds <= bounds.min() + _TIE * abs(costs).mean()
        chosen = options[own if cheapest[own] else cheapest.argmax()]
        leap = abs(self.alpha - 1 / self.alpha) * self.twist._two_way
        errors = _errors(costs[:, :-1], weights, leap)
        found = costs.mean(axis=0)[:-1], errors, self.alpha, int(paths.steps.sum())
        self.decisions.append(Decision(calls, list(choices), chosen, options[own], *found))
        self.alpha = self.twist.alpha or carried_alpha(paths, self.filling)
        return chosen

    def simulate(
        self, calls: frozenset[Lightpath], choices: Sequence[Lightpath]
    ) -> tuple[Floats, int, Paths]:
        """The losses by future and choice, a refusal last; the base's choice; what tunes α."""
        topology = self.topology
        horizon = self.controller.horizon
        n = self.controller.replications
        old, new, pair = topology.arrival(calls, choices)
        old.sort()  # a set's order differs from one process to the next
        options = [*new, REFUSAL]
        offered = topology.rate * horizon
        spare = min(len(options) * topology.capacity, int(2 * self.alpha * offered) + _SPARE_SLOTS)
        copies = Copies(topology, [self.policy] * len(options), spare)
        _begin(copies.net, np.array([*old, 0]), np.array(options))
        u = self.rng.random()
        if isinstance(self.policy, str):
            code = choose(copies.net, len(new), pair, u)
            own = new.index(code) if code in new else 0
        else:
            own = options.index(topology.ask(self.policy, old, new))
        two_way = self.twist._two_way
        service = 1 / self.alpha if two_way else 1.0
        lost, counts = _follow(copies.net, stream(self.rng), n, horizon, self.alpha, service)
        arrivals, departures, _ = counts
        # α is to make the sum of the variances least, of all comparisons with the base's choice.
        spread = np.linalg.norm(lost - lost[:, [own]], axis=1)
        ended, served = two_way * counts[1:]
        columns = arrivals, np.full(n, offered), arrivals + departures, ended, served
        return lost, own, Paths(spread, *columns, np.full(n, self.alpha))


def _error(samples: Floats) -> Floats:
    """The standard error of each column's mean."""
    return samples.std(axis=0, ddof=1) / math.sqrt(len(samples))


def _errors(costs: Floats, weights: Floats, leap: float) -> Floats:
    """The standard errors of the columns' means, allowing for futures too rare to be seen.

    Where departures are twisted, a future that differs by one may weigh `leap` times as much.
    """
    # The weights' true mean is 1. If they do not show it, heavy futures are missing.
    if abs(weights.mean() - 1) + 2 * _error(weights) > _UNEVEN:
        return np.full(costs.shape[1], np.inf)
    few = abs(costs).sum(axis=0) ** 2 <= _FEW * np.square(costs).sum(axis=0)
    # An unseen future may have the chance 3/n, the greatest weight, and a loss: two such errors.
    unseen = np.maximum(few * weights.max(), leap * abs(costs).max(axis=0))
    return np.hypot(_error(costs), 1.5 * unseen / len(costs))


@inlined
def _begin(net: Net, calls: Ints, options: Ints) -> None:
    """Give each empty copy the `calls`, with its own of the `options` in the last one's place."""
    net.rows[0, SLOTS] = len(calls)
    for row, x in enumerate(net.rows):
        calls[-1] = options[row]
        for slot, code in enumerate(calls):
            x[net.calls + slot] = code
            switch(net, x, code, 1)


@kernel
def _follow(
    net: Net, state: Stream, n: int, horizon: float, alpha: float, service: float
) -> tuple[Floats, Floats]:
    """The losses by future and copy; and rows of their arrivals, departures and time in service."""
    start = net.rows.copy()
    lost = np.zeros((n, len(start)))
    counts = np.empty((3, n))
    for i in range(n):
        restore(net, start)
        state, counts[0, i], counts[1, i], counts[2, i] = advance(
            net, state, lost[i], horizon, -1, alpha, service
        )
    return lost, counts
