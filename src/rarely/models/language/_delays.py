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

SAME_TIME = 1e-9  # relative to a delay: times that differ by rounding alone
SURE = 1e300  # the cumulative hazard at a law's last knot
_DEVIATES = np.linspace(-37, 37, 2**14 + 1)  # the knots as normal quantiles, out to 1e-299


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
            jumps = getattr(law.from_normal, "jumps", _DEVIATES).clip(*_DEVIATES[[0, -1]])
            deviates = np.union1d(_DEVIATES, [jumps, np.nextafter(jumps, np.inf)] * law.discrete)
            ages = np.fmax.accumulate(law.from_normal(deviates).clip(max=SURE))
            hazards = -scipy.special.log_ndtr(-deviates)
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
