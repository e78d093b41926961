"""The default scheme's tuning: find the event's regions, fit a mixture to them, and check it.

A mixture has lost a region if that region's check sample would weigh far more than the usual hit.
It is then extended, until new wide points find nothing that it lacks. Its value must also agree
with subset simulation's own. A mixture that still fails brings a warning. Crude sampling and subset
simulation take over where they are cheaper.
"""

import math
from dataclasses import replace

import numpy as np
import scipy

from rarely._jit import Floats
from rarely._problem import Crude
from rarely.tails._fitted._cross_entropy import LEAST_WHOLE, CrossEntropy
from rarely.tails._fitted._design_points import covered, on_ray
from rarely.tails._fitted._gaussian import Gaussian, Shell
from rarely.tails._fitted._marginals import Marginals
from rarely.tails._fitted._mixture import NEW_SHARE, Component, Mixture
from rarely.tails._fitted._regions import CHECK, RELEVANT, STATES, Regions
from rarely.tails._fitted._search import LEAST_REACH, Search, norms, reliability_index
from rarely.tails._fitted._subset import CHAIN, SUBSET_SHARE, Levels, proposed

# The choice of a scheme.
_COMMON = 0.2  # from this probability on, crude sampling is as good
_LEAST_RUN = 1000  # samples that follow any search
_CORRELATION = 3.5  # states of a Markov chain that are worth one independent point
_ADVANTAGE = 3  # in variance, that a mixture needs over its rival, since its pilot flatters it
_AMPLE = 20  # times the effort or the variance: a budget that is no constraint
_MANY_INPUTS = 30  # from which subset simulation may beat every mixture
_VERY_MANY_INPUTS = 200  # from which a mixture needs a trend of the score to start from
_NEAR = 0.4  # the stride from a hit at which a good part of the points just miss
_TREND = 0.2  # the share of the variance that makes one
_TRENDLESS_SHARE = 1 / 16  # of the calls, for a mixture without it: the rival will need the rest

# The search.
_LATER_SUBSET_SHARE = 0.7  # of the calls left, for any subset simulation after the first
_LEAST_LEVELS = 7  # that the first must be able to pay for, if the slope can stand in for it
_LOG_FLOOR = -25 * math.log(CHAIN)  # further out, the slope is far cheaper than levels
_DEEPEST = 5000  # −ln p to which levels go where all else fails; less for over ten inputs
_LOG_IRRELEVANT = math.log(1e-4)  # of one margin's probability over the event's
_LEAST_MARGIN_CALLS = 20  # for the search of one margin
_WIDE_SHARE = 0.25  # of the effort, or of the calls left, for a batch of scaled-sigma sampling
_ENOUGH_HITS = 20  # of those batches, where nothing else has found any
_WIDENING = 1.2  # of each such batch over the last
_FARTHEST = 3600  # the distance at which they give up

# The fit and its check.
_WHOLE_SHARE = 0.25  # of each component for the whole event at first, if the regions' is 1
_ATTEMPTS = 6  # to add what a mixture has missed
_ATTEMPT_SHARE = 0.32  # of the calls left, for the chains of each
_LEAST_SIZE = 5  # effective hits of a pilot that says anything
_LOG_LUCK = 3  # how far one lucky family may lift subset simulation's ln p beyond its errors
_THIN = 0.1  # a stride at which chains hardly move
_THIN_VARIANCE = 10  # and the relative variance that is then taken for a poor fit

NO_FIT = (
    "The default scheme found no good fit to this event, so the value may be too low and its "
    "error bar too small. Give one margin for each way to fail, or compare several seeds."
)
NO_SEARCH = (
    "The budget leaves too little for a search of this event, so regions may be missing and the "
    "value too low. Raise it, or any limit in seconds."
)


class NotFoundError(ValueError):
    """No budget stopped the search, and still it saw no hit."""


