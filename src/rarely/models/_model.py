"""A Markov model that is given by its rules."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rarely._checks import choice, duration
from rarely.markov import Chain
from rarely.models._formula import Formula
from rarely.models._query import Properties, asking
from rarely.models._question import Question
from rarely.models._with_clocks import question
from rarely.models.language import (
    FALSE,
    TRUE,
    Node,
    Op,
    Scope,
    evaluate,
    expression_of,
    undefined,
    within,
)
from rarely.models.language._prism import prism_rules, read_text
from rarely.models.language._python import named, python_rules
from rarely.models.language._syntax import offer
from rarely.models.language._table import tables
from rarely.models.listing._task import Reward, Task
from rarely.models.listing._whole import listed, values


class Model:
    """A Markov chain given by variables and rules, which may have far too many states to list.

    Expressions are text, in the PRISM language or with Python's `and`, `or`, `not`, `==` and `**`.

    Args:
        variables: For each name, `(low, high)`, `(low, high, start)`, the start of a whole number
            without bounds, or `True` or `False`. A bound may be None.
        events: A list, or a dict by name, of `(guard, rate, update)`. The update maps variables to
            their new values, which are all computed from the old ones. In place of a rate there
            may be a delay: a SciPy distribution, or `models.Fixed`.
        kind: "ctmc" for rates, or "dtmc" for probabilities: those of the enabled events sum to 1.
        constants: Names for numbers.
        formulas: Names for expressions.
        labels: Names for conditions.
        rewards: Names for costs per unit of time, which `query` asks about with `R`; or for dicts
            of what events earn each time that they fire, such as `{"drop": 1}`.

    >>> arrival, service = (True, 1, {"n": "n + 1"}), ("n > 0", "2 * min(n, 3)", {"n": "n - 1"})
    >>> queue = Model({"n": (0, None)}, [arrival, service])
    >>> f"{queue.hitting('n >= 30', time=100).exact():.4e}"
    '5.7992e-21'
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        events: Iterable[Any],
        *,
        kind: str = "ctmc",
        constants: Mapping[str, Any] | None = None,
        formulas: Mapping[str, Any] | None = None,
        labels: Mapping[str, Any] | None = None,
        rewards: Mapping[str, Any] | None = None,
    ) -> None:
        continuous = choice("kind", kind, ("ctmc", "dtmc")) == "ctmc"
        self._source: Any = partial(
            python_rules,
            *_copied([variables, events, continuous, rewards]),
            **_copied({"constants": None, "formulas": formulas, "labels": labels}),
        )
        self._build(named("constants", constants))

    def _build(self, constants: dict[str, Any]) -> None:
        """Work out the rules from the source, with these constants."""
        self._given = constants
        self._rules, self._scope = self._source(constants=constants)
        self._scope.model = self

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], *, constants: Mapping[str, Any] | None = None
    ) -> "Model":
        """Read a `dtmc` or `ctmc` in the PRISM language.

        Args:
            path: The file.
            constants: Values for its constants, which take the place of any that it gives.
        """
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be the name of a file, not {path!r:.80}")
        return cls._read(path, named("constants", constants))

    @classmethod
    def _read(cls, path: Any, constants: dict[str, Any], spare: Iterable[str] = ()) -> "Model":
        """The same, where the model need not declare the `spare` constants."""
        model = cls.__new__(cls)
        with within(os.fspath(path)):
            text = read_text(Path(path).expanduser())
            model._source = partial(prism_rules, text, spare=list(spare))
            model._build(constants)
        return model

    def with_constants(self, /, **values: Any) -> "Model":
        """The same model with other values for some constants. Those defined by them follow.

        >>> part = Model({"up": True}, [("up", "rate", {"up": False})], constants={"rate": 1})
        >>> f"{part.with_constants(rate=1e-9).hitting('not up', time=2).exact():.3g}"
        '2e-09'
        """
        known = self._scope.constants
        for name in values.keys() - known:
            raise ValueError(f"the model has no constant {name!r}.{offer(name, known)}")
        model = copy(self)
        model._build(self._given | values)
        return model

    @property
    def _constants(self) -> dict[str, float]:
        """The values of the declared constants that have one. A condition's is a bool."""
        scope = self._scope
        return {
            name: (bool if boolean else float)(scope.graph.values[node])
            for name, (node, boolean, _) in scope.terms.items()
            if name in scope.constants
        }

    def __repr__(self) -> str:
        rules = self._rules
        events = sum(len(command.branches) for command in rules.commands)
        counts = {"variable": len(rules.variables), "event": events}
        size = ", ".join(f"{count:,} {what}{'s' * (count != 1)}" for what, count in counts.items())
        return f"<Model in {'continuous' if rules.continuous else 'discrete'} time: {size}>"

    def _repr_html_(self) -> str:
        return f"<p>{repr(self)[1:-1]}</p>{tables(self._rules, self._scope)}"

    def hitting(self, target: Any, avoid: Any = None, *, time: float | None = None) -> Question:
        """P(the model enters `target` before `avoid`, and by `time`), from its start.

        Args:
            target: A label, an expression, or a list of them of which any will do.
            avoid: Likewise. The start is not tested against it, so "init" means "before returning".
            time: A deadline in the units of the rates, or in steps.
        """
        scope = asking(self._rules, self._scope, f"{target} {avoid}")
        goal = _set(scope, "target", target)
        stop = _set(scope, "avoid", [] if avoid is None else avoid)
        is_markov = self._rules.continuous and not self._rules.clocks
        if is_markov and evaluate(scope.graph, [stop], self._rules.start)[0]:
            with suppress(ValueError):  # its first moves alone; a fault is reported later
                first = listed(self._rules, scope.graph.branch(), TRUE, goal)
                first._warn_of_returns(np.arange(len(first)) == 0)
        end = math.inf if time is None else self._time(time)
        text = f"Hitting {target!r:.80}" + f" before {avoid!r:.80}" * (avoid is not None)
        text += f" by time {end:g}" * (end < math.inf)
        task = Task(self._rules.start, Reward.HIT, goal, stop, end=end, spares_start=True)
        return question(self._rules, scope, text, task)

    def occupancy(self, target: Any, *, time: float = math.inf) -> Question:
        """P(`target` holds at `time`), from the model's start; by default its long-run share."""
        scope = asking(self._rules, self._scope, str(target))
        time = self._time(time)
        when = "in the long run" if time == math.inf else f"at time {time:g}"
        text = f"Occupancy of {target!r:.80} {when}"
        task = Task(self._rules.start, Reward.FINAL, _set(scope, "target", target), end=time)
        return question(self._rules, scope, text, task)

    def query(self, text: str, *, constants: Mapping[str, Any] | None = None) -> Question | Formula:
        """The problem that a PRISM property asks for, such as `P=? [ F<=100 "down" ]`.

        It takes `P` of `F`, `G`, `X`, `U`, `W` and `R`; `S`; `T` of `F`; `R` of `F`, `C`, `C<=`,
        `I=` and `S`; and arithmetic on their results. For a bound such as `P<1e-9 [ ... ]`,
        `exact()` is True or False, and an estimate is true, false or undecided.

        Args:
            text: The property, after any definitions and named properties that it uses.
            constants: Values for the property's own constants.
        """
        if not isinstance(text, str):
            raise TypeError(f"a query is text such as 'P=? [ F x>3 ]', not {text!r:.80}")
        properties = Properties(text)
        count = len(properties.asked)
        last = properties.asked[-1]
        if len(properties.needed(last, self._scope)) < count:
            raise ValueError(f"the query holds {count} properties; ask one at a time")
        return properties.problem(last, self._rules, self._scope, named("constants", constants))

    def chain(self) -> Chain:
        """The states that can be reached, as a `Chain` with the model's labels, and "init".

        A state is a tuple that also gives its variables by name, as `state.x` or `state["x"]`.
        """
        for clock in self._rules.clocks:
            raise ValueError(
                f"the model is no Markov chain, since {clock.rule} has the delay {clock.delay}. "
                "Ask the model itself, or give that event a rate."
            )
        scope = asking(self._rules, self._scope, "init deadlock")
        chain = listed(self._rules, scope.graph, FALSE, FALSE)
        masks = values(scope.graph, list(scope.labels.values()), chain, np.float16)
        for state in np.flatnonzero(np.isnan(masks).any(axis=0)):
            raise undefined(chain.states[state])
        chain.labels = dict(zip(scope.labels, map(np.flatnonzero, masks), strict=True))
        return chain

    def _time(self, time: Any) -> float:
        """A user's time, checked."""
        return duration(time, not self._rules.continuous, "a dtmc")


def _copied(given: Any) -> Any:
    """An argument in containers of our own, which pickle, and which the user cannot change."""
    if hasattr(given, "items"):
        return {key: _copied(value) for key, value in given.items()}
    if isinstance(given, str | range | set) or not isinstance(given, Iterable):
        return given
    return (tuple if isinstance(given, tuple) else list)(map(_copied, given))


def _set(scope: Scope, argument: str, which: Any) -> Node:
    """The condition that a label, an expression or a collection of them stands for."""
    if isinstance(which, list | tuple | set | frozenset):
        ordered = which if isinstance(which, list | tuple) else sorted(which, key=str)
        return scope.graph.join(Op.OR, (_set(scope, argument, part) for part in ordered))
    if not isinstance(which, str | bool):
        raise TypeError(
            f"{argument} must be a label or an expression as text, such as 'x > 3', not "
            f"{which!r:.80}. Functions of the state work on model.chain()."
        )
    scope.warn_of_twins(re.findall(r'(?<![\w"])\w+', str(which)))
    if f'"{which}"' in scope.terms:
        return scope.terms[f'"{which}"'].node
    with within(f"{argument} {which!r:.60}"):
        return scope.condition(expression_of(which))
