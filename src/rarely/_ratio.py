"""The estimate of a ratio of means from independent runs, with its error by the delta method.

The divisors are estimated first and then frozen, so that the rest is a plain mean of samples.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rarely._deadline import limited, time_left
from rarely._estimate import Estimate, transformed
from rarely._logfloat import LogFloat
from rarely._options import Plan, planned
from rarely._problem import Crude
from rarely._sampling import Sampler, run
from rarely._summary import Batch, Summary
from rarely._workers import Draw

_FROZEN_ERROR = 0.003  # of divisors whose error an interval takes only as a margin


class Term(NamedTuple):
    """The product of the factors' means over the divisor's mean."""

    factors: Sequence[Sampler]
    divisor: Sampler | float = 0.0  # or the logarithm of a known one


class Ratio(NamedTuple):
    """A sum of terms. Its sampler is the last factor's, but for the `settings`."""

    terms: Sequence[Term]
    share: float = 0.5  # of the squared error and of the time, that the divisors may have
    settings: Mapping[str, Any] = {}

    def having(self, **settings: Any) -> "Ratio":
        """With these fields for its sampler."""
        return self._replace(settings={**self.settings, **settings})

    def sampler(self, rng: np.random.Generator) -> Sampler:
        """With the divisors estimated beforehand, and their error as a margin."""
        sampler, error = self._divided(planned(rel_error=_FROZEN_ERROR)[0], rng)
        return replace(sampler, margin=2 * (error or 0))

    def estimate(self, plan: Plan, rng: np.random.Generator) -> Estimate:
        """The divisors' and the samples' relative errors add in squares."""
        sampler, error = self._divided(_with_share(plan, self.share), rng)
        total = run(sampler, plan if error is None else _with_share(plan, 1 - self.share), rng)
        if not total.hits or (error is None and sampler.ceiling == 1):
            return total
        # A gain would need the crude variance of every mean.
        gain = 1.0 if isinstance(sampler.scheme, Crude) else math.nan
        return transformed(
            total,
            LogFloat(1),
            1,
            other_error=error or 0.0,
            gain=math.inf if sampler.zero_variance else gain,
            warnings=tuple(dict.fromkeys(total.warnings)),
            ceiling=sampler.ceiling,
        )

    def _divided(self, plan: Plan, rng: np.random.Generator) -> tuple[Sampler, float | None]:
        """The sampler of the sum, and the largest relative error of an estimated divisor."""
        parts = []
        products = []
        for factors, divisor in self.terms:
            if isinstance(divisor, Sampler):
                with limited(self.share * time_left()):
                    part = run(replace(divisor, binomial=False), plan, rng)
                if not part.hits:
                    raise ValueError(
                        f"no hits in {part.n:,} samples, so there is no estimate; raise n, "
                        "max_n or seconds, or leave out any scheme that you named"
                    )
                parts.append(part)
                divisor = part.value.log
            products.append(([factor.draw for factor in factors], divisor))
        *others, last = everyone = [factor for term in self.terms for factor in term.factors]
        sampler = replace(
            last,
            draw=partial(_draw, products),
            zero_variance=all(factor.zero_variance for factor in everyone),
            review=None if others else partial(_undivided_review, last, products[0][1]),
            warnings=sum((factor.warnings for factor in everyone), ()),
        )
        sampler = replace(sampler, **self.settings)
        sampler = replace(
            sampler,
            tuning_samples=sampler.tuning_samples + sum(p.n + p.tuning_samples for p in parts),
            tuning_steps=sampler.tuning_steps + sum(part.steps for part in parts),
            warnings=sum((part.warnings for part in parts), sampler.warnings),
        )
        return sampler, max((part.relative_error for part in parts), default=None)


def _with_share(plan: Plan, share: float) -> Plan:
    """`plan` for this share of its squared error."""
    return replace(plan, rel_error=plan.rel_error and plan.rel_error * math.sqrt(share))


def _draw(products: list[tuple[list[Draw], float]], rng: np.random.Generator, n: int) -> Batch:
    """Samples of the sum of `products`: each has its factors' draws and ln of its divisor."""
    logs = np.full(n, -np.inf)
    steps = 0
    for draws, log_divisor in products:
        batches = [draw(rng, n) for draw in draws]
        logs = np.logaddexp(logs, sum(batch.log_values for batch in batches) - log_divisor)
        steps += sum(batch.steps for batch in batches)
    return Batch(logs, steps)


def _undivided_review(sampler: Sampler, log_divisor: float, total: Summary) -> str | None:
    """The sampler's own review, of the total as it was before the division."""
    undivided = replace(total, log_unit=total.log_unit + log_divisor)
    return sampler.review(undivided) if sampler.review else None
