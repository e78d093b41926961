"""E e^{AT}: where a chain is at an independent random time T, and what it has earned by then.

The law of T becomes atoms, by quadrature. Where they lie close they share one series of
uniformization, with mixed Poisson weights. Where they lie far apart, as in a stiff chain or a heavy
tail, squared matrices span the gaps. All terms are positive.
"""

import math

import numpy as np
import scipy

from rarely._jit import Floats
from rarely._laws._law import Law
from rarely._laws._quadrature import _NODES, _WEIGHTS
from rarely._solver._dense import TINY, Doubles

_REACH = 37  # in normal deviates: out to a chance of 1e-299
_HALVINGS = 30  # of a cell, which is then a billionth as wide
_ORDER = 6  # of the differences that show a kink or a gap in a law,
_ROUGH = 1e-8  # and the error that a cell may have by it
_WIDE = 0.7  # in ln(time), of a cell whose 16 nodes resolve the time of a hundred jumps
_LONGEST = 1e150  # of a time, so that no product overflows
_SPAN = 1 / 16  # of a tick: so short that even a path of chance 1e-250 has few jumps in each,
_TERMS = 20  # and fewer than these
_MOST_TERMS = 5000  # of a series, whose every term weighs every atom
_TAIL = 500  # ticks beyond twice their mean, which have a chance below 1e-280


def atoms(law: Law, brief: float) -> tuple[Floats, Floats]:
    """Times and their weights, by Gauss and Legendre's rule on cells of normal deviates.

    Cells are halved until the quantiles are smooth in each. Times far below `brief` are all alike.
    """
    quantile = law.from_normal
    edges = np.arange(-_REACH, _REACH, 0.5)
    edges = np.union1d(edges, getattr(quantile, "jumps", edges).clip(-_REACH, _REACH))
    for _ in range(0 if law.discrete else _HALVINGS):
        probes = np.linspace(edges[:-1], edges[1:], _ORDER + 1)
        logs = np.log(brief + quantile(probes).clip(max=_LONGEST))
        [bend] = abs(np.diff(logs, _ORDER, 0)) * np.diff(edges)
        edges = np.union1d(edges, probes[_ORDER // 2, (bend > _ROUGH) | (np.ptp(logs, 0) > _WIDE)])
    half = np.diff(edges)[:, None] / 2
    deviates = edges[1:, None] + half * (_NODES - 1)
    times, which = np.unique(quantile(deviates.ravel()), return_inverse=True)
    weights = half * _WEIGHTS * scipy.stats.norm.pdf(deviates)
    return times.clip(max=_LONGEST), np.bincount(which, weights.ravel())  # type: ignore[return-value]


def mixture(rates: Floats, times: Floats, weights: Floats) -> Floats:
    """Σ weight · e^{A time}, for rising times. What can happen keeps a chance of at least `TINY`.

    The last two columns of `rates` are no states, but costs per unit of time. Their rows are empty.
    """
    exits = rates[:, :-2].sum(1)
    rate = max(exits.max(), 2 / (weights @ times or 1))
    step = scipy.sparse.csr_array(rates + np.diag(rate - exits)) / rate

    def total(ticks: Floats, weights: Floats) -> Floats:
        """The sum over some atoms, split by their leading bit while a series would be too long."""
        most = ticks[-1]
        terms = int(_TAIL + 2 * most) if most > _SPAN else _TERMS
        if terms > min(_TERMS + 2 * len(ticks), _MOST_TERMS):
            level = int(most / _SPAN).bit_length() - 1
            rest = ticks - _SPAN * 2**level
            far = rest >= 0
            found = powers[level] @ total(rest[far], weights[far])
            return found if far.all() else found + total(ticks[~far], weights[~far])
        found = np.zeros(rates.shape)
        for k in reversed(range(terms)):  # Horner's rule
            found = step @ found
            chances = np.exp(scipy.special.xlogy(k, ticks) - ticks - math.lgamma(k + 1))
            found.flat[:: len(found) + 1] += weights @ chances
        return found

    # Over 1, 2, 4, ... spans, until the start is forgotten. From then on only the costs grow.
    reach = _SPAN
    power = total(np.array([reach]), np.ones(1))
    powers = [power]
    ticks = times * rate
    while (reach := 2 * reach) <= ticks[-1]:
        last = power
        power = last.copy()
        power[:-2, :-2] = Doubles().squared(last[:-2, :-2])
        power[:, -2:] = last @ last[:, -2:]
        powers.append(power)
        if Doubles().same(last[:, :-2], power[:, :-2]):
            break
    found = total(ticks.clip(max=reach), weights)
    found[:, -2:] += power @ rates[:, -2:] * (weights @ (ticks - reach).clip(0) / rate)
    return found.clip(TINY * times.any() * np.isfinite(scipy.sparse.csgraph.dijkstra(step)))
