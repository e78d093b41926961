"""Arithmetic and bounds on the results of questions, such as 1 − P or P < 1e-9.

Standard errors are carried along by the delta method, and intervals by interval arithmetic. A value
near its ceiling is found as the ceiling less its complement, with as many digits as that takes.

Each result is simulated by itself. The interval holds all that the expression can be within the
results' intervals. If the error is above `rel_error`, the results are simulated once more, at most
five times as precisely. A constant counts to 15 figures, and arithmetic keeps 10,000 digits.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, localcontext
from functools import partial
from operator import add, eq, le, lt, mul, ne, sub, truediv
from typing import Any, NoReturn, TypeAlias

import numpy as np

from rarely._checks import warn
from rarely._deadline import CUT, OutOfTimeError, limited, time_left
from rarely._estimate import Estimate, _percent
from rarely._explanation import Explanation, checked_value, combined
from rarely._logfloat import LogFloat
from rarely._options import Plan, planned, with_options
from rarely._problem import Problem
from rarely.models._question import Question
from rarely.models.explaining._parameters import STEP
from rarely.models.language import FALSE, Graph, Node, Op, ranges
from rarely.models.language._analysis import intervals
from rarely.models.language._machine import fold
from rarely.models.listing._task import Reward

_Span: TypeAlias = tuple[LogFloat, LogFloat]

_NEAR = 0.75  # of its ceiling, above which a value's complement is the better one to find
_ROUNDING = 1e-12  # relative, that the last digits of an exact value may be off by
_CANCELLED = 1e-6  # a relative error from that rounding, which is worth a warning
_FIGURES = 15  # of a constant that are believed, so that 3 * 0.1 is 0.3
_CONFIDENCE = 0.999  # of the intervals by which a bound is decided
_MOST_REFINEMENT = 5  # of the parts' errors: a difference near 0 would never be precise enough
_MARGIN = 0.9  # on those errors, which are known only roughly
_SPARE_DIGITS = 40  # beyond the zeros that lead the smallest value
_MOST_DIGITS = 10_000  # at which a power takes seconds
_OPERATIONS: dict[int, Any] = {Op.ADD: add, Op.SUB: sub, Op.MUL: mul, Op.DIV: truediv, Op.POW: pow}
_OPERATIONS |= {Op.LT: lt, Op.LE: le, Op.EQ: eq, Op.NE: ne, Op.MIN: min, Op.MAX: max}
_OPERATIONS |= {Op.LOG: lambda x, _: x.ln(), Op.EXP: lambda x, _: x.exp()}


def complement(question: Question) -> Question | None:
    """The question whose value is this one's ceiling less its value, if there is one."""
    scope = question._scope.branch()
    graph = scope.graph
    rules = question._rules
    task = question._task
    _, reward, cost, stop, begin, *_ = task
    if reward == Reward.HIT:
        if begin and stop:
            return None
        # Not to hit is to stay off the target for good, in a model that rests where paths stop.
        rules = rules.halted(graph, stop)
        task = task._replace(
            reward=Reward.FINAL, cost=graph.negation(cost), stop=cost, stops_early=not begin
        )
    elif stop:
        task = task._replace(reward=Reward.HIT, cost=stop, stop=FALSE, stops_early=True)
    elif question._is_chance:
        task = task._replace(cost=graph.negation(cost))
    else:
        [(_, most)] = ranges(rules, graph, [cost])
        shortfall = graph.apply(Op.SUB, graph.number(most), cost)
        if graph.ops[cost] == Op.WHERE and graph.operands[cost][1:] == (graph.number(most), FALSE):
            condition, top, _ = graph.operands[cost]  # which paths can be steered by
            shortfall = graph.where(graph.negation(condition), top)
        task = task._replace(cost=shortfall)
    return replace(question, _rules=rules, _scope=scope, _task=task)


def _calculate(figures: int, op: int, *operands: Any) -> Any:
    """`fold` in decimals. A float stands for the nearest decimal of so many figures."""
    if op not in _OPERATIONS:
        return fold(op, *map(float, operands))
    decimals = (Decimal(f"{x:.{figures}g}" if isinstance(x, float) else x) for x in operands)
    return _OPERATIONS[op](*decimals) + 0  # truth as 0 or 1


def _spans(
    graph: Graph, roots: list[Node], box: Mapping[Node, _Span], figures: int = _FIGURES
) -> list[_Span]:
    """(low, high) of each root, given those of the variables."""
    ends = {node: tuple(Decimal(f"{x:.13e}") for x in span) for node, span in box.items()}
    digits = _SPARE_DIGITS + max(abs(end.adjusted()) for span in ends.values() for end in span)
    if digits > _MOST_DIGITS:
        warn(f"Sums and differences of results keep only {_MOST_DIGITS:,} digits.")
    with localcontext(Context(min(digits, _MOST_DIGITS), Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[])):
        found = intervals(graph, roots, ends, partial(_calculate, figures))
    return [(LogFloat(found[root][0]), LogFloat(found[root][1])) for root in roots]


