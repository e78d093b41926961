"""The mean sum or product of a chain's costs over a fixed number of steps, or a fixed time."""

import math
from functools import cached_property
from typing import Any

from rarely._checks import choice, instance, whole
from rarely.markov._chain import Chain
from rarely.markov._costs import checked_time, is_on_moves, log_costs, log_paid
from rarely.markov._problem import ChainProblem, method_for
from rarely.markov._task import Reward, Task


class Horizon(ChainProblem):
    """A problem that keeps its task as it is."""

    _chain: Chain
    _task: Task

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Also from an earlier release, which kept the moves, and the time beside the task."""
        vars(self).update(state)
        if "_moves" in state:
            self._chain = vars(self).pop("_moves").chain
            self._task = self._task._replace(end=state.get("_time") or self._task.end)

    @cached_property
    def _method(self) -> Any:
        return method_for(self._chain, self._task, in_jumps=self._task.reward >= Reward.SUM)


class HorizonCost(Horizon):
    """The mean of the sum or the product of `cost[state]` over epochs 0 to `steps`.

    With `time` instead, it is the mean integral of the cost over (0, `time`); for a chain of
    probabilities, the sum over epochs 0 to `time` − 1.

    Args:
        chain: The chain; in continuous time the epochs are its jumps.
        start: The state at epoch 0.
        steps: The last epoch.
        cost: A number from 0 up for each state: a sequence, a mapping or a function. With
            `time` it may also be a mapping `{(state, next_state): cost}`, paid at each such move.
        kind: "sum" or "product".
        time: The horizon in the units of the rates, or in steps.

    Schemes are `Crude()`, `optimal_scheme()` (the default) and any `Chain` on the same states.

    >>> chain = Chain([[0.7, 0.3], [0.4, 0.6]])
    >>> f"{HorizonCost(chain, start=0, steps=5, cost=[1, 3]).exact():.6g}"
    '9.91926'
    """

    def __init__(
        self,
        chain: Chain,
        start: Any,
        steps: int | None = None,
        cost: Any = None,
        kind: str = "sum",
        *,
        time: float | None = None,
    ) -> None:
        instance("chain", chain, Chain)
        if (steps is None) == (time is None):
            raise ValueError(f"give either steps or time (steps={steps}, time={time})")
        if cost is None:
            raise TypeError("cost is missing: give a number for each state")
        additive = choice("kind", kind, ("sum", "product")) == "sum"
        time = None if time is None else checked_time(chain, time)
        if time == math.inf:
            raise ValueError("time must be finite; see Occupancy and Hitting's mean_cost()")
        if time is None and is_on_moves(chain, cost):
            raise ValueError("with steps, cost needs a value for each state; for moves, give time")
        if time is not None and not additive:
            raise ValueError('kind="product" needs steps, not time')
        self._chain = chain
        task = Task(chain._one("start", start), Reward.RUNNING, log_costs(chain, cost))
        self._log_paid = log_paid(chain, cost)
        if time is None:
            self._task = task._replace(reward=Reward[kind.upper()], end=whole("steps", steps))
        else:
            self._task = task._replace(end=time)

    def __repr__(self) -> str:
        task = self._task
        kind = "product" if task.reward == Reward.PRODUCT else "sum"
        span = f"time {task.end:g}" if task.reward == Reward.RUNNING else f"{task.end:,} steps"
        return f"<HorizonCost: {kind} over {span}, {len(self._chain):,} states>"
