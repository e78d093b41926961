"""The learnt terms of γ̂, by Newton's method on the backward equation.

In each visited state that equation sets what the events gain against what they lose. All events
are known there, so the logarithm of that ratio holds no noise. It is made orthogonal to the terms
over the visits, which is least-squares temporal differences (Bradtke and Barto, 1996).
"""

import numpy as np
import scipy

from rarely._jit import Floats, Ints
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import LEVEL_KNOTS, TIME_KNOTS, Importance
from rarely.models.simulation._paths import DWELL, LOG_GUESS, SLOPE, STATE, TIME, WEIGHT
from rarely.models.simulation._pilots import Pilot

_MOST_VALUES = 4000  # of a feature that have a row
_MOST_ENTRIES = 8e6  # visits × events × knots
_NEWTON_STEPS = 3
_HORIZON = 100  # jumps over which one step looks ahead, which damps what the visits hardly show
_DAMPING = 0.003
_LARGEST_CHANGE = 0.3  # of a coefficient, which few visits may bear on
_LARGEST_STEP = 0.5  # the root mean square change in ln of an event's tilted rate


def with_features(importance: Importance, values: Floats) -> tuple[Importance, Floats]:
    """Room for terms of features that took these `values`, and the hat functions of their rows.

    The knots double from the least value on, since a count matters most near 0.
    """
    rows, hats, first = [], [], 0
    values = np.column_stack([values, values[:, 0] * (np.arange(len(values)) > 0)])  # the target
    for seen in values:
        size = int(min(1.5 * np.ptp(seen) + 2, _MOST_VALUES))
        quantiles = np.quantile(seen - seen.min(), [0.1, 0.5, 0.9, 1])
        doubling = 2.0 ** np.arange(12)
        knots = np.unique([0, *doubling[doubling < quantiles[0] + 5], *quantiles.round(), size - 1])
        hats.append(_hats(np.interp(np.arange(size), knots, np.arange(len(knots))), len(knots)))
        rows.append((first - seen.min(), first, first + size - 1))
        first += size
    distances = np.arange(len(hats[0])) + min(values[0])
    levels = np.sqrt(distances.clip(0) / max(*values[0], 1)).clip(0, 1) * (LEVEL_KNOTS - 1.001)
    hats[0] = hats[0][:, :0]  # the other features span a function of the distance
    terms = np.zeros((first, LEVEL_KNOTS * TIME_KNOTS))
    return importance._replace(
        terms=terms, rows=np.array(rows), levels=levels
    ), scipy.linalg.block_diag(*hats)


def improved(pilot: Pilot, hats: Floats) -> Importance:
    """The pilot's importance function, with better terms."""
    walker, importance = pilot.walker, pilot.walker.importance
    table, clauses, end = walker.table, len(importance.starts), walker.task.end
    count = int(_MOST_ENTRIES / len(table.rates) / hats.shape[1])
    records = pilot.records[:count]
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
    of_depth = _hats(importance.levels[rows[..., 0]], LEVEL_KNOTS)
    of_depth[..., 0] *= walker.task.reward != Reward.HIT  # in the target γ̂ is 1
    age = time / end * (TIME_KNOTS - 1.001)
    of_time = _hats(age, TIME_KNOTS if end < np.inf else 1)
    rise = (_hats(age + 1e-4, of_time.shape[1]) - of_time) / 1e-4 * (TIME_KNOTS - 1) / end
    of_level = (of_time[:, None, :, None] * of_depth[:, :, None, :]).reshape(*rows.shape[:2], -1)
    here = of_state[:, -1, :, None] * of_level[:, -1, None, :]
    passing = np.einsum("nj,nt,nd->njtd", of_state[:, -1], rise, of_depth[:, -1])
    here, passing = here.reshape(len(here), -1), passing.reshape(len(here), -1)
    used = np.flatnonzero(here.any(axis=0))
    here, passing = here[:, used], passing[:, used]

    tilted = pilot.tilted[:count]
    rates[:, 0] *= tilted[:, 0] > 0  # idle steps count unless they were skipped
    tilted = tilted / (dwell * rates.sum(axis=1))[:, None]
    earns = (walker.task.reward == Reward.RUNNING) & (time >= walker.task.begin)
    earned = cost[:, 0] * earns * np.exp(np.minimum(-records[:, LOG_GUESS], 50))
    weight = _weights(records[:, WEIGHT] + records[:, LOG_GUESS], of_depth[:, -1].argmax(axis=1))
    coefficients = np.zeros((hats.shape[1], of_level.shape[2]))
    for _ in range(_NEWTON_STEPS):
        onward = tilted.sum(axis=1) + earned
        gained = onward + np.maximum(slope, 0) + 1e-6 / dwell
        lost = 1 / dwell + np.maximum(-slope, 0)
        ahead = (of_state[:, :-1] * tilted[..., None]).transpose(0, 2, 1) @ of_level[:, :-1]
        effects = onward[:, None] * here - ahead.reshape(len(here), -1)[:, used] - passing
        effects /= gained[:, None]
        tests = (here + effects) * weight[:, None]
        matrix = tests.T @ (effects + here / _HORIZON)
        energy = weight @ np.square(effects)
        matrix[np.diag_indices(len(used))] += _DAMPING * (np.abs(matrix.diagonal()) + energy.mean())
        step = np.zeros_like(coefficients)
        step.flat[used] = np.linalg.solve(matrix, tests.T @ np.log(gained / lost))
        step = step.clip(-_LARGEST_CHANGE, _LARGEST_CHANGE)
        change = ((of_state @ step) * of_level).sum(axis=2)
        moved = change[:, :-1] - change[:, -1:]
        size = np.average((tilted * moved**2).sum(axis=1) / gained, weights=weight) ** 0.5
        shrink = _LARGEST_STEP / max(size, _LARGEST_STEP)
        coefficients += shrink * step
        tilted = tilted * np.exp((shrink * moved).clip(-20, 20))
        earned = earned * np.exp((-shrink * change[:, -1]).clip(-20, 20))
        slope = slope + shrink * passing @ step.flat[used]
    terms = importance.terms.copy()
    terms[:, : coefficients.shape[1]] += hats @ coefficients
    return importance._replace(terms=terms)


def _weights(logs: Floats, level: Ints) -> Floats:
    """Each visit's share in the value, but with a say for the levels that are seldom visited."""
    weight = np.exp(np.minimum(logs - np.quantile(logs, 0.9), 0))
    return weight / (np.bincount(level, weight)[level] + 10)


def _hats(places: Floats, count: int) -> Floats:
    """For each place, the weights of linear interpolation between the whole numbers below `count`."""
    return np.maximum(1 - np.abs(places[..., None] - np.arange(count)), 0)
