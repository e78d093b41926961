"""The score as a search for the event calls it, and scaled-sigma sampling.

Subset simulation finds narrow regions, but only those that the score leads to. Scaled-sigma
sampling (Sun, Li and others, 2015) draws from much wider normals. It needs no lead, and sees
small regions nearly as often as large ones.
"""

import math
from functools import cached_property, lru_cache

import numpy as np
import scipy

from rarely._jit import Bools, Floats
from rarely.tails._calls import Calls
from rarely.tails._fitted._subset import CHAIN, SubsetSimulation, joined

LEAST_CALLS = 64  # of any search
USEFUL_CALLS = 4 * LEAST_CALLS  # of one that is likely to end in a fit
STEP = 0.02  # of a difference quotient: long enough for a score that a solver has rounded
_NEGLIGIBLE = 3  # an input this much further out than the event does not matter, nor its NaN
_NEGLIGIBLE_SHARE = 1e-6  # and neither does a radius with this share of the event beyond it
_NEAR_ZERO = 1e-3  # an input that stands for zero, where a ratio would be 0/0
_SCALE = 1.8  # the event's distance over the scaled sigma, so that some percent of points hit
LEAST_REACH = 1.5 * _SCALE  # so that scaled points are wider than the inputs' own

# A search is sized for (40 + 10 d) / error calls: rough answers do not pay for a long one.
_BASE_EFFORT = 40
_INPUT_EFFORT = 10
_MOST_INPUTS = 100  # that count for it
_ERRORS = 0.01, 0.1  # the range of errors that it follows
_EFFORT_SHARE = 0.75  # of the calls that tuning may take, at most
_LIMIT_SHARE = 0.97  # and those at which its stages stop, since one may overrun
_SUBSET_LEVELS = 20  # of subset simulation, that the effort would pay for
_CHAINS = 200  # at most; in more dimensions than this, steps are so dear that there are fewer


