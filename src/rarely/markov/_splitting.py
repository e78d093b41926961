"""The scheme for what is too large to solve. Its paths are simulated in `rarely.models`."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import numpy as np

from rarely._portable import Portable
from rarely._sampling import Sampler
from rarely.markov._paths import Paths


@dataclass(frozen=True, eq=False)
class Splitting(Portable):
    """Steer by the values of a small system, and split the paths that do better than it says.

    It is the default for a `Model` too large to list, and for `Hitting` on a chain too large to
    solve. An estimate's `scheme` is the tuned one, which can be passed again: the same problem
    skips the tuning, and one with another time or other rates starts from it.

    Args:
        guess: For a model, an expression that grows as the target comes nearer; for a chain, what
            `Guess` takes. It becomes a coordinate of a small system that leaves variables out.

    >>> from rarely import Model
    >>> from rarely.markov import Splitting
    >>> queue = Model({"n": (0, None)}, [(True, 1, {"n": "n + 1"}), ("n > 0", 2, {"n": "n - 1"})])
    >>> problem = queue.hitting("n >= 20", time=10)
    >>> f"{problem.estimate(Splitting('n'), rng=1).value / problem.exact():.1f}"
    '1.0'
    """

    guess: Any = None
    _tuned: tuple[bytes, Any] | None = field(default=None, init=False, repr=False)
    _tunings = ()
    _is_default = True

    def __repr__(self) -> str:
        text = "Splitting()" if self.guess is None else f"Splitting({self.guess!r:.80})"
        return f"<{text}, tuned>" if self._tuned else text

    def _on_chain(self, paths: Paths, rng: np.random.Generator) -> Sampler:
        """`rarely.models` builds on this package, so it is loaded only now."""
        return import_module("rarely.models._chains").split(self, paths, rng)

    def _tuned_to(self, problem: bytes, tuned: Any, tunings: Any = ()) -> "Splitting":
        """A copy with the samplers for the problem of this key, and `tunings` for like ones."""
        other = Splitting(self.guess)
        vars(other).update(_tuned=(problem, tuned), _tunings=tunings)
        return other
