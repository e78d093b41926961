"""Inverse transform sampling by tables of u → F⁻¹(Φ(u)), for a standard normal u.

SciPy's quantiles can be slow, and fail somewhere between 1e-16 and 1e-308. Its log densities
last much longer, so the tails of these tables come from summing them.

A table has 289 of SciPy's quantiles, and is checked to 1e-6 in u.
"""

import math
from typing import Any

import numpy as np
import scipy

from rarely._jit import Floats
from rarely._laws._quadrature import OFFSETS, Integral, log_cumulative
from rarely._logs import log_sum, quiet

_BODY = 4.5  # SciPy's quantiles are used for |u| up to this
_STEP = 1 / 16  # between the knots there, in u
_TOLERANCE = 1e-6  # in u, half way between knots
_FAR = np.geomspace(_BODY, 3000, 800)  # about where the knots of a tail lie, in |u|
_MODE_KNOTS = 5000  # more of them, for a tail that holds another mode
_PIECE = 2**14  # values at a time, so that the work stays in the cache
_DENSE = 2**14  # a discrete table has every value this far from the median
_THINNING = 2**-12  # and beyond, gaps of this share of the distance
_NEGLIGIBLE = -1e5  # ln of the mass at which it ends
_RISE = 0.1  # of the log density in a tail, which shows another mode and not noise
_SEAM = 1e-3  # in u, by which a tail may miss the body's end


class Smooth:
    """Cubic Hermite interpolation of a continuous law's quantiles, along its `Axis`.

    Where a check finds the table wanting, it holds NaN, and SciPy answers.
    """

    def __init__(self, law: Any) -> None:
        self._law = law
        self._density = law.axis.carry(law.logpdf)
        u = np.arange(-_BODY, _BODY + _STEP / 4, _STEP / 2)  # knots, and checks between them
        y = law.axis.y(self._direct(u))
        slope = self._slope(u, y)
        knots = np.nan_to_num(y[::2], posinf=0, neginf=0)
        spline = scipy.interpolate.CubicHermiteSpline(u[::2], knots, slope[::2])
        sound = abs(spline(u[1::2]) - y[1::2]) < _TOLERANCE * slope[1::2]
        self._cubics = np.where(sound, spline.c, math.nan)
        self._tails = {-1: self._tail(y[0], -1), 1: self._tail(y[-1], 1)}

    @quiet
    def __call__(self, u: Floats) -> Floats:
        if u.size > _PIECE:
            pieces = np.array_split(u.ravel(), math.ceil(u.size / _PIECE))
            return np.concatenate([self(piece) for piece in pieces]).reshape(u.shape)
        # Horner's rule on even cells, in place, since this is much of the cost of a cheap score.
        offset = u + _BODY
        work = offset * (1 / _STEP)
        np.floor(work.clip(0.0, self._cubics.shape[1] - 1.0, work), out=work)
        cell = work.astype(np.intp)
        work *= _STEP
        offset -= work
        y = self._cubics[0].take(cell, mode="clip")
        for coefficients in self._cubics[1:]:
            y *= offset
            y += coefficients.take(cell, out=work, mode="clip")
        for side, tail in self._tails.items():
            far = np.flatnonzero(u > _BODY if side > 0 else u < -_BODY)
            if far.size:
                y.put(far, tail(np.minimum(side * u.take(far), tail.x[-1])) if tail else math.nan)
        law = self._law
        x = law.axis.x(y)
        unsound = np.isnan(y)
        if unsound.any():
            x[unsound] = self._direct(u[unsound])
        # Rounding must not give the ends of the support a probability.
        return x.clip(math.nextafter(law.low, math.inf), math.nextafter(law.high, -math.inf), x)

    def _direct(self, u: Floats) -> Floats:
        """SciPy's quantiles, each from its nearer tail."""
        beyond = np.maximum(scipy.special.ndtr(-abs(u)), 1e-300)
        return np.piecewise(beyond, [u < 0], [self._law.ppf, self._law.isf])

    def _slope(self, u: Floats, y: Floats) -> Floats:
        """dy/du, which is the normal density over the density of y."""
        slope = np.exp(-(u**2) / 2 - self._density(y)) / math.sqrt(2 * math.pi)
        return np.nan_to_num(slope, posinf=0)

    def _tail(self, start: float, side: int) -> Any:
        """y as a spline in |u| beyond the body; None if the density does not give SciPy's mass."""
        scan = start + side * OFFSETS
        heights = self._density(scan)
        finite = np.isfinite(heights)
        scan = scan[finite]
        heights = heights[finite]
        if len(scan) < 2:
            return None
        roughly_u = np.sqrt(_BODY**2 + 2 * (heights[0] - np.minimum.accumulate(heights)))
        y = np.interp(_FAR, roughly_u, scan)
        rises = scan[1:][np.diff(heights) > _RISE]
        if rises.size:
            y = np.append(y, np.linspace(start, rises[-1] + side, _MODE_KNOTS))
        y = np.union1d(y, start)
        u = -scipy.special.ndtri_exp(Integral(self._density, y).beyond[side][::side])
        rising = np.isfinite(u) & (np.diff(u, prepend=0) > 0)
        if rising.sum() < 2 or not abs(u[0] - _BODY) < _SEAM:
            return None
        u = u[rising]
        y = y[::side][rising]
        # A cubic is monotone if its slopes are at most three times the secant's.
        secants = np.pad(abs(np.diff(y) / np.diff(u)), 1, "edge")
        slope = np.minimum(self._slope(u, y), 3 * np.minimum(secants[:-1], secants[1:]))
        return scipy.interpolate.CubicHermiteSpline(u, y, side * slope)