def _blurred(values: Mapping[Node, LogFloat], error: float = _ROUNDING) -> dict[Node, _Span]:
    """Each value as a span of this relative half-width."""
    return {node: (x * (1 - error), x * (1 + error)) for node, x in values.items()}


def _is_narrow(low: LogFloat, high: LogFloat) -> bool:
    return low == high or high - low < _CANCELLED * abs(low)


def _intervals(parts: Mapping[Node, Estimate], level: float = _CONFIDENCE) -> dict[Node, _Span]:
    return {node: part.interval(level) for node, part in parts.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Formula(Problem):
    """An expression whose variables are the values of questions. A condition is a bound."""

    _text: str
    _graph: Graph
    _root: Node
    _is_bound: bool
    _questions: Mapping[Node, Question]

    def __repr__(self) -> str:
        return f"<{self._text}>"

    def _solved(self, solve: Callable[[Question], Any], box: Any) -> tuple[Any, dict[Node, Any]]:
        """`_spans` of the root and the questions, and the results that it is a function of.

        Each is that of a question or its complement. `box` gives the results' spans.
        """
        graph = self._graph.branch()
        roots = [self._root, *self._questions]
        found = {node: solve(question) for node, question in self._questions.items()}
        low, high = _spans(graph, roots, box(found))[0]
        flips = {}
        for node, question in self._questions.items():
            ceiling = 1 if question._is_chance else question._ceiling
            is_open = not self._is_bound or low < high
            if is_open and found[node] > _NEAR * ceiling and (other := complement(question)):
                with suppress(ValueError, OutOfTimeError):  # then the error shows what is lost
                    found[node] = solve(other)
                    flips[node] = graph.apply(Op.SUB, graph.number(float(ceiling)), node)
        [new] = graph.after(roots, [flips])
        return partial(_spans, graph, list(map(new.get, roots, roots))), found

    def _value(self, spans: Any, values: Mapping[Node, LogFloat]) -> LogFloat:
        low, high = spans(_blurred(values, 0))[0]
        if low != high:
            raise ValueError(f"{self._text} has no value: it comes to NaN, as 0/0 does")
        return low

    def _doubts(self, spans: Any, values: Mapping[Node, LogFloat]) -> list[str]:
        """A warning, if the value hinges on the last digits of the results or of the constants."""
        box = _blurred(values)
        low, *_, high = sorted(spans(box)[0] + spans(box, _FIGURES + 1)[0])
        if _is_narrow(low, high):
            return []
        if self._is_bound:
            return [f"Rounding decides {self._text}: the result and its bound agree to 12 digits."]
        return [f"Digits cancel in {self._text}: rounding alone can move it from {low} to {high}."]

    def exact(self) -> Any:
        """The true value, or for a bound True or False."""
        spans, values = self._solved(lambda question: question.exact(), _blurred)
        value = self._value(spans, values)
        for doubt in self._doubts(spans, values):
            warn(doubt)
        return bool(value) if self._is_bound else value

    def bounds(self) -> _Span:
        """(low, high), from the bounds of its parts. True counts as 1, and false as 0."""
        box = {node: question.bounds() for node, question in self._questions.items()}
        return _spans(self._graph, [self._root], box)[0]

    @with_options
    def explain(self, *, scheme: Any = None, **options: Any) -> Explanation:
        """As a question's, by the chain rule. The ways are those of its first part."""
        if self._is_bound:
            raise ValueError(f"{self._text} is true or false; explain the value that it bounds")
        plan, rng = planned(**options)

        def solve(question: Question) -> Explanation:
            if question._rules.paid and question not in self._questions.values():
                raise ValueError("what events earn has no complement")
            with limited(time_left() / 2):  # the rest is for other parts, or a complement
                return question._explained(scheme, plan, rng)

        spans, parts = self._solved(
            solve, lambda found: _blurred({x: found[x].value for x in found})
        )
        values = {node: part.value for node, part in parts.items()}
        graph, [root, *_] = spans.args
        # Quotients that are taken in decimals, so that 1 − P keeps its slope however small P is.
        steps = [{x: graph.apply(Op.MUL, x, graph.number(1 + STEP))} for x in parts]
        moved = (new.get(root, root) for new in graph.after([root], steps))
        rises = [graph.apply(Op.DIV, graph.apply(Op.SUB, x, root), root) for x in moved]

        def slopes(factors: Any) -> Any:
            box = _blurred(
                {x: values[x] * k for x, k in zip(values, factors.tolist(), strict=True)}, 0
            )
            return np.array([float(low) for low, _ in _spans(graph, rises, box)]) / STEP

        value = checked_value(self._value(spans, values))
        return combined(value, slopes, list(parts.values()))._announced()

    def relative_variance(self, scheme: Any) -> NoReturn:
        raise ValueError(f"{self._text} is no mean of single samples; ask for one of its parts")

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> NoReturn:
        self.relative_variance(scheme)

    def _estimate(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Estimate:
        wanted = plan.rel_error
        each = wanted and wanted / math.sqrt(
            len(self._questions)
        )  # enough for a ratio or a product
        found = self._derived(scheme, replace(plan, rel_error=each), rng)
        if not (wanted and each) or found.warnings or not wanted < found.relative_error < math.inf:
            return found
        # The arithmetic has magnified the parts' errors, so make those smaller.
        factor = max(wanted / found.relative_error, 1 / _MOST_REFINEMENT)
        with suppress(OutOfTimeError):
            finer = self._derived(scheme, replace(plan, rel_error=_MARGIN * factor * each), rng)
            if not CUT.get() or finer.relative_error < found.relative_error:
                return finer
        CUT.set(True)
        return found

    def _derived(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Estimate:
        """The estimate from one independent run for each part, in equal shares of the time."""
        seconds = time_left() / len(self._questions)

        def estimate(question: Question) -> Estimate:
            with limited(min(seconds, time_left())):
                return question._estimate(scheme, plan, rng)

        spans, parts = self._solved(estimate, _intervals)
        # A part that is known to be 0 needs no warning, for the whole may well not be.
        notes = [note for part in parts.values() if part.interval()[1] for note in part.warnings]
        low, high = spans(_intervals(parts))[0]
        error = 0.0 if _is_narrow(low, high) else math.inf  # where there is no slope, as of a step
        if self._is_bound:
            value = LogFloat(math.nan) if error else low
        else:
            values = {node: part.value for node, part in parts.items()}
            value = self._value(spans, values)
            notes += self._doubts(spans, values)
            variance = LogFloat(0)
            for node, part in parts.items():
                moved = part.value * (1 + part.relative_error) if part.hits else part.interval()[1]
                variance += (spans(_blurred(values | {node: moved}, 0))[0][1] - value) ** 2
            if value and variance:
                error = float(variance**0.5 / abs(value))
        first, *_ = runs = parts.values()
        found = object.__new__(Verdict if self._is_bound else Derived)
        vars(found).update(
            vars(first),
            value=value,
            relative_error=error,
            gain=math.nan,
            warnings=tuple(dict.fromkeys(notes)),
            _record=replace(first._record, scheme=scheme),
            _spans=spans,
            _parts=parts,
        )
        for count in "n", "hits", "steps", "tuning_samples":
            vars(found)[count] = sum(getattr(part, count) for part in runs)
        return found


class Derived(Estimate):
    """An estimate of a formula. Its counts are sums over the parts, and its plot is the first's."""

    _spans: Callable[..., list[_Span]]
    _parts: Mapping[Node, Estimate]

    def interval(self, level: float = 0.95) -> _Span:
        """All that the formula can be within its parts' intervals."""
        return self._spans(_intervals(self._parts, level))[0]

    def _headline(self) -> str:
        low, high = self.interval()
        # Near 1, as for an availability, the digits that tell come late.
        width = (high - low) / (abs(self.value) or 1)
        digits = 2 - int(max(width.log10, -14)) if width < 1e-3 else 5
        error = f" ± {_percent(self.relative_error)}" if self.relative_error < math.inf else ""
        return (
            f"{self.value:.{digits}g}{error} (95% interval {low:.{digits}g} to {high:.{digits}g}; "
            f"{self.hits:,} hits in {self.n:,} samples)"
        )


class Verdict(Derived):
    """An estimate of a bound, whose value is 1 for true, 0 for false, and NaN for undecided."""

    @property
    def _word(self) -> str:
        return {1: "true", 0: "false"}.get(self.value, "undecided")  # type: ignore[call-overload]

    def __bool__(self) -> bool:
        if self.relative_error:
            raise ValueError(f"the bound is {self._headline()}; ask for a smaller rel_error")
        return bool(self.value)

    def _headline(self) -> str:
        _, *spans = self._spans(_intervals(self._parts))
        shown = ", ".join(f"{low:.6g} to {high:.6g}" for low, high in spans)
        return f"{self._word} ({_CONFIDENCE:.1%} interval {shown}; {self.n:,} samples)"
