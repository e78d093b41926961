"""Tail probabilities of functions of independent inputs, after Srinivasan."""

from rarely.tails._schemes import Scaling, Translation
from rarely.tails._tail import Tail

__all__ = ["Scaling", "Tail", "Translation"]
