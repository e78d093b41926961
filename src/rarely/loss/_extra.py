"""What one more call costs: two futures of a shared link, on common random numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rarely._checks import instance, positive, whole
from rarely._jit import Floats, Stream, kernel, stream, uniform
from rarely._logfloat import LogFloat
from rarely.loss._link import Link
from rarely.loss._shared import SharedLink
from rarely.loss._transient import log_of, sweep
from rarely.loss._twist import Paths, Twistable, filling_twist

_HORIZON, _LONGEST = 5, 100  # in holding times; the extra call outlasts 5 once in 150 times


@dataclass(frozen=True, init=False)
class ExtraLoss(Twistable):
    """The revenue lost within `horizon` by starting with `busy` + 1 busy servers, not `busy`.

    Both futures follow `policy` and see the same arrivals and departures. They differ by the one
    call until it ends, or until a call is refused on its account, whose revenue is the loss.
    `horizon` is five mean holding times by default.

    Schemes: `loss.Twist(alpha)`, tuned by default; `Crude()`.
    """

    link: SharedLink
    busy: int
    policy: tuple[int, ...]
    horizon: float

    def __init__(
        self,
        link: SharedLink,
        busy: int,
        policy: Sequence[int] | None = None,
        horizon: float | None = None,
    ) -> None:
        instance("link", link, SharedLink)
        if whole("busy", busy) >= link.servers:
            raise ValueError(f"busy must be below the link's {link.servers} servers, not {busy}")
        horizon = _HORIZON / link.service_rate if horizon is None else positive("horizon", horizon)
        if horizon * link.service_rate > _LONGEST:
            raise ValueError(
                f"horizon must be at most {_LONGEST} mean holding times, not {horizon:g}; "
                "link.extra_losses(policy) has no horizon"
            )
        vars(self).update(link=link, busy=int(busy), policy=link._policy(policy), horizon=horizon)

    def exact(self) -> LogFloat:
        """The true value, by uniformisation."""
        return LogFloat.from_log(self._log_moment(1.0, power=1))

    def _log_second_moment(self, alpha: float) -> float:
        return self._log_moment(alpha, power=2)

    def _log_moment(self, alpha: float, power: int) -> float:
        # Weighting a path by q slows its arrivals to λ/α, and makes it grow at the rate (α − 1)λ.
        link, rate = self.link, sum(self.link.arrival_rates)
        slowed, admits = np.array(link.arrival_rates) / alpha, link._admits(self.policy)
        down = link.service_rate * np.arange(link.servers)
        stay = down[::-1] + alpha * rate + slowed @ ~admits[:, :-1]
        clock = 2 * rate + link.servers * link.service_rate
        moves = np.array([down, stay, slowed @ admits[:, 1:]]) / clock
        costs = slowed * np.power(link.revenues, power) @ (admits[:, :-1] & ~admits[:, 1:]) / clock
        ticks, growth = math.log(clock * self.horizon), max(moves.sum(axis=0).max(), 1)
        return sweep(log_of(moves), log_of(costs), self.busy, ticks, growth=growth).log_sum

    def _ticks(self, alpha: float) -> float:
        link = self.link
        events = alpha * sum(link.arrival_rates) + (self.busy + 1) * link.service_rate
        return 3 * events * min(self.horizon, 1 / link.service_rate)  # each needs a logarithm

    def _filling_twist(self) -> float:
        link = Link(sum(self.link.arrival_rates), self.link.service_rate, self.link.servers)
        return filling_twist(link, self.busy + 1, self.horizon)

    @cached_property
    def _classes(self) -> Floats:
        return np.array([np.cumsum(self.link.arrival_rates), self.policy, self.link.revenues])

    def _simulate(self, rng: np.random.Generator, alpha: float, n: int) -> Paths:
        found, service = np.empty((4, n)), self.link.service_rate
        _follow(stream(rng), self.busy, self._classes, alpha, service, self.horizon, found)
        return Paths(found[0], found[1], found[2], np.full(n, alpha), found[3])


@kernel
def _follow(
    state: Stream,
    start: int,
    classes: Floats,
    alpha: float,
    service: float,
    horizon: float,
    found: Floats,
) -> None:
    """Fill in the loss, arrivals, offered calls and events of each pair of futures.

    `busy` belongs to the future without the extra call. `classes` has three rows: the arrival
    rates summed up, the limits and the revenues.
    """
    rate = alpha * classes[0, -1]
    for path in range(found.shape[1]):
        busy, time, loss, arrivals, events = start, 0.0, 0.0, 0, 0
        while True:
            total = rate + (busy + 1) * service
            state, u = uniform(state)
            time -= math.log(1 - u) / total
            if time > horizon:
                time = horizon
                break
            state, u = uniform(state)
            events += 1
            if u * total < rate:
                arrivals += 1
                kind = 0
                for k in range(classes.shape[1] - 1):
                    kind += u * total >= alpha * classes[0, k]
                if classes[1, kind] == busy + 1:
                    loss = classes[2, kind]
                    break
                busy += classes[1, kind] > busy
            elif u * total - rate < busy * service:
                busy -= 1
            else:  # the extra call ends
                break
        found[0, path], found[1, path] = loss, arrivals
        found[2, path], found[3, path] = classes[0, -1] * time, events
