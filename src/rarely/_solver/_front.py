"""Eliminating the first states of a small dense matrix of wide numbers.

Row i holds the moves out of state i, and then its leak, gain and reward.
"""

import numpy as np

from rarely._jit import Bools, Floats, Ints, kernel
from rarely._solver._wide import ZERO, add, normal, power_of_two

LEAK = -3
GAIN = -2
REWARD = -1
_CRITICAL = 1e-13  # a pivot this small against its terms is zero, to rounding
_SAFE = 2.0**490  # products of numbers from its inverse up to it fit in a double
_EXPONENT = 900  # the largest that is turned into a double


@kernel
def reduce(m: Floats, e: Ints, pivots: int, cancelled: Bools) -> bool:
    """Reroute every move into a pivot along that pivot's own moves, scaled to sum to 1.

    False if a pivot is not positive, or on being cancelled.
    """
    if pivots > 2 and _reduce_as_doubles(m, e, pivots, cancelled):
        return True
    width = np.uint64(m.shape[1])  # loops over signed indices would not be vectorised
    for i in range(len(m)):
        if cancelled[0]:
            return False
        for k in range(min(i, pivots)):
            if m[i, k]:  # row i += entry (i, k) · row k
                factor_m, factor_e = normal(m[i, k], e[i, k])
                for j in range(np.uint64(k + 1), width):
                    m[i, j], e[i, j] = add(m[i, j], e[i, j], factor_m * m[k, j], factor_e + e[k, j])
        if i < pivots:
            pivot_m, pivot_e = _pivot(m[i], e[i], i)
            if not pivot_m:
                return False
            for j in range(np.uint64(i + 1), width):
                m[i, j], e[i, j] = normal(m[i, j] / pivot_m, e[i, j] - pivot_e)
    return True


@kernel
def _pivot(m: Floats, e: Ints, i: int) -> tuple[float, int]:
    """1 − w(i, i), or 0 if that is not positive. Without a gain it is the sum of the exits."""
    plus_m = 0.0
    plus_e = ZERO
    for j in range(i + 1, len(m) + GAIN):
        plus_m, plus_e = add(plus_m, plus_e, m[j], e[j])
    minus_m = m[GAIN]
    minus_e = e[GAIN]
    if minus_m and normal(plus_m, plus_e)[1] >= 0:  # of the two differences, take the smaller terms
        plus_m = 1.0
        plus_e = 0
        minus_m = m[i]
        minus_e = e[i]
    pivot_m, pivot_e = add(plus_m, plus_e, -minus_m, minus_e)
    return pivot_m if pivot_m > _CRITICAL * plus_m else 0.0, pivot_e


@kernel
def _reduce_as_doubles(m: Floats, e: Ints, pivots: int, cancelled: Bools) -> bool:
    """`reduce`, about twice as fast.

    If there is a gain, or anything might underflow: False, and nothing changes.
    """
    a = np.empty(m.shape)
    size, width = m.shape
    safe = True
    for i in range(size):
        for j in range(width):
            safe &= (abs(e[i, j]) < _EXPONENT) | (m[i, j] == 0)
            a[i, j] = m[i, j] * power_of_two(min(e[i, j], _EXPONENT))
        if m[i, GAIN] or not safe:
            return False
    for i in range(size):
        for k in range(min(i, pivots)):
            factor = a[i, k]
            if factor:
                safe &= _is_safe(factor)
                for j in range(np.uint64(k + 1), np.uint64(width)):
                    a[i, j] += factor * a[k, j]
        if i < pivots:
            pivot = a[i, i + 1 : GAIN].sum()
            for j in range(np.uint64(i + 1), np.uint64(width)):
                safe &= _is_safe(a[i, j]) & _is_safe(a[i, j] / pivot)
                a[i, j] /= pivot
        if cancelled[0] or not safe:
            return False
    for i in range(size):
        for j in range(np.uint64(min(i, pivots)), np.uint64(width)):
            m[i, j], e[i, j] = normal(a[i, j], 0)
    return True


@kernel
def _is_safe(x: float) -> bool:
    return (x == 0) | ((x > 1 / _SAFE) & (x < _SAFE))
