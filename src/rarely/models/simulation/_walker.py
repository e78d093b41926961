"""A task's paths under one scheme: the kernel's arguments, and the running of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rarely._jit import Ints, stream
from rarely._summary import Batch
from rarely.models.language import Graph, Machine, Node, Program, Rules
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._events import Events, EventTable
from rarely.models.listing._task import Task
from rarely.models.simulation import _paths
from rarely.models.simulation._importance import Importance, flat
from rarely.models.simulation._paths import STATE, STEPS, Controls, Goal, Run, Scene

LONGEST_PATH = 1e6  # steps, where no time ends it and no pilot has shown that more are needed
_STACK = 2048  # paths that wait for their turn
_WORK_AT_ONCE = 1e8  # so that Ctrl-C is answered


class EndlessError(ValueError):
    """Paths that should end do not."""


@dataclass(frozen=True, eq=False)
class Walker:
    """Paths under one scheme. Calling it draws samples."""

    rules: Rules
    graph: Graph
    task: Task
    program: Program
    table: EventTable
    machine: Machine
    goal: Goal
    importance: Importance
    controls: Controls

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        task: Task,
        importance: Importance | None = None,
        tracked: Sequence[Node] = (),
    ) -> "Walker":
        """`tracked` are the keys of the importance function's cells, and then its features."""
        rules, graph = dynamics.rules, dynamics.graph.branch()
        losses = task.losses(graph) if importance else [0, 0]
        events = Events(dynamics, graph, losses, tracked, [task.cost, task.stop])
        cost, stop = events.outputs.tolist()
        flags = task.stops_early, task.spares_start, rules.continuous
        goal = Goal(cost, stop, int(task.reward), float(task.begin), *flags)
        importance = importance or flat(task)
        oldest = LONGEST_PATH if task.end == math.inf else math.inf
        controls = Controls(centre=importance.log_start, most_age=oldest)
        code = events.program, events.table, events.program.machine(task.start)
        return cls(rules, dynamics.graph, task, *code, goal, importance, controls)

    def controlled(self, **changes: Any) -> "Walker":
        changes = {name: float(value) for name, value in changes.items()}
        return replace(self, controls=self.controls._replace(**changes))

    def work(self, tally: Ints) -> float:
        """What a run has cost, in units of about a nanosecond, but by counts alone."""
        events, features = len(self.table.rates), len(self.importance.rows)
        lookups = len(self.table.effects) + 3 * len(self.table.tracked)
        step = 80 + 10 * lookups + events * (4 + 5 * features)
        return float(step * tally[STEPS] + 6 * tally[_paths.INSTRUCTIONS])

    def new_run(self, roots: int, records: int = 0) -> Run:
        columns = STATE + len(self.task.start)
        return Run(
            np.array(self.task.start, float),
            np.full(roots, -np.inf),
            np.empty((_STACK, columns + len(self.importance.starts))),
            np.zeros(9, np.int64),
            np.empty((records, columns)),
            np.zeros((records, len(self.table.rates))),
        )

    def running(self, run: Run, rng: np.random.Generator) -> Iterator[int]:
        """Advance `run` to its end, and give the count of its steps at each pause."""
        table, importance, status = self.table, self.importance, _paths.GOES_ON
        machine = self.machine._replace(r=self.machine.r.copy(), stale=self.machine.stale.copy())
        clauses, variables = len(importance.starts), len(run.start)
        scene = Scene(
            table,
            machine,
            self.goal,
            importance,
            self.controls,
            run,
            np.array(stream(rng)),
            np.empty(len(table.tree) + variables, np.int64),
            np.zeros(clauses, np.int64),
            np.zeros(clauses + 1),
            np.zeros((2, len(importance.rows)), np.int64),
            np.zeros((2, len(table.rates))),
            np.zeros((2, len(table.events_of) - 1)),
            np.zeros((2, len(table.blocks_of) - 1)),
        )
        at_once = _WORK_AT_ONCE / (100 + len(machine.code))
        while status == _paths.GOES_ON:
            status = _paths.advance(scene, int(run.tally[STEPS] + 1 + at_once))
            if status not in (_paths.GOES_ON, _paths.ENDED):
                raise self._trouble(
                    status, machine.r[:variables].tolist(), machine.r[self.goal.cost]
                )
            yield int(run.tally[STEPS])

    def _trouble(self, status: int, state: Sequence[float], cost: float) -> ValueError:
        where = self.rules.show(state)
        if status == _paths.ABSORBED:
            return EndlessError(f"the model can come to rest, in the state {where:.300}")
        if status == _paths.ENDLESS:
            return EndlessError(f"a path goes on and on, through states such as {where:.300}")
        if not 0 <= cost < math.inf:
            return ValueError(f"a reward must be finite and not negative, not {cost:g} in {where}")
        return self.rules.fault(self.graph, state)

    def __call__(self, rng: np.random.Generator, n: int) -> Batch:
        run = self.new_run(n)
        return Batch(run.log_values, max(self.running(run, rng)))
