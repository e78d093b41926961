"""The laws of clocks, which make a model a generalised semi-Markov process (Glynn, 1989).

A law is kept as a table of its cumulative hazard H(t) = −ln P(delay > t), linear between knots. A
clock is due when H of its age passes an exponential variable of mean 1. An atom is a step of H.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from rarely._checks import real
from rarely._jit import Floats
from rarely._laws._law import Law
from rarely._logs import quiet

SAME_TIME = 1e-9  # relative to a delay: times that differ by rounding alone
SURE = 1e300  # the cumulative hazard at a law's last knot
_DEVIATES = np.linspace(-37, 37, 2**14 + 1)  # the knots as normal quantiles, out to 1e-299
_FIRST_VALUES = np.arange(4096)  # of a discrete law, between which those knots may be too few


@dataclass(frozen=True)
class Fixed:
    """A delay of exactly this length, in the place of an event's rate.

    Args:
        delay: The time from the start of the event's clock until it fires.
        first: The delay of a clock that starts at time 0, if that is another.

    >>> from rarely.models import Fixed, Model
    >>> failure, test = ("not down", 1e-6, {"down": True}), (True, Fixed(8760), {"down": False})
    >>> channel = Model({"down": False}, [failure, test])
    >>> f"{channel.occupancy('down').exact():.3e}"  # about half of 1e-6 × 8760
    '4.367e-03'
    """

    delay: float
    first: float | None = None

    def __post_init__(self) -> None:
        real("delay", self.delay, minimum=0)
        real("first", self.first or 0, minimum=0)


class Delay:
    """The table of a fixed delay or of a law.

    Attributes:
        law: None if it is fixed.
        ages: The knots of the table, and `hazards` the values of H there.
        head_start: The age of a clock that starts at time 0.
    """

    @quiet
    def __init__(self, given: Fixed | Law) -> None:
        self.law = None
        self.head_start = 0.0
        self._text = repr(given)
        if isinstance(given, Fixed):
            ages = np.array([given.delay], float)
            hazards = np.zeros(1)
            self.head_start = 0.0 if given.first is None else float(given.delay - given.first)
        else:
            self.law = law = given
            if law.low < 0:
                raise ValueError(f"{law} can be negative, and a delay cannot; truncate it at 0")
            ages = np.fmax.accumulate(law.from_normal(_DEVIATES).clip(max=SURE))
            hazards = -scipy.special.log_ndtr(-_DEVIATES)
            if law.discrete:  # each value, with H just before it and at it
                first = getattr(law.generic, "xk", _FIRST_VALUES)
                ages = np.union1d(ages, np.minimum(law.low + first - first[0], ages[-1]))
                sides = np.column_stack([np.nextafter(ages, -np.inf), ages]).ravel()
                ages = ages.repeat(2)
                below = law.distribution.cdf(sides)
                hazards = np.where(
                    below < 0.5, -np.log1p(-below.clip(max=0.5)), -law.scipy_logsf(sides)
                )
                hazards = hazards.clip(max=SURE)
        self.ages = np.append(ages, ages[-1])
        self.hazards = np.append(hazards, SURE)
        middles = (hazards + np.append(0, hazards[:-1])) / 2
        self.mean = float(np.diff(ages, prepend=0) @ np.exp(-middles))

    def __repr__(self) -> str:
        """It tells two laws apart, also where a user's own have one name."""
        digest = hashlib.sha256(self.ages.tobytes()).hexdigest()
        return f"{self} {digest}"

    def __str__(self) -> str:
        return self._text

    def hazard(self, ages: Any) -> Floats:
        """H at these ages."""
        return np.interp(ages, self.ages, self.hazards, left=0)

    def age(self, hazards: Any) -> Floats:
        """The ages at which H has these values."""
        return np.interp(hazards, self.hazards, self.ages)
