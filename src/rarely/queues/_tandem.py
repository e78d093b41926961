"""The schemes that Wei and Qi compare, for queues in tandem."""

from dataclasses import dataclass

import numpy as np

from rarely._checks import choice, whole
from rarely._jit import Bools, Floats, Ints
from rarely.markov._chain import Chain
from rarely.queues._network import Network
from rarely.queues._states import States, index


@dataclass(frozen=True)
class ParekhWalrand:
    """Parekh and Walrand's scheme (PW): exchange the arrival rate with the smallest service rate.

    It is for tandems of any length; of several smallest rates it takes the last. Its variance can
    be huge or infinite while its samples look calm: see `relative_variance`.

    >>> from rarely import Network, Overflow
    >>> from rarely.queues import ParekhWalrand
    >>> problem = Overflow(Network.tandem(0.05, [0.5, 0.45]), capacity=30)
    >>> f"{problem.relative_variance(ParekhWalrand()):.3g}"
    '7.16e+05'
    """

    def _rates(self, network: Network) -> Floats:
        """The rates between nodes, after the exchange."""
        network._require_stable()
        rates = network._rates.copy()
        arrival, *services = _route(self, network)
        slowest = min(reversed(services), key=rates.item)
        rates[arrival], rates[slowest] = rates[slowest], rates[arrival]
        return rates


@dataclass(frozen=True)
class Projection:
    """Wei and Qi's sub-optimal importance sampling (SOIS), for two queues in tandem.

    Each state borrows the optimal probabilities of a like state of a small system.

    Args:
        small: The small system's capacity.
        fill: What the states far from all boundaries get: "middle" for the middle of the small
            system's row (SOIS2), or "swap" for Parekh and Walrand's rates (SOIS1).
        within: The small system's horizon L; by default none.

    >>> from rarely import Network, Overflow
    >>> from rarely.queues import Projection
    >>> problem = Overflow(Network.tandem(0.05, [0.5, 0.45]), capacity=30)
    >>> f"{problem.relative_variance(Projection(small=10)):.2g}"
    '0.74'
    """

    small: int = 10
    fill: str = "middle"
    within: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "small", whole("small", self.small, minimum=4))
        choice("fill", self.fill, ("middle", "swap"))
        if self.within is not None:  # from a long second queue a path must have time to turn round
            whole("within", self.within, minimum=2 * self.small)

    def lender(self, state: tuple[int, int], capacity: int) -> tuple[int, int] | None:
        """The small system's state that `state` borrows from; None if it gets PW's rates."""
        if min(state) < 0 or sum(state) >= whole("capacity", capacity, minimum=1):
            raise ValueError(f"state must hold from 0 to {capacity - 1} customers, not {state}")
        lenders, swapped = self._lenders(np.array([state]), capacity)
        return None if swapped[0] else tuple(lenders[0].tolist())

    def _lenders(self, lengths: Ints, capacity: int) -> tuple[Ints, Bools]:
        """The paper's Figure 3: `lender` for each row of `lengths`, and which get PW's rates."""
        first, second = lengths.T
        small = self.small
        if capacity <= small:
            return lengths, np.zeros(len(lengths), bool)
        half = small // 2
        row = np.where(second < half, second, np.maximum(half, second - (capacity - small)))
        middle = (small + 2 - row) // 2 - 1
        from_right = small - row - (capacity - first - second)
        inner = (first >= middle) & (from_right <= middle)
        column = np.where(first < middle, first, np.maximum(from_right, middle))
        return np.column_stack([column, row]), inner & (second >= half) & (self.fill == "swap")

    def _chain(self, network: Network, states: States) -> Chain:
        """The large system, with the probabilities that it borrows."""
        if _route(self, network) != [(0, 1), (1, 2), (2, 0)]:
            raise ValueError(
                "Projection is for two queues in tandem, as from Network.tandem(λ, [μ1, μ2]); "
                "use the default scheme, or ParekhWalrand() on a longer tandem"
            )
        small = States(np.ones(2, bool), min(self.small, states.capacity))
        lenders, swapped = self._lenders(states.lengths, states.capacity)
        rates = self._optimal(network, small)[index(lenders)]
        if swapped.any():
            rates[swapped] = ParekhWalrand()._rates(network)
        return states.chain(rates.transpose(1, 2, 0))

    def _optimal(self, network: Network, small: States) -> Floats:
        """By small state, the optimal probability of each move between nodes."""
        scheme = small.overflow(network._rates, self.within).optimal_scheme()
        table = np.zeros((len(small), 3, 3))
        for row, (x, y) in zip(table, small[:-1], strict=False):
            moves = scheme.moves((x, y)) if isinstance(scheme, Chain) else scheme.moves((x, y), 0)
            row[0, 1] = moves.get((x + 1, y) if x + y + 1 < small.capacity else "overflow", 0)
            row[1, 2] = moves.get((x - 1, y + 1), 0)
            row[2, 0] = moves.get((x, y - 1), 0)
        return table


def _route(scheme: object, network: Network) -> list[tuple[int, int]]:
    """A tandem's moves between nodes, in the order in which a customer makes them."""
    rates = network._rates
    if np.count_nonzero(rates) != len(rates):
        raise ValueError(
            f"{type(scheme).__name__} is for queues in tandem, but this network has feedback, "
            "branches or several entrances; use the default scheme, queues.TimeReversal()"
        )
    route = []
    node = 0
    for _ in rates:
        following = rates[node].argmax()
        route.append((node, following))
        node = following
    return route
