"""What the numba kernels share: their decorator, and a random generator that inlines."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Stream: TypeAlias = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile `function` to run without the GIL, cached on disk where that can be written."""
    compiler = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        return cast(_Function, compiler(cache=True)(function))
    except RuntimeError:  # a read-only install and no home folder
        return cast(_Function, compiler()(function))


def inlined(function: _Function) -> _Function:
    """A kernel that makes no arrays, so that those it is passed need no count of references.

    It is compiled into the kernels that call it, and a call costs nothing.
    """
    return kernel(function, _nrt=False, forceinline=True)


def internal(function: _Function) -> _Function:
    """The same for a function that only kernels call. Without a wrapper it compiles far sooner."""
    options: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(error_model="numpy", forceinline=True, **options)(function))


def stream(rng: np.random.Generator) -> Stream:
    """The state of a new SFC64 generator seeded from `rng`, for `uniform`."""
    a, b, c, counter = np.random.SFC64(rng.integers(2**63, size=4)).state["state"]["state"]
    return a, b, c, counter


@kernel
def uniform(state: Stream) -> tuple[Stream, float]:
    """The next state and a number in [0, 1), bit for bit as NumPy's SFC64 gives them.

    The state is a tuple so that it stays in registers.
    """
    a, b, c, counter = state
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    state = (
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        rotated + bits,
        counter + np.uint64(1),
    )
    return state, float(np.int64(bits >> np.uint64(11))) * 2.0**-53
