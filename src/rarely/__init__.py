"""Rare-event simulation by importance sampling, checked against exact answers."""

from rarely._checks import RarelyWarning
from rarely._estimate import Estimate
from rarely._logfloat import LogFloat
from rarely._problem import Crude
from rarely.loss import Blocking, Link
from rarely.markov import Chain, Hitting, HorizonCost

__version__ = "0.1.0"

__all__ = [
    "Blocking",
    "Chain",
    "Crude",
    "Estimate",
    "Hitting",
    "HorizonCost",
    "Link",
    "LogFloat",
    "RarelyWarning",
]
