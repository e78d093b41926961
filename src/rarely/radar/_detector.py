"""Detectors of constant false-alarm rate (CFAR), and their false alarms (Srinivasan, §5)."""

import math
from copy import copy
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import scipy

from rarely._checks import choice, fraction, instance, positive, whole
from rarely._deadline import CUT
from rarely._estimate import Estimate, transformed
from rarely._laws._law import Law
from rarely._logfloat import LogFloat, excess
from rarely._options import generator, planned, with_options
from rarely._portable import Portable
from rarely._problem import Problem, announced, never, no_variance, nonzero, wrong_scheme
from rarely._sampling import Sampler, run
from rarely.radar import _schemes
from rarely.radar._schemes import Iterate
from rarely.radar._tilting import Tilting, located
from rarely.radar._window import Window
from rarely.tails._newton import PILOT

_SCHEMES = "None, Crude(), radar.Conditional(a) or radar.TwoWayScaling(up, down)"
_RUNS = 3  # at most, of the search for a multiplier; each starts from the result of the last
_ROUGHEST = 0.05  # relative error of p̂, up to which its logarithm is nearly normal
_CHEAP_CELLS = 256  # up to here a convolution takes about a second
_USUAL_ERROR = 5e-4  # of a multiplier, which makes one of about 1% in p
_SAMPLED_SHARE = 0.95  # of that error; the rest is left for the step from t₀


