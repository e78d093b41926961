"""Importance sampling from laws of the user's own: W(x) = f(x) / g(x), at the score's columns.

Laws that never draw part of the inputs' support are refused if a probe of 1,000 wide points finds
the event there, and warned of otherwise. So are laws that hardly draw a part which the probe finds.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rarely._jit import Floats
from rarely._logfloat import LogFloat
from rarely._sampling import Sampler
from rarely._summary import Batch, Summary
from rarely.tails._event import Event
from rarely.tails._inputs import Inputs
from rarely.tails._newton import PILOT

_WIDEST = 4  # times the inputs' own spread, up to which they are probed for what g leaves out
_PROBE_SHARE = 0.2  # of a budget, at most


def is_laws(scheme: Any) -> bool:
    """Whether `scheme` has the form of inputs."""
    is_one = any(hasattr(scheme, name) for name in ("logpdf", "logpmf"))
    return is_one or isinstance(scheme, Mapping | list | tuple | np.ndarray)


def sampler(event: Event, laws: Any, budget: float = math.inf) -> Sampler:
    """The mean of 1(event) W, after a probe of the event that takes a share of the `budget`."""
    """The mean of 1(event) W, under `laws` that are checked against the inputs."""
    inputs = event.inputs
    proposal = _matched(inputs, laws)
    drawn = replace(event, inputs=proposal)
    d = len(proposal.laws)

    def draw(rng: np.random.Generator, n: int) -> Batch:
        x = proposal.at(rng.standard_normal((d, n)))
        table = proposal.table(x)
        logs = inputs.log_joint(table)
        hit = logs > -math.inf  # elsewhere the score need not make sense
        hit[hit] = drawn.hits(x[:, hit]) if hit.any() else False
        logs[hit] -= proposal.log_joint(table[:, hit])
        return Batch(np.where(hit, logs, -math.inf), n * d)

    probes = math.ceil(min(PILOT, _PROBE_SHARE * budget))
    review = partial(_review, *_probed(event, proposal, probes))
    warnings = _narrower(inputs, proposal)
    return Sampler(draw, laws, event.batch, tuning_samples=probes, warnings=warnings, review=review)


def _matched(inputs: Inputs, laws: Any) -> Inputs:
    """`laws` as inputs with the same columns, constants, and discrete ones among them."""
    if inputs.named and isinstance(laws, Mapping) and laws.keys() == inputs.keywords.keys():
        proposal = Inputs({key: laws[key] for key in inputs.keywords}, argument="scheme")
    else:
        proposal = Inputs(laws, argument="scheme")
    forms = [
        (
            each.columns if inputs.named or proposal.named else len(each.columns),
            each.constants,
            [column for column, law in each.singles.items() if law.discrete],
        )
        for each in (inputs, proposal)
    ]
    for what, wanted, given in zip(
        ("columns", "constants", "discrete columns"), *forms, strict=True
    ):
        if given != wanted:
            raise ValueError(
                f"scheme must have the form of the inputs, whose {what} are {wanted!r:.200}, "
                f"not {given!r:.200}"
            )
    return proposal


def _probed(event: Event, proposal: Inputs, n: int) -> tuple[Floats, Floats]:
    """Scaled-sigma sampling: ln of each hit's W, and of the probability that it stands for.

    Refuses laws that never draw one of the hits.
    """
    inputs = event.inputs
    z = np.random.default_rng(0).standard_normal((len(inputs.laws), n))  # so the verdict is fixed
    scales = np.linspace(1, _WIDEST, n)
    x = inputs.at(z * scales)
    table = inputs.table(x)
    logs = inputs.log_joint(table)
    hit = event.hits(x, excused=True) & (logs > -math.inf)
    log_weights = logs[hit] - proposal.log_joint(table)[hit]
    for missed in np.flatnonzero(log_weights == math.inf):
        raise ValueError(
            f"the scheme never samples {event.row(x[:, hit], missed)}, which is in the event, so "
            "the estimate would be too low. Give laws that cover the inputs' support."
        )
    log_masses = len(z) * np.log(scales) - (scales**2 - 1) * np.square(z).sum(axis=0) / 2
    return log_weights, log_masses[hit] - math.log(n)


def _review(log_weights: Floats, log_masses: Floats, total: Summary) -> str | None:
    """A warning if much of the event lies where one sample would outweigh the whole run."""
    unseen = log_masses[log_weights > total.value.log + math.log(total.n)]
    missed = LogFloat.from_log(np.logaddexp.reduce(unseen))
    if not total.hits or missed < total.relative_error * total.value:
        return None
    return (
        f"The scheme hardly samples a part of the event that holds about {missed:.1g}, so the "
        "value may be far too low."
    )


def _narrower(inputs: Inputs, proposal: Inputs) -> tuple[str, ...]:
    """A warning for the laws whose range is less than their inputs'."""
    own = inputs.singles
    names = [
        inputs.columns[i]
        for i, law in proposal.singles.items()
        if law.low > getattr(own.get(i), "low", -math.inf)
        or law.high < getattr(own.get(i), "high", math.inf)
    ]
    return (
        f"The scheme never samples part of the support of {', '.join(names)}. The value is too "
        "low if any of the event lies there.",
    ) * bool(names)
