"""Uniformization by squaring a dense matrix, whose work grows only with the time's logarithm.

A last state collects what leaks, so that rows sum to 1. Scaling them back to 1 after each
squaring keeps rounding from being raised to the power too.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from rarely._deadline import pause
from rarely._jit import Floats
from rarely._solver._clock import Clock
from rarely._solver._ticks import Step, Sums, settled_hazard

_TERMS = 18  # of the series over a span of at most half a tick
_FINE = 7  # bits in the count of spans of the shortest clock, which is then rounded by under 1%
_PRODUCTS = 16  # states for each product with a vector, that together cost less than a squaring
_LOOK_EVERY = 4  # squarings, at whether the start has been forgotten
_LOOK_AFTER = 100  # ticks


def squarings(size: int, clock: Clock) -> int:
    """In continuous time, the paths that count have at most about `size` more ticks than usual."""
    return int(clock.ticks + size * clock.poisson).bit_length() + clock.poisson


def by_squaring(
    step: Step, log_u: Floats, clocks: list[Clock], numbers: Any, most: float
) -> Sums | None:
    """Each clock's sum at all states; None if it needs over `most` squarings.

    The last clock is the longest. The others are rounded to whole spans, by less than 1%.
    """
    size = step.size
    last = clocks[-1]
    logs = np.full((size + 1, size + 1), -np.inf)
    rows = np.repeat(np.arange(size), np.diff(step.first))
    logs[rows, step.column] = step.log_p
    logs[:, size] = np.append(step.log_leak, 0.0)
    probes = np.column_stack([log_u, np.zeros(size), step.log_leak])
    power = numbers.of(logs)
    probes = np.vstack([probes, [-np.inf] * 3])
    earned = numbers.of(probes[:, :1])
    counts = [int(clock.ticks) for clock in clocks]
    span = last._replace(ticks=1, log_ticks=0.0, summed=False)
    if last.poisson:
        shares = [math.exp(clock.log_ticks - last.log_ticks) for clock in clocks]
        halvings = max(squarings(size, last), _FINE - math.floor(math.log2(min(shares))))
        counts = [round(Fraction(share) * 2**halvings) for share in shares]
        log_span = last.log_ticks - halvings * math.log(2)
        factor = numbers.factor(power)
        span = span._replace(ticks=math.exp(log_span), log_ticks=log_span)
        power = _series(numbers, factor, size + 1, None, span)
        earned = _series(numbers, factor, size + 1, probes[:, :1], span._replace(summed=True))

    values = numbers.of(np.tile(probes[:, :1] - (np.inf if last.summed else 0), len(clocks)))

    def move(matrix: Any, due: list[int]) -> None:
        """Carry the `due` clocks' values over the span of `matrix`."""
        moved = numbers.times(matrix, values[:, due])
        values[:, due] = numbers.plus(moved, earned) if last.summed else moved

    def sums(logs: Floats, doublings: int) -> Sums:
        # In each span an entry may be dropped for each state, with all that it would earn.
        spans = (doublings + 1) * math.log(2)
        return Sums(logs, numbers.floor + math.log(size) + spans + max(logs.max(), 0))

    # The last squarings would cost more than the products with a vector that they save.
    bits = max(counts).bit_length()
    top = max(bits - (size // _PRODUCTS).bit_length(), 0)
    fixed = False
    factor = numbers.factor(power)
    for bit in range(top):
        pause()
        ticks = math.ldexp(span.ticks, bit) if last.poisson else 2**bit
        if (bit + 1) % _LOOK_EVERY == 0 and ticks > _LOOK_AFTER:
            u, alive, leaking = numbers.logs(numbers.times(factor, numbers.of(probes)))[:size].T
            gone = alive.max() == -np.inf
            if (hazard := 0.0 if gone else settled_hazard(u, alive, leaking, last)) is not None:
                found = numbers.logs(values[:size].T)
                so_far = numbers.logs(earned[:size, 0]) if last.summed else -np.inf
                for i in (i for i, count in enumerate(counts) if count >> bit):
                    rest = clocks[i].log_decay(max(clocks[i].ticks - ticks, 0), hazard)
                    found[i] = np.logaddexp(so_far, u + rest)
                return sums(found, bit if gone else bits)
        if due := [i for i, count in enumerate(counts) if count >> bit & 1]:
            move(factor, due)
        if last.summed:
            earned = numbers.plus(earned, numbers.times(factor, earned))
        if not fixed:
            if bit > most:
                return None
            before = power
            power = numbers.squared(power)
            fixed = numbers.same(before, power)
            factor = numbers.factor(power)
    for turn in range(max(counts) >> top):
        move(factor, [i for i, count in enumerate(counts) if count >> top > turn])
    return sums(numbers.logs(values[:size].T), bits)


def _series(numbers: Any, matrix: Any, size: int, log_u: Floats | None, clock: Clock) -> Floats:
    """Σₖ weight(k) Pᵏ u by Horner's rule; without a u, the matrix itself."""
    total = numbers.of(np.full((size, size if log_u is None else 1), -np.inf))
    where = np.diag_indices(size) if log_u is None else ...
    for log_weight in clock.log_weights(0, _TERMS)[::-1]:
        total = numbers.times(matrix, total)
        term = numbers.of(log_weight if log_u is None else log_weight + log_u)
        total[where] = numbers.plus(total[where], term)
    return total
