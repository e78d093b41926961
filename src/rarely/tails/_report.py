"""What an engineer reports beside the probability: its regions, and the inputs that drive it.

These are the design points and importance factors of the first-order reliability method (FORM),
taken from the weighted hits so that they hold for curved and several regions too.

A hit in two regions counts for the one that it lies deepest in. A region's point is the likeliest
in standard normal space; where the search found none, it is the sampled hit nearest the origin.
Correlated inputs are separated by the symmetric root of their matrix, so importance does not depend
on their order.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import scipy

from rarely._estimate import Estimate
from rarely._jit import Floats, Ints
from rarely._logs import log_sum
from rarely.tails._fitted._search import norms, reliability_index, unit
from rarely.tails._inputs import Inputs

_ENOUGH = 1000  # hits of a batch
_REACH = 1  # how far before a tangent plane a hit still belongs to its design point
_ALIKE = 0.7  # the cosine from which other hits of a margin are in a design point's region


@dataclass(frozen=True)
class Tally:
    """Of the hits in each region, in columns. A design point has one, and so has each margin."""

    log_masses: Floats
    moments: Floats  # the inputs' means, then their mean squares
    nearest: Floats  # to the origin
    modes: Ints  # the margin that the nearest one reaches

    @classmethod
    def of(cls, u: Floats, logs: Floats, reached: Any, centres: Floats) -> "Tally":
        """From hits, ln of their weights, and which margins they have `reached`."""
        step = len(logs) // _ENOUGH + 1
        u = u[:, ::step]
        logs = logs[::step] + math.log(step)
        modes = reached[:, ::step].argmax(axis=0)
        k = centres.shape[1]
        depths = np.einsum("dk,dn->kn", unit(centres), u) - norms(centres)[:, None]
        regions = np.vstack([depths, np.full(len(logs), -_REACH)]).argmax(axis=0)
        regions += modes * (regions == k)
        count = k + len(reached)
        nearest = np.full((len(u), count), np.inf)
        tally = cls(
            np.full(count, -np.inf), np.zeros((2 * len(u), count)), nearest, np.zeros(count, int)
        )
        for i in np.unique(regions):
            own = regions == i
            points = u[:, own]
            tally.log_masses[i] = log_sum(logs[own])
            weights = np.exp(logs[own] - tally.log_masses[i])
            tally.moments[:, i] = np.einsum("dn,n->d", np.vstack([points, points**2]), weights)
            best = norms(points).argmin()
            nearest[:, i] = points[:, best]
            tally.modes[i] = modes[own][best]
        return tally

    def __add__(self, other: "Tally") -> "Tally":
        log_masses = np.logaddexp(self.log_masses, other.log_masses)
        share = np.exp(other.log_masses - np.maximum(log_masses, -1e300))
        nearer = norms(other.nearest) < norms(self.nearest)
        return Tally(
            log_masses,
            self.moments + share * (other.moments - self.moments),
            np.where(nearer, other.nearest, self.nearest),
            np.where(nearer, other.modes, self.modes),
        )


class TailEstimate(Estimate):
    """An `Estimate` that also says where the event happens, at no further calls of the score.

    Attributes:
        regions: A row for each region, the largest first, for `pandas.json_normalize`: its `share`
            of the probability, the `margin` that is reached there, its distance `beta` from the
            origin of standard normal space, and its most likely `point`, by the inputs' names.
        importance: Each input's squared direction cosine, averaged over the regions. They add to 1.

    Both are empty without hits, and under scaling and translation.

    >>> from scipy import stats
    >>> from rarely import Tail
    >>> inputs = {"load": stats.norm(10, 4), "strength": stats.norm(35, 3)}
    >>> estimate = Tail(inputs, 0, lambda load, strength: load - strength).estimate(rng=1)
    >>> f"{estimate.reliability_index:.1f}, {estimate.importance['load']:.1f}"
    '5.0, 0.6'
    """

    regions: list[dict[str, Any]]
    importance: dict[str, float]

    @property
    def reliability_index(self) -> float:
        """β = −Φ⁻¹(p), of the estimated probability."""
        return reliability_index(self.value.log)

    def plot_regions(self) -> Any:
        """Draw the largest regions' shares and the inputs' importance. Returns the figure."""
        from rarely._plot import plot_shares

        bars = [
            (f"margin {row['margin']}, β = {row['beta']:.2f}", row["share"]) for row in self.regions
        ]
        return plot_shares(
            ("Regions", "share of the probability", bars),
            ("Inputs", "importance", list(self.importance.items())),
        )


def recast(estimate: Estimate, kind: type, **changes: Any) -> Any:
    """`estimate` as one of this kind, without what its batches kept."""
    record = replace(estimate._record, summary=replace(estimate._record.summary, kept=None))
    columns = {column.name: getattr(estimate, column.name) for column in fields(estimate)}
    return kind(**columns | {"record": record} | changes)


def reported(estimate: Estimate, inputs: Inputs, *warnings: str) -> TailEstimate:
    """`estimate` with further warnings, and with the regions of the `Tally` that it kept."""
    result = recast(estimate, TailEstimate, warnings=(*estimate.warnings, *warnings))
    result.regions = []
    result.importance = {}
    tally = estimate._record.summary.kept
    if tally is None:
        return result
    shares = scipy.special.softmax(tally.log_masses)
    means, squares = np.vsplit(tally.moments, 2)
    # Where hits lie on opposite sides, their mean has no direction, but their spread has.
    opposed = (squares - 1).sum(axis=0) > 2 * np.square(means).sum(axis=0)
    cosines = unit(np.where(opposed, np.sqrt(np.maximum(squares - 1, 0)), means))
    result.importance = dict(zip(inputs.variables, (cosines**2 @ shares).tolist(), strict=True))

    centres = getattr(estimate.scheme, "centres", means[:, :0])
    k = centres.shape[1]
    points = np.hstack([centres, tally.nearest[:, k:]])
    for i in range(k, len(shares)) if k else ():
        # A region that curves toward the origin has hits before its tangent plane.
        likeness = unit(means[:, i]) @ unit(centres)
        j = likeness.argmax()
        if likeness[j] > _ALIKE and tally.modes[i] == tally.modes[j]:
            shares[j] += shares[i]
            shares[i] = 0
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    for i, row in zip(order, inputs.table(inputs.at(points[:, order])).T.tolist(), strict=True):
        region = {
            "share": float(shares[i]),
            "margin": int(tally.modes[i]),
            "beta": float(norms(points[:, i])),
            "point": dict(zip(inputs.columns, row, strict=True)),
        }
        result.regions.append(region)
    return result
