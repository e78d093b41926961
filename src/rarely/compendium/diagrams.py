"""Drawings of queues and their states, for the notebooks."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.patches import Circle, Patch

from rarely import Chain
from rarely.compendium._page import COLOURS
from rarely.queues import Projection

_CYCLES = 5  # more would crowd the figure


def cycles(chain: Chain, *, rng: np.random.Generator) -> tuple[Any, pd.DataFrame]:
    """The last few busy cycles of a network's chain, up to an overflow; and their populations."""
    empty = chain.states[0]
    path: list[Any] = [empty]
    while path[-1] != "overflow" or path.count(empty) < 3:
        if path[-1] == "overflow":  # too soon to show both kinds of cycle
            path = [empty]
        options = chain.moves(path[-1])
        path.append(list(options)[rng.choice(len(options), p=list(options.values()))])
    population = np.array([*map(sum, path[:-1]), sum(path[-2]) + 1])
    starts = np.flatnonzero(population == 0)[-_CYCLES:]
    population = population[starts[0] :]
    starts -= starts[0]
    steps = range(len(population))

    figure, axes = plt.subplots(figsize=(7.5, 3))
    for begin, end in pairwise([*starts, steps[-1]]):
        cycle = slice(begin, end + 1)
        colour = COLOURS["model" if end in starts else "PW"]
        axes.step(steps[cycle], population[cycle], where="post", color=colour)
    axes.plot(starts, population[starts], "o", color="k", ms=4, label="a cycle begins")
    axes.plot([], color=COLOURS["model"], label="type I: empties")
    axes.plot([], color=COLOURS["PW"], label="type II: overflows")
    axes.axhline(population[-1], color="k", ls="--", lw=1, label="capacity $N$")
    axes.set(xlabel="step", ylabel="customers in the network")
    figure.legend(loc="outside upper center", ncols=4)
    return figure, pd.DataFrame({"step": steps, "population": population})


def tandem() -> Any:
    """Two buffers and their servers in a row."""
    figure, axes = plt.subplots(figsize=(7, 1.6))
    for i in range(2):
        left = 4 * i + 1.2
        _arrow(axes, left - 1.2, left + 0.3)
        axes.plot(left + np.array([0, 1.8, 1.8, 0]), [0.45, 0.45, -0.45, -0.45], color="k")
        axes.vlines(left + np.array([0.9, 1.2, 1.5]), -0.45, 0.45, color="k", lw=1)
        axes.add_patch(Circle((left + 2.3, 0), 0.5, fill=False, lw=1.5))
        axes.text(left + 2.3, 0, f"$\\mu_{i + 1}$", ha="center", va="center", size=13)
        axes.text(left + 1.4, -0.9, f"$s_{i + 1}$ customers", ha="center")
    _arrow(axes, 8, 9)
    axes.text(0.4, 0.2, r"$\lambda$", size=13)
    axes.set(xlim=(-0.1, 9.1), ylim=(-1.1, 0.7), aspect="equal")
    axes.axis("off")
    return figure


def projection(small: int, capacity: int) -> tuple[Any, pd.DataFrame]:
    """Which state of the small system each state borrows from, under SOIS1 and SOIS2."""
    sois1 = Projection(small, "swap")
    sois2 = Projection(small, "middle")
    frame = pd.DataFrame(
        [
            (x, y, *sois2.lender((x, y), capacity), sois1.lender((x, y), capacity) is None)  # type: ignore[misc]
            for y in range(capacity)
            for x in range(capacity - y)
        ],
        columns=["s1", "s2", "small_s1", "small_s2", "sois1_swaps"],
    )
    # Rows differ in hue and columns in shade, so that each small state has a colour of its own.
    hue = plt.get_cmap("viridis")(frame.small_s2 / (small - 1))[:, :3]
    pale = 0.75 * (frame.small_s1 / (small - frame.small_s2)).to_numpy()[:, None]
    colours = hue + pale * (1 - hue)
    swapped = np.where(frame.sois1_swaps.to_numpy()[:, None], to_rgb(COLOURS["PW"]), colours)

    figure, panels = plt.subplots(1, 3, figsize=(10, 3.9))
    for axes, title, size, system, fill in (
        (panels[0], f"small system, $N_s$ = {small}", small, "small_", colours),
        (panels[1], f"SOIS1, $N$ = {capacity}", capacity, "", swapped),
        (panels[2], f"SOIS2, $N$ = {capacity}", capacity, "", colours),
    ):
        image = np.ones((size, size, 3))
        image[frame[f"{system}s2"], frame[f"{system}s1"]] = fill
        axes.imshow(image, origin="lower", interpolation="nearest")
        axes.set(title=title, xlabel="first queue, $s_1$", ylabel="second queue, $s_2$")
    figure.suptitle("A state borrows the probabilities of the small system's state of its colour")
    panels[1].legend(handles=[Patch(color=COLOURS["PW"], label="PW's rates")])
    return figure, frame


def trellis(scheme: Any, states: Sequence[Any], steps: int) -> tuple[Any, pd.DataFrame]:
    """Every move that a scheme which depends on time can make from `states[0]`."""
    rows = []
    reached = {states[0]}
    for step in range(steps):
        moves = [
            (step, x, *move)
            for x in states[:-1]
            if x in reached
            for move in scheme.moves(x, step).items()
        ]
        rows += moves
        reached = {y for _, _, y, _ in moves}

    figure, axes = plt.subplots(
        figsize=(min(1.05 * steps + 1, 30), min(0.55 * len(states) + 1, 30))
    )
    for step, x, y, probability in rows:
        before, after = map(states.index, (x, y))
        axes.plot(
            [step, step + 1],
            [before, after],
            "o-",
            color=COLOURS["VM"],
            ms=4,
            lw=0.5 + 2 * probability,
        )
        box = {"color": "white", "pad": 0.6}
        place = step + 0.4, before + 0.4 * (after - before)
        axes.text(*place, f"{probability:.3g}", size=8, ha="center", va="center", bbox=box)
    axes.set(xlabel="step", ylabel="state $(s_1, s_2)$", xticks=range(steps + 1))
    axes.set_title("The optimal probability of each move, for an overflow by the last step")
    axes.set_yticks(range(len(states)), map(str, states))
    return figure, pd.DataFrame(rows, columns=["step", "from", "to", "probability"])


def _arrow(axes: Any, tail: float, head: float) -> None:
    """An arrow along the x axis."""
    axes.annotate(
        "", (head, 0), (tail, 0), arrowprops={"arrowstyle": "-|>", "color": "k", "shrinkA": 0}
    )
