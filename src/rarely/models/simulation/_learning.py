"""The learnt terms of γ̂, by Newton's method on the backward equation.

In each visited state that equation sets what the events gain against what they lose. All events
are known there, so the logarithm of that ratio holds no noise. It is made orthogonal to the terms
over the visits, which is least-squares temporal differences (Bradtke and Barto, 1996).
"""

from collections.abc import Sequence

import numpy as np
import scipy

from rarely._jit import Floats
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import LEVEL_KNOTS, TIME_KNOTS, Importance
from rarely.models.simulation._paths import DWELL, LOG_GUESS, SLOPE, STATE, TIME, WEIGHT
from rarely.models.simulation._pilots import Pilot

_MOST_VALUES = 4000  # of a feature that have a row
_MOST_ENTRIES = 6e6  # visits × events × knots
_NEWTON_STEPS = 3
_DAMPING = 0.003
_LARGEST_STEP = 0.5  # the root mean square change in ln of an event's tilted rate


def with_features(importance: Importance, values: Floats) -> tuple[Importance, Floats]:
    """Room for terms of features that took these `values`, and the hat functions of their rows.

    The knots double from the least value on, since a count matters most near 0.
    """
    rows, hats, first = [], [], 0
    for seen in values:
        size = int(min(1.5 * np.ptp(seen) + 2, _MOST_VALUES))
        quantiles = np.quantile(seen - seen.min(), [0.1, 0.5, 0.9, 1])
        doubling = 2.0 ** np.arange(12)
        knots = np.unique([0, *doubling[doubling < quantiles[0] + 5], *quantiles.round(), size - 1])
        hats.append(_hats(np.interp(np.arange(size), knots, np.arange(len(knots))), len(knots)))
        rows.append((first - seen.min(), first, first + size - 1))
        first += size
    terms = np.zeros((first, LEVEL_KNOTS * TIME_KNOTS))
    return importance._replace(terms=terms, rows=np.array(rows)), scipy.linalg.block_diag(*hats)


def improved(pilot: Pilot, hats: Floats) -> Importance:
    """The pilot's importance function, with better terms."""
    walker, importance = pilot.walker, pilot.walker.importance
    table, clauses, end = walker.table, len(importance.starts), walker.task.end
    count = int(_MOST_ENTRIES / len(table.rates) / hats.shape[1])
    records, outlooks = pilot.records[:count], pilot.outlooks[:count]
    time, slope, dwell = records[:, TIME], records[:, SLOPE], records[:, DWELL]

    # By visit, event and feature, its register after the event. One more event changes nothing.
    places = np.tile(table.tracked, (len(table.rates) + 1, 1))
    events = np.repeat(np.arange(len(table.rates)), np.diff(table.effects_of))
    places[events, table.effects[:, 0]] = table.effects[:, 1]
    wanted = [*places[:, clauses:].ravel(), *table.rates, walker.goal.cost]
    values = walker.program.read(np.array(wanted), records[:, STATE:]).T
    features, rates, cost = np.split(values, [-len(table.rates) - 1, -1], axis=1)
    rows = features.reshape(len(records), len(places), -1) + importance.rows[:, 0]
    rows = rows.clip(*importance.rows[:, 1:].T).astype(int)
    of_state = sum(hats[rows[..., j]] for j in range(rows.shape[2]))
    of_level = _levels(importance, outlooks[:, 1], time[:, None], walker.task.reward)
    here = of_state[:, -1, :, None] * of_level[:, -1, None, :]
    passing = np.zeros_like(here)
    if end < np.inf:
        lapse = end / 1000
        later = _levels(importance, outlooks[:, 1, -1] + slope * lapse, time + lapse, walker.task.reward)
        passing = of_state[:, -1, :, None] * ((later - of_level[:, -1]) / lapse)[:, None, :]
    here, passing = here.reshape(len(here), -1), passing.reshape(len(here), -1)
    used = np.flatnonzero(here.any(axis=0))
    here, passing = here[:, used], passing[:, used]

    rates[:, 0] *= outlooks[:, 0, 0] > 0  # idle steps count unless they were skipped
    scale = 1 / dwell / rates.sum(axis=1)
    tilted = outlooks[:, 0, :-1] * scale[:, None]
    earns = (walker.task.reward == Reward.RUNNING) & (time >= walker.task.begin)
    earned = cost[:, 0] * earns * np.exp(np.minimum(-records[:, LOG_GUESS], 50))
    weight = _weights(records[:, WEIGHT] + records[:, LOG_GUESS], of_level[:, -1])
    coefficients = np.zeros((hats.shape[1], of_level.shape[2]))
    for _ in range(_NEWTON_STEPS):
        onward = tilted.sum(axis=1) + earned
        gained = onward + np.maximum(slope, 0) + 1e-6 / dwell
        lost = 1 / dwell + np.maximum(-slope, 0)
        ahead = (of_state[:, :-1] * tilted[..., None]).transpose(0, 2, 1) @ of_level[:, :-1]
        effects = onward[:, None] * here - ahead.reshape(len(here), -1)[:, used] - passing
        effects /= gained[:, None]
        tests = (here + effects) * weight[:, None]
        matrix = tests.T @ effects
        energy = weight @ np.square(effects)
        matrix[np.diag_indices(len(used))] += _DAMPING * (np.abs(matrix.diagonal()) + energy.mean())
        step = np.zeros_like(coefficients)
        step.flat[used] = np.linalg.solve(matrix, tests.T @ np.log(gained / lost))
        change = ((of_state @ step) * of_level).sum(axis=2)
        moved = change[:, :-1] - change[:, -1:]
        size = np.average((tilted * moved**2).sum(axis=1) / gained, weights=weight) ** 0.5
        shrink = _LARGEST_STEP / max(size, _LARGEST_STEP)
        coefficients += shrink * step
        tilted = tilted * np.exp((shrink * moved).clip(-20, 20))
        earned = earned * np.exp((-shrink * change[:, -1]).clip(-20, 20))
        slope = slope + shrink * passing @ step.flat[used]
    return importance._replace(terms=importance.terms + hats @ coefficients)


def _weights(logs: Floats, of_level: Floats) -> Floats:
    """Each visit's share in the value, with no visit far above the usual."""
    return np.exp(np.minimum(logs - np.quantile(logs, 0.9), 0))


def _levels(importance: Importance, f: Floats, time: Floats, reward: Reward) -> Floats:
    """The weight of each column of the terms, as `learnt` has it."""
    depth = np.sqrt(np.maximum(importance.top - f, 0) / importance.depth) * (LEVEL_KNOTS - 2)
    of_depth = _hats(np.minimum(depth, LEVEL_KNOTS - 1.001), LEVEL_KNOTS)
    of_depth[..., 0] *= reward != Reward.HIT  # in the target γ̂ is 1
    of_time = _hats(time / importance.times[-1] * (TIME_KNOTS - 1.001), TIME_KNOTS)
    return (of_time[..., :, None] * of_depth[..., None, :]).reshape(*f.shape, -1)


def _hats(places: Floats, count: int) -> Floats:
    """For each place, the weights of linear interpolation between the whole numbers below `count`."""
    return np.maximum(1 - np.abs(places[..., None] - np.arange(count)), 0)
