"""The derivatives of Σₖ weight(k) Pᵏu by all entries of P at once, by the adjoint method.

That by P(i, j) is the forward weight of i times the backward value of j, summed over the ticks.
A long time is doubled instead, as in Van Loan (1978): the derivative F of P² is PF + FP.
"""

import math
from typing import Any

import numpy as np

from rarely._jit import Floats, Ints, internal, kernel
from rarely._logs import log
from rarely._solver._clock import Clock
from rarely._solver._dense import Doubles, Logs
from rarely._solver._ordering import TooLargeError

_MOST_KEPT = 1e8  # forward weights, over all ticks
_MOST_DENSE = 2000  # states
_DOUBLING = 5  # times the cube of the states: the work of all doublings, in moves of a tick
_FINE = 2**32  # Euler steps at least, whose error is the jumps of a path over their number
_CLEAR = 30  # ln of how far the terms that are left out lie below the sum


def derivatives(
    source: Ints, target: Ints, log_p: Floats, log_u: Floats, start: int, clock: Clock, least: float
) -> Floats:
    """ln of the derivative by each move's entry, where the sum at `start` is e^`least` of max u.

    The rows of P sum to 1, unless `least` is −∞.
    """
    size = len(log_u)
    numbers: Any = Doubles() if least > Doubles.floor + 4 * _CLEAR else Logs()
    ticks = int(clock.ticks) + 1
    while clock.poisson and ticks < _MOST_KEPT and clock.log_rest(ticks) > least - _CLEAR:
        ticks += 1 + ticks // 50
    fits = ticks * size < _MOST_KEPT
    u, first = numbers.of([log_u, log(np.arange(size) == start)])
    if fits and (ticks * len(log_p) < _DOUBLING * size**3 + 1e6 or least == -math.inf):
        weights = numbers.of(clock.log_weights(0, ticks + 1))
        ends = source.astype(np.uint32), target.astype(np.uint32)
        return numbers.logs(_by_ticks(*ends, numbers.of(log_p), first, u, weights, numbers.wide))
    if size > _MOST_DENSE or least == -math.inf:
        raise TooLargeError(f"{ticks:.3g} steps over {size:,} states", "Use a shorter time.")

    # A tick of the Poisson clock is cut into steps, in each of which P moves only now and then.
    steps = 2 ** max(ticks, _FINE).bit_length() if clock.poisson else int(clock.ticks)
    share = clock.ticks / steps
    logs = np.where(np.eye(size), log(1 - share), -np.inf)
    np.logaddexp.at(logs, (source, target), log_p + math.log(share))
    power = one = numbers.of(logs)
    found = unit = numbers.times(u[:, None], first[None])
    for bit in bin(steps)[3:]:
        found = numbers.plus(numbers.times(power, found), numbers.times(found, power))
        power = numbers.squared(power)
        if bit == "1":
            found = numbers.plus(numbers.times(one, found), numbers.times(unit, power))
            power = numbers.times(one, power)
    return numbers.logs(found[target, source]) + math.log(share)


@internal
def _plus_product(total: float, x: float, y: float, wide: bool) -> float:
    return np.logaddexp(total, x + y) if wide else total + x * y


@kernel
def _by_ticks(
    source: Ints, target: Ints, p: Floats, first: Floats, u: Floats, weights: Floats, wide: bool
) -> Floats:
    """Forward from the `first` weights, and back by Horner's rule. `wide` numbers are logs."""
    zero = -np.inf if wide else 0.0
    forward = np.full((len(weights), len(u)), zero)
    found = np.full(len(p), zero)
    back = np.full(len(u), zero)
    for i in range(len(u)):
        forward[0, i] = first[i]
    for tick in range(1, len(weights)):
        old, new = forward[tick - 1], forward[tick]
        for k in range(len(p)):
            new[target[k]] = _plus_product(new[target[k]], old[source[k]], p[k], wide)
    for tick in range(len(weights) - 1, 0, -1):
        old, new = forward[tick - 1], forward[tick]  # whose room is free by now
        for i in range(len(u)):
            back[i] = _plus_product(back[i], weights[tick], u[i], wide)
            new[i] = zero
        for k in range(len(p)):
            found[k] = _plus_product(found[k], old[source[k]], back[target[k]], wide)
            new[source[k]] = _plus_product(new[source[k]], back[target[k]], p[k], wide)
        back = new
    return found
