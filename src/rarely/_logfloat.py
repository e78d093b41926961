"""Real numbers held by their logarithm, so that 1e-900 is as good a number as 0.5."""

import math
import numbers
import re
import sys
from decimal import MAX_EMAX, MIN_EMIN, Context, Decimal, InvalidOperation
from typing import Any

from rarely._checks import warn

_DECIMAL = Context(prec=25, Emin=MIN_EMIN, Emax=MAX_EMAX)
_LOG_SMALLEST = math.log(sys.float_info.min)
_LOG_LARGEST = math.log(sys.float_info.max)


class LogFloat:
    """A real number of any magnitude.

    It compares and does arithmetic with ordinary numbers, and takes the formats of a float.

    >>> tiny = LogFloat("2.5e-900")
    >>> f"{tiny * tiny:.2e}"
    '6.25e-1800'
    >>> round(tiny.log10, 3)
    -899.602
    """

    __slots__ = ("_log", "_sign")
    _log: float
    _sign: int

    def __init__(self, value: "float | str | LogFloat" = 0.0) -> None:
        if isinstance(value, LogFloat):
            self._log, self._sign = value._log, value._sign
        elif isinstance(value, str):
            try:
                number = Decimal(value)
            except InvalidOperation:
                raise ValueError(
                    f"value must be a number such as '1e-900', not {value!r}"
                ) from None
            self._log = float(number.copy_abs().ln(_DECIMAL))
            self._sign = -1 if number.is_signed() and number else 1
        else:
            self._log = math.log(abs(value)) if value else -math.inf
            self._sign = -1 if value < 0 else 1

    @classmethod
    def from_log(cls, log: float) -> "LogFloat":
        """The number whose natural logarithm is `log`."""
        return cls._signed(log, 1)

    @classmethod
    def _signed(cls, log: float, sign: int) -> "LogFloat":
        number = cls.__new__(cls)
        number._log, number._sign = float(log), 1 if log == -math.inf else sign
        return number

    @property
    def log(self) -> float:
        """The natural logarithm: -inf for zero, NaN for a negative number."""
        return self._log if self._sign > 0 else math.nan

    @property
    def log10(self) -> float:
        """The logarithm to base 10."""
        return self.log / math.log(10)

    def _fits(self) -> bool:
        return _LOG_SMALLEST <= self._log <= _LOG_LARGEST or not math.isfinite(self._log)

    def _rounded(self) -> float:
        return self._sign * (math.inf if self._log > _LOG_LARGEST else math.exp(self._log))

    def __float__(self) -> float:
        if not self._fits():
            fault = "underflows" if self._log < 0 else "overflows"
            warn(f"{self:.4e} {fault} a float; use its .log10, or format it as it is.")
        return self._rounded()

    def __round__(self, digits: int | None = None) -> float:
        return round(float(self), digits)

    def __bool__(self) -> bool:
        return self._log != -math.inf

    def __format__(self, spec: str) -> str:
        if not re.search(r"\.\d|[eEfFgG%]$", spec):
            spec += ".11g"  # the digits that survive the logarithm, at any magnitude met here
        if self._fits():
            return format(self._rounded(), spec)
        if abs(self._log) > 1e15:  # no digit of it is known
            return f"{'-' * (self._sign < 0)}10^({self._log / math.log(10):.6g})"
        number = _DECIMAL.exp(Decimal(self._log)).copy_sign(self._sign)
        return format(number, spec)

    def __repr__(self) -> str:
        return format(self, "")

    def _repr_html_(self) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)$", r" × 10<sup>\1\2</sup>", repr(self))

    def __neg__(self) -> "LogFloat":
        return self._signed(self._log, -self._sign)

    def __abs__(self) -> "LogFloat":
        return self._signed(self._log, 1)

    def __mul__(self, other: Any) -> "LogFloat":
        if not isinstance(other, numbers.Real):
            return NotImplemented
        factor = _lift(other)
        return self._signed(self._log + factor._log, self._sign * factor._sign)

    def __truediv__(self, other: Any) -> "LogFloat":
        return self * _lift(other) ** -1 if isinstance(other, numbers.Real) else NotImplemented

    def __rtruediv__(self, other: Any) -> "LogFloat":
        return self**-1 * other

    def __pow__(self, power: float) -> "LogFloat":
        if power < 0 and not self:
            raise ZeroDivisionError("division by a LogFloat of zero")
        if self._sign < 0 and power % 1:
            raise ValueError(f"the negative number {self} has no real power {power}")
        return self._signed(self._log * power if power else 0.0, self._sign if power % 2 else 1)

    def __add__(self, other: Any) -> "LogFloat":
        if not isinstance(other, numbers.Real):
            return NotImplemented
        small, large = sorted((self, _lift(other)), key=lambda term: term._log)
        if not small or math.isinf(large._log):
            return large
        gap = small._log - large._log
        factor = 1 + math.exp(gap) if small._sign == large._sign else -math.expm1(gap)
        return large * factor

    def __sub__(self, other: Any) -> "LogFloat":
        return self + -other

    def __rsub__(self, other: Any) -> "LogFloat":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def _rank(self) -> tuple[int, float]:
        return self._sign, self._sign * self._log

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return self._log == _lift(other)._log and self._sign == _lift(other)._sign

    def __lt__(self, other: Any) -> bool:
        if not isinstance(other, numbers.Real):
            return NotImplemented
        return self._rank() < _lift(other)._rank()

    def __gt__(self, other: Any) -> bool:
        return -self < -other if isinstance(other, numbers.Real) else NotImplemented

    def __le__(self, other: Any) -> bool:
        return self == other or self < other if isinstance(other, numbers.Real) else NotImplemented

    def __ge__(self, other: Any) -> bool:
        return self == other or self > other if isinstance(other, numbers.Real) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._rounded())


numbers.Real.register(LogFloat)


def _lift(number: Any) -> LogFloat:
    return number if isinstance(number, LogFloat) else LogFloat(number)


def plain(number: LogFloat) -> float | LogFloat:
    """A float where one can hold `number`: a finite 1e900 must not pass for infinity."""
    return float(number) if number._fits() else number


def excess(log_ratio: float) -> float | LogFloat:
    """exp(log_ratio) − 1, not below zero: a relative variance from ln(second moment / mean²)."""
    if log_ratio < _LOG_LARGEST:
        return max(math.expm1(log_ratio), 0.0)
    return plain(LogFloat.from_log(log_ratio))
