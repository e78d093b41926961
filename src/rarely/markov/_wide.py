"""Arithmetic on non-negative numbers m · 2^e, with a double m and a 32-bit e.

As exact as doubles, without their limits, and free of branches so that loops use vector units.
"""

import math

import numpy as np

from rarely._jit import Floats, Ints, kernel

ZERO = -(2**29)  # the exponent of 0; two of them can be added without overflow
_LN2 = math.log(2)


def from_logs(logs: Floats) -> tuple[Floats, Ints]:
    zero = logs == -np.inf
    logs = np.where(zero, 0.0, logs)
    exponents = np.ceil(logs / _LN2)
    mantissas = np.exp(logs - exponents * _LN2)
    return np.where(zero, 0.0, mantissas), np.where(zero, ZERO, exponents).astype(np.int32)


def to_logs(mantissas: Floats, exponents: Ints) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(mantissas) + exponents * _LN2


@kernel
def power_of_two(exponent: int | np.integer) -> float:
    """2^exponent for an exponent up to 0; below a double's range, 0."""
    biased = max(np.int32(exponent + 1023), np.int32(0))
    return np.int64(np.int64(biased) << 52).view(np.float64)


@kernel
def add(m: float, e: int, other_m: float, other_e: int) -> tuple[float, int]:
    top = max(np.int32(e), np.int32(other_e))
    return m * power_of_two(e - top) + other_m * power_of_two(other_e - top), top  # type: ignore[return-value]


@kernel
def normal(m: float, e: int) -> tuple[float, int]:
    """The same number with 1 ≤ m < 2."""
    if m == 0:
        return 0.0, ZERO
    shift = int(np.float64(m).view(np.int64) >> 52) - 1023
    return np.int64(np.float64(m).view(np.int64) - (shift << 52)).view(np.float64), e + shift


@kernel
def add_row(m: Floats, e: Ints, i: int, k: int, end: int) -> None:
    """Row i += entry (i, k) · row k, in the columns after k and before `end`."""
    factor_m, factor_e = normal(m[i, k], e[i, k])
    for j in range(np.uint64(k + 1), np.uint64(end)):  # unsigned, or it would not be vectorised
        m[i, j], e[i, j] = add(m[i, j], e[i, j], factor_m * m[k, j], factor_e + e[k, j])


@kernel
def add_four_rows(m: Floats, e: Ints, i: int, k: int) -> None:
    """`add_row` for k to k + 3 in the columns after them, in half the time of four calls."""
    (m0, e0), (m1, e1) = normal(m[i, k], e[i, k]), normal(m[i, k + 1], e[i, k + 1])
    (m2, e2), (m3, e3) = normal(m[i, k + 2], e[i, k + 2]), normal(m[i, k + 3], e[i, k + 3])
    for j in range(np.uint64(k + 4), np.uint64(m.shape[1])):
        a, b = np.int32(e0 + e[k, j]), np.int32(e1 + e[k + 1, j])
        c, d = np.int32(e2 + e[k + 2, j]), np.int32(e3 + e[k + 3, j])
        top = max(e[i, j], a, b, c, d)
        m[i, j] = (
            m[i, j] * power_of_two(e[i, j] - top)
            + m0 * m[k, j] * power_of_two(a - top)
            + m1 * m[k + 1, j] * power_of_two(b - top)
            + m2 * m[k + 2, j] * power_of_two(c - top)
            + m3 * m[k + 3, j] * power_of_two(d - top)
        )
        e[i, j] = top
