"""Tail problems with true values from closed forms or quadratures that owe nothing to rarely."""

import math
from collections.abc import Callable

import numpy as np
from scipy import integrate, special, stats

from rarely import LogFloat, Tail

NORMAL = stats.norm()
Q, PHI = NORMAL.sf, NORMAL.pdf
ROOT_2 = math.sqrt(2)


def _integral(f: Callable[[float], float], low: float, high: float, *points: float) -> LogFloat:
    return LogFloat(integrate.quad(f, low, high, points=points or None, epsabs=0, epsrel=1e-10)[0])


def _four_branches(x: np.ndarray) -> np.ndarray:
    across, along = x[:, 0] - x[:, 1], x[:, 0] + x[:, 1]
    return -np.minimum(3 + 0.1 * across**2 - abs(along) / ROOT_2, 7 / ROOT_2 - abs(across))


def _corner(x: np.ndarray) -> np.ndarray:
    return -np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, -16 * x[:, 0] + x[:, 1] + 32)


def _pareto_sum(shape: float, terms: int, t: float) -> LogFloat:
    """By convolving the laws rounded to a lattice, and extrapolating to a step of zero."""

    def on_lattice(cells: int) -> float:
        edges = 1 + (np.arange(cells + 1) + 0.5) * (t - terms) / (cells + 0.5)
        beyond = edges**-shape
        mass, tail = -np.diff(beyond, prepend=1), beyond
        for _ in range(terms - 1):
            tail = beyond + np.convolve(mass, tail)[: cells + 1]
        return tail[-1]

    return LogFloat((4 * on_lattice(4001) - on_lattice(2000)) / 3)


_YIELD = stats.lognorm(math.sqrt(math.log(1.01)), scale=300 / math.sqrt(1.01))
_LOAD = stats.norm(75000, 5000)
_CORNER = 64 - math.sqrt(64**2 - 272)  # where the parabola meets the line

CASES: dict[str, tuple[Tail, LogFloat]] = {
    "sum of 10 normals": (Tail([NORMAL] * 10, 5 * math.sqrt(10)), LogFloat(Q(5))),
    "four regions": (
        Tail([NORMAL] * 2, 12.5, lambda x: abs(x[:, 0] * x[:, 1])),
        _integral(lambda z: 2 * special.k0(z) / math.pi, 12.5, 80),
    ),
    "corner": (
        Tail([NORMAL] * 2, 0, _corner),
        _integral(lambda a: PHI(a) * (Q(2 + a**2 / 8) - Q(16 * a - 32)), _CORNER, 10, 2.5),
    ),
    "four branches": (
        Tail([NORMAL] * 2, 0, _four_branches),
        2 * Q(3.5) + _integral(lambda v: 2 * PHI(v) * Q(3 + 0.2 * v**2), -3.5, 3.5),
    ),
    "paraboloid": (
        Tail([NORMAL] * 5, 3.5, lambda x: x[:, 0] - np.square(x[:, 1:]).sum(axis=1)),
        _integral(lambda s: stats.chi2.pdf(s, 4) * Q(3.5 + s), 0, 10),
    ),
    "sum of 10 exponentials": (Tail([stats.expon()] * 10, 40), LogFloat(special.gammaincc(10, 40))),
    "stressed beam": (
        Tail([_LOAD, _YIELD], 0, lambda x: x[:, 0] / (100 * math.pi) - x[:, 1]),
        _integral(lambda r: _YIELD.pdf(r) * _LOAD.sf(100 * math.pi * r), 100, 500),
    ),
    "normal beyond 50": (Tail(NORMAL, 50), LogFloat.from_log(special.log_ndtr(-50))),
    "gamma at 1e-17": (Tail(stats.gamma(5), 51.83694), LogFloat(special.gammaincc(5, 51.83694))),
    "sum of 5 Paretos": (Tail([stats.pareto(2.5)] * 5, 200), _pareto_sum(2.5, 5, 200)),
    "binomial": (Tail(stats.binom(100, 0.1), 40), LogFloat(special.bdtrc(39, 100, 0.1))),
    "sum of 100 normals": (Tail([stats.Normal()] * 100, 50), LogFloat(Q(5))),
    "not rare": (Tail(stats.uniform(), 0.1), LogFloat(0.9)),
}