class Tuning:
    """The choice of a scheme for one threshold, and the warnings about it."""

    def __init__(self, search: Search) -> None:
        self.search = search
        self.budget = search.calls.budget
        self.subset = search.subset_simulation()
        self.arrived = False  # whether that has reached the event
        self.regions = Regions(search)
        self.fit = CrossEntropy(self.regions)
        self.batch = np.clip(_WIDE_SHARE * search.effort, 24, 4000)  # of scaled-sigma sampling
        self.reach = 0.0  # the distance that those points are to reach
        self.warnings: list[str] = []

    def scheme(self) -> Crude | Levels | Mixture:
        """Search, fit, and take the cheapest scheme that passes its checks."""
        search = self.search
        subset = self.subset
        if np.mean(subset.scores >= search.threshold) >= _COMMON:
            return Crude()
        most = SUBSET_SHARE * search.left
        # Where the levels would fall short and the slope leads on, their calls are better spent
        # on scaled-sigma sampling, which sees what the slope does not.
        short = most < _LEAST_LEVELS * search.population and len(search.units) == 1
        spared = most if short and search.slopes.any() else 0
        self.arrived = subset.run(_LOG_FLOOR, most - spared)
        search.beta = max(reliability_index(subset.log_p), 0)
        levels = Levels(search.d, subset.steps, search.units)

        # The relative variance to beat: subset simulation's, or for a mild event crude sampling's.
        crude = math.exp(min(-subset.log_p, 700))  # lest it overflow
        stages = len(subset.steps) + 1
        rival = min(_CORRELATION * stages**2 * crude ** (1 / stages), crude)
        if self.arrived:
            if crude / search.error**2 < min(search.effort + _LEAST_RUN, self.budget / 2):
                return Crude()
            work = min(max(rival / search.error**2, 2 * search.effort), self.budget)
            if search.d > _VERY_MANY_INPUTS and not self._has_trend():
                work *= _TRENDLESS_SHARE
            search.limit = min(search.limit, search.calls.count + work)

        mixture = self._mixture(self._starts(spared))
        if mixture is None:
            return levels
        sound = self._sound(mixture)
        # Subset simulation's own ln p is a second opinion, good to four of its errors and a half.
        # Each unit of ln p adds about 10 / population to its variance.
        surplus = subset.log_p - self.fit.log_p
        tolerance = 4 * math.sqrt(10 * abs(subset.log_p) / search.population) + 0.5
        if self.arrived and surplus > tolerance + _LOG_LUCK:
            sound = False
        warning = NO_SEARCH if self.budget < _AMPLE * search.effort else NO_FIT
        if self.arrived and (not sound or self.fit.variance > rival / _ADVANTAGE):
            if rival == crude:
                return Crude()
            # If a pilot with hits enough found far more, the levels lead to a lesser region.
            misled = self.fit.size >= _LEAST_SIZE and surplus < -tolerance
            if search.d > _MANY_INPUTS and self.budget > _AMPLE * rival and not misled:
                if self._leads_to_all():
                    return levels
                # They may miss a region, but the mixture has none, or far less.
                if self.fit.size < _LEAST_SIZE or surplus > tolerance:
                    self.warnings.append(warning)
                    return levels
        # Chains hardly move in a thin event, so its check samples cannot vouch for a poor fit.
        thin = self.arrived and subset.stride < _THIN and self.fit.variance > _THIN_VARIANCE
        if not sound or thin or (warning == NO_SEARCH and self.regions.cut_short):
            self.warnings.append(warning)
        return replace(mixture, centres=self.regions.centres, variance=self.fit.variance)

    def _sound(self, mixture: Mixture) -> bool:
        """Whether the last pilot had hits enough, and no check sample is lost."""
        return self.fit.size >= _LEAST_SIZE and not self.fit.lost(mixture).size

    def _has_trend(self) -> bool:
        """Whether some direction explains a good part of the first scores' ranks.

        None does in a long vibration, whose peak can come at any time.
        """
        search = self.search
        n = search.population
        ranks = scipy.stats.rankdata(self.subset.history[0][1])
        trend = search.first @ (ranks - ranks.mean()) / (ranks.std() or 1)
        return len(search.units) > 1 or (trend @ trend / n - search.d) / n >= _TREND

    def _leads_to_all(self) -> bool:
        """Whether the score rises toward every region seen, as subset simulation needs.

        It does if the misses next to the region's check sample pass the middle level.
        """
        search = self.search
        steps = self.subset.steps
        near = proposed(self.regions.checks.reshape(search.d, -1), _NEAR, search.rng)
        scores = search.scores(near).reshape(CHECK, -1)
        hit = scores >= search.threshold
        led = (scores >= steps[(len(steps) - 1) // 2][0]) & ~hit
        return bool((led.any(axis=0) | hit.all(axis=0)).all())

    def _starts(self, spared: float) -> Floats:
        """Hits of each margin by itself, of subset simulation, and of scaled-sigma sampling."""
        search = self.search
        several = len(search.units) > 1
        hits = search.origin[:, search.hits(search.origin)]
        if several or not self.arrived:
            hits = np.hstack(
                [*map(self._margin_hits, range(len(search.units)), search.slopes.T), hits]
            )
        found = np.hstack([hits, self.regions.centres])
        if found.size and not self.arrived:
            search.beta = max(search.beta, norms(found).min())
        self.reach = max(search.beta, LEAST_REACH)
        n = min(self.batch, _WIDE_SHARE * max(search.left - spared, 0))
        n += 0.9 * spared  # the rest went to the slope
        wide = search.scaled_sigma(self.reach, n)

        if not (self.arrived or found.size):
            while wide.shape[1] < _ENOUGH_HITS:
                if self.reach > _FARTHEST or search.left < 3 * self.batch:
                    break
                self.reach *= _WIDENING
                wide = np.hstack([wide, search.scaled_sigma(self.reach, self.batch)])
            if wide.shape[1] < _ENOUGH_HITS and not several:  # as deep as levels can be afforded
                log_floor = -_DEEPEST * min(1, 10 / search.d)
                self.arrived = self.subset.run(log_floor, _LATER_SUBSET_SHARE * search.left)
        nothing = not (self.arrived or found.size or wide.size)
        if nothing and self.budget == math.inf:
            sign = search.calls.event.sign
            raise NotFoundError(
                f"the event seems impossible: the {'highest' if sign > 0 else 'lowest'} score found"
                f" in {search.calls.count:,} trials is {sign * search.highest + 0:.12g}, and the "
                f"threshold is {sign * search.threshold + 0:g}. If it can happen, give a score that"
                " moves steadily toward it, and inputs whose logpdf is finite there."
            )
        if nothing or self.batch < 40 + 2 * min(search.d, _MANY_INPUTS):  # too few to see a region
            self.warnings.append(NO_SEARCH)
        return np.hstack([hits, self.subset.hits()[:, : 2 * self.regions.wave], wide])

    def _margin_hits(self, mode: int, slope: Floats) -> Floats:
        """Search one margin alone, up its slope or by subset simulation. Returns some hits."""
        search = self.search
        most = _LATER_SUBSET_SHARE * search.left / (len(search.units) - mode)
        too_few = most < _LEAST_MARGIN_CALLS
        search.mode = slice(mode, mode + 1)
        hits = on_ray(search, slope)
        # A hit far beyond the event's own distance says little of where the margin is likeliest.
        if len(search.units) > 1 and not (norms(hits) < search.beta + RELEVANT).any():
            subset = search.subset_simulation()
            log_floor = self.subset.log_p + _LOG_IRRELEVANT if self.arrived else _LOG_FLOOR
            if subset.run(log_floor, most if self.budget < math.inf else math.inf):
                hits = subset.hits()[:, :2]
            elif not hits.size and self.budget < math.inf:
                too_few |= most < subset.size * len(subset.history)
        if too_few:
            self.warnings.append(NO_SEARCH)
        if hits.size:
            self.regions.settle(*self.regions.descend(hits, most), most / 2)
        search.mode = slice(None)
        return hits

    def _mixture(self, starts: Floats) -> Mixture | None:
        """Explore and refit in turn, until new wide points find nothing that the mixture lacks."""
        search = self.search
        regions = self.regions
        regions.explore(starts)
        mixture = self._first_mixture()
        if mixture is None:
            return None
        for attempts_left in reversed(range(_ATTEMPTS)):
            mixture = self.fit.refined(mixture)
            if not attempts_left or search.left < 4 * regions.wave:
                break
            known = regions.centres.shape[1]
            regions.explore(
                search.scaled_sigma(self.reach, min(self.batch, _WIDE_SHARE * search.left))
            )
            if not self.fit.lost(mixture).size:
                break
            new: list[Gaussian | Marginals] = [*map(Gaussian.beyond, regions.centres.T[known:])]
            mixture = mixture.extended(new, len(new) / (len(new) + known + 1))

            # What is still lost gets more chains, and components of its own.
            lost = self.fit.lost(mixture)
            afforded = _ATTEMPT_SHARE * search.left / STATES / regions.thinning
            count = int(min(afforded, CHECK + search.d / 2))
            if lost.size and count:
                seeds = search.rng.permutation(lost.reshape(search.d, -1), axis=1)[:, :count]
                lost = np.dstack([lost, regions.chains(seeds, regions.thinning)])
            mixture = mixture.extended(regions.components(lost), NEW_SHARE * bool(lost.size))
        return mixture

    def _first_mixture(self) -> Mixture | None:
        """Components for the regions, and for all hits together; None without a hit."""
        regions = self.regions
        d = regions.d
        loose = regions.loose()
        hits = self.subset.hits()
        cloud = np.hstack([hits, (loose if loose.size else regions.checks).reshape(d, -1)])
        if not cloud.size:
            cloud = regions.centres
        if not cloud.size:
            return None
        ones = np.ones(cloud.shape[1])
        # A chain's states are worth three independent points, and subset simulation's far less.
        worth = min(1, (3 * loose.shape[2] + hits.shape[1] / 12 + 1) / len(ones))
        wholes: list[Component] = [
            Gaussian.at(np.zeros(d)).refitted(cloud, ones, worth),
            regions.histograms.refitted(cloud, ones, worth=0.02),  # coarse, until a pilot
        ]
        if d > 1:
            wholes.append(Shell.refitted(cloud, ones, worth))
        explained = not loose.size and covered(hits, regions.flat).all()  # by the half-spaces
        local = [*map(Gaussian.beyond, regions.centres.T), *regions.components(loose)]
        shares = [1 / len(local) for _ in local]
        shares += [2 * LEAST_WHOLE if explained else _WHOLE_SHARE] * len(wholes)
        # From here on subset simulation's hits are check samples too. They are shuffled, so that
        # one family that has strayed does not pass for a region.
        shuffled = self.search.rng.permutation(hits, axis=1)[:, hits.shape[1] % CHECK :]
        regions.checks = np.dstack([regions.checks, shuffled.reshape(d, CHECK, -1)])
        return Mixture(d, self.search.beta, local, wholes, np.array(shares), regions.centres)
