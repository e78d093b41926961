"""The cross-entropy method for a mixture (Rubinstein, 1997; Kurtz and Song, 2013).

The ideal density is the normal's within the event. A pilot's weighted hits are a sample of it, so
a step of weighted EM on them lowers the mixture's cross-entropy to it. A step that would lose a
check sample is not taken if a more cautious one keeps it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rarely._jit import Floats
from rarely._logs import log_sum
from rarely.tails._fitted._mixture import NEW_SHARE, Mixture, effective, log_weights
from rarely.tails._fitted._regions import CHECK, FEW_INPUTS, Regions

_ROUNDS = 12  # at most
_LEAST_PILOT = 40  # points that are worth drawing
_SMALL_PILOT = 100  # the usual least, though it is a sixth of the effort if that is more
_LARGE_PILOT = 1000  # beyond which only many inputs or a large variance ask for more
_GROWTH = 8  # of a pilot at most, for a small error and again for a large variance
_PILOT_VALUES = 2_000_000  # most inputs drawn in one pilot
_HEAVY = 15  # times the usual weight of a hit, from which a check sample is lost
_MOST_VARIANCE = 100  # that counts toward that usual weight
_POOR = 20  # a relative variance at which regions get histograms beside their normals
_DOUBLING = 2  # the round in which they do, since the first two gain most
_MANY_HITS = 30  # that histograms need
_FAIR = 8  # a relative variance that is not worth dear pilots
_GOOD = 2  # and one that is not worth any
_PROGRESS = 0.75  # the variance after a round over that before, above which the fit has settled
_OVERHEAD = 10  # the cost of a sample apart from its density, in components
_LOG_OWN = -3  # ln of a region's least part in a hit that it is fitted to
_OWN_HITS = 4  # that it needs to be refitted
_CARRIERS = 8  # hits that carry a fit of a whole or of the shares, at least
_REGION_CARRIERS = 20  # and of a region, which is more easily led off
_FEW_REGIONS = 6  # which cost little, and give way to the wholes only on the word of
_SURE = 300  # so many effective hits
_NEGLIGIBLE = 1e-4  # of the probability, in all the regions that are dropped
_EVEN = 0.2  # shared out evenly among the regions, lest small ones be too rare to show in the error
_LEAST_REGIONS = 0.3  # the least share of all regions together
LEAST_WHOLE = 0.02  # the least share of a whole, so that it can recover in a later round


class CrossEntropy:
    """The fit to some `regions`, and what its last pilot showed."""

    def __init__(self, regions: Regions) -> None:
        self.regions = regions
        self.search = regions.search
        self.log_p = -math.inf
        self.variance = math.inf  # relative
        self.size = 0.0  # effective

    def lost(self, mixture: Mixture, caution: float = 0.0) -> Floats:
        """The check samples whose median hit is drawn too seldom to show in the error.

        With `caution`, so is one that weighs exp(`caution`) times less.
        """
        checks = self.regions.checks
        logs = mixture.log_weights(checks.reshape(mixture.d, -1)).reshape(CHECK, -1)
        log_most = (
            self.log_p + math.log(_HEAVY * (1 + min(self.variance, _MOST_VARIANCE))) - caution
        )
        return checks[:, :, np.median(logs, axis=0) > log_most]

    def refined(self, mixture: Mixture) -> Mixture:
        """Refit as long as that saves more calls than it takes."""
        search = self.search
        variance = 1.0
        best = math.inf
        fitted_size = 0.0
        for stage in range(_ROUNDS):
            n = self._pilot_size(mixture, variance)
            if n < _LEAST_PILOT:
                break
            u = mixture.sample(search.rng, n)
            u = u.compress(search.hits(u), axis=1)
            self.variance = variance = math.inf
            self.size = 0.0
            if u.shape[1] < 2:
                continue
            ratios = mixture.log_ratios(u)
            logs = log_weights(ratios, mixture.shares)
            self.log_p = log_sum(logs) - math.log(n)
            self.size = effective(logs)
            self.variance = variance = n / self.size - 1
            if self.size < fitted_size / 2 and variance < _FAIR:
                continue  # too few hits to better a fair fit, as in a budget's last pilot
            fitted_size = self.size
            doubling = stage == _DOUBLING and variance > _POOR and search.d > FEW_INPUTS
            histograms = self._histograms(mixture, u, ratios, logs) if doubling else []
            # A region's normal gets about e times as good at its first fit, and little later on.
            for mixture in em_step(mixture, u, ratios, 0.2 if stage else 1.0):  # noqa: B020
                if not self.lost(mixture, caution=1).size:
                    break
            if histograms:
                mixture = mixture.extended(histograms, NEW_SHARE)
                best = math.inf
            elif self.size > min(100, 20 + search.d):  # so that the variance can be believed
                to_come = min(variance / search.error**2, search.calls.budget)
                cheap = to_come < 3 * n and variance < _FAIR  # no gain would pay for another pilot
                good = variance < _GOOD and (stage or n < _LARGE_PILOT / 2)
                if cheap or good or variance > _PROGRESS * best:
                    break
                best = variance
        # Without the wholes that have next to no share, for speed.
        k = len(mixture.regions)
        kept = k + np.flatnonzero(mixture.shares[k:] > 2 * LEAST_WHOLE)
        wholes = [mixture.wholes[i - k] for i in kept]
        lean = replace(mixture, wholes=wholes, shares=mixture.shares[[*range(k), *kept]])
        return mixture if self.lost(lean, caution=1).size else lean

    def _histograms(self, mixture: Mixture, u: Floats, ratios: Floats, logs: Floats) -> list[Any]:
        """A second component for each region with many hits: it may be a corner of many walls."""
        return [
            self.regions.histograms.refitted(u[:, own], _truncated(logs[own], _MANY_HITS))
            for own in _log_responsibilities(mixture, ratios) > math.log(0.5)
            if own.sum() > _MANY_HITS
        ]

    def _pilot_size(self, mixture: Mixture, variance: float) -> int:
        """Points for each input of each component that matters, and more if few of them count."""
        search = self.search
        least = max(search.effort / 6, _SMALL_PILOT)
        components = min(len(mixture.shares), 3 + 2 * effective(np.log(mixture.shares)))
        wanted = max(
            min(least, _LARGE_PILOT), search.d * components * min(0.15 / search.error, _GROWTH)
        )
        wanted = min(
            wanted * np.clip(variance / 3, 1, _GROWTH), max(_PILOT_VALUES / search.d, _LARGE_PILOT)
        )
        return int(min(wanted, max(search.left / 4, least), search.left))


def em_step(mixture: Mixture, u: Floats, ratios: Floats, credit: float) -> Iterator[Mixture]:
    """The mixture refitted to its own hits: first without what does not pay, last with everything.

    The regions' work is compared with the wholes' as if it were less by the factor exp(`credit`).
    """
    k = len(mixture.regions)
    logs = log_weights(ratios, mixture.shares)
    wholes = [whole.refitted(u, _truncated(logs, _CARRIERS)) for whole in mixture.wholes]

    def likeliest(rows: Floats) -> tuple[Floats, float]:
        """The best shares for some components, and ln of their second moment times their cost."""
        shares = _shares(rows[:-1], logs)
        return shares, log_sum(logs + log_weights(rows, shares)) + math.log(_OVERHEAD + len(rows))

    shares, log_work = likeliest(ratios)
    if wholes:
        alone, log_work_alone = likeliest(ratios[k:])
        sure = k > _FEW_REGIONS or effective(logs) > _SURE
        if not k or (sure and log_work_alone < log_work - credit):
            yield replace(mixture, regions=[], wholes=wholes, shares=alone + LEAST_WHOLE)
    if not k:
        return

    parts = _log_responsibilities(mixture, ratios)
    masses = np.exp(log_sum(parts + logs) - log_sum(logs))
    regions = []
    for region, part in zip(mixture.regions, parts, strict=True):
        own = part > _LOG_OWN
        # A region with hardly a hit of its own stays as it is, or it would drift to another's.
        if min(np.exp(part).sum(), own.sum()) > _OWN_HITS:
            region = region.refitted(u[:, own], _truncated((part + logs)[own], _REGION_CARRIERS))
        regions.append(region)
    for kept in np.flatnonzero(masses >= min(_NEGLIGIBLE / k, masses.max())), np.arange(k):
        local = (masses[kept] + _EVEN / len(kept)) * max(shares[:k].sum(), _LEAST_REGIONS)
        both = np.append(local, shares[k:] + LEAST_WHOLE)
        yield replace(mixture, regions=[regions[i] for i in kept], wholes=wholes, shares=both)


def _log_responsibilities(mixture: Mixture, ratios: Floats) -> Floats:
    """ln of each region's part in each hit."""
    logs = (ratios[:-1] + np.log(mixture.shares[:, None]))[: len(mixture.regions)]
    return logs - np.maximum(log_sum(logs, axis=0), -1e300) if len(logs) else logs


def _shares(ratios: Floats, log_weights: Floats) -> Floats:
    """The shares under which the weighted points are likeliest, by a few steps of EM."""
    densities = np.exp(np.maximum(ratios - ratios.max(axis=0, initial=-1e300), -600))
    weights = _truncated(log_weights, _CARRIERS)
    shares = np.ones(len(ratios))
    for _ in range(6):
        shares = shares * (densities @ (weights / (shares @ densities))) / weights.sum() + 1e-9
    return shares


def _truncated(log_weights: Floats, few: int) -> Floats:
    """The weights, the largest cut down if fewer than `few` would carry a fit (Ionides, 2008)."""
    few = min(few, math.isqrt(len(log_weights)))
    top = log_weights.max() if effective(log_weights) >= few else np.sort(log_weights)[-few]
    return np.exp(np.minimum(log_weights - top, 0))
