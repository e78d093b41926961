"""A tuned scheme as the start for another time or other rates.

Most of tuning is the choice of coordinates, and that carries over. The small systems are found and
solved anew, since a way that hardly counted at the old rates may be the likeliest now.
"""

from typing import Any, NamedTuple

from rarely.models.language import FALSE, Node, supports
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._phases import Phases
from rarely.models.listing._search import explore
from rarely.models.listing._task import Task
from rarely.models.simulation._importance import solved
from rarely.models.simulation._walker import Walker


class Tuning(NamedTuple):
    """What tuning has found for one task."""

    walker: Walker
    unevenness: float  # its pilot's samples for an effective one
    sees_all: bool  # its systems leave out no variable, and no cell that matters
    may_be_blind: bool

    def adapted(self, dynamics: Dynamics, task: Task) -> Walker | None:
        """The like scheme for `task`; None if more than the time and the rates differ."""
        old = self.walker
        while isinstance(dynamics, Phases) and dynamics.count < getattr(old.dynamics, "count", 0):
            dynamics, task = dynamics.finer(task)
        facts, nodes = _outline(dynamics, task)
        old_facts, old_nodes = _outline(old.dynamics, old.task)
        if facts != old_facts or not old.origins:
            return None
        adopt = dynamics.graph.adopter(old.dynamics.graph)
        if nodes != adopt(old_nodes):
            return None
        systems = []
        for clause, coordinates, cells, spread, *sampling, ending in old.origins:
            cost, stop = adopt([clause.cost, clause.stop])
            clause = task._replace(cost=cost, stop=stop)
            system = explore(dynamics, clause, adopt(coordinates), cells, adopt(spread), *sampling)
            systems.append(system.ending(ending))
        if self.sees_all and not all(system.fits() for system in systems):
            return None
        importance = solved(systems, dynamics)
        if not importance:
            return None
        learnt = {name: getattr(old.importance, name) for name in ("terms", "rows", "levels")}
        origins = [system.origin for system in systems]
        walker = Walker(dynamics, task, importance._replace(**learnt), adopt(old.features), origins)
        shift = importance.log_start - old.importance.log_start
        return walker.controlled(
            tempering=old.controls.tempering, centre=old.controls.centre + shift
        )


def _outline(dynamics: Dynamics, task: Task) -> tuple[list[Any], list[Node]]:
    """All of a task and its rules but the time and the rates' sizes: facts, and expressions."""
    rules = dynamics.rules
    masks = supports(dynamics.graph, rules.expressions)
    facts = [rules.continuous, rules.variables, task.start, task.reward, task.spares_start]
    nodes = [task.cost, task.stop]
    for command in rules.commands:
        for _, guard, rate, update, _ in command.branches:
            facts.append((masks[rate], rate == FALSE))
            nodes += [command.guard, guard, *update, *update.values()]
    return facts, nodes