class Detector(Portable):
    """A detector that raises an alarm when its test cell X reaches t times a statistic Y.

    Args:
        cells: The number of cells in the window; even for "go" and "so".
        kind: Y is the window's mean ("ca"), the greater ("go") or smaller ("so") of its two
            halves' means, or its `rank`-th smallest cell ("os").
        clutter: The SciPy distribution of every cell, continuous and positive; exponential
            by default.
        rank: For "os"; by default three quarters of `cells`.

    >>> detector = Detector(16, kind="os", rank=12)
    >>> f"{FalseAlarm(detector, 20.95416).exact():.3e}"
    '1.000e-06'
    """

    def __init__(
        self, cells: int, kind: str = "ca", clutter: Any = None, rank: int | None = None
    ) -> None:
        cells = whole("cells", cells, minimum=1)
        choice("kind", kind, ("ca", "go", "so", "os"))
        if kind in ("go", "so") and cells % 2:
            raise ValueError(
                f"cells must be even for kind {kind!r}, which halves them, not {cells}"
            )
        if kind == "os":
            rank = max(3 * cells // 4, 1) if rank is None else whole("rank", rank, minimum=1)
            if rank > cells:
                raise ValueError(f"rank must be at most cells, {cells}, not {rank}")
        elif rank is not None:
            raise ValueError(f"rank is for kind 'os' only, but is {rank} with kind {kind!r}")
        law = Law("clutter", scipy.stats.expon() if clutter is None else clutter)
        if law.discrete or law.low < 0:
            raise ValueError(
                f"clutter must be continuous and positive, such as stats.gamma(2), not {law}"
            )
        groups = {"ca": 1, "os": cells}.get(kind, 2)
        self._window = Window(law, cells, kind, groups, 2 if kind == "go" else rank or 1)

    cells = property(lambda self: self._window.cells)
    kind = property(lambda self: self._window.kind)
    clutter = property(lambda self: self._window.law.distribution)
    rank = property(lambda self: self._window.rank if self.kind == "os" else None)

    def __repr__(self) -> str:
        rank = f", rank={self.rank}" if self.rank else ""
        return f"Detector({self.cells}, {self.kind!r}, {self._window.law}{rank})"

    @with_options
    def multiplier(self, pfa: float, **options: Any) -> Estimate:
        """The multiplier whose false-alarm probability is `pfa` (Srinivasan's inverse problem).

        A pilot finds a t₀ near it, and κ = −d ln p / d ln t there. Fresh samples estimate p(t₀),
        and the result is t₀ (p̂ / pfa)^(1/κ). The options are those of `estimate`, but `rel_error`
        is the multiplier's own, 0.0005 by default.

        The error bar includes that of κ and the curvature of ln p. If they keep it above
        `rel_error`, the run is repeated from the new t. `gain`, `hits` and any warnings describe
        the estimate of p.

        >>> f"{Detector(16).multiplier(1e-6, rng=1):.3g}"
        '21.9'
        """
        pfa = fraction("pfa", pfa)
        plan, rng = planned(_USUAL_ERROR, **options)
        t, kappa, kappa_error, bend, spent = located(self._window, pfa, rng)
        goal = plan.rel_error
        for _ in range(_RUNS):
            plan = replace(plan, rel_error=goal and min(_SAMPLED_SHARE * kappa * goal, _ROUGHEST))
            spent += PILOT
            p = run(Tilting(self._window, t).improved(t, rng).sampler(t, spent), plan, rng)
            step = (p.value.log - math.log(pfa)) / kappa if p.hits else 0.0
            step_error = abs(step) * (kappa_error + abs(bend * step) / 2) / kappa
            factor = t * LogFloat(pfa) ** (-1 / kappa)
            estimate = transformed(p, factor, 1 / kappa, other_error=step_error)
            if goal is None or estimate.relative_error <= goal or p.warnings or CUT.get():
                break
            # The step was too long to be sure of; start again from its end.
            t = float(estimate)
            kappa += bend * step
            spent += p.n
        return announced(estimate)


class FalseAlarm(Problem):
    """P(X ≥ multiplier · Y) when the test cell X holds only clutter, as the window does.

    The default scheme integrates X out and tilts the window exponentially. The others are
    `Crude()`, `radar.Conditional` and `radar.TwoWayScaling`.

    >>> f"{FalseAlarm(Detector(16), 21.94198).exact():.4e}"
    '1.0000e-06'
    """

    def __init__(self, detector: Detector, multiplier: float) -> None:
        instance("detector", detector, Detector)
        self.detector = detector
        if isinstance(multiplier, Estimate):
            multiplier = float(multiplier)
        self.multiplier = positive("multiplier", multiplier)

    def __repr__(self) -> str:
        return f"FalseAlarm({self.detector}, {self.multiplier:g})"

    def exact(self) -> LogFloat:
        """A closed form in exponential clutter; a quadrature in any smooth, unbounded one."""
        return LogFloat.from_log(self.detector._window.log_false_alarm(self.multiplier))

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        """I/p² − 1 by quadrature, for any scheme but the default."""
        window = self.detector._window
        t = self.multiplier
        if scheme is None or isinstance(scheme, Tilting):
            raise no_variance()
        if not isinstance(scheme, _schemes.Scheme):
            raise wrong_scheme(self, scheme, _SCHEMES)
        up, down = _schemes.scales(window, t, scheme)
        log_p = nonzero(self.exact().log)
        second = log_p if up == down == 1 else window.log_second_moment(t, down, up)
        return excess(second - 2 * log_p)

    def _variance_is_cheap(self) -> bool:
        return self.detector.cells <= _CHEAP_CELLS

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        window = self.detector._window
        t = self.multiplier
        if not isinstance(scheme, _schemes.Scheme | Tilting | None):
            raise wrong_scheme(self, scheme, _SCHEMES)
        if t * window.law.low >= window.law.high:
            return never(scheme)
        if scheme is None:
            return Tilting(window, t).improved(t, rng).sampler(t, PILOT)
        if not isinstance(scheme, Tilting):
            return _schemes.sampler(window, t, scheme, rng)
        if repr(scheme.window) != repr(window):  # a copy, as from a pickle, will do
            raise ValueError(f"scheme must be tuned for {self.detector} itself, not {scheme}")
        scheme = copy(scheme)
        scheme.window = window
        return scheme.sampler(t, 0)


def recursion(
    detector: Detector,
    multiplier: float,
    *,
    pfa: float | None = None,
    a: float = 1.0,
    rate: float = 1.0,
    steps: int = 50,
    n: int = 1000,
    rng: Any = None,
) -> list[Iterate]:
    """The iterates of Srinivasan's recursion (15), a ← a − rate · Î′/Î″, for `Conditional(a)`.

    Each of the `steps` draws `n` fresh windows. If `pfa` is given, the multiplier moves too,
    toward that false-alarm probability (his §6). An iterate has `a`, `multiplier` and `pfa`.

    >>> last = recursion(Detector(16), multiplier=2, pfa=1e-6, rate=0.5, rng=1)[-1]
    >>> f"{last.multiplier:.1f}, {last.a:.2f}"
    '21.9, 0.42'
    """
    t = FalseAlarm(detector, multiplier).multiplier
    if positive("rate", rate) > 1:
        raise ValueError(f"rate must be at most 1, a full Newton step, not {rate}")
    pfa = None if pfa is None else fraction("pfa", pfa)
    n = whole("n", n, minimum=1)
    sequence = _schemes.iterates(
        detector._window, t, generator(rng), pfa, positive("a", a), rate, n
    )
    return list(islice(sequence, whole("steps", steps, minimum=1)))
