"""A problem of a model with clocks: solved where its kind allows, and always simulated."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from rarely._deadline import limited
from rarely._estimate import Estimate, held_against
from rarely._logfloat import LogFloat, excess
from rarely._options import Plan
from rarely._problem import Crude, no_variance, nonzero
from rarely._solver._ordering import TooLargeError
from rarely.models._clocks_exact import exact_with_clocks
from rarely.models._question import Question
from rarely.models.language import Graph, Op, Rules, Scope, evaluate, sliced
from rarely.models.language._calendar import with_calendar
from rarely.models.listing._dynamics import Dynamics
from rarely.models.listing._phases import Phases
from rarely.models.listing._task import Task

_ACCURACY = 1e-6  # relative, of an exact value
_QUICK = 0.002  # of the limits of its work: well below a second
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
    """A question on which clocks have a bearing. Its listed states are no Markov chain."""

    _is_small = False

    @property
    def _ceiling(self) -> LogFloat:
        earns = any(clock.earns for clock in self._rules.clocks)
        return LogFloat(math.inf) if earns else super()._ceiling

    def exact(self) -> LogFloat:
        """The true value to 1e-6, if one clock runs at a time or if all are periodic."""
        log_value = self._log_trivial()
        return (
            exact_with_clocks(self._listings) if log_value is None else LogFloat.from_log(log_value)
        )

    def bounds(self) -> tuple[LogFloat, LogFloat]:
        """Closely round the exact value if there is one, and otherwise all that it can be."""
        with suppress(TooLargeError):
            value = self.exact()
            return value * (1 - _ACCURACY), min(value * (1 + _ACCURACY), self._ceiling)
        return LogFloat(0), self._ceiling

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        if isinstance(scheme, Crude) and self._is_chance and self._task.end < math.inf:
            return excess(-nonzero(self.exact().log))
        raise no_variance("a scheme with delays")

    def _estimate(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Estimate:
        """A stand-in gives no lower bound for a check, so take the true value where it is cheap."""
        found = super()._estimate(scheme, plan, rng)
        with suppress(TooLargeError), limited(math.inf):
            return held_against(found, exact_with_clocks(self._listings, _QUICK), _ACCURACY)
        return found

    def _can_be_listed(self) -> bool:
        return False

    def _dynamics(self, graph: Graph) -> tuple[Dynamics, Task]:
        task = self._task._replace(begin=self._task.begin * _LATER, end=self._task.end * _LATER)
        phases = Phases(self._listings.rules, graph, task)
        return phases, phases.task
