"""Losses so large that they move a shortfall, though a scheme for its tail would seldom see one.

Scaled-sigma sampling finds them. A random local search then moves each toward the mode of loss
times density, the ideal density for a mean, which shows how much of the mean its region may hold.

The search takes a few hundred points under a budget, and a few thousand at 1%. If their scores may
hold 0.3% of the mean excess and the scheme would seldom draw them, a mixture is fitted to them too,
up to five times. Any that remain bring a warning. `Crude()` makes no such search.
"""

import math

import numpy as np
import scipy

from rarely._jit import Floats
from rarely._logs import log
from rarely._problem import Crude
from rarely.tails._calls import Calls
from rarely.tails._curve import Curve
from rarely.tails._fitted._design_points import novel
from rarely.tails._fitted._gaussian import Gaussian
from rarely.tails._fitted._mixture import Mixture
from rarely.tails._fitted._search import LEAST_CALLS, USEFUL_CALLS, Search, norms, reliability_index
from rarely.tails._fitted._tuning import NotFoundError
from rarely.tails._run import Fitted, tuned

_LARGE = 10  # times the usual excess over the quantile
_MATTERS = math.log(0.003)  # a region's share of the mean excess
_SELDOM = math.log(100)  # a sample's size over the mean, at which it is too rare to show in errors
_BUDGET_SHARE = 0.6  # of the calls left, for this search and its fits
_FITS = 5  # at most
_STEPS = 45  # of the local search
_SHARE = 0.4  # of the calls left, at most
_WIDE_SHARE = 0.55  # of those, for scaled-sigma sampling
_NEAREST_SHARE = 0.1  # for the losses at its nearest hits
_MOVE_SHARE = 0.3  # and for the local search
_BEYOND = 2.5  # standard deviations past the quantile at which losses are sought
_LEAST_REACH = 6  # and at least so far out, since a common quantile may have very rare ones
_OVERFLOW = 1e6  # times the least loss: what an infinite one counts for, so that it needs a chance
_DROP = 30  # the fall of the loss in one step at which a point has left its region
_MISSED = (
    "Rare scores far beyond this quantile may carry much of the shortfall, and the samples seldom "
    "reach them, so it may be far off. Allow more calls, or study them with a Tail."
)


def widened(
    scheme: Fitted, pilot: Curve, calls: Calls, rng: np.random.Generator, warnings: list[str]
) -> Fitted:
    """`scheme`, with a mixture for each size of loss that it lacks. It may add to `warnings`."""
    left = calls.budget - calls.count
    calls.cap = calls.count + (left - calls.plan.n if calls.plan.n else _BUDGET_SHARE * left)
    finite = -math.inf < pilot.quantile < pilot.scores.max(initial=-math.inf) < math.inf
    if not finite or calls.cap - calls.count < 2 * LEAST_CALLS:
        return scheme
    excess = pilot.excess()[0]
    least = _LARGE * excess / pilot.mean(pilot.beyond)[0]
    u, losses = _large_losses(Search(calls, pilot.quantile + least, rng, effort=0), pilot, least)
    sizes = np.log(losses) - log(excess) - pilot.log_p  # of a hit of weight one, over the mean
    # A search that ends at a jump of the score may be far from its region's likeliest point.
    betas = np.where(losses > _LARGE * least, abs(u).max(axis=0), norms(u))
    parts = sizes + scipy.special.log_ndtr(-betas)  # of the mean, roughly
    for _ in range(_FITS):
        mixture = scheme
        if isinstance(scheme, Crude):
            mixture = Mixture(len(u), 0, [], [Gaussian.at(np.zeros(len(u)))], np.ones(1), u[:, :0])
        # Subset simulation has no density, and gives all its hits one weight.
        weights = mixture.log_weights(u) if isinstance(mixture, Mixture) else pilot.log_p + 1
        lost = (parts > _MATTERS) & (weights + sizes > _SELDOM)
        if not lost.any():
            return scheme
        if not isinstance(mixture, Mixture) or calls.cap - calls.count < USEFUL_CALLS:
            break
        loss = losses[lost][parts[lost].argmax()]
        try:
            far, more = tuned(calls, pilot.quantile + loss / 2, rng)
        except NotFoundError:
            break
        if not isinstance(far, Mixture):
            break
        parts[(loss / 2 <= losses) & (losses <= 2 * loss)] = -math.inf
        scheme = mixture.beside(far)
        warnings += more
    warnings.append(_MISSED)
    return scheme


def _large_losses(search: Search, pilot: Curve, least: float) -> tuple[Floats, Floats]:
    """Likely points whose score is at least `least` above the quantile, and by how much."""
    rng = search.rng
    search.beta = -math.inf  # any point may be absurd

    def losses_at(u: Floats) -> Floats:
        losses = np.fmax.reduce(search.margins(u)) - pilot.quantile
        losses[losses == math.inf] = _OVERFLOW * least
        return np.where(losses >= least, losses, 0)

    # A few hundred calls under a budget, and a few thousand at 1%.
    error = np.clip(search.error, 0.02, 0.1) if search.calls.budget == math.inf else 0.1
    most = min(_SHARE * search.left, (80 + 0.8 * search.d) / error)
    reach = max(reliability_index(pilot.log_p) + _BEYOND, _LEAST_REACH)
    u = search.scaled_sigma(reach, _WIDE_SHARE * most)
    u = u[:, np.argsort(norms(u))[: int(_NEAREST_SHARE * most)]]
    losses = losses_at(u)
    u = u[:, losses > 0]
    losses = losses[losses > 0]
    count = int(np.clip(_MOVE_SHARE * most / _STEPS, 1, 6))
    largest = np.argsort(-np.round(np.log(losses)), kind="stable")[:count]  # the nearest of them
    chosen = list({*largest, *novel(u, u[:, largest], count)})
    u = u[:, chosen]
    losses = losses[chosen]
    for step in range(_STEPS if chosen else 0):
        chance = rng.random(len(chosen))
        if step % 3 == 0:  # toward the origin
            trial = u * (1 - 0.3 * chance**2)
        elif step % 3 == 1:  # inputs that play no part go to zero, the small ones first
            idle = rng.random(u.shape) * abs(u) < abs(u).max(axis=0) * chance**2
            trial = np.where(idle, 0.2 * u, u)
        else:  # between two points of a region lies a likelier one
            trial = u + 0.6 * chance * (rng.permutation(u, axis=1) - u)
        new = losses_at(trial)
        taken = new > losses * np.exp((norms(trial) ** 2 - norms(u) ** 2) / 2).clip(1 / _DROP)
        u = np.where(taken, trial, u)
        losses = np.where(taken, new, losses)
    return u, losses
