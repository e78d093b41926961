"""The order in which states are eliminated, and whether that will fit."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy

from rarely._jit import Ints, kernel
from rarely._solver._dissection import by_levels, by_metis
from rarely._sparse import Sparse

MAX_CYCLIC_STATES = 3_000_000
MAX_FRONT = 6_000  # states that are all linked to each other at some point
_MAX_FILL = 200_000_000  # stored entries, of 12 bytes
_MAX_OPERATIONS = 1e11  # a minute or two
_METIS_OPERATIONS = 3e4  # a state: below this, METIS takes longer than it can save


class TooLargeError(ValueError):
    """An exact answer would take too much memory or time."""

    def __init__(self, reason: str, advice: str | None = None) -> None:
        advice = advice or "Use estimate(), or merge states."
        super().__init__(f"too large to solve exactly: {reason}. {advice}")
        self.reason = reason
        self._advice = advice

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.reason, self._advice)


class Order(NamedTuple):
    """States by their place in the elimination; the other fields are indexed by that place."""

    states: Ints
    component: Ints  # strongly connected; moves lead only to the same one or to earlier ones
    parent: Ints  # in the elimination tree, -1 for a root
    degree: Ints  # how many later states each is linked to when its turn comes


class Ordering:
    """Components from last reached to first, each in nested-dissection order.

    A quick order comes first. Its `work` tells whether to try another method before a better one.
    """

    def __init__(self, size: int, source: Ints, target: Ints) -> None:
        graph = _pattern(size, source, target)
        component = scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]
        if (component[source] < component[target]).any():
            raise RuntimeError("SciPy no longer numbers strong components from the last reached")
        inside = (component[source] == component[target]) & (source != target)
        source = source[inside]
        target = target[inside]
        ends = np.concatenate([source, target]), np.concatenate([target, source])
        self.component = component
        self._links = _pattern(size, *ends)
        self.work = np.inf
        self._cyclic = np.flatnonzero(np.diff(self._links.indptr))
        if len(self._cyclic) <= MAX_CYCLIC_STATES:
            self._try(by_levels)
        self.is_cheap = self.work <= _METIS_OPERATIONS * len(self._cyclic)

    def _try(self, dissect: Callable[[Sparse], Ints]) -> None:
        """Keep the order that `dissect` gives, if it fits and is the least work so far."""
        links = self._links
        cyclic = self._cyclic
        rank = np.zeros(len(self.component), dtype=np.int64)
        rank[cyclic] = dissect(links[cyclic][:, cyclic])
        states = np.lexsort((rank, self.component))
        parent, degree, fits = _tree(links.indptr, links.indices, states, _MAX_FILL)
        work = np.square(degree, dtype=float).sum()
        if fits and degree.max() <= MAX_FRONT and work < self.work:
            self.work = work
            self._found = (states, parent, degree)

    def best(self) -> Order:
        """The order to eliminate in. Raises `TooLargeError` if none fits."""
        if len(self._cyclic) > MAX_CYCLIC_STATES:
            raise TooLargeError(
                f"{len(self._cyclic):,} states lie on cycles, and the limit is "
                f"{MAX_CYCLIC_STATES:,}"
            )
        if not self.is_cheap:
            with suppress(ImportError):  # PyMetis has no wheels for some systems
                self._try(by_metis)
        if self.work > _MAX_OPERATIONS:
            raise TooLargeError(
                f"the {len(self.component):,} states are so interlinked that eliminating them "
                "would take more than 3 GB or several minutes"
            )
        states, parent, degree = self._found
        place = _postorder(parent)
        old = np.argsort(place)
        parent = np.where(parent[old] < 0, -1, place[parent[old]])
        return Order(states[old], self.component[states[old]], parent, degree[old])


def _pattern(size: int, rows: Ints, columns: Ints) -> Sparse:
    """A sparse matrix that is true at these places."""
    ones = np.ones(len(rows), dtype=bool)
    indices = rows.astype(np.int32), columns.astype(np.int32)
    return scipy.sparse.csr_array((ones, indices), shape=(size, size))


@kernel
def _tree(first: Ints, neighbour: Ints, states: Ints, max_fill: int) -> tuple[Ints, Ints, bool]:
    """The elimination tree and degrees, by walking up from each link. Gives up past `max_fill`."""
    size = len(states)
    place = np.empty(size, np.int64)
    for i, state in enumerate(states):
        place[state] = i
    parent = np.full(size, -1)
    seen = np.arange(size)
    degree = np.zeros(size, np.int64)
    fill = 0
    for i in range(size):
        for k in range(first[states[i]], first[states[i] + 1]):
            j = place[neighbour[k]]
            while j < i and seen[j] != i:
                if parent[j] < 0:
                    parent[j] = i
                seen[j] = i
                degree[j] += 1
                fill += 1
                j = parent[j]
        if fill > max_fill:
            return parent, degree, False
    return parent, degree, True


@kernel
def _postorder(parent: Ints) -> Ints:
    """New places that keep each subtree together, just before its root."""
    size = len(parent)
    weight = np.ones(size + 1, np.int64)  # the last, at -1, is a parent for all the roots
    for i in range(size):
        weight[parent[i]] += weight[i]
    place = np.empty(size, np.int64)
    free = np.full(size + 1, size)  # the end of the room left for a node's children
    for i in range(size - 1, -1, -1):
        place[i] = free[i] = free[parent[i]] - 1
        free[parent[i]] -= weight[i]
    return place
