"""Periodic clocks as one calendar, so that only one clock runs, and the model can regenerate."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cache

from rarely.models.language._delays import SAME_TIME, Delay, Fixed
from rarely.models.language._graph import TRUE, Graph
from rarely.models.language._machine import Op
from rarely.models.language._rules import Action, Rules, Variable

_JUST_AFTER = 1e-6  # of a cycle: beyond the rounding of a long path's time
_MOST_DATES = 400  # each is a clock, which every step of a path looks at


def with_calendar(rules: Rules, graph: Graph) -> Rules:
    """The rules with a variable for the next date on which a periodic clock is due.

    They stay as they are if it would take too many dates until the calendar repeats.
    """
    periodic = [c for c in rules.clocks if c.guard == TRUE and not c.delay.law]
    if not periodic:
        return rules
    periods = [clock.delay.mean for clock in periodic]
    firsts = [clock.delay.mean - clock.delay.head_start for clock in periodic]
    ratios = [Fraction(x / periods[0]).limit_denominator(round(1 / SAME_TIME)) for x in periods]
    cycle = periods[0] * math.lcm(*(ratio.numerator for ratio in ratios))
    last = (max(firsts) + cycle) * (1 + SAME_TIME)
    if sum((last - x) / y for x, y in zip(firsts, periods, strict=True)) > _MOST_DATES:
        return rules
    rules = replace(rules, period=(max(firsts) + _JUST_AFTER * cycle, cycle))
    if len(periodic) == 1:
        return rules
    dates = sorted(
        (round(time / cycle, 11) * cycle, j)
        for j, (first, period) in enumerate(zip(firsts, periods, strict=True))
        for time in (first + k * period for k in range(int((last - first) / period) + 1))
    )
    times = [0, *(time for time, _ in dates)]
    following = [*range(1, len(dates)), sum(time < last - cycle for time, _ in dates)]
    date = graph.variable()
    fixed = cache(lambda gap: Delay(Fixed(gap)))
    dated = {clock.rule: [] for clock in periodic}  # type: ignore[var-annotated]
    for k, (time, j) in enumerate(dates):
        [branch] = periodic[j].branches
        branch = branch._replace(update=branch.update | {date: graph.number(following[k])})
        guard = graph.apply(Op.EQ, date, graph.number(k))
        delay = fixed(float(f"{time - times[k]:.10g}"))
        dated[branch.rule].append(periodic[j]._replace(guard=guard, branches=[branch], delay=delay))
    commands = [x for command in rules.commands for x in dated.get(command.rule, [command])]
    variables = [*rules.variables, Variable("date", 0, len(dates) - 1, 0)]
    return replace(rules, variables=variables, actions=[Action("", [commands])])
