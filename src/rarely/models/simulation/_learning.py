"""The learnt terms of the importance function γ̂, by Newton's method on the backward equation.

In each visited state that equation sets what the events gain against what they lose. All events
are known there, so the logarithm of that ratio holds no noise. It is made orthogonal to the terms
over the visits, which is least-squares temporal differences (Bradtke and Barto, 1996).
"""

from functools import reduce

import numpy as np
import scipy

from rarely._jit import Floats
from rarely.models.listing._task import Reward
from rarely.models.simulation._importance import LEVEL_KNOTS, Importance
from rarely.models.simulation._paths import DWELL, LOG_GAMMA, SLOPE, STATE, TIME, WEIGHT
from rarely.models.simulation._pilots import Pilot
from rarely.models.simulation._walker import Walker

_MOST_VALUES = 4000  # of a feature that have a row; greater ones share the last
_MOST_ENTRIES = 5e6  # visits × events × knots, which bounds the time of a step
_NEWTON_STEPS = 2  # on one pilot's visits, which hold only near the scheme that made them
_HORIZON = 100  # jumps that one step looks ahead, which damps what the visits hardly show
_DAMPING = 0.003  # added to the diagonal, as in Levenberg and Marquardt's method
_LARGEST_CHANGE = 0.3  # of a coefficient in one step, since few visits may bear on it
_HEADROOM = 1.5  # times the range of a feature that a pilot saw, since the next goes further
_FIRST_KNOTS = 0, 1, 2, 4  # of a term, as a count matters most near 0
_KNOT_QUANTILES = 0.5, 0.9, 1  # of the values seen, where it has the others
_MOST_LOG_SHARE = 50  # of a running cost over γ̂, lest it overflow
_CAPPED = 0.9  # the quantile of the visits' shares, above which they count alike
_RARE_LEVEL = 100  # a level with less than one in so many visits is not scaled up in full
_LEAST_GAIN = 1e-6  # of the rate of leaving, so that its logarithm is finite


def with_features(importance: Importance, values: Floats) -> tuple[Importance, Floats]:
    """Room for terms of features that took these `values`, and the hat functions of their rows.

    The first feature is the distance. It has no term of its own, as the others span one.
    """
    farthest = min(values[0].max(initial=1), _MOST_VALUES)
    levels = np.sqrt(np.arange(farthest + 1) / farthest) * (LEVEL_KNOTS - 1.001)
    rows = [(0, 0, farthest)]
    hats = [np.zeros((len(levels), 0))]
    for seen in values[1:]:
        first = sum(map(len, hats))
        size = int(min(_HEADROOM * np.ptp(seen) + 2, _MOST_VALUES))
        quantiles = np.quantile(seen - seen.min(), _KNOT_QUANTILES).round()
        knots = np.unique([*_FIRST_KNOTS, *quantiles])
        hats.append(_hats(np.interp(range(size), knots, range(len(knots))), len(knots)))
        rows.append((first - seen.min(), first, first + size - 1))
    basis = scipy.linalg.block_diag(*hats)
    terms = np.zeros((len(basis), LEVEL_KNOTS))
    return importance._replace(terms=terms, rows=np.array(rows, float), levels=levels), basis


def improved(pilot: Pilot, hats: Floats) -> Walker:
    """The pilot's scheme, with better terms."""
    walker = pilot.walker
    importance = walker.importance
    table = walker.table
    task = walker.task
    count = int(_MOST_ENTRIES / len(table.rates) / hats.shape[1])
    records = pilot.records[:count]
    states = np.vstack([task.start, records[1:, STATE:]])

    # By visit and event, the hats after it. The first event changes nothing.
    zeros, lowest, highest = importance.rows.T
    features = table.watched[:, : len(zeros)]
    values = walker.program.read(features.ravel(), states).T.reshape(-1, *features.shape)
    rows = np.clip(zeros + values, lowest, highest).astype(int)
    of_state = reduce(np.add, (hats[column.T] for column in rows.T))
    of_level = _hats(importance.levels[rows[..., 0]], LEVEL_KNOTS)
    of_level[..., 0] *= task.reward != Reward.HIT  # in the target γ̂ is 1
    level = of_level[:, 0]
    here = (of_state[:, 0, :, None] * level[:, None]).reshape(len(states), -1)

    [cost] = walker.program.read(table.outputs[-1:], states)
    earns = (task.reward == Reward.RUNNING) & (records[:, TIME] >= task.begin)
    earned = cost * earns * np.exp(np.minimum(-records[:, LOG_GAMMA], _MOST_LOG_SHARE))
    slope = records[:, SLOPE]
    leaving = 1 / records[:, DWELL]
    lost = leaving - slope.clip(max=0)
    # A visit counts by its share in the value, within bounds, and each level about equally.
    shares = records[:, WEIGHT] + records[:, LOG_GAMMA]
    weight = np.exp(np.minimum(shares - np.quantile(shares, _CAPPED), 0))
    weight /= level @ (weight @ level) + weight.sum() / _RARE_LEVEL
    weight[0] = 0  # the start stands in this row
    coefficients = np.zeros((hats.shape[1], LEVEL_KNOTS))
    for _ in range(_NEWTON_STEPS):
        change = np.vecdot(of_state @ coefficients, of_level)
        gains = pilot.tilted[:count] * np.exp(change - change[:, :1])
        onward = gains.sum(axis=1) + earned * np.exp(-change[:, 0])
        gained = onward + slope.clip(0) + _LEAST_GAIN * leaving
        ahead = (of_state * gains[..., None]).mT @ of_level
        effects = (onward[:, None] * here - ahead.reshape(here.shape)) / gained[:, None]
        tests = (here + effects).T * weight
        matrix = tests @ (effects + here / _HORIZON)
        sizes = abs(matrix.diagonal())
        matrix += np.diag(_DAMPING * (sizes + sizes.mean()) + 1e-100)
        step = np.linalg.solve(matrix, tests @ np.log(gained / lost))
        coefficients += step.clip(-_LARGEST_CHANGE, _LARGEST_CHANGE).reshape(coefficients.shape)
    terms = importance.terms + hats @ coefficients
    walker = walker.controlled(centre=importance.log_start + sum(terms[rows[0, 0]]) @ level[0])
    walker.importance = importance._replace(terms=terms)
    return walker


def _hats(places: Floats, count: int) -> Floats:
    """For each place, the weights of linear interpolation between `count` whole numbers."""
    return np.maximum(1 - abs(places[..., None] - np.arange(count)), 0)