class Search:
    """One search, whose stages are sized for `effort` calls and stop short of `limit`."""

    def __init__(
        self, calls: Calls, threshold: float, rng: np.random.Generator, effort: float = math.inf
    ) -> None:
        self.calls = calls
        self.threshold = threshold
        self.rng = rng
        self.d = d = len(calls.event.laws)
        self.error = calls.plan.rel_error or math.sqrt(2 / (calls.plan.n or 1))  # that is wanted
        usual = (_BASE_EFFORT + _INPUT_EFFORT * min(d, _MOST_INPUTS)) / np.clip(
            self.error, *_ERRORS
        )
        self.effort = min(effort, usual, _EFFORT_SHARE * (calls.cap - calls.count))
        self.limit = _LIMIT_SHARE * calls.cap
        self.beta = math.inf  # the event's distance from the origin, as far as it is known
        self.highest = -math.inf  # of the scores seen
        self.mode = slice(None)  # the margins that are being searched
        self._raises = False  # the score fails on absurd inputs, so they go to it one by one

        most = min(60 + 4 * d, _CHAINS if d <= _CHAINS else 3 * d**0.5)  # chains
        self.population = CHAIN * int(np.clip(self.effort / CHAIN / _SUBSET_LEVELS, 4, most))
        self.first = rng.standard_normal((d, self.population))
        self._first_margins = calls(self.first, np.zeros(self.population, bool))
        self.units = np.array([_spread(row) for row in self._first_margins])
        self.origin = _NEAR_ZERO * self.first[:, :1]

    @property
    def left(self) -> float:
        """Of the calls."""
        return 0 if self.calls.is_late else max(self.limit - self.calls.count, 0)

    def margins(self, u: Floats) -> Floats:
        """In rows. Points beyond the budget are not tried, and count as misses."""
        values = np.full((len(self.units), u.shape[1]), math.nan)
        u = u[:, : int(min(u.shape[1], self.calls.cap - self.calls.count))]
        if not u.all():  # a design point has zeros for the inputs that its margin ignores
            u = np.where(u, u, _NEAR_ZERO * self.origin)
        far = remote(u, self.beta)
        rows = np.flatnonzero(far)
        if len(far) and not self._raises:
            values[:, : len(far)] = self.calls(u, far)
            # One absurd input may have spoiled all the far points.
            self._raises = len(rows) > 1 and np.isnan(values[:, rows]).all()
            if self._raises:
                values[self.mode, rows] = self.margins(u[:, rows])
        else:
            for part in filter(len, [np.flatnonzero(~far), *rows[:, None]]):
                values[:, part] = self.calls(u[:, part], far[part])
        self.highest = np.fmax.reduce(values, axis=None, initial=self.highest)
        return values[self.mode]

    def scores(self, u: Floats) -> Floats:
        """The margins that are being searched, joined into one."""
        return joined(self.margins(u), self.threshold, self.units)

    def hits(self, u: Floats) -> Bools:
        return self.scores(u) >= self.threshold

    def subset_simulation(self) -> SubsetSimulation:
        """A new one, from the first points."""
        margins = self._first_margins[self.mode]
        return SubsetSimulation(
            self.margins, self.threshold, self.units, self.rng, self.first, margins
        )

    @cached_property
    def slopes(self) -> Floats:
        """Each margin's steepest direction at the origin, in a column; zero if it has none."""
        if self.left < 2 * self.d:
            return np.zeros((self.d, len(self.units)))
        return gradients(self.margins(self.origin + STEP * np.eye(self.d, self.d + 1)).T)[0]

    def scaled_sigma(self, beta: float, n: float) -> Floats:
        """The hits among `n` normal points that are wide enough to reach the distance `beta`.

        A third are wide in all inputs. A third are wide in only some, for events that need the
        others to stay calm. In the rest a run of neighbouring inputs moves as one, as redundant
        members must. Widths and lengths are drawn from broad ranges, since the best are unknown.
        """
        d = self.d
        rng = self.rng
        k = int(n / 3)
        scale = beta / _SCALE
        widths = scale * rng.uniform(0.6, 1.6, k)
        some = np.where(rng.random((d, k)) < np.geomspace(0.5 / d, 0.5, k), 1.5 * widths, 1)
        wide, partly_wide, calm = rng.standard_normal((3, d, k))

        start, end = np.sort(rng.uniform(-0.4, 1.4, (2, k)) * d, axis=0).clip(0, d - 1).astype(int)
        rows = np.arange(d)[:, None]
        run = (start <= rows) & (rows <= end)
        laws = self.calls.event.laws
        signs = rng.choice([-1, 1], (d, k))[list(map(laws.index, laws))]  # one for each law
        signs[:, ::2] = signs[0, ::2]  # loads may rise as strengths fall, or all go one way
        shifts = run * signs * scale * rng.uniform(1.5, 4.5, k) / np.sqrt(run.sum(axis=0))

        u = np.hstack([wide * widths, partly_wide * some, calm * rng.uniform(0.2, 1, k) + shifts])
        return rng.permutation(u[:, self.hits(u)], axis=1)


@np.errstate(all="ignore")
def gradients(scores: Floats) -> tuple[Floats, Floats]:
    """Directions and lengths, from the scores one `STEP` along each input and, last, at the point.

    The direction is zero where the score is flat or not finite.
    """
    rises = scores[:-1] - scores[-1]
    directions = unit(np.nan_to_num(rises / abs(rises).max(axis=0)))
    return directions, (rises * directions).sum(axis=0) / STEP


def _spread(values: Floats) -> float:
    """A margin's unit: two standard deviations if it is normal."""
    finite = values[np.isfinite(values)]
    return float(np.ptp(np.quantile(finite, [0.16, 0.84])) or 1) if len(finite) else 1.0


def reliability_index(log_p: float) -> float:
    """β = −Φ⁻¹(p): how far out a half-space of this probability begins."""
    return -float(scipy.special.ndtri_exp(min(log_p, 0)))


def remote(u: Floats, beta: float) -> Bools:
    """Which points are too far beyond an event at `beta` to matter, in one input or in all."""
    outside = np.einsum("dn,dn->n", u, u) > _squared_radius(len(u), beta)
    return outside | (abs(u).max(axis=0) > beta + _NEGLIGIBLE)


@lru_cache(16)
def _squared_radius(d: int, beta: float) -> float:
    return scipy.special.chdtri(d, _NEGLIGIBLE_SHARE * scipy.special.ndtr(-beta))


def norms(u: Floats) -> Floats:
    """Of the columns; never quite zero, so that they can divide."""
    return np.sqrt(np.square(u).sum(axis=0)) + 1e-300


def unit(u: Floats) -> Floats:
    """The columns' directions."""
    return u / norms(u)
