"""The probability that a chain enters one set of states before another."""

import math
from functools import cached_property
from typing import Any

from rarely._checks import instance, whole
from rarely._estimate import Estimate
from rarely._logfloat import LogFloat
from rarely._logs import log
from rarely._options import planned, with_options
from rarely.markov._chain import Chain
from rarely.markov._costs import checked_target, checked_time, log_costs
from rarely.markov._cycles import MeanCost
from rarely.markov._problem import ChainProblem, method_for
from rarely.markov._task import Reward, Task


class Hitting(ChainProblem):
    """P(the chain enters `target` before `avoid`), from `start`.

    Args:
        chain: The chain.
        start: A state, by its name, its index or a label. It is not tested against `avoid`, so
            `avoid=start` means "before returning".
        target: A state, a label, a list or set of them, or a predicate of the state.
        avoid: Likewise. A state in both counts as target.
        within: Count only paths of at most this many steps; in continuous time, jumps.
        time: Or only those that arrive by this time, in the units of the rates or in steps.

    Schemes are `Crude()`, `optimal_scheme()`, `markov.Guess`, `markov.Myopic`,
    `markov.DominantPath`, and any other `Chain` on the same states. The default is the optimal
    one, or `markov.Splitting()` for a chain too large to solve.

    >>> ruin = Chain.explore(1, lambda k: {k + 1: 0.1, k - 1: 0.9} if 0 < k < 50 else {})
    >>> f"{Hitting(ruin, start=1, target=50).exact():.4e}"
    '1.5523e-47'
    >>> pumps = Chain.from_rates([[0, 0.002, 0], [0.5, 0, 0.001], [0, 0, 0]])  # per hour
    >>> f"{Hitting(pumps, start=0, target=2, time=8760).exact():.4f}"  # within a year
    '0.0342'
    """

    _time: float | None = None  # only for a deadline in continuous time

    def __init__(
        self,
        chain: Chain,
        start: Any,
        target: Any,
        avoid: Any = (),
        *,
        within: int | None = None,
        time: float | None = None,
    ) -> None:
        instance("chain", chain, Chain)
        self._chain = chain
        self._start = chain._one("start", start)
        self._goal = checked_target(chain, target)
        nothing = avoid is None or (isinstance(avoid, tuple) and not avoid)
        self._avoid = chain._select("avoid", [] if nothing else avoid)
        if within is not None and time is not None:
            raise ValueError(f"give within or time, not both (within={within}, time={time})")
        self._within = None if within is None else whole("within", within)
        time = math.inf if time is None else checked_time(chain, time)
        if time < math.inf and chain._exit_rates is None:
            self._within = int(time)
        elif time < math.inf:
            self._time = time

    def __repr__(self) -> str:
        limit = "" if self._within is None else f" within {self._within:,} steps"
        limit += "" if self._time is None else f" by time {self._time:g}"
        goals = f"{self._goal.sum():,} of {len(self._chain):,} states"
        return f"<Hitting from {self._chain.states[self._start]!r} to {goals}{limit}>"

    @cached_property
    def _method(self) -> Any:
        end = next(end for end in (self._within, self._time, math.inf) if end is not None)
        task = Task(
            self._start, Reward.HIT, log(self._goal), self._avoid, end=end, spares_start=True
        )
        method = method_for(self._chain, task, in_jumps=self._within is not None)
        method.chain._warn_of_returns(method.live & self._avoid)
        return method

    @with_options
    def mean_cost(self, cost: Any, scheme: Any = None, **options: Any) -> LogFloat | Estimate:
        """The mean cost from `start` until `target` is first entered.

        `cost` is paid per unit of time or per step in a state (a number, a sequence, a mapping or
        a function), or for each move, as a mapping `{(state, next_state): cost}`. The mean is
        infinite if the target may never be entered. `avoid`, `within` and `time` play no part.

        It is exact, unless `scheme`, `n`, `rel_error` or `seconds` is given: then it is an
        `Estimate`, with `estimate`'s options. The scheme draws the cycles that tell how often
        `target` is entered.
        """
        plan, _ = planned(**options)
        task = Task(self._start, Reward.RUNNING, log_costs(self._chain, cost), self._goal)
        problem = MeanCost(self._chain, task)
        if scheme is None and not plan.is_asked:
            return problem.exact()
        return problem.estimate(scheme, **options)

    @with_options
    def mean_time(self, scheme: Any = None, **options: Any) -> LogFloat | Estimate:
        """`mean_cost` for a cost of 1: in the units of the rates, or in steps."""
        return self.mean_cost(1, scheme, **options)
