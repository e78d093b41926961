"""Showing and saving what a notebook makes, and the one look of its figures."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython.display import Image, display

from rarely import Estimate, RarelyWarning

OUTPUT_VARIABLE = "RARELY_OUTPUT"

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
_ORANGE = "#E69F00"
_SKY = "#56B4E9"
_GREEN = "#009E73"
_BLUE = "#0072B2"
_RED = "#D55E00"
_PURPLE = "#CC79A7"

#: A method has the same colour in every figure.
#:
#: >>> COLOURS["crude"]
#: '#E69F00'
COLOURS = {
    "exact": "#000000",
    "model": "#777777",
    "crude": _ORANGE,
    "default": _GREEN,
    "optimal": _PURPLE,
    "scaling": _BLUE,
    "translation": _RED,
    "conditional": _GREEN,
    "PW": _RED,
    "SOIS1": _SKY,
    "SOIS2": _BLUE,
    "VM": _PURPLE,
    "time reversal": _GREEN,
    "guess": _BLUE,
    "myopic": _RED,
    "dominant path": _GREEN,
    "twist": _BLUE,
    "adaptive": _GREEN,
}
_STYLE: Any = {
    "figure.figsize": (6.4, 3.8),
    "figure.dpi": 100,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 150,
    "figure.titlesize": 10,
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": plt.cycler(color=[_BLUE, _RED, _GREEN, _PURPLE, _ORANGE, _SKY]),
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.linewidth": 1.5,
}


class Page:
    """A notebook's outputs, under `figures/<name>` and `data/results/<name>`.

    Those folders lie in the one that the runner names. In JupyterLab that is `scratch`, beside
    the notebook, so that playing with a parameter overwrites nothing of value.

    >>> from pathlib import Path
    >>> Page("demo").save("thirds", {"p": [1 / 3]})
    >>> Path("scratch/data/results/demo/thirds.csv").read_text().split()
    ['p', '0.3333333']
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._root = Path(os.environ.get(OUTPUT_VARIABLE, "scratch"))
        plt.rcParams.update(_STYLE)

    def figure(self, name: str, figure: Any, data: Any = None) -> None:
        """Show a figure, and save it as PNG and PDF with the numbers behind it."""
        metadata = dict.fromkeys(["CreationDate", "Creator", "Producer"])  # for stable bytes
        figure.savefig(self._path("figures", f"{name}.pdf"), metadata=metadata)
        picture = self._path("figures", f"{name}.png")
        figure.savefig(picture, metadata={"Software": None})
        plt.close(figure)
        display(Image(picture, width=round(100 * figure.get_figwidth())))
        if data is not None:
            self.save(name, data)

    def save(self, name: str, data: Any) -> None:
        """Save a DataFrame, or what makes one, as CSV with seven digits and no index."""
        text = _as_text(data, digits=7)
        text.to_csv(self._path("data/results", f"{name}.csv"), index=False, lineterminator="\n")

    @contextmanager
    def timed(self, what: str) -> Iterator[None]:
        """Note the block's run time in `build/times`, apart from the reproducible results."""
        started = time.perf_counter()
        yield
        with self._path("build/times", "seconds.tsv").open("a", encoding="utf-8") as file:
            file.write(f"{what}\t{time.perf_counter() - started:.3f}\n")

    def _path(self, folder: str, name: str) -> Path:
        """Where an output goes; its folder is made."""
        path = self._root / folder / self._name / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path


def say(text: str) -> None:
    """Show Markdown made from the run's own numbers, which so cannot go stale.

    >>> say(f"One in {2**10:,}.")
    {'text/markdown': 'One in 1,024.', 'text/plain': 'One in 1,024.'}
    """
    display({"text/markdown": text, "text/plain": text}, raw=True)


def table(data: Any, digits: int = 4) -> None:
    """Show a DataFrame, or what makes one, whole and without its index.

    >>> table({"p": [1 / 3]}, digits=2)  # doctest: +ELLIPSIS
    {'text/html': '<table...0.33...', 'text/plain': '...0.33'}
    """
    text = _as_text(data, digits)
    shown = {"text/html": text.to_html(index=False, border=0), "text/plain": text.to_string()}
    display(shown, raw=True)


def require(condition: Any, name: str, value: Any, rule: str) -> None:
    """Refuse a notebook's parameter by its name, unless `condition` holds.

    >>> require(-1 >= 0, "seed", -1, "at least 0")
    Traceback (most recent call last):
    ValueError: parameter seed must be at least 0, not -1
    """
    if not condition:
        raise ValueError(f"parameter {name} must be {rule}, not {value!r}")


@contextmanager
def expect_warnings() -> Iterator[None]:
    """Run schemes that are bad on purpose; each estimate still holds its warnings.

    >>> from rarely import Blocking, Crude, Link
    >>> from rarely.compendium import expect_warnings
    >>> with expect_warnings():
    ...     estimate = Blocking(Link(10, 1, 40), 5, 1).estimate(Crude(), n=100, rng=1)
    >>> estimate.hits, bool(estimate.warnings)
    (0, True)
    """
    with warnings.catch_warnings(action="ignore", category=RarelyWarning):
        yield


def _as_text(data: Any, digits: int) -> pd.DataFrame:
    """A table with its real numbers rounded, and nothing where one is missing."""

    def cell(value: Any) -> str:
        is_real = isinstance(value, Real | Estimate) and not isinstance(value, Integral)
        return f"{value:.{digits}g}" if is_real else str(value)

    frame = pd.DataFrame(data, dtype=object)
    return frame.map(cell).mask(frame.isna(), "")
