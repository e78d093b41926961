"""Giving up early on an iteration that will not end in time."""

from typing import Any

from rarely._deadline import pause


class Outlook:
    """Some rounds are taken on trust. Then a gap must be falling fast enough to close in time."""

    def __init__(self, trusted: float, limit: float) -> None:
        self._trusted = trusted
        self._limit = limit
        self._k = 0
        self._gaps: tuple[Any, ...] = ()

    def is_hopeless(self, k: int, *gaps: Any) -> bool:
        """After k rounds, with gaps of which one must come down to 0. It looks as k doubles."""
        pause(f"solving, round {k:,}")
        if k >= self._limit or k < max(2 * self._k, self._trusted / 2):
            return k >= self._limit
        ahead = (self._limit - k) / (k - self._k)
        before = self._gaps
        self._k = k
        self._gaps = gaps
        return bool(before) and not any(
            gap < old and gap < (old - gap) * ahead for gap, old in zip(gaps, before, strict=True)
        )
