"""A table with one move to a row: from, to, and a probability or a rate."""

import re
from array import array
from collections.abc import Iterable
from typing import Any

import numpy as np

from rarely._checks import warn
from rarely.markov._files._cells import Row
from rarely.markov._files._model import Model
from rarely.markov._files._names import TOTAL, as_states, tidy
from rarely.markov._files._numbers import Marks

_HEADINGS = {
    "from": r"(state )?(from|source|src|origin|current)( ?state)?",
    "to": r"(state )?(to|target|dst|dest|destination|next)( ?state)?",
    "dtmc": r"p|(transition )?prob(ability|abilities)?( .*)?",
    "ctmc": r"(transition )?(rates?|intensity)( .*)?",
    "value": r"value|weight",
    "unit": r"units?",
}


def list_columns(cells: list[str]) -> dict[str, list[int]] | None:
    """The columns of each meaning, if `cells` are the header of a list."""
    words = [" ".join(re.findall("[a-z0-9]+", cell.lower())) for cell in cells]
    found = {
        meaning: [k for k, word in enumerate(words) if re.fullmatch(pattern, word)]
        for meaning, pattern in _HEADINGS.items()
    }
    has_values = found["dtmc"] or found["ctmc"] or found["value"] or {"from", "to"} <= {*words}
    return found if found["from"] and found["to"] and has_values else None


def read_list(
    model: Model, head: Row, found: dict[str, list[int]], rows: Iterable[Row], kind: str | None
) -> None:
    """Fill `model` from the rows below `head`, in which `list_columns` gave `found`."""
    line, header = head
    values = found.get(kind or "") or found["dtmc"] + found["ctmc"] or found["value"]
    if not len(found["from"]) == len(found["to"]) == len(values) == 1:
        fault = "a list needs one column each of from, to, and probability or rate"
        raise model.error(line, f"{fault}, not {header!r:.120}")
    (i,), (j,), (v,) = found["from"], found["to"], values
    model.kind = next((k for k in ("dtmc", "ctmc") if v in found[k]), None)
    percent = bool(re.search("(?i)%|percent", header[v]))
    width = max(k for k, cell in enumerate(header) if cell.strip()) + 1
    index: dict[str, int] = {}  # by every spelling
    names: list[str] = []
    units: set[str] = set()
    marks, unit_columns = Marks(), found["unit"]

    def enter(text: str) -> int:
        if not (name := tidy(text)):
            raise ValueError("a move needs both its states, but a cell is empty")
        index[text] = state = index.setdefault(name, len(names))
        if state == len(names):
            names.append(name)
        return state

    for line, cells in rows:
        try:
            if len(cells) > width and (
                cells[width].strip()[:1].isdecimal() or (v < width - 1 and len(cells) > len(header))
            ):
                raise ValueError("more cells than the header has. Is a decimal comma unquoted?")
            source, target, text = cells[i], cells[j], cells[v].strip()
            if not text:
                raise ValueError(f"the {header[v].strip()} is empty; write 0 for no move")
            value = marks.read(text + "%" if percent and text[-1] != "%" else text, line)
            if not (source and target):
                raise ValueError("a move needs both its states, but a cell is empty")
            a = index[source] if source in index else enter(source)
            model.add(a, index[target] if target in index else enter(target), value, line)
            for k in unit_columns:
                units.add(cells[k].strip().lower())
                if len(units) > 1:
                    raise ValueError(f"the units differ, {sorted(units)}; use one throughout")
        except (ValueError, IndexError) as error:
            first = next(cell.strip() for cell in cells if cell.strip())
            is_total = TOTAL.fullmatch(first) and not all(cells[k : k + 1] > [""] for k in (i, j))
            if not (is_total or cells == header or (first[0] == "#" and first[1:2] in "# ")):
                short = "too few cells for a move. Is the file truncated? A note starts with '# '."
                raise model.error(line, short if type(error) is IndexError else error) from None
    if doubt := marks.doubt():
        raise model.error(*doubt)
    _number_states(model, names)
    model.check_moves()
    _warn_of_slips(model, names)


def _number_states(model: Model, names: list[str]) -> None:
    """Numbered states go in the order of their numbers, others in the order they appear."""
    states: Any = as_states(names)
    if isinstance(states, list) and all(isinstance(state, int) for state in states):
        order, rank = np.unique(np.array(states, dtype=np.int64), return_inverse=True)
        model.sources = array("q", rank[model.sources].astype(np.int64).tobytes())
        model.targets = array("q", rank[model.targets].astype(np.int64).tobytes())
        states = range(len(order)) if (order == np.arange(len(order))).all() else order.tolist()
    model.states = states


def _warn_of_slips(model: Model, names: list[str]) -> None:
    """A list has no shape that a repeated line or a misspelt name would break."""
    sources, targets = np.asarray(model.sources), np.asarray(model.targets)
    moves = sources * len(names) + targets
    order = np.argsort(moves, kind="stable")
    for k in order[1:][np.diff(moves[order]) == 0][:1]:
        move = f"from {model.states[sources[k]]!r} to {model.states[targets[k]]!r}"
        warn(f"{model.at(model.lines[k])}: the move {move} comes again. Repeats were added up.")
    model.warn_of_dead_ends()
    unentered = np.flatnonzero(np.bincount(targets, minlength=len(names)) == 0)
    spellings = {str(model.states[i]).lower(): str(model.states[i]) for i in unentered.tolist()}
    for name in names if spellings else ():
        if (twin := spellings.get(name.lower(), name)) != name:
            warn(f"{model.name} has both {name!r} and {twin!r}, which were read as two states.")
            break
