"""The time limit of a run, its progress bars, and the pauses in which long work attends to both.

The limit is a context variable, so that it reaches the solvers without being passed down. Without
one, the time left is infinite, and nothing depends on the clock.
"""

import math
import os
import sys
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any

from numba.core import event
from tqdm import tqdm

_WAIT = 0.05  # seconds between pauses, while another thread works

END = ContextVar("end", default=math.inf)  # by the `CLOCK`
CUT = ContextVar("cut", default=False)  # the limit has ended some sampling of this call
BAR: ContextVar[Any] = ContextVar("bar", default=None)  # the progress bar of tuning


class OutOfTimeError(Exception):
    """No `ValueError`, lest it be taken for a property of the problem, and be remembered."""


class _Clock(event.Listener):
    """It stands still while numba compiles or loads a kernel, in any thread."""

    _compiling = 0
    _seconds = _last = 0.0

    def now(self) -> float:
        last = self._last
        self._last = monotonic()
        if not self._compiling:
            self._seconds += self._last - last
        return self._seconds

    def on_start(self, _: Any) -> None:
        self.now()
        self._compiling += 1

    def on_end(self, _: Any) -> None:
        self.now()
        self._compiling -= 1


CLOCK = _Clock()
event.register("numba:compiler_lock", CLOCK)


def time_left() -> float:
    """In seconds."""
    return END.get() - CLOCK.now()


@contextmanager
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable this value for a while."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def limited(seconds: float) -> Any:
    """A context with this limit, in place of the present one."""
    return setting(END, CLOCK.now() + seconds)


def progress_bar(progress: bool | None, **options: Any) -> Any:
    """By default it shows only where someone watches, and after two seconds."""
    in_notebook = "ipykernel" in type(sys.stderr).__module__
    interactive = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    wanted = interactive and not os.environ.get("TQDM_DISABLE")
    return tqdm(
        file=sys.stdout if in_notebook else None,  # there, a wiped stderr leaves an empty red box
        unit_scale=True,
        position=0,  # over the bar of tuning, which rests meanwhile
        miniters=0,
        leave=bool(progress),
        delay=0 if progress else 2,
        disable=not (wanted if progress is None else progress),
        **options,
    )


def pause(stage: str = "solving") -> None:
    """Show the `stage` if a scheme is being tuned, and raise if the time is up."""
    if (bar := BAR.get()) is not None:
        bar.set_postfix_str(stage, refresh=False)
        bar.update(0)
    if time_left() < 0:
        raise OutOfTimeError


def awaited(future: Future[Any]) -> Any:
    """Its result, with pauses while it is not done."""
    while not wait([future], _WAIT).done:
        pause()
    return future.result()
