"""Erlang's loss system M/M/c/c, and by uniformization the moments of the calls that it loses.

A clock of rate Λ = λ + cμ ticks K ~ Poisson(ΛT) times, and the link moves by a matrix P at each
tick. The mean loss is (λ/Λ) Σₖ P(K > k) Pᵏ(start, full). The terms are positive and kept in logs.
Once the start is forgotten, to a relative 1e-10 or so, the rest of the sum is Erlang's formula, so
a long horizon costs no more than some tens of holding times. Second moments come from the same
recursion.
"""

import math
from dataclasses import dataclass

import numpy as np

from rarely._checks import positive, whole
from rarely._jit import Floats
from rarely._logfloat import LogFloat
from rarely._logs import log
from rarely._solver._birth_death import Terms, uniformize

MOST_HELD = 10**7  # servers, paths, or calls of a batch: arrays of so many take about a gigabyte
MOST_EXACT = 20_000  # servers, for the work grows as their square


@dataclass(frozen=True)
class Link:
    """Poisson calls with exponential holding times. A call that finds no free server is lost.

    Attributes:
        arrival_rate: λ, calls per unit time.
        service_rate: μ, one over the mean holding time.
        servers: c, how many calls the link carries at once.

    >>> f"{Link(10, 1, 16).blocking_probability():.4%}"
    '2.2302%'
    """

    arrival_rate: float
    service_rate: float
    servers: int

    def __post_init__(self) -> None:
        vars(self).update(
            arrival_rate=positive("arrival_rate", self.arrival_rate),
            service_rate=positive("service_rate", self.service_rate),
            servers=whole("servers", self.servers, minimum=1, maximum=MOST_HELD),
        )

    def blocking_probability(self) -> LogFloat:
        """The share of calls lost in the steady state: Erlang's (ρᶜ/c!) / Σₓ ρˣ/x!, ρ = λ/μ.

        >>> f"{Link(10, 1, 40).blocking_probability():.4e}"
        '5.5643e-13'
        """
        log_load = math.log(self.arrival_rate) - math.log(self.service_rate)
        return LogFloat.from_log(log_erlang(log_load, self.servers))


def log_erlang(log_load: float, servers: int) -> float:
    """ln of Erlang's B formula, 1 / Σₖ c! / ((c − k)! ρᵏ)."""
    terms = np.cumsum(np.log(np.arange(servers, 0, -1)) - log_load)
    return -np.logaddexp.reduce(terms, initial=0.0)


def clock_rate(link: Link) -> float:
    """Λ = λ + cμ, which no state's rate of events exceeds."""
    return link.arrival_rate + link.servers * link.service_rate


def link_moves(link: Link) -> Floats:
    """The moves at a tick. A full link stays put just when it loses a call."""
    busy = np.arange(link.servers + 1.0)
    rates = np.array([busy, busy[::-1], 0 * busy]) * link.service_rate
    rates[2, :-1] = rates[1, -1] = link.arrival_rate
    return log(rates) - math.log(clock_rate(link))


def loss_terms(link: Link, moves: Floats, start: int, horizon: float, keep: bool = False) -> Terms:
    """Terms that sum to the mean loss: P(tick k + 1 comes and is a call) · P(full after k)."""
    full = link.servers
    if full > MOST_EXACT:
        raise ValueError(
            f"servers must be at most {MOST_EXACT:,} for an exact answer, not "
            f"{full:,}; use estimate(loss.Twist())"
        )
    log_u = log(np.arange(len(moves[0])) == full)
    log_ticks = math.log(clock_rate(link)) + math.log(horizon)
    terms = uniformize(moves, log_u, start, log_ticks, top=full, keep=keep)
    terms.log_weights[:] += moves[1, full]
    return terms


def log_mean_loss(link: Link, start: int, horizon: float) -> float:
    """ln E[C], for the number C of calls lost."""
    terms = loss_terms(link, link_moves(link), start, horizon)
    if terms.settled:
        terms.log_trace[-1] = link.blocking_probability().log
    return terms.log_sum


def log_square_loss(link: Link, start: int, horizon: float) -> float:
    """ln E[C²], as the mean plus twice the mean number of pairs of lost calls."""
    # A mirror image of the link counts the first of a pair: its full state feeds on the link's.
    moves = link_moves(link)
    log_call = moves[1, -1]
    both = np.hstack([moves, moves[::-1, ::-1]])
    both[0, link.servers + 1] = log_call
    terms = loss_terms(link, both, 2 * link.servers + 1 - start, horizon)
    pairs = LogFloat.from_log(terms.log_sum)
    if terms.settled:  # from here on, each term exceeds the last by the same amount
        loss = LogFloat.from_log(log_call) * link.blocking_probability()
        ticks = len(terms.log_trace) - 1
        pairs += loss**2 * (LogFloat(clock_rate(link) * horizon - ticks) ** 2 + ticks) / 2
    return float(np.logaddexp(log_mean_loss(link, start, horizon), (2 * pairs).log))
