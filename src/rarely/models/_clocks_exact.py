"""Exact values of a model with clocks, in the two cases where its listed states suffice.

If at most one clock runs at a time, the model is a Markov regenerative process (Choi, Kulkarni and
Trivedi, 1994), and the chain embedded at the clocks' starts answers a task without an end. If the
clocks are periodic, a mission is a product of phases between their firings.

A matrix here is dense. It has a row and a column for each listed state, and two more that add up
the reward and the time.
"""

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
    if _MAX_LOG10 < abs(value.log10) < np.inf:
        raise NoMethodError("with delays, a value beyond 1e±250 may be lost to underflow")
    return value


class _Process:
    """A task on the listed states, and how far in time it has come.

    Attributes:
        mass: The chance of each state, and the mean reward so far.
        means: Of the clocks' delays.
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
        [self.mass] = np.eye(1, self.size)
        delays = [(c.delay.mean, c.delay.head_start) for c in listings.rules.clocks]
        self.means, ages = np.transpose(delays)
        self.left = self.means - ages

    def spend(self, products: float) -> None:
        """Allow for so many products of matrices, or refuse."""
        self.budget -= products * (self.size + _OVERHEAD) ** 3
        if self.budget < 0:
            raise TooLargeError("with delays, so many states or phases would take too long")

    def value(self) -> LogFloat:
        task = self.task
        # The same paths without their times, which checks the costs.
        paths = on_chain(self.listing, task._replace(begin=0, end=1, is_total=False))
        cost, stop, alive = np.pad(
            [np.exp(paths.log_cost), paths.stop, ~paths.stop], [(0, 0), (0, 2)]
        )
        if task.begin:
            self.list_moves(paths, paths.stop & task.stops_early)
            self.phases(task.begin)
            self.mass *= alive  # paths that have stopped earn nothing, even in the goal
        self.list_moves(paths, paths.stop | paths.goal)
        if task.end == np.inf:
            return self.embedded(stop)
        self.phases(task.end - task.begin)
        return LogFloat(self.mass[_REWARD] if task.reward == Reward.RUNNING else self.mass @ cost)

    def list_moves(self, paths: Any, halts: Bools) -> None:
        """Set `rates` and `clocks`, under which nothing happens where it `halts`."""
        chain, _, values = self.listing
        self.rates = rates = np.zeros((self.size, self.size))
        rates[:_REWARD, _REWARD] = np.exp(paths.log_cost)
        rates[:_REWARD, _TIME] = 1
        self.clocks: list[Any] = []
        instant = np.arange(self.size)  # where the first delay of zero leads
        for command in reversed(self.listings.rules.commands):
            [branch] = command.branches
            guard, rate, earns = values([command.guard, branch.rate, command.earns])
            on = (guard > 0) & (rate > 0) & ~halts
            runs = np.pad(on, (0, 2))
            after = values([branch.update.get(x, x) for x in self.listings.graph.variables])
            targets = [chain._indices[tuple(state)] for state in after.T[on]]
            if not command.delay:
                rates[runs, targets] += rate[on]
                continue
            fire = np.diag(1.0 - runs)
            fire[runs, targets] = 1
            fire[:_REWARD, _REWARD] = np.exp(paths.state_logs("cost", earns, on))
            self.clocks.insert(0, (command, runs, fire))
            if not command.delay.mean:
                instant[runs] = targets
        for _ in range(self.size.bit_length()):  # then where as many lead as there are states
            instant = instant[instant]
        for command, runs, _ in self.clocks:
            if not command.delay.mean and runs[instant].any():
                raise ValueError(f"{command.rule} has a delay of zero, and would loop for ever")

    def phases(self, time: float) -> None:
        """Go on by so much time. The clocks that are due at its end still fire."""
        fires = [fire for *_, fire in self.clocks]
        for command, runs, _ in self.clocks:
            starts = ~runs @ sum(fires, self.rates) @ runs
            if starts or command.delay.law or not command.delay.mean:
                raise NoMethodError(
                    f"the question has a time, and {command.rule} is not periodic: only a fixed "
                    "delay that runs from the start is"
                )
        periods = self.means
        self.spend(_PHASE_WORK * sum(time / periods) / (self.size + _OVERHEAD))
        slack = SAME_TIME * periods.clip(time / 10, time)  # at least 1e-10 of the mission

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
            # What can happen keeps a chance, so that underflow never looks like a true 0.
            self.mass = np.maximum(self.mass @ matrix, TINY * np.sign(np.sign(self.mass) @ matrix))

    def after(self, rates: Floats, time: float, law: Any = None) -> Floats:
        """The matrix over a `time`, or over a delay of this law if there is one."""
        times = np.array([time])
        weights = np.ones(1)
        if law:
            times, weights = atoms(law, min(1 / rates.max(initial=1), law.ppf(0.5)))
            mean = law.distribution.mean()
            is_timed = self.task.reward != Reward.HIT
            if is_timed and not np.isclose(weights @ times, mean, _MEAN_ERROR, 0):
                raise NoMethodError(f"the tail of {law} is too heavy: its mean is {mean:g}")
        self.spend(len(times) + _OVERHEAD)
        return mixture(rates, times, weights)

    def embedded(self, stop: Floats) -> LogFloat:
        """The value from now on, by a chain of rates with the same moves, mean stays and rewards.

        Its last state is the start, for a clock that runs now may have another delay.
        """
        for state in np.flatnonzero(sum(runs for _, runs, _ in self.clocks) > 1):
            rules = " and ".join(command.rule for command, runs, _ in self.clocks if runs[state])
            where = self.listing.chain.states[int(state)]
            raise NoMethodError(f"the clocks of {rules} run at once, in the state {where}")
        rows = self.rates
        rows[_TIME] = self.mass
        for (command, runs, fire), left in zip(self.clocks, self.left, strict=True):
            rates = rows * runs[:, None]
            delay = command.delay
            rows[runs] = self.after(rates, delay.mean, delay.law)[runs] @ fire
            if self.mass @ runs and left != delay.mean:
                rows[_TIME] = self.mass @ self.after(rates, left) @ fire
        # A clock's row holds chances, and any other rates, with a time of 1.
        rows /= rows[:, _TIME:].clip(_INSTANT)
        known: Any = rows[:, _REWARD].copy(), stop, True  # what `on_chain` asks of the states
        rows[:, _REWARD:] = 0
        listing = Listing(Chain.from_rates(rows), self.size - 1, lambda _: known)
        return on_chain(listing, self.task._replace(begin=0)).exact() * self.mass.sum()
