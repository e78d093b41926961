"""Where a chain is at a given time, or in the long run."""

import math
from collections.abc import Mapping
from typing import Any

from rarely._arguments import is_boolean
from rarely._checks import instance
from rarely._logs import log
from rarely.markov._chain import Chain
from rarely.markov._costs import checked_target, checked_time, log_costs, log_paid
from rarely.markov._horizon_cost import Horizon
from rarely.markov._task import Reward, Task


class Occupancy(Horizon):
    """P(the chain is in `target` at `time`), or the mean `cost` then; by default in the long run.

    Args:
        chain: The chain.
        start: The state at time 0.
        target: A state, a label, a list or set of them, or a predicate of the state.
        cost: Instead of a target, a number from 0 up for each state (a sequence, a mapping or a
            function), or a mapping `{(state, next_state): cost}`, which counts per unit of time.
        time: In the units of the rates, or in steps. The long run is the average over time, so
            it exists for periodic chains too.

    Schemes are the default, which steers by the exact solution, `Crude()` and any `Chain` on the
    same states. The long run is estimated from cycles, and has no `relative_variance()`.

    >>> machine = Chain.from_rates([[0, 1e-6], [2, 0]], states=["up", "down"])
    >>> f"{Occupancy(machine, 'up', 'down').exact():.6e}"
    '4.999998e-07'
    """

    def __init__(
        self,
        chain: Chain,
        start: Any,
        target: Any = None,
        *,
        cost: Any = None,
        time: float = math.inf,
    ) -> None:
        instance("chain", chain, Chain)
        if (target is None) == (cost is None):
            raise ValueError("give either a target or a cost, and not both")
        if isinstance(target, Mapping) and not all(map(is_boolean, target.values())):
            raise ValueError(
                f"target must be a set of states; for a cost, write cost={target!r:.80}"
            )
        self._chain = chain
        self._is_chance = cost is None
        start = chain._one("start", start)
        time = checked_time(chain, time)
        log_cost = log(checked_target(chain, target)) if cost is None else log_costs(chain, cost)
        self._log_paid = log_paid(chain, cost)
        self._task = Task(start, Reward.FINAL, log_cost, end=time)

    def __repr__(self) -> str:
        task = self._task
        when = "in the long run" if task.end == math.inf else f"at time {task.end:g}"
        what = f"{(task.cost == 0).sum():,} of" if self._is_chance else "a cost on"
        return f"<Occupancy of {what} {len(self._chain):,} states {when}>"
