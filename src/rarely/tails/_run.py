"""A run of the default scheme: tuning, then fresh samples, both within a budget of calls.

Tuning is sized for the `rel_error` or `n` that is asked for. It takes at most 65% of a budget, or
what `n` leaves. Under about 900 calls, subset simulation is too short to reach a rare event. The
search then follows the score's slope instead, and spends the rest on scaled-sigma sampling for
other regions. If it sees hits that it has no calls left to follow, it warns.

The fitted mixture is sampled for longer if its pilot saw large weights, and for at least a fifth of
the calls that tuning took, as far as a budget allows.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from rarely._checks import whole
from rarely._estimate import Estimate, amended
from rarely._logs import log
from rarely._options import Plan
from rarely._problem import Crude
from rarely._sampling import Sampler, run
from rarely._summary import Batch, Summary
from rarely.tails._calls import Calls
from rarely.tails._event import Event
from rarely.tails._fitted._mixture import Mixture
from rarely.tails._fitted._search import LEAST_CALLS, Search, remote
from rarely.tails._fitted._subset import Levels
from rarely.tails._fitted._tuning import NO_SEARCH, Tuning
from rarely.tails._report import Tally

Fitted: TypeAlias = Crude | Levels | Mixture

_WAVE = 1000  # samples before the first look at the error
_LEVEL_BATCH = 1600  # calls for each level of subset simulation; small batches add to its variance
# For a mixture that first look comes later, by its pilot's variance and cost:
_FINEST_ERROR = 0.01  # a finer one makes the run long anyway
_MOST_VARIANCE = 100  # relative; a pilot's greater one is mostly noise
_TUNING_A_SAMPLE = 5  # calls of tuning, for each sample that must follow


def checked_budget(budget: Any, plan: Plan) -> float:
    """The option `budget`; infinite for None."""
    if budget is None:
        return math.inf
    if whole("budget", budget, minimum=1) < (plan.n or 0):
        raise ValueError(f"budget must be at least n ({plan.n:,}), not {budget}")
    return int(budget)


def tuned(calls: Calls, threshold: float, rng: np.random.Generator) -> tuple[Fitted, list[str]]:
    """The default scheme for this threshold, and the warnings about it."""
    if calls.cap - calls.count < LEAST_CALLS:
        return Crude(), [NO_SEARCH]
    tuning = Tuning(Search(calls, threshold, rng))
    return tuning.scheme(), tuning.warnings + [NO_SEARCH] * calls.is_late


def sampler(event: Event, scheme: Fitted, score: Any = None, keep_hits: bool = False) -> Sampler:
    """`score` stands in for `event.margins`.

    A batch keeps a `Tally` of its regions, or with `keep_hits` what a `Curve` is made of.
    """
    d = len(event.laws)
    if not isinstance(scheme, Crude) and scheme.d != d:
        raise ValueError(f"scheme must be for {d} inputs, not {scheme}")
    score = score or event.margins

    def strictly(u: Any) -> Any:
        """The margins, where no point excuses a score that fails."""
        return score(u, np.zeros(u.shape[1], bool))

    def draw(rng: np.random.Generator, n: int) -> Batch:
        family: Any = np.arange(n)  # the sample that each point belongs to
        log_weight = 0.0
        if isinstance(scheme, Mixture):
            u = scheme.sample(rng, n)
            margins = score(u, remote(u, scheme.beta))
            rng.shuffle(family)
        elif isinstance(scheme, Levels):
            # The hits that descend from one first point are one sample: families are uncorrelated.
            subset = scheme.sample(strictly, event.threshold, rng, n)
            u = subset.points
            margins = subset.margins
            family = subset.family
            log_weight = subset.log_weight + math.log(n)
        else:
            u = rng.standard_normal((d, n))
            margins = strictly(u)
        hit = (margins >= event.threshold).any(axis=0) & (log_weight > -math.inf)
        u, margins, family = (part.compress(hit, axis=-1) for part in (u, margins, family))
        if isinstance(scheme, Mixture):
            weights = scheme.log_weights(u)
        else:
            weights = np.full(len(family), log_weight)
        logs = np.full(n, -math.inf)
        logs[family] = weights + log(np.bincount(family)[family])
        if keep_hits:
            return Batch(logs, n * d, kept=((np.fmax.reduce(margins), weights, family),))
        centres = getattr(scheme, "centres", u[:, :0])
        tally = Tally.of(u, weights, margins >= event.threshold, centres) if u.size else None
        return Batch(logs, n * d, kept=tally)

    if isinstance(scheme, Levels):
        batch = _LEVEL_BATCH * (len(scheme.steps) + 1)
        return Sampler(draw, scheme, batch, wave=2 * batch)
    if isinstance(scheme, Crude):
        return Sampler(draw, scheme, event.batch, binomial=True)
    # Each component's density is an array as long as the batch.
    return Sampler(draw, scheme, max(16, event.batch // (1 + len(scheme.shares) // 16)), wave=_WAVE)


def sampled(
    calls: Calls,
    event: Event,
    scheme: Fitted,
    rng: np.random.Generator,
    precise: Callable[[Summary], bool] | None = None,
) -> Estimate:
    """Fresh samples under a tuned scheme. Workers share batches, or a slow score's rows.

    `precise` is a stopping rule on the hits, which are then kept.
    """
    frozen = sampler(event, scheme, calls if calls.slow else None, bool(precise))
    plan = replace(calls.plan, workers=1) if calls.slow else calls.plan
    spent = calls.count
    wave = frozen.wave or _WAVE
    if isinstance(scheme, Mixture):
        # A short run may miss the large weights that the pilot saw, and a dear fit has more.
        needed = max(plan.rel_error or 0, _FINEST_ERROR) ** -2  # samples, for each unit of variance
        each = np.clip(_WAVE / 2, needed / 2, 2 * needed)
        least = np.clip(scheme.variance, 1, _MOST_VARIANCE) * each
        wave = max(wave, int(least), spent // _TUNING_A_SAMPLE)
    steps = spent * len(event.laws)
    frozen = replace(frozen, tuning_samples=spent, tuning_steps=steps, wave=wave, precise=precise)
    return within(calls.allowed, frozen, plan, rng)


def within(budget: float, frozen: Sampler, plan: Plan, rng: np.random.Generator) -> Estimate:
    """`run`, on what tuning has left of the budget."""
    left = budget - frozen.tuning_samples
    if plan.n or left >= (plan.max_n or math.inf):
        return run(frozen, plan, rng)
    estimate = run(replace(frozen, wave=frozen.wave or _WAVE), replace(plan, max_n=int(left)), rng)
    others = (text for text in estimate.warnings if not text.startswith("Stopped at max_n"))
    return amended(estimate, warnings=tuple(others))


def ran_out(estimate: Estimate, budget: float, rel_error: float | None) -> list[str]:
    """A sentence if the budget ended a run before the error that was asked for."""
    spent = estimate.n + estimate.tuning_samples >= budget
    if not (spent and estimate.hits and estimate.relative_error > (rel_error or math.inf)):
        return []
    return [
        f"The budget of {budget:,} calls ran out at a relative error of "
        f"{estimate.relative_error:.2g} instead of {rel_error:g}."
    ]
