"""Design-point search, after Hasofer and Lind (1974) and Rackwitz and Fiessler (1978).

A design point is a point of the event's boundary that is locally nearest the origin, and so the
likeliest of its region. There the point is parallel to the score's gradient.
"""

import math
from typing import Any

import numpy as np

from rarely._jit import Floats
from rarely.tails._fitted._search import STEP, Search, gradients, norms, unit

OVERHEAD = 14  # calls in one iteration besides d for the gradient: bisection and line search
_ITERATIONS = 12
_TURNS = np.array([4, 1, 0.4, 0.1])  # of the line search, from a point's direction to its gradient
_TOLERANCE = 0.3  # of a design point, in standard deviations: the fit that follows corrects as much
_MERGED = 0.5  # the distance within which two iterates are bound for one design point
_RADII = 2 * 1.5 ** np.arange(16)  # at which a ray is tried, out to a probability of 1e-160000


def design_points(search: Search, u: Floats, most: float) -> tuple[Floats, Floats]:
    """Slide the hits `u` along the boundary toward the origin, in at most `most` calls.

    Returns the design points, and the hits that got stuck, as they do at corners and steps.
    """
    found = stuck = u[:, :0]
    end = search.calls.count + most
    for _ in range(_ITERATIONS):
        if not 0 < u.shape[1] * (search.d + OVERHEAD) <= end - search.calls.count:
            break
        u = on_boundary(search, u)
        u = u[:, distinct(u, _MERGED)]
        radius = norms(u)
        normal, height, scores = _tangent_planes(search, u)
        turn = radius * normal - u
        there = norms(turn) < _TOLERANCE
        # The tangent plane's nearest point is nearer the truth, if the score is about linear.
        nearest = np.where(abs(height - radius) < _TOLERANCE, height, radius) * normal
        found = np.hstack([found, nearest[:, there]])

        # Of the points at the same distance, the one with the highest score is deepest inside.
        trials = (unit(u[:, None] + _TURNS[:, None] * turn[:, None]) * radius)[:, :, ~there]
        u = u[:, ~there]
        best = np.vstack([scores[~there], _grid_scores(search, trials)]).argmax(axis=0)
        moved = (best > 0) & normal[:, ~there].any(axis=0)
        stuck = np.hstack([stuck, u[:, ~moved]])
        u = trials[:, best - 1, np.arange(len(best))][:, moved]
    return found, np.hstack([stuck, u])


def tangent_points(search: Search, u: Floats) -> Floats:
    """One step of that search: the design point of the tangent plane where each ray leaves."""
    normal, height, _ = _tangent_planes(search, on_boundary(search, u))
    return (height * normal)[:, (height > _MERGED) & (height < norms(u))]


def on_ray(search: Search, direction: Floats) -> Floats:
    """A hit on the ray from the origin, if there is one."""
    for radius in _RADII if direction.any() else ():
        u = search.origin + radius * direction[:, None]
        if search.hits(u)[0]:
            return on_boundary(search, u)
    return search.origin[:, :0]


def on_boundary(search: Search, u: Floats) -> Floats:
    """Hits moved along their rays to within an eighth of the boundary, by bisection."""
    step = u
    for _ in range(4 + int(math.log2(1 + norms(u).max()))):
        step = step / 2
        u = np.where(search.hits(u - step), u - step, u)
    return u


def _tangent_planes(search: Search, u: Floats) -> tuple[Floats, Floats, Floats]:
    """The boundary's unit normals near `u`, its distances from the origin, and the scores."""
    size = max(1, search.calls.event.batch // search.d)
    steps = STEP * np.eye(search.d, search.d + 1)[:, :, None]
    parts = (u[:, None, i : i + size] + steps for i in range(0, u.shape[1], size))
    scores = np.hstack([_grid_scores(search, part) for part in parts])
    normal, slope = gradients(scores)
    with np.errstate(all="ignore"):
        height = (normal * u).sum(axis=0) - (scores[-1] - search.threshold) / slope
    return normal, height, scores[-1]


def _grid_scores(search: Search, u: Floats) -> Floats:
    """The scores of a table of points."""
    return search.scores(u.reshape(search.d, -1)).reshape(u.shape[1:])


def covered(u: Floats, centres: Floats) -> Any:
    """Which points lie beyond the tangent plane at one of the design points, or nearly so."""
    radius = norms(centres)[:, None]
    slack = np.minimum(_TOLERANCE, 2 / radius)  # over which the density grows by e² at most
    return (unit(centres).T @ u > radius - slack).any(axis=0)


def distinct(u: Floats, gap: float) -> list[int]:
    """Which points to keep, nearest the origin first, so that none are within `gap`."""
    kept = []
    left = np.argsort(norms(u), kind="stable")
    while len(left):
        kept.append(left[0])
        left = left[norms(u[:, left] - u[:, left[:1]]) > gap]
    return kept


def novel(u: Floats, known: Floats, count: int) -> list[int]:
    """Which points to try next: the farthest-first traversal of their directions."""
    u = unit(u)
    likeness = (unit(known).T @ u).max(axis=0, initial=-1)
    chosen = []
    for _ in range(min(count, u.shape[1])):
        best = int(likeness.argmin())
        chosen.append(best)
        likeness = np.maximum(likeness, u[:, best] @ u)
        likeness[best] = math.inf
    return chosen
