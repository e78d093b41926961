"""Exact values of a model with clocks, in the two cases where its listed states suffice.

If at most one clock runs at a time, the model is a Markov regenerative process (Choi, Kulkarni and
Trivedi, 1994), and the chain embedded at the clocks' starts answers a task without an end. If the
clocks are periodic, a mission is a product of phases between their firings.

A matrix here is dense. It has a row and a column for each listed state, and two more that add up
the reward and the time.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from rarely._jit import Bools, Floats
from rarely._logfloat import LogFloat
from rarely._solver._ordering import TooLargeError
from rarely.markov import Chain
from rarely.models._on_chain import on_chain
from rarely.models.language._delays import SAME_TIME
from rarely.models.listing._listings import Listing, Listings
from rarely.models.listing._mixture import TINY, atoms, mixture
from rarely.models.listing._task import Reward

_REWARD, _TIME = -2, -1
_MAX_WORK = 8e12  # terms in products of matrices: some minutes
_OVERHEAD = 100  # of a mixture, in further states and in further atoms
_PHASE_WORK = 100  # for each entry of a matrix, which meets only a vector
_KEPT = 64  # lengths of phases, whose matrices are remembered
_INSTANT = 1e-100  # the time of a delay of zero, in a chain of rates
_MEAN_ERROR = 1e-6  # relative, by which the atoms may miss a law's mean
_MAX_LOG10 = 250  # of a value that owes nothing to chances which have underflowed


class NoMethodError(TooLargeError):
    """The clocks of a model allow no exact answer."""

    def __str__(self) -> str:
        return f"no exact method applies: {self.reason}. Use estimate()."


def exact_with_clocks(listings: Listings, effort: float = 1.0) -> LogFloat:
    """The value of the task. It gives up at the share `effort` of the usual limits."""
    value = _Process(listings, effort).value()
    if _MAX_LOG10 < abs(value.log10) < math.inf:
        raise NoMethodError("with delays, a value beyond 1e±250 may be lost to underflow")
    return value


class _Process:
    """A task on the listed states, and how far in time it has come.

    Attributes:
        mass: The chance of each state, and the mean reward so far.
        left: The time until each clock fires, if it is fixed and has run since time 0.
        rates: Of the exponential events, with the running costs.
        clocks: For each, its command, where it runs, and the matrix of its firing.
    """

    def __init__(self, listings: Listings, effort: float) -> None:
        self.listings = listings
        self.task = listings.task
        self.listing = listings.whole(effort)
        self.budget = effort * _MAX_WORK
        self.size = len(self.listing.chain) + 2
        self.spend(_OVERHEAD)
        self.mass = np.eye(1, self.size)[0]
        self.left = np.array([c.delay.mean - c.delay.head_start for c in listings.rules.clocks])

    def spend(self, products: float) -> None:
        """Allow for so many products of matrices, or refuse."""
        self.budget -= products * (self.size + _OVERHEAD) ** 3
        if self.budget < 0:
            raise TooLargeError(f"delays on {self.size - 2:,} states would take too long")

    def value(self) -> LogFloat:
        task = self.task
        # The same paths without their times, which checks the costs.
        paths = on_chain(self.listing, task._replace(begin=0, end=1, is_total=False))
        cost, stop = np.pad([np.exp(paths.log_cost), paths.stop], [(0, 0), (0, 2)])
        if task.begin:
            self.list_moves(paths, paths.stop & task.stops_early)
            self.phases(task.begin)
            # Paths that have stopped earn nothing, even in the goal.
            self.mass *= 1 - stop
            self.mass[_REWARD:] = 0
        self.list_moves(paths, paths.stop | paths.goal)
        if task.end == math.inf:
            return self.embedded(cost, stop)
        self.phases(task.end - task.begin)
        return LogFloat(self.mass[_REWARD] if task.reward == Reward.RUNNING else self.mass @ cost)

    def list_moves(self, paths: Any, halts: Bools) -> None:
        """Set `rates` and `clocks`, under which nothing happens where it `halts`."""
        chain, _, values = self.listing
        variables = self.listings.graph.variables
        self.rates = rates = np.zeros((self.size, self.size))
        rates[:_REWARD, _REWARD] = np.exp(paths.log_cost) * ~halts
        rates[:_REWARD, _TIME] = 1
        self.clocks: list[Any] = []
        instant = np.arange(self.size)  # where the first delay of zero leads
        for command in reversed(self.listings.rules.commands):
            [branch] = command.branches
            guard, rate, earns = values([command.guard, branch.rate, command.earns])
            on = (guard > 0) & (rate > 0) & ~halts
            runs = np.append(on, [False, False])
            after = values([branch.update.get(x, x) for x in variables]).T[on]
            targets = [chain._indices[tuple(state)] for state in after]
            if not command.delay:
                rates[runs, targets] += rate[on]
                continue
            fire = np.diag(1.0 - runs)
            fire[runs, targets] = 1
            fire[:_REWARD, _REWARD] = np.exp(paths.state_logs("cost", earns, on))
            self.clocks.insert(0, (command, runs, fire))
            if not command.delay.mean:
                instant[runs] = targets
        for _ in range(self.size.bit_length()):
            instant = instant[instant]
        for command, runs, _ in self.clocks:
            if not command.delay.mean and runs[instant].any():
                raise ValueError(f"{command.rule} has a delay of zero, and would loop for ever")

    def phases(self, time: float) -> None:
        """Go on by so much time. The clocks that are due at its end still fire."""
        commands, running, fires = zip(*self.clocks, strict=True)
        for command, runs, _ in self.clocks:
            starts = ~runs @ sum(fires, self.rates) @ runs
            if starts or command.delay.law or not command.delay.mean:
                raise NoMethodError(
                    f"the question has a time, and {command.rule} is not periodic: only a fixed "
                    "delay that runs from the start is"
                )
        periods = np.array([command.delay.mean for command in commands])
        self.spend(_PHASE_WORK * sum(time / periods) / (self.size + _OVERHEAD))
        slack = SAME_TIME * periods.clip(time / 10, time)

        @lru_cache(_KEPT)
        def phase(length: str) -> Floats:
            """Lengths that differ by rounding alone share it."""
            return self.after(self.rates, float(length))

        left = self.left
        while (due := left <= slack).any() or time:
            if due.any():
                first = due.argmax()
                matrix = fires[first]
                left[first] += periods[first]
            else:
                length = min(time, *left)
                matrix = phase(f"{length:.12g}")
                left -= length
                time -= length
            self.mass = np.maximum(self.mass @ matrix, TINY * np.sign(np.sign(self.mass) @ matrix))

    def after(self, rates: Floats, time: float, command: Any = None) -> Floats:
        """The matrix over a `time`, or over the delay of a `command` if that has a law."""
        times = np.array([time])
        weights = np.ones(1)
        if law := command and command.delay.law:
            times, weights = atoms(law, min(1 / rates.max(initial=1), law.ppf(0.5)))
            mean = law.distribution.mean()
            is_timed = self.task.reward != Reward.HIT
            if is_timed and not math.isclose(weights @ times, mean, rel_tol=_MEAN_ERROR):
                raise NoMethodError(f"{command.rule} has too heavy a tail, with a mean of {mean:g}")
        self.spend(len(times) + _OVERHEAD)
        return mixture(rates, times, weights)

    def embedded(self, cost: Floats, stop: Floats) -> LogFloat:
        """The value from now on, by a chain of rates with the same moves, mean stays and rewards.

        Its last state is the start, for a clock that runs now may have another delay.
        """
        running = np.array([runs for _, runs, _ in self.clocks])
        for state in np.flatnonzero(running.sum(0) > 1):
            rules = " and ".join(command.rule for command, runs, _ in self.clocks if runs[state])
            where = self.listing.chain.states[state]
            raise NoMethodError(f"the clocks of {rules} run at once, in the state {where}")
        rows = self.rates
        rows[_TIME] = self.mass
        for (command, runs, fire), left in zip(self.clocks, self.left, strict=True):
            rates = rows * runs[:, None]
            rows[runs] = self.after(rates, command.delay.mean, command)[runs] @ fire
            if self.mass @ runs and left != command.delay.mean:
                rows[_TIME] = rows[_TIME] @ self.after(rates, left) @ fire
        rows /= rows[:, _TIME:].clip(_INSTANT)
        if self.task.reward != Reward.HIT:
            cost = rows[:, _REWARD].copy()
        rows[:, _REWARD:] = 0
        known = np.array([cost, stop, np.ones(self.size)])
        listing = Listing(Chain.from_rates(rows), self.size - 1, lambda _: known)
        return on_chain(listing, self.task._replace(begin=0)).exact() * self.mass.sum()
