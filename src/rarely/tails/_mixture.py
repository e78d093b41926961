"""Mixtures of normal densities in standard normal space, and their fit to weighted points.

Densities are taken relative to the standard normal's, so that a weight is exp(−log_ratio).
Products go through `einsum`, whose bits, unlike BLAS's, do not depend on the threads.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rarely._jit import Floats
from rarely.tails._marginals import Marginals
from rarely.tails._quadrature import log_sum

_COPIES = np.array([0.72, 0.2, 0.08])  # the shares of a bump as fitted, widened, and wide
_DEFENSIVE = 0.03
_OVERHEAD = 10  # the cost of a sample apart from its density, in components


class Bump(NamedTuple):
    """A normal density with its own variances along a few axes, and one more for all the rest."""

    mean: Floats
    axes: Floats  # orthonormal rows
    variances: Floats  # along each axis, and last the rest's

    @classmethod
    def at(cls, mean: Floats, variance: float = 1.0) -> "Bump":
        return cls(mean, np.empty((0, len(mean))), np.array([variance]))

    def copies(self) -> Floats:
        """Three rows of variances. A fit alone has tails too light for the weights' good."""
        v, growth = self.variances, 1 + 1.5 / math.sqrt(len(self.mean))
        widened = np.maximum(np.minimum(3 * v, 1), v * math.sqrt(growth))
        return np.array([v, widened, growth * np.maximum(v, 1)])

    def log_ratio(self, u: Floats, squares: Floats) -> Floats:
        """ln of the density of the three copies, at points with the given squared norms."""
        v, (k, d) = self.copies(), self.axes.shape
        directions = np.vstack([self.axes, self.mean])
        parts = np.einsum("kd,dn->kn", directions, u)
        distance = squares - 2 * parts[k] + np.square(self.mean).sum()
        parts = np.square(parts - np.einsum("kd,d->k", directions, self.mean)[:, None])
        parts[k] = distance - parts[:k].sum(axis=0) if k < d else 0
        log_volume = np.log(v[:, :k]).sum(axis=1) + (d - k) * np.log(v[:, k])
        exponents = squares - np.einsum("ck,kn->cn", 1 / v, parts) - log_volume[:, None]
        return log_sum(exponents / 2 + np.log(_COPIES)[:, None], axis=0)

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        deviations = np.sqrt(self.copies()).T[:, rng.choice(3, n, p=_COPIES)]
        z = rng.standard_normal((len(self.mean), n))
        along = np.einsum("kd,dn->kn", self.axes, z) * (deviations[:-1] - deviations[-1])
        return self.mean[:, None] + z * deviations[-1] + np.einsum("kd,kn->dn", self.axes, along)

    def refitted(self, u: Floats, weights: Floats) -> "Bump":
        """Moved to the weighted points, as far as they differ from it by more than their noise."""
        d, weights = len(u), weights / weights.sum()
        n = 1 / np.square(weights).sum()
        mean = u @ weights
        centred = u - mean[:, None]
        own = (self.axes.T * (self.variances[:-1] - self.variances[-1])) @ self.axes
        own += self.variances[-1] * np.eye(d)
        covariance = (n * (centred * weights) @ centred.T + 2 * own) / (n + 1)

        # Eigenvalues within Marchenko and Pastur's band are noise about the rest's variance.
        values, vectors = np.linalg.eigh(covariance)
        noise = math.sqrt((1.3 * d + 4) / n)
        rest = float(np.median(values)) if noise < 0.7 else self.variances[-1]
        marked = (values > rest * (1 + noise) ** 2) | (values < rest * max(1 - noise, 0) ** 2)

        # James and Stein's shrinkage, except outward and along the marked axes.
        step, known = mean - self.mean, _span(vectors[:, marked], self.mean)
        doubtful = step - known @ (known.T @ step)
        chance = (d - known.shape[1]) * rest / n
        mean -= doubtful * min(1, chance / max(doubtful @ doubtful, 1e-300))

        basis = _span(vectors[:, marked], mean)
        variances, turn = np.linalg.eigh(basis.T @ covariance @ basis)
        if others := d - len(variances):
            rest = (np.trace(covariance) - variances.sum()) / others
        return Bump(mean, (basis @ turn).T.copy(), np.maximum(np.append(variances, rest), 1e-14))


