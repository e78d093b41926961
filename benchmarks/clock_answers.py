"""Answers for small models with clocks, by methods that share nothing with the package's for them.

Phase-type laws become exponential phases, one clock at a time gives an embedded chain, and periodic
clocks give a product of matrix exponentials. All sums are of positive terms, so that tiny answers
keep their digits. Expressions are this folder's own, and are valid both in Python and in a `Model`.
"""

import math
import re
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rarely import Model
from rarely.models import Fixed

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)
_HALVINGS, _TERMS = 10, 12  # at least, so that Taylor's series has few jumps to account for
_LEAST_HEAD, _LEAST_TAIL = 1e-13, 1e-45  # the mass of a law that quadrature leaves out


class Timing(NamedTuple):
    """A delay. If it is Coxian, each of its phases has a rate of going on and one of ending."""

    name: str
    law: Any
    mean: float
    phases: tuple[tuple[float, float], ...] = ()

    def survival(self, times: Any) -> Any:
        """P(the delay exceeds each of these times)."""
        return 1.0 * (times < self.mean) if isinstance(self.law, Fixed) else self.law.sf(times)


class System(NamedTuple):
    """Counters from 0 to their `tops`, and events whose rate may be a `Timing`.

    The rewards are as in a `Model`: "loss" by time, and "lost" and "work" by events.
    """

    tops: dict[str, int]
    events: dict[str, tuple[str, Any, dict[str, str]]]
    down: str
    rewards: dict[str, Any]

    @property
    def clocks(self) -> dict[str, Timing]:
        """The delays, by event."""
        return {name: x for name, (_, x, _) in self.events.items() if isinstance(x, Timing)}

    def model(self) -> Model:
        """As the package takes it."""
        events = {
            name: (guard, rate.law if isinstance(rate, Timing) else rate, update)
            for name, (guard, rate, update) in self.events.items()
        }
        variables = {x: (0, top) for x, top in self.tops.items()}
        return Model(variables, events, formulas={"down": self.down}, rewards=self.rewards)


def expanded(system: System) -> System:
    """The same with a counter for the phase of each clock, and all rewards earned by time."""
    phases = {name: f"phase{i}" for i, name in enumerate(system.clocks)}
    tops = system.tops | {phases[name]: len(x.phases) - 1 for name, x in system.clocks.items()}
    events, flows = {}, {}
    for name, (guard, rate, update) in system.events.items():
        update = update | {
            x: f"{x} if {_after(system.events[other][0], update)} else 0"
            for other, x in phases.items()
        }
        if name in phases:
            x = phases[name]
            onward, rate = (
                " + ".join(f"{value} * ({x} == {i})" for i, value in enumerate(values))
                for values in zip(*rate.phases, strict=True)
            )
            events[f"next {x}"] = (f"({guard}) and {x} < {tops[x]}", onward, {x: f"{x} + 1"})
            update[x] = "0"
        events[name] = (guard, rate, update)
        flows[name] = f"(({rate}) if {guard} else 0)"
    rewards = {
        name: " + ".join(f"{flows[event]} * ({amount})" for event, amount in reward.items())
        for name, reward in system.rewards.items()
        if isinstance(reward, dict)
    }
    return System(tops, events, system.down, system.rewards | rewards)


def _after(condition: str, update: dict[str, str]) -> str:
    """The condition in the state that `update` leads to."""
    return re.sub(r"\w+", lambda x: f"({update[x[0]]})" if x[0] in update else x[0], condition)


@cache
def _compiled(expression: Any) -> Any:
    return compile(str(expression), "expression", "eval")


class _Listing:
    """All values of the counters, with the start first, and the generator of the plain events."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.shape = tuple(top + 1 for top in system.tops.values())
        self.states = [dict(zip(system.tops, x, strict=True)) for x in np.ndindex(self.shape)]
        self.down = self.values(system.down) > 0
        self.flows = {
            name: self.values(f"({rate}) if {guard} else 0")
            for name, (guard, rate, _) in system.events.items()
            if name not in system.clocks
        }
        self.rates = sum(flow[:, None] * self.moves(name) for name, flow in self.flows.items())

    def values(self, expression: Any) -> Any:
        """Its value in each state."""
        return np.array([eval(_compiled(expression), {}, state) for state in self.states], float)

    def moves(self, event: str) -> Any:
        """The matrix of an event's firing; a state where it is not enabled stays."""
        guard, _, update = self.system.events[event]
        new = [self.values(f"({update.get(x, x)}) if {guard} else {x}") for x in self.system.tops]
        return np.eye(len(self.states))[np.ravel_multi_index(np.array(new, int), self.shape)]

    def earnings(self, reward: Any) -> tuple[Any, dict[str, Any]]:
        """By state: what is earned per unit of time, and at a firing of each clock."""
        by_event = reward if isinstance(reward, dict) else {}
        amounts = {name: self.values(by_event.get(name, 0)) for name in self.system.events}
        running = sum(flow * amounts[name] for name, flow in self.flows.items())
        return running if by_event else self.values(reward), amounts


def _doubled(chances: Any, stays: Any) -> tuple[Any, Any]:
    """exp(Qt) and its integral at 2t, from those at t. Rounding must not pile up in a row's sum."""
    square = chances @ chances
    return square / square.sum(axis=-1, keepdims=True), stays + chances @ stays