class Steps:
    """A discrete law's values, and the `jumps`: the u up to which each is taken.

    Far from the median the table thins out, and is interpolated.
    """

    def __init__(self, law: Any) -> None:
        self._law = law
        if hasattr(law.generic, "xk"):  # a law of listed values
            listed = law.sign * law.generic.xk[:: law.sign]
            self._x = listed - listed[0] + law.low
            self._gaps = np.ones(len(self._x))
            masses = np.log(law.generic.pk[:: law.sign])
        else:
            median = law.ppf(0.5)
            self._x = np.union1d(
                self._values(median, law.low, -1), self._values(median, law.high, 1)
            )
            self._gaps = gaps = np.diff(self._x, prepend=self._x[0] - 1)
            heights = law.logpdf(self._x)
            # The values in a gap are summed as a geometric series.
            decay = np.nan_to_num(-np.diff(heights, prepend=0) / gaps, posinf=0, neginf=0)
            ratio = scipy.special.exprel(decay * gaps) / scipy.special.exprel(decay)
            masses = heights + np.log(np.where(gaps > 1, gaps * ratio, 1))
        masses = np.fmax(masses, -math.inf)
        self._masses = masses = masses - log_sum(masses)
        self._from = log_cumulative(masses, 1)  # ln P(X ≥ x)
        above = self._from[1:]
        up_to = log_cumulative(masses, -1)[1:]
        ndtri = scipy.special.ndtri_exp
        self.jumps = np.where(up_to < above, ndtri(up_to), -ndtri(above))

    def _values(self, median: float, end: float, side: int) -> Floats:
        """The table's values from the median toward one `end` of the support."""
        doubling = 2.0 ** np.arange(53)  # as far as floats hold whole numbers
        likely = doubling[self._law.logpdf(median + side * doubling) > _NEGLIGIBLE]
        reach = min(abs(end - median), 2 * likely.max(initial=2))
        thinned = _DENSE * np.exp(np.arange(0, math.log(max(reach, 1) / _DENSE), _THINNING))
        return median + side * np.hstack([np.arange(min(reach, _DENSE)), thinned.round(), reach])

    def __call__(self, u: Floats) -> Floats:
        i = self.jumps.searchsorted(u)
        x = self._x[i].astype(float)
        thinned = self._gaps[i] > 1
        if thinned.any():
            x[thinned] -= np.floor(x[thinned] - np.interp(u[thinned], self.jumps, self._x))
        return x

    def atoms(self, low: float, high: float, reach: float, most: float) -> tuple[Floats, Floats]:
        """At `most` so many values, and ln of their masses; the last has that of all beyond it.

        They run from `low` to `high`, or to the normal deviate `reach` if that comes first.
        """
        first, last = self._x.searchsorted([low, max(low, high)])
        last = min(last, self.jumps.searchsorted(reach))
        if last - first > most or self._gaps[first : last + 1].max() > 1:
            raise ValueError(
                "no exact method applies: the sum takes too many values, with those of "
                f"{self._law}. Use estimate()."
            )
        return self._x[first : last + 1], np.append(self._masses[first:last], self._from[last])

    def log_tail(self, t: float) -> float:
        """ln P(X ≥ t)."""
        i = self._x.searchsorted(t)
        if i == len(self._x):
            return self._law.scipy_logsf(t) if t <= self._law.high else -math.inf
        if self._gaps[i] == 1:
            return min(self._from[i], 0)
        below = self._x[i] - math.floor(self._x[i] - t) - 1
        return np.interp(below, self._x, self._from[1:])
