"""The clocks of a path, by the first-reaction method (Gillespie, 1976), with tilted hazards.

A path keeps each clock's age and the cumulative hazard H that it has spent, but no time at which it
is due. That is drawn anew at every step, so the copies of a split path part at once. A clock whose
hazard is multiplied by c is due when H has grown by an exponential variable over c. The likelihood
ratio is exp((c − 1) ΔH), over c if it fires (Nicola, Nakayama, Heidelberger and Goyal, 1993).
"""

from typing import NamedTuple

import numpy as np

from rarely._jit import Bools, Floats, Ints, internal
from rarely.models.language import SAME_TIME, Machine, assign, offsets
from rarely.models.listing._kernels import random
from rarely.models.listing._phases import Phases

_MOST_CHANGE = 2.0  # of ln(weight) by one hazard in a step; then the weight window acts


class Clocks(NamedTuple):
    """The clocks as kernels take them. All but the first six are by clock."""

    ages: Floats  # the tables of all laws, end to end
    hazards: Floats
    edges: Floats  # by variable of phases, as in `Phases`, and filled up with infinity
    strides: Ints
    first_phase: int  # among the variables
    first_event: int  # of those that are no rates of the model
    knots: Ints  # where its table begins and ends
    rows: Ints  # its variable of phases; its event if it is the oldest there, and if not
    guards: Ints  # registers
    earnings: Ints
    is_random: Bools
    slack: Floats  # relative, within which times are the same; only atoms can coincide
    work: Floats  # rows for the factors on the hazards, the H that is drawn, and the oldest ages


def clocks_of(phases: Phases, first_event: int, registers: Ints) -> Clocks:
    """`registers` are those of the guards, and then of the earnings."""
    delays = [clock.delay for clock in phases.clocks]
    laws = list(dict.fromkeys(delays))
    begins = offsets(law.ages for law in laws)
    edges = np.full((len(phases.edges), 2 * max(map(len, phases.edges)) + 1), np.inf)
    for row, own in zip(edges, phases.edges, strict=True):
        row[: len(own)] = own
    return Clocks(
        np.concatenate([law.ages for law in laws]),
        np.concatenate([law.hazards for law in laws]),
        edges,
        np.array(phases.strides),
        [variable.name for variable in phases.rules.variables].index(""),
        first_event,
        np.array([begins[laws.index(delay) :][:2] for delay in delays]),
        phases.rows + np.array([0, first_event, first_event]),
        registers[: len(delays)],
        registers[len(delays) :],
        np.array([bool(delay.law) for delay in delays]),
        np.array([SAME_TIME * (not delay.law or delay.law.discrete) for delay in delays]),
        np.zeros((3, len(delays) + 1)),
    )


@internal
def set_phases(
    clocks: Clocks, machine: Machine, state: Floats, own: Floats, time: float, closely: bool
) -> float:
    """Drop the clocks whose guards fail, and set the phases. Gives the time until the next look.

    `own` holds each clock's age and its spent hazard, in turn. To look `closely` is to look at
    every phase.
    """
    oldest = clocks.work[2]
    oldest[:] = -np.inf
    for j, guard in enumerate(clocks.guards):
        if machine.r[guard]:
            oldest[clocks.rows[j, 0]] = max(oldest[clocks.rows[j, 0]], own[2 * j])
        else:
            own[2 * j] = own[2 * j + 1] = 0.0
    oldest[0] = time
    left = np.inf
    for k, edges in enumerate(clocks.edges):
        phase = _count_up_to(edges, oldest[k] * (1 + SAME_TIME))
        state[clocks.first_phase + k] = phase
        assign(machine, clocks.first_phase + k, phase)
        left = min(left, edges[phase if closely else phase + clocks.strides[k] - 1] - oldest[k])
    return left


@internal
def event_of(clocks: Clocks, own: Floats, j: int) -> int:
    """The stand-in's event for the firing of clock j."""
    return clocks.rows[j, 1 + (own[2 * j] < clocks.work[2, clocks.rows[j, 0]])]


@internal
def mean_hazard(clocks: Clocks, own: Floats, j: int, wait: float) -> float:
    """Of clock j, over the coming `wait`."""
    reached = _interpolated(own[2 * j] + wait, clocks.ages, clocks.hazards, clocks.knots[j])
    return max(reached - own[2 * j + 1], 0.0) / wait


@internal
def exposure(factor: float, is_plain: bool, bits: Ints) -> tuple[float, bool]:
    """The true hazard until something tilted by `factor` fires, or is looked at without firing."""
    drawn = -np.log(1 - random(bits)) / (1.0 if is_plain else factor)
    most = _MOST_CHANGE / abs(factor - 1)
    return min(drawn, most), drawn < most


@internal
def race(
    clocks: Clocks, r: Floats, own: Floats, wait: float, is_plain: bool, bits: Ints
) -> tuple[float, int, bool]:
    """The time until the first clock is due within `wait`, that clock, and whether it fires.

    If none is, the clock's index is one too many.
    """
    winner = none = len(clocks.guards)
    fires = False
    for j, guard in enumerate(clocks.guards):
        if r[guard]:
            more, would_fire = exposure(clocks.work[0, j], is_plain, bits)
            clocks.work[1, j] = own[2 * j + 1] + more
            due = _interpolated(clocks.work[1, j], clocks.hazards, clocks.ages, clocks.knots[j])
            left = max(due - own[2 * j], 0.0)
            slack = clocks.slack[j] * due
            if left - slack <= wait if winner == none else left + slack < wait:
                wait = min(left, wait)
                winner = j
                fires = would_fire
    return wait, winner, fires


@internal
def elapse(clocks: Clocks, r: Floats, own: Floats, wait: float, winner: int, moves: bool) -> float:
    """ln of the clocks' likelihood ratio over `wait`. They age by that much if it `moves` them."""
    log_ratio = 0.0
    for j, guard in enumerate(clocks.guards):
        if r[guard]:
            spent = clocks.work[1, j]
            if j != winner:  # an atom at this instant is past only for the clocks before the winner
                age = (own[2 * j] + wait) * (1 + clocks.slack[j] * np.sign(winner - j))
                reached = _interpolated(age, clocks.ages, clocks.hazards, clocks.knots[j])
                spent = min(max(reached, own[2 * j + 1]), spent)
            log_ratio += (clocks.work[0, j] - 1) * (spent - own[2 * j + 1])
            if moves:
                own[2 * j] += wait
                own[2 * j + 1] = spent
    return log_ratio


@internal
def _count_up_to(values: Floats, x: float) -> int:
    """How many of the rising `values` are at most x, by bisection without branches."""
    low = 0
    size = len(values)
    while size > 1:
        half = size >> 1
        low += half * (values[np.uint64(low + half - 1)] <= x)
        size -= half
    return low


@internal
def _interpolated(x: float, xs: Floats, ys: Floats, knots: Ints) -> float:
    """Linearly between these `knots` of a table, and level beyond them."""
    first, end = knots
    k = first + _count_up_to(xs[first:end], x)
    if k == first or x >= xs[k]:
        return ys[k]
    return ys[k - 1] + (x - xs[k - 1]) / (xs[k] - xs[k - 1]) * (ys[k] - ys[k - 1])
