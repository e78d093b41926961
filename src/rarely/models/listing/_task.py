"""The value of a path: where it starts and stops, and what it earns."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from rarely.models.language import FALSE, Graph, Node, Op


class Reward(IntEnum):
    HIT = 0  # 1 on reaching the target
    FINAL = 1  # the cost at the end
    RUNNING = 2  # the cost, added up over time


class Task(NamedTuple):
    """What a path from `start` earns, from `begin` until `end` or until `stop` holds."""

    start: Sequence[float]
    reward: Reward
    cost: Node  # for a hit, the target
    stop: Node = FALSE
    begin: float = 0.0
    end: float = math.inf
    stops_early: bool = True  # if false, `stop` counts only from `begin` on
    spares_start: bool = False  # the start is not tested against `stop`

    @property
    def won(self) -> Node:
        """Where a path ends with a hit, whatever the time."""
        return self.cost if self.reward == Reward.HIT and not self.begin else FALSE

    @property
    def horizon(self) -> float:
        """Until when the time matters."""
        return self.begin if self.end == math.inf else self.end

    def losses(self, graph: Graph) -> list[Node]:
        """The conditions under which a path ends empty-handed: before `begin`, and from then on."""
        won = self.cost if self.reward == Reward.HIT else FALSE
        late = graph.apply(Op.AND, self.stop, graph.negation(won))
        if not self.begin:
            return [late, late]
        return [self.stop if self.stops_early else FALSE, late]
