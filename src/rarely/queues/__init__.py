"""Overflow in networks of queues, after Wei and Qi."""

from rarely.queues._network import Network
from rarely.queues._overflow import Overflow
from rarely.queues._reversal import TimeReversal
from rarely.queues._tandem import ParekhWalrand, Projection
from rarely.queues._three_seeds import three_seed_estimate

__all__ = [
    "Network",
    "Overflow",
    "ParekhWalrand",
    "Projection",
    "TimeReversal",
    "three_seed_estimate",
]
