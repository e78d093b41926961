"""Admission control by simulation on the fly (Hyytiä and Virtamo, §5.1), and its iteration."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rarely._checks import warn, whole
from rarely._estimate import Estimate
from rarely._jit import Bools, Floats, Ints
from rarely._options import generator
from rarely._problem import Crude
from rarely.loss._extra import ExtraLoss
from rarely.loss._link import MOST_HELD
from rarely.loss._shared import Policy, SharedLink, improved, operate, two_generators
from rarely.loss._twist import Twist, TwoWayTwist, as_twist, carried_alpha

_EVIDENCE = 20_000  # replications in a state, before a limit moves across it


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """What a `Controller` did. The arrays have one entry for each decision that it simulated.

    Attributes:
        policy: The policy that its simulations assumed for the future.
        revenue: What it earned per unit time, with its error bar.
        busy: The number of busy servers.
        classes: The call's class, counted from 0.
        extra_losses: The estimated cost of admitting the call.
        admitted: Whether it was admitted.
        alphas: The twist used.
        steps: The events simulated.

    >>> link = SharedLink((8, 8), service_rate=1, servers=16, revenues=(5, 1))
    >>> run = Controller(link, replications=100).run(calls=2400, rng=1)
    >>> run.policy, set(run.classes.tolist())  # only the cheap class needs a decision
    ((16, 16), {1})
    """

    policy: Policy
    revenue: Estimate
    busy: Ints
    classes: Ints
    extra_losses: Floats
    admitted: Bools
    alphas: Floats
    steps: Ints

    def __repr__(self) -> str:
        return f"Run of {len(self.busy):,} decisions under {self.policy}, earning {self.revenue}"


@dataclass(frozen=True)
class Controller:
    """Admits a call if its revenue covers the simulated `ExtraLoss` of carrying it.

    Calls of the most valuable class are admitted without a simulation, for one call displaces at
    most one other.

    Attributes:
        link: The `SharedLink` to control.
        scheme: `Crude()`, the paper's `Twist` or a `TwoWayTwist`. A twist without its `alpha`
            carries each decision's best α over to the next.
        replications: Pairs of futures for each decision.
        horizon: How far they look ahead; five mean holding times by default.

    >>> link = SharedLink((8, 8), service_rate=1, servers=16, revenues=(5, 1))
    >>> run = Controller(link, replications=100).run(calls=2400, rng=1)
    >>> bool(run.admitted[run.busy == 15].any())  # the last server is kept for a dear call
    False
    """

    link: SharedLink
    scheme: Twist | Crude = TwoWayTwist()  # noqa: RUF009 (it is frozen)
    replications: int = 200
    horizon: float | None = None

    def __post_init__(self) -> None:
        ExtraLoss(self.link, 0, horizon=self.horizon)  # checks both
        as_twist(self, self.scheme)
        replications = whole("replications", self.replications, minimum=1, maximum=MOST_HELD)
        vars(self).update(replications=replications)

    def run(self, policy: Sequence[int] | None = None, *, calls: int, rng: Any = None) -> Run:
        """Control the link for `calls` arrivals, simulating futures under `policy`.

        With exact estimates this would be the policy `link.improve(policy)`. One seed offers
        the same calls to every controller, so that they can be compared.
        """
        return _Planner(self, self.link._policy(policy), rng).run(calls)

    def iterate(
        self, policy: Sequence[int] | None = None, *, calls: int, rounds: int = 20, rng: Any = None
    ) -> list[Run]:
        """Policy iteration by simulation alone. The last run's `policy` is the one learned.

        After each run of `calls` arrivals its estimates are pooled by state, and the limits move
        as they advise. It ends when a policy comes round again.

        A limit moves only on at least 20,000 pairs in each state that it crosses.
        """
        limits = self.link._policy(policy)
        rng = generator(rng)
        runs = []
        for _ in range(whole("rounds", rounds, minimum=1)):
            planner = _Planner(self, limits, rng)
            runs.append(planner.run(calls))
            limits = improved(self.link, limits, planner.pooled)
            if any(run.policy == limits for run in runs):
                return runs
        warn(f"The policy was still changing after rounds={rounds}; go on from {limits}.")
        return runs


class _Planner:
    """A controller at work under one policy: its twist, and its estimates so far."""

    def __init__(self, controller: Controller, policy: Policy, rng: Any) -> None:
        self.controller = controller
        self.policy = policy
        self.traffic, self.rng = two_generators(rng)
        self.problem = cache(lambda x: ExtraLoss(controller.link, x, policy, controller.horizon))
        self.filling = cache(lambda x: self.problem(x)._filling_twist())
        self.twist = as_twist(controller, controller.scheme)
        self.alpha = self.twist.alpha or 1.0
        self.estimates: dict[int, list[float]] = defaultdict(list)

    def estimate(self, busy: int) -> tuple[float, float, float]:
        """One decision's extra loss, the twist that it used and the events that it took."""
        used = self.alpha
        n = self.controller.replications
        paths = self.problem(busy)._simulate(self.rng, self.twist, used, n)
        self.alpha = self.twist.alpha or carried_alpha(paths, self.filling(busy))
        extra_loss = paths.values.mean()
        self.estimates[busy].append(extra_loss)
        return extra_loss, used, paths.steps.sum()

    def pooled(self, busy: int) -> float:
        """The mean of all estimates in a state, after making more if the run seldom saw it."""
        while len(self.estimates[busy]) * self.controller.replications < _EVIDENCE:
            self.estimate(busy)
        return float(np.mean(self.estimates[busy]))

    def run(self, calls: int) -> Run:
        """Operate the link, and note each decision."""
        link = self.controller.link
        decisions = []

        def admit(busy: int, kind: int) -> bool:
            if link.revenues[kind] == max(link.revenues):
                return True
            extra_loss, alpha, steps = self.estimate(busy)
            pays = extra_loss < link.revenues[kind]
            decisions.append((busy, kind, extra_loss, pays, alpha, steps))
            return pays

        revenue = operate(link, self.policy, admit, calls, self.traffic)
        log = np.array(decisions, dtype="i8, i8, f8, ?, f8, i8")
        return Run(self.policy, revenue, *(log[f"f{column}"] for column in range(6)))
