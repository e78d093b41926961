"""The learnt terms of γ̂, by Newton's method on the backward equation.

In each visited state that equation sets what the events gain against what they lose. All events
are known there, so the logarithm of that ratio holds no noise. It is made orthogonal to the terms
over the visits, which is least-squares temporal differences (Bradtke and Barto, 1996).
"""

from dataclasses import replace
from functools import reduce

import numpy as np
import scipy

from rarely._jit import Floats
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import LEVEL_KNOTS, Importance
from rarely.models.simulation._paths import DWELL, LOG_GUESS, SLOPE, STATE, TIME, WEIGHT
from rarely.models.simulation._pilots import Pilot
from rarely.models.simulation._walker import Walker

_MOST_VALUES = 4000  # of a feature that have a row
_MOST_ENTRIES = 5e6  # visits × events × knots
_NEWTON_STEPS = 2
_HORIZON = 100  # jumps that one step looks ahead, which damps what the visits hardly show
_DAMPING = 0.003
_LARGEST_CHANGE = 0.3  # of a coefficient in one step, since few visits may bear on it


def with_features(importance: Importance, values: Floats) -> tuple[Importance, Floats]:
    """Room for terms of features that took these `values`, and the hat functions of their rows.

    The first feature is the distance. It has no term of its own, as the others span one.
    """
    distances = np.arange(min(np.max(values[0], initial=1), _MOST_VALUES) + 1)
    levels = np.sqrt(distances / distances[-1]) * (LEVEL_KNOTS - 1.001)
    rows, hats, first = [(0.0, 0, len(levels) - 1)], [np.zeros((len(levels), 0))], len(levels)
    for seen in values[1:]:
        size = int(min(1.5 * np.ptp(seen) + 2, _MOST_VALUES))
        quantiles = np.quantile(seen - seen.min(), [0.5, 0.9, 1]).round()
        knots = np.unique([0, 1, 2, 4, *quantiles])  # a count matters most near 0
        hats.append(_hats(np.interp(np.arange(size), knots, np.arange(len(knots))), len(knots)))
        rows.append((first - seen.min(), first, first + size - 1))
        first += size
    terms = np.zeros((first, LEVEL_KNOTS))
    importance = importance._replace(terms=terms, rows=np.array(rows), levels=levels)
    return importance, scipy.linalg.block_diag(*hats)


def improved(pilot: Pilot, hats: Floats) -> Walker:
    """The pilot's scheme, with better terms."""
    walker, importance, table = pilot.walker, pilot.walker.importance, pilot.walker.table
    count = int(_MOST_ENTRIES / len(table.rates) / hats.shape[1])
    records, tilted = pilot.records[:count], pilot.tilted[:count]
    slope, leaving = records[:, SLOPE], 1 / records[:, DWELL]

    # By visit and event, the hats after it. The first event changes nothing.
    places = np.tile(table.tracked, (len(table.rates), 1))
    events = np.repeat(np.arange(len(table.rates)), np.diff(table.effects_of))
    places[events, table.effects[:, 0]] = table.effects[:, 1]
    wanted = np.append(places[:, len(importance.starts) :], walker.goal.cost)
    values = walker.program.read(wanted, np.vstack([walker.task.start, records[1:, STATE:]])).T
    zeros, lowest, highest = importance.rows.T
    rows = np.clip(zeros + values[:, :-1].reshape(*tilted.shape, -1), lowest, highest).astype(int)
    of_state = reduce(np.add, (hats[column] for column in np.moveaxis(rows, 2, 0)))
    of_level = _hats(importance.levels[rows[..., 0]], LEVEL_KNOTS)
    of_level[..., 0] *= walker.task.reward != Reward.HIT  # in the target γ̂ is 1
    here = (of_state[:, 0, :, None] * of_level[:, 0, None, :]).reshape(len(records), -1)

    earns = (walker.task.reward == Reward.RUNNING) & (records[:, TIME] >= walker.task.begin)
    earned = values[:, -1] * earns * np.exp(np.minimum(-records[:, LOG_GUESS], 50))
    lost = leaving + np.maximum(-slope, 0)
    # A visit counts by its share in the value, within bounds, and each level about equally.
    shares = records[:, WEIGHT] + records[:, LOG_GUESS]
    weight = np.exp(np.minimum(shares - np.quantile(shares, 0.9), 0))
    weight /= of_level[:, 0] @ (weight @ of_level[:, 0]) + weight.sum() / 100
    weight[0] = 0  # the start stands in this row
    coefficients = np.zeros((hats.shape[1], LEVEL_KNOTS))
    for _ in range(_NEWTON_STEPS):
        change = ((of_state @ coefficients) * of_level).sum(axis=2)
        gains = tilted * np.exp(change - change[:, :1])
        onward = gains.sum(axis=1) + earned * np.exp(-change[:, 0])
        gained = onward + np.maximum(slope, 0) + 1e-6 * leaving
        ahead = (of_state * gains[..., None]).transpose(0, 2, 1) @ of_level
        effects = (onward[:, None] * here - ahead.reshape(here.shape)) / gained[:, None]
        tests = (here + effects) * weight[:, None]
        matrix = tests.T @ (effects + here / _HORIZON)
        sizes = np.abs(matrix.diagonal())
        matrix += np.diag(_DAMPING * (sizes + sizes.mean()) + 1e-100)
        step = np.linalg.solve(matrix, tests.T @ np.log(gained / lost))
        coefficients += step.clip(-_LARGEST_CHANGE, _LARGEST_CHANGE).reshape(coefficients.shape)
    terms = importance.terms + hats @ coefficients
    centre = importance.log_start + terms[rows[0, 0]].sum(axis=0) @ of_level[0, 0]
    return replace(walker, importance=importance._replace(terms=terms)).controlled(centre=centre)


def _hats(places: Floats, count: int) -> Floats:
    """For each place, the weights of linear interpolation between `count` whole numbers."""
    return np.maximum(1 - np.abs(places[..., None] - np.arange(count)), 0)