def _transient(rates: Any, times: Any) -> tuple[Any, Any]:
    """exp(Qt) and its integral from 0, for each time, by Taylor's series and squaring."""
    leaving = rates.sum(axis=1)
    pace = leaving.max()
    jumps = (rates + np.diag(pace - leaving)) / pace
    halvings = _HALVINGS + max(0, math.ceil(math.log2(pace * np.max(times))))
    ticks = pace * np.asarray(times)[..., None] / 2**halvings
    poisson = np.exp(-ticks) * ticks ** np.arange(_TERMS + 1)
    poisson /= [math.factorial(k) for k in range(_TERMS + 1)]
    beyond = poisson[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    powers = [np.linalg.matrix_power(jumps, k) for k in range(_TERMS)]
    pair = np.tensordot(poisson[..., :-1], powers, 1), np.tensordot(beyond / pace, powers, 1)
    for _ in range(halvings):
        pair = _doubled(*pair)
    return pair


def _averaged(rates: Any, timing: Timing) -> tuple[Any, Any]:
    """The means of `_transient` over a delay, by Gauss's rule on each octave of time.

    The nodes of an octave are twice those of the last. A law's finite ends must be on octaves.
    """
    law = timing.law
    if isinstance(law, Fixed):
        return _transient(rates, law.delay)
    low, high = law.support()
    if not low:
        anchor = high if high < math.inf else timing.mean
        low = anchor / 2 ** math.ceil(math.log2(anchor / law.ppf(_LEAST_HEAD)))
    octaves = low * 2.0 ** np.arange(math.ceil(math.log2(law.isf(_LEAST_TAIL) / low)))
    times = np.outer(octaves, (3 + _NODES) / 2)
    pair = _transient(rates, times[0])
    means = np.zeros((2, *rates.shape))
    for weights in law.pdf(times) * np.outer(octaves, _WEIGHTS / 2):
        means += [np.tensordot(weights, matrices, 1) for matrices in pair]
        pair = _doubled(*pair)
    return means[0], means[1]


def _stationary(chances: Any) -> Any:
    """In proportion, by Grassmann, Taksar and Heyman's elimination down to a recurrent state."""
    size = len(chances)
    root = np.linalg.matrix_power((chances + np.eye(size)) / 2, 4096)[0].argmax()
    order = np.roll(np.arange(size), -root)
    p = chances[np.ix_(order, order)]
    for k in range(size - 1, 0, -1):
        p[:k, k] /= p[k, :k].sum()
        p[:k, :k] += np.outer(p[:k, k], p[k, :k])
    shares = np.ones(size)
    for k in range(1, size):
        shares[k] = shares[:k] @ p[:k, k]
    return np.roll(shares, root)


def embedded(system: System, reward: Any, until_down: bool) -> float:
    """With one clock: the mean reward until the system is down, or else its long-run rate.

    The chain is seen where the clock starts, and at each jump while it does not run.
    """
    listing = _Listing(system)
    ((name, timing),) = system.clocks.items()
    ended = listing.down & until_down
    runs = (listing.values(system.events[name][0]) > 0) & ~ended
    idle = ~runs & ~ended
    ends, stays = _averaged(listing.rates * runs[:, None], timing)
    chances = (ends * runs) @ listing.moves(name) + ends * ~runs
    stays = stays * runs
    stays[idle, idle] = 1 / listing.rates[idle].sum(axis=1)
    chances[idle] = stays[idle] @ listing.rates
    chances[ended] = np.eye(len(chances))[0]  # it starts anew, in no time
    visits = _stationary(chances)
    running, amounts = listing.earnings(reward)
    earned = visits @ (stays @ running + ends @ (amounts[name] * runs))
    return earned / (visits[ended].sum() if until_down else (visits @ stays).sum())


def periodic(system: System, reward: Any, end: int, stops: bool) -> tuple[float, float]:
    """With clocks that always run: the mean reward at `end` and up to it. It may stop when down."""
    listing = _Listing(system)
    moving = ~(listing.down & stops)
    running, amounts = listing.earnings(reward)
    firings = []
    for order, (name, timing) in enumerate(system.clocks.items()):
        times = range(timing.law.first or timing.law.delay, end + 1, timing.law.delay)
        firings += [(time, order, name) for time in times]
    phase = cache(lambda span: _transient(listing.rates * moving[:, None], span))
    moves = {name: listing.moves(name) for name in system.clocks}
    law = np.eye(len(moving))[0]
    now = total = 0
    for time, _, name in [*sorted(firings), (end, 0, "")]:
        if time > now:
            chances, stays = phase(time - now)
            total += law @ stays @ running
            law = law @ chances
            now = time
        if name:
            total += law @ amounts[name]
            law = (law * moving) @ moves[name] + law * ~moving
    return law @ running, total


def race(first: Timing, second: Timing) -> tuple[float, float, float]:
    """The chance of each to end before the other, and the mean of the shorter. One may be fixed."""
    tails = np.geomspace(_LEAST_TAIL, 0.5, 200)
    knots = [0]
    for law in (first.law, second.law):
        knots += [law.delay] if isinstance(law, Fixed) else [*law.ppf(tails), *law.isf(tails)]
    knots = np.unique(knots)
    halves = np.diff(knots)[:, None] / 2
    times, weights = knots[:-1, None] + halves * (1 + _NODES), halves * _WEIGHTS

    def wins(one: Timing, other: Timing) -> float:
        if isinstance(one.law, Fixed):
            return other.survival(one.mean)
        return np.sum(weights * one.law.pdf(times) * other.survival(times))

    shorter = np.sum(weights * first.survival(times) * second.survival(times))
    return wins(first, second), wins(second, first), shorter
