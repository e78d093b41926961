"""False alarms of CFAR detectors, after Srinivasan."""

from rarely.radar._detector import Detector, FalseAlarm, recursion
from rarely.radar._schemes import Conditional, TwoWayScaling

__all__ = ["Conditional", "Detector", "FalseAlarm", "TwoWayScaling", "recursion"]
