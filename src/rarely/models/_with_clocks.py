"""A problem of a model with clocks: solved where its kind allows, and always simulated."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from rarely._estimate import Estimate, amended
from rarely._logfloat import LogFloat
from rarely._options import Plan
from rarely._problem import no_variance
from rarely._solver._ordering import TooLargeError
from rarely.models._question import Question
from rarely.models.language import Graph, Op, Rules, Scope, evaluate, sliced
from rarely.models.language._calendar import with_calendar
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._phases import Phases
from rarely.models.listing._task import Task

_LATER = 1 + 1e-10  # by which a mission's end is put off, so that what is due then counts


def question(rules: Rules, scope: Scope, text: str, task: Task, is_chance: bool = True) -> Question:
    """The problem of a task: a Markov one, unless a clock has a bearing on it."""
    graph = scope.graph
    if rules.clocks:
        if task.spares_start and evaluate(graph, [task.stop], task.start)[0]:
            # Time passes and clocks fire without a change, so a flag must tell a return.
            flag = graph.variable()
            rules = rules.flagged(graph, flag, if_changed=True)
            task = task._replace(stop=graph.apply(Op.AND, task.stop, flag))
        rules = sliced(rules, graph, [task.cost, task.stop])
        if task.end == math.inf:
            rules = with_calendar(rules, graph)
        task = task._replace(start=rules.start, spares_start=False)
    kind = Clocked if rules.clocks and task.end else Question
    return kind(rules, scope, text, task, is_chance)


class Clocked(Question):
    """A question on which clocks have a bearing."""

    _is_small = False

    def exact(self) -> LogFloat:
        """The true value, if one clock runs at a time, or if all are periodic in a mission."""
        raise TooLargeError("x")

    def _log_trivial(self) -> float | None:
        return None if self._earns_by_clocks else super()._log_trivial()

    def _dynamics(self, graph: Graph) -> tuple[Dynamics, Task]:
        task = self._task._replace(begin=self._task.begin * _LATER, end=self._task.end * _LATER)
        phases = Phases(self._listings.rules, graph, task)
        return phases, phases.task

    @property
    def _earns_by_clocks(self) -> bool:
        return any(clock.earns for clock in self._rules.clocks)
