"""The picture behind `Estimate.plot`. Imported on first use, since it needs matplotlib."""

import math
from textwrap import shorten
from typing import Any

import numpy as np

from rarely._logfloat import LogFloat
from rarely._summary import Summary

_BLUE = "#0072B2"
_GREY = "#555555"
_WAY = 60  # characters
_MOST_LINES = 10  # of levels


def _panels(count: int) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as missing:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from missing

    return plt.subplots(1, count, figsize=(4.5 * count, 3.3), layout="constrained")


def plot_shares(*panels: tuple[str, str, list[tuple[str, float]]]) -> Any:
    """Bars for the ten largest of each panel's (title, label, named shares)."""
    figure, both = _panels(len(panels))
    for axes, (title, label, shares) in zip(both, panels, strict=True):
        bars = sorted(shares, key=lambda pair: -pair[1])
        if rest := bars[10:]:
            bars[10:] = [(f"{len(rest)} more", sum(share for _, share in rest))]
        drawn = axes.barh(range(len(bars)), [share for _, share in bars], color=_BLUE)
        axes.bar_label(drawn, fmt="{:.1%}", padding=3)
        axes.set_yticks(range(len(bars)), [name for name, _ in bars])
        axes.set(title=title, xlabel=label, xlim=(0, 1.15), ylim=(max(len(bars), 4) - 0.4, -0.6))
    return figure


def plot_explanation(rows: list[Any], ways: list[tuple[str, float]]) -> Any:
    """Bars for each (name, sensitivity, error), and for each (way, share)."""
    figure, (left, right) = _panels(2)
    names, slopes, errors = zip(*rows, strict=True)
    left.barh(range(len(rows)), slopes, xerr=1.96 * np.array(errors), color=_BLUE, ecolor=_GREY)
    left.set_yticks(range(len(rows)), map(str, names))
    left.set(title="Sensitivity", xlabel="d ln(value) / d ln(rate)")
    for i, (way, share) in enumerate(ways):
        right.barh(i, share, color=_BLUE, alpha=0.3)
        right.text(0.01, i, f"{share:.1%}  {shorten(way, _WAY)}", va="center", size="small")
    right.set(title="Likeliest ways", xlabel="share of the value", xlim=(0, 1), yticks=[])
    for axes, bars in (left, rows), (right, ways):
        axes.set_ylim(max(len(bars), 4) - 0.4, -0.6)
    return figure


def plot_tail(scores: Any, log_tails: Any, value: float, interval: list[float]) -> Any:
    """The sampled tail of a score, with the quantile and its interval."""
    figure, axes = _panels(1)
    axes.plot(scores, log_tails / math.log(10), color=_BLUE, label="sampled tail")
    axes.axvline(value, color=_GREY, linewidth=0.8, label="estimate")
    axes.axvspan(*interval, color=_GREY, alpha=0.2, linewidth=0, label="95% interval")
    axes.set(xlabel="score", ylabel="log₁₀ of the probability beyond")
    axes.legend()
    return figure


def plot_run(trace: tuple[tuple[int, LogFloat, float], ...], summary: Summary, scheme: Any) -> Any:
    """The running estimate, how much of it the largest weights carry, and a scheme's levels."""
    figure, (running, shares, *others) = _panels(3 if hasattr(scheme, "scores") else 2)
    for axes in others:
        levels = np.where(np.isfinite(scheme.scores), scheme.scores, np.nan)
        every = 1 + np.isfinite(levels).sum(axis=1).max() // _MOST_LINES
        axes.step(scheme.times, levels[:, ::every], where="post", color=_BLUE, linewidth=0.8)
        axes.set(xlabel="step", ylabel="score", title=f"Levels: {2**every:,} copies at each line")
    running.set(xlabel="samples", ylabel="estimate", title="Running estimate")
    shares.set(xlabel="number of largest weights", ylabel="share", title="What the largest carry")
    if not summary.value > 0:
        for axes in (running, shares):
            axes.text(0.5, 0.5, f"no estimate from {summary.n:,} samples", ha="center")
        return figure

    exponent = int(np.floor(trace[-1][1].log10))
    unit = LogFloat(10) ** exponent
    n, value, error = np.array([(n, float(v / unit), e) for n, v, e in trace]).T
    width = np.exp(1.96 * np.minimum(error, 3))
    running.fill_between(n, value / width, value * width, color=_BLUE, alpha=0.2, lw=0)
    running.plot(n, value, ".-", color=_BLUE, label="with its 95% interval")
    running.set(xscale="log", ylabel=f"estimate / $10^{{{exponent}}}$")
    late = n >= n[-1] / 100  # the first few samples' band would flatten all the rest
    low = (value / width)[late].min()
    high = min((value * width)[late].max(), 3 * value.max())
    pad = max(0.15 * (high - low), 1e-3 * high)
    running.set_ylim(max(low - pad, 0), high + pad)
    running.legend()

    largest = summary.largest
    rank = np.arange(1, len(largest) + 1)
    shares.loglog(rank, largest.cumsum() / (summary.n * summary.mean), c=_BLUE, label="this run")
    shares.loglog(rank, rank / summary.hits, "--", color=_GREY, label="if all hits were equal")
    shares.set_ylabel("share of the estimate")
    shares.legend()
    return figure
