"""The score function method (Reiman and Weiss, 1989; Glynn, 1990), along weighted paths.

A path's score for a parameter is the derivative of ln(its likelihood): the firings less the
integrated rate. A copy inherits it, and a root keeps the mean over all that its family earns.
"""

from typing import NamedTuple

import numpy as np

from rarely._jit import Floats, Ints, internal
from rarely.models.listing._kernels import members

STAYING, JUMPING, PAYING = range(3)  # the rows of `Scores.terms`
PARENT, LEAF, HASH, EARNED = range(4)  # the columns of `Scores.trace`


class Scores(NamedTuple):
    """By default there are none."""

    terms: Ints = np.zeros((3, 0), np.uint32)  # by parameter, registers of what is added
    marks_of: Ints = np.zeros(0, int)  # by leaf of the events' tree, where its marks begin
    marks: Ints = np.zeros((0, 2), int)  # a parameter, and the register of what firing adds to it
    hash: int = 0  # the register of the state's
    paths: Floats = np.zeros((0, 0))  # beside each path, its scores and its last row of the trace
    means: Floats = np.zeros((0, 0))  # by root
    trace: Floats = np.zeros((0, 0))  # a row for each jump, while there is room
    fired: Ints = np.zeros(0, int)  # the count of all jumps and of the last one's leaves, and those


@internal
def add(scores: Scores, r: Floats, depth: int, row: int, factor: float) -> None:
    """Add a multiple of some terms to a path's scores."""
    if factor:
        for p in range(scores.terms.shape[1]):
            scores.paths[depth, p] += factor * r[scores.terms[row, p]]


@internal
def earn(
    scores: Scores, r: Floats, depth: int, root: int, share: float, stay: float, pays: bool
) -> None:
    """Give a `share` in the root's mean to the scores after a `stay`, and those of what `pays`."""
    for p in range(scores.terms.shape[1]):
        score = scores.paths[depth, p]
        score += stay * r[scores.terms[STAYING, p]] if stay else 0.0
        score += r[scores.terms[PAYING, p]] if pays else 0.0
        scores.means[root, p] += share * (score - scores.means[root, p])


@internal
def note(scores: Scores, r: Floats, depth: int, earned: float) -> None:
    """Note in the trace where a path is, and what it earns there."""
    row = int(scores.paths[depth, -1])
    if row < len(scores.trace):
        scores.trace[row, HASH] = r[scores.hash]
        scores.trace[row, EARNED] += earned


@internal
def jump(scores: Scores, r: Floats, depth: int) -> None:
    """Score the leaves that have just fired, while the registers are still the old state's."""
    fired = scores.fired
    if len(fired):
        add(scores, r, depth, JUMPING, 1.0)
        for leaf in fired[2 : 2 + fired[1]]:
            for k in members(scores.marks_of, leaf):
                scores.paths[depth, scores.marks[k, 0]] += r[scores.marks[k, 1]]
        note(scores, r, depth, 0.0)
        fired[0] += 1
        fired[1] = 0
        if fired[0] < len(scores.trace):
            scores.trace[fired[0], PARENT] = scores.paths[depth, -1]
            scores.trace[fired[0], LEAF] = fired[2]
        scores.paths[depth, -1] = fired[0]
