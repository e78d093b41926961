"""The options of `estimate`, which every method that samples takes."""

import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import wraps
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np

from rarely._checks import positive, whole
from rarely._deadline import BAR, CUT, OutOfTimeError, limited, progress_bar, setting, time_left

_TUNING = "tuning: {elapsed}{postfix}"
_Method = TypeVar("_Method", bound=Callable[..., Any])


@dataclass(frozen=True)
class Plan:
    """The checked options."""

    n: int | None
    rel_error: float | None
    max_n: int | None
    workers: int | Executor
    progress: bool | None
    is_asked: bool  # the user has said how long to sample


def planned(
    usual_error: float = 0.01,
    *,
    n: int | None = None,
    rel_error: float | None = None,
    max_n: int | None = None,
    seconds: float | None = None,
    rng: Any = None,
    workers: int | Executor = 1,
    progress: bool | None = None,
) -> tuple[Plan, np.random.Generator]:
    """Check the options. Without `n` or `rel_error`, a run aims at `usual_error`."""
    if n is not None and rel_error is not None:
        raise ValueError(
            f"give n or rel_error, not both (n={n}, rel_error={rel_error}); "
            "max_n limits a run that stops on rel_error"
        )
    if not isinstance(workers, Executor | Real):
        raise TypeError(
            "workers must be a number of threads or an Executor, such as Dask's "
            f"client.get_executor(), not {workers!r:.80}"
        )
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}")
    is_asked = (n, rel_error, seconds) != (None, None, None)
    if n is None:
        rel_error = usual_error if rel_error is None else positive("rel_error", rel_error)
        if rel_error >= 1:
            raise ValueError(f"rel_error must be below 1 (0.05 is 5%), not {rel_error:g}")
    plan = Plan(
        None if n is None else whole("n", n, minimum=1),
        rel_error,
        None if max_n is None else whole("max_n", max_n, minimum=1),
        workers if isinstance(workers, Executor) else whole("workers", workers, minimum=1),
        progress,
        is_asked,
    )
    return plan, generator(rng)


def with_options(method: _Method) -> _Method:
    """Spell out a method's `**options` as the keywords of `planned`, for help and for errors.

    The whole call is held to the option `seconds`, and has a bar for the stages of tuning.
    """
    own = inspect.signature(method)
    shared = list(inspect.signature(planned).parameters.values())[1:]
    signature = own.replace(parameters=[*list(own.parameters.values())[:-1], *shared])

    @wraps(method)
    def checked(*arguments: Any, **options: Any) -> Any:
        for name in options.keys() - signature.parameters:
            raise TypeError(f"{method.__name__}() got an unexpected keyword argument {name!r}")
        seconds = options.get("seconds")
        CUT.set(False)
        try:
            with (
                limited(time_left() if seconds is None else positive("seconds", seconds)),
                progress_bar(options.get("progress"), bar_format=_TUNING) as bar,
                setting(BAR, bar),
            ):
                result = method(*arguments, **options)
        except OutOfTimeError:
            raise ValueError(
                "there was too little time to tune a scheme and draw from it; allow more seconds"
            ) from None
        if CUT.get():
            vars(result)["_ending"] = ", when the time was up"
        return result

    checked.__signature__ = signature  # type: ignore[attr-defined]
    return cast(_Method, checked)


def generator(rng: Any) -> np.random.Generator:
    """`rng` as SciPy takes it."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        message = f"rng must be a whole seed from 0 up, a numpy Generator or None, not {rng!r}"
        raise type(error)(message) from None
