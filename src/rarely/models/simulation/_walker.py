"""A task's paths under one scheme: the kernel's arguments, and the running of it."""

import math
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from itertools import compress
from typing import Any

import numpy as np

from rarely._deadline import pause
from rarely._jit import stream
from rarely._summary import Batch
from rarely.models.language import FALSE, Node, evaluate, undefined
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._events import Events
from rarely.models.listing._phases import Phases
from rarely.models.listing._task import Task
from rarely.models.simulation import _paths
from rarely.models.simulation._clocks import clocks_of
from rarely.models.simulation._importance import Importance
from rarely.models.simulation._paths import STATE, STEPS, Controls, Run
from rarely.models.simulation._scores import Scores

LONGEST_PATH = 1e6  # steps, where no time ends it and no pilot has shown that more are needed
_STACK = 2048  # paths that wait for their turn
_WORK_AT_ONCE = 1e8  # so that Ctrl-C is answered
_CLOCK_WORK = 25  # of a step, for each column of the clocks


class EndlessError(ValueError):
    """Paths that should end do not."""


class Walker:
    """Paths under one scheme, which is crude without an importance function.

    Calling it draws samples. Its work is in units of about a nanosecond, but by counts alone, so
    that a seed gives the same scheme on any machine.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        task: Task,
        importance: Importance | None = None,
        features: Sequence[Node] = (),
        origins: Sequence[Any] = (),
        kind: Callable[..., Events] = Events,
    ) -> None:
        """`features` are those of the learnt terms, and `origins` those of the small systems."""
        self.dynamics = dynamics
        self.features = features
        self.origins = origins
        self._rules = dynamics.rules
        self._graph = dynamics.graph
        self.task = task
        self.importance = importance or Importance(np.unique([0.0, task.begin, task.end]))
        keys = self.importance.key_nodes.tolist()
        losses = task.losses(self._graph) if keys else [FALSE, FALSE]
        outputs = dynamics.outputs(task)
        events = kind(dynamics, [*features, *losses], keys, outputs)
        self.scoring = events.scoring
        self.clauses = len(keys)
        self.table = table = events.table
        self.program = events.program
        self._clocks = None
        self._ages = np.zeros(0)
        if isinstance(dynamics, Phases):
            first = len(table.rates) - len(events.timed)
            self._clocks = clocks_of(dynamics, first, table.outputs[2:-1])
            self._ages = np.zeros(2 * len(dynamics.clocks) + 1)
            if list(task.start) == self._rules.start:
                self._ages[:-1:2] = [clock.delay.head_start for clock in dynamics.clocks]
        self._machine = self.program.machine(task.start)
        oldest = LONGEST_PATH if task.end == math.inf else math.inf
        self.controls = Controls(centre=self.importance.log_start, most_age=oldest)
        #: Of a step that works out the whole program again.
        self.most_work = 100 + len(self.program.code)
        # A fixed part, and parts for each look-up of a cell, each event and each learnt term.
        lookups = len(table.effects) + 3 * self.clauses
        self._step_work = 80 + 10 * lookups + len(table.rates) * (4 + 11 * len(features))
        self._step_work += _CLOCK_WORK * len(self._ages)

    def controlled(self, **changes: float) -> "Walker":
        """A copy with other `Controls`."""
        walker = copy(self)
        walker.controls = Controls(*map(float, self.controls._replace(**changes)))
        return walker

    def with_events(self, kind: Callable[..., Events]) -> "Walker":
        """The same scheme, on events of another kind."""
        walker = Walker(self.dynamics, self.task, self.importance, self.features, kind=kind)
        return walker.controlled(**self.controls._asdict())

    def work(self, run: Run) -> float:
        """What `run` has cost so far: by its steps, and by the instructions that they have run."""
        return float(self._step_work * run.tally[STEPS] + 6 * run.tally[_paths.INSTRUCTIONS])

    def new_run(self, roots: int, records: int = 0) -> Run:
        """A run of so many `roots`, with room for so many `records` of its jumps."""
        table = self.table
        task = self.task
        root = np.r_[np.zeros(STATE), task.start, self._ages, self.importance.starts]
        rates, of_blocks, of_actions = np.zeros((3, 2, len(table.rates)))  # events are the most
        return Run(
            table,
            self.importance,
            self.controls,
            self.clauses,
            task.reward,
            float(task.begin),
            task.stops_early,
            task.spares_start,
            self._rules.continuous,
            root,
            np.empty((_STACK, len(root))),
            np.zeros(_paths.OUTSIDE + 1, int),
            np.empty((records, len(root) - self.clauses)),
            np.zeros((records, len(table.rates))),
            np.empty(len(table.tree) + len(root), int),
            np.zeros(self.clauses + 1),
            rates,
            of_blocks,
            of_actions,
            np.full(roots, -np.inf),
            self._machine,
            np.zeros(4, np.uint64),
            Scores(),
        )

    def running(self, run: Run, rng: np.random.Generator) -> Iterator[int]:
        """Advance `run` to its end, and give the count of its steps at each pause."""
        r = self._machine.r.copy()
        machine = self._machine._replace(r=r, stale=self._machine.stale.copy())
        run = run._replace(machine=machine, bits=np.array(stream(rng)))
        clocks = self._clocks and self._clocks._replace(work=self._clocks.work.copy())
        status = _paths.GOES_ON
        while status == _paths.GOES_ON:
            until = int(run.tally[STEPS] + 1 + _WORK_AT_ONCE / self.most_work)
            status = _paths.advance(run, clocks, until)
            if status > _paths.GOES_ON:
                raise self._trouble(
                    status, r[: len(self.task.start)].tolist(), r[self.table.outputs[0]]
                )
            pause(f"step {run.tally[STEPS]:,} of a pilot")
            yield int(run.tally[STEPS])

    def _trouble(self, status: int, state: Sequence[float], cost: float) -> ValueError:
        """The error for which the kernel has stopped in `state`."""
        where = self._rules.show(state)
        if status == _paths.UNDEFINED:
            return undefined(where)
        if status == _paths.ABSORBED:
            return EndlessError(f"the model can come to rest, in the state {where:.300}")
        if status == _paths.ENDLESS:
            return EndlessError(f"a path goes on and on, through states such as {where:.300}")
        if status == _paths.LOOPS:
            guards = evaluate(self._graph, [c.guard for c in self._rules.clocks], state)
            clocks = compress(self._rules.clocks, guards)
            rule = min(clocks, key=lambda clock: clock.delay.mean).rule
            return ValueError(f"{rule} has a delay of zero that loops, through the state {where}")
        if not 0 <= cost < math.inf:
            return ValueError(f"a reward must be finite and not negative, not {cost:g} in {where}")
        return self._rules.fault(self._graph, state)

    def __call__(self, rng: np.random.Generator, n: int) -> Batch:
        run = self.new_run(n)
        return Batch(run.log_values, max(self.running(run, rng)))
