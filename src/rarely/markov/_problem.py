"""A problem on a chain is a task. Its reward and its end decide on the method."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from rarely._estimate import Estimate
from rarely._explanation import Explanation
from rarely._logfloat import LogFloat
from rarely._options import Plan, planned, with_options
from rarely._problem import Problem
from rarely._sampling import Sampler
from rarely.markov._chain import Chain
from rarely.markov._cycles import LongRun, MeanCost
from rarely.markov._method import Method
from rarely.markov._mission import Mission
from rarely.markov._passage import Passage
from rarely.markov._sensitivity import explained
from rarely.markov._steps import Steps
from rarely.markov._task import Reward, Task

_WITHOUT_END: Any = {Reward.HIT: Passage, Reward.FINAL: LongRun, Reward.RUNNING: MeanCost}


def method_for(chain: Chain, task: Task, *, in_jumps: bool = False) -> Method:
    """The method for a task that begins at 0. Its end is a time, unless it is `in_jumps`."""
    if task.end == math.inf:
        return _WITHOUT_END[task.reward](chain, task)
    if not in_jumps:
        return (Steps if chain._exit_rates is None else Mission)(chain, task)
    method = Steps(chain._in_steps(), task)
    method.chain._warn_of_loops(method.live, "a step")
    return method


class ChainProblem(Problem):
    """A public problem: it reads the user's arguments, and leaves the rest to a method."""

    _log_paid: Any = -math.inf  # by move, ln of its cost

    @property
    @abstractmethod
    def _method(self) -> Any:
        """The `Method` for its task."""

    def exact(self) -> LogFloat:
        """The true value, to a relative 1e-9 or better however small it is."""
        return self._method.exact()

    def optimal_scheme(self) -> Any:
        """The scheme under which every path gives the true value.

        It takes each move in proportion to its probability times the mean value given that move.
        For `Hitting` without a limit it is the `Chain` p(s, t) γ(t) / γ(s). Within a number of
        steps it depends on the step and, for a sum, on the cost so far: its `moves(state, step,
        cost_so_far)` shows it. In continuous time it is followed in short spans, which leaves a
        little variance.
        """
        return self._method.optimal_scheme()

    @with_options
    def explain(self, **options: Any) -> Explanation:
        """The exact sensitivity of the value to each move, and the likeliest ways to it.

        A move is named by its two states. Of the options only `rng` matters, for the ways.
        """
        return explained(self._method, self._log_paid, planned(**options)[1])._announced()

    def relative_variance(self, scheme: Any) -> float | LogFloat:
        return self._method.relative_variance(scheme)

    def _variance_is_cheap(self) -> bool:
        return self._method._variance_is_cheap()

    def _sampler(self, scheme: Any, rng: np.random.Generator) -> Sampler:
        return self._method._sampler(scheme, rng)

    def _estimate(self, scheme: Any, plan: Plan, rng: np.random.Generator) -> Estimate:
        return self._method._estimate(scheme, plan, rng)
