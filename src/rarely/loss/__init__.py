"""Calls lost by a link, and admission control, after Hyytiä and Virtamo."""

from rarely.loss._blocking import Blocking
from rarely.loss._bridge import Bridge
from rarely.loss._controller import Controller, Run
from rarely.loss._extra import ExtraLoss
from rarely.loss._link import Link
from rarely.loss._shared import SharedLink
from rarely.loss._twist import Paths, Twist, TwoWayTwist

__all__ = [
    "Blocking",
    "Bridge",
    "Controller",
    "ExtraLoss",
    "Link",
    "Paths",
    "Run",
    "SharedLink",
    "Twist",
    "TwoWayTwist",
]
