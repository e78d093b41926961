"""Rare-event simulation by importance sampling, checked against exact answers.

The manual is in the project's `docs` folder, and begins with `choosing.md`.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING

from rarely._checks import RarelyWarning
from rarely._estimate import Estimate
from rarely._logfloat import LogFloat
from rarely._problem import Crude
from rarely.loss import Blocking, Link
from rarely.markov import Chain, Hitting, HorizonCost, Occupancy
from rarely.queues import Network, Overflow
from rarely.radar import Detector, FalseAlarm
from rarely.tails import Quantile, Tail

if TYPE_CHECKING:
    from rarely.models import Model
    from rarely.passage import FirstPassage
else:
    # The papers do without these, so their subpackages load on first use.
    _LAZY = {"Model": "models", "FirstPassage": "passage"}

    def __getattr__(name: str) -> object:
        if name in _LAZY.values():
            return import_module(f"rarely.{name}")
        if name not in _LAZY:
            raise AttributeError(f"module 'rarely' has no attribute {name!r}")
        return getattr(__getattr__(_LAZY[name]), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY, *_LAZY.values()})


__version__ = "0.1.0"

__all__ = [
    "Blocking",
    "Chain",
    "Crude",
    "Detector",
    "Estimate",
    "FalseAlarm",
    "FirstPassage",
    "Hitting",
    "HorizonCost",
    "Link",
    "LogFloat",
    "Model",
    "Network",
    "Occupancy",
    "Overflow",
    "Quantile",
    "RarelyWarning",
    "Tail",
]

# Where the pickled estimates of earlier releases look for their schemes.
_MOVED = {
    "_laws._masses": "_laws._quadrature",
    "markov._long_run": "markov._cycles",
    "tails._bumps": "tails._fitted._gaussian",
    "tails._marginals": "tails._fitted._marginals",
    "tails._mixture": "tails._fitted._mixture",
    "tails._fitted._bumps": "tails._fitted._gaussian",
    "tails._fitted._levels": "tails._fitted._subset",
}
sys.modules.update({f"rarely.{old}": sys.modules[f"rarely.{new}"] for old, new in _MOVED.items()})