@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """The default scheme: a bump for each region, densities for the whole event, and a guard.

    The guard is a broad normal at the origin, which is never refitted and misses nothing.
    """

    regions: list[Bump]
    wholes: list[Bump | Marginals]
    guard: Bump
    shares: Floats  # of the regions and the wholes, in any unit

    def __repr__(self) -> str:
        return f"Mixture({len(self.shares) + 1} components in {len(self.guard.mean)} dimensions)"

    def sample(self, rng: np.random.Generator, n: int) -> Floats:
        """Points in the order of their components."""
        pairs = zip(self._components, rng.multinomial(n, _guarded(self.shares)), strict=True)
        return np.hstack([component.sample(rng, count) for component, count in pairs if count])

    @property
    def _components(self) -> list[Bump | Marginals]:
        return [*self.regions, *self.wholes, self.guard]

    def log_ratios(self, u: Floats) -> Floats:
        """Each component's density, one in a row."""
        squares = np.einsum("dn,dn->n", u, u)
        return np.array([component.log_ratio(u, squares) for component in self._components])

    def log_weights(self, ratios: Floats) -> Floats:
        return _log_weights(ratios, self.shares)

    def refitted(self, u: Floats, ratios: Floats) -> "Mixture":
        """One step of weighted EM on its own hits, dropping what does not pay its way."""
        logs, k = self.log_weights(ratios), len(self.regions)
        weights = _clipped(logs)
        wholes = [whole.refitted(u, weights) for whole in self.wholes]
        shares, alone = _shares(ratios[:-1], logs), _shares(ratios[k:-1], logs)

        def log_work(rows: Floats, shares: Floats) -> float:
            return log_sum(logs + _log_weights(rows, shares)) + math.log(_OVERHEAD + len(rows))

        if not k or log_work(ratios[k:], alone) < log_work(ratios, shares) - 0.2:
            return Mixture([], wholes, self.guard, alone + 0.02)
        belonging = ratios[:k] + np.log(self.shares[:k, None])
        belonging -= log_sum(belonging, axis=0)
        masses = np.exp(log_sum(belonging + logs) - log_sum(logs))
        kept = np.flatnonzero(masses > 1e-4 / k)
        regions = []
        for i in kept:
            own = belonging[i] > min(-3, belonging[i].max() - 1)
            regions.append(
                self.regions[i].refitted(u[:, own], _clipped((belonging[i] + logs)[own]))
            )
        # Small regions get more than their due, lest they be seen too rarely to show in the error.
        local = (masses[kept] + 0.1 / len(kept)) * max(shares[:k].sum(), 0.3)
        return Mixture(regions, wholes, self.guard, np.append(local, shares[k:] + 0.02))

    def trimmed(self) -> "Mixture":
        """Without the wholes that have next to no share."""
        k = len(self.regions)
        kept = [i for i, share in enumerate(self.shares) if i < k or share > 0.04]
        wholes = [self.wholes[i - k] for i in kept[k:]]
        return replace(self, wholes=wholes, shares=self.shares[kept])


def _guarded(shares: Floats) -> Floats:
    return np.append(shares / shares.sum() * (1 - _DEFENSIVE), _DEFENSIVE)


def _log_weights(ratios: Floats, shares: Floats) -> Floats:
    return -log_sum(ratios + np.log(_guarded(shares))[:, None], axis=0)


def _shares(ratios: Floats, log_weights: Floats) -> Floats:
    """The shares under which the weighted points are likeliest, by EM."""
    densities, weights = np.exp(ratios - ratios.max(axis=0)), _clipped(log_weights)
    shares = np.ones(len(ratios))
    for _ in range(6):
        shares = shares * (densities @ (weights / (shares @ densities))) / weights.sum() + 1e-9
    return shares


def _clipped(log_weights: Floats) -> Floats:
    """The weights, the largest cut down if fewer than √n of them would carry the fit."""
    weights, few = np.exp(log_weights - log_weights.max()), math.isqrt(len(log_weights))
    if weights.sum() ** 2 >= few * np.square(weights).sum():
        return weights
    return np.exp(np.minimum(log_weights - np.partition(log_weights, -few)[-few], 0))


def _span(columns: Floats, vector: Floats) -> Floats:
    return np.linalg.qr(np.column_stack([columns, vector]))[0]
