"""A table with one move to a row: from, to, and a probability or a rate."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from itertools import chain, count

import numpy as np

from rarely._checks import warn
from rarely._files._cells import Row, Table, without_comments
from rarely._files._moves import BATCH, Moves
from rarely._files._names import PERCENT, TOTAL, alike, as_states, headed, tidy
from rarely._files._numbers import as_percent, is_error, is_number
from rarely._files._units import check_implied_unit, check_units, likely_unit
from rarely._jit import Ints

# A list with more states than these was not typed, so it is not searched for slips:
_MOST_FOR_CASE = 100_000
_MOST_FOR_SPELLING = 2000
_MOST_SUSPECTS = 20  # states that are never entered; each is compared with all the others


def find_list(table: Table) -> "MoveList | None":
    """The list under the first header that is one. Sure headings come before likely ones."""
    headers = table.headers()
    for sure in True, False:
        for header in headers:
            if found := _list_under(table, header, sure):
                return found
    return None


def _list_under(table: Table, written: Row, sure: bool) -> "MoveList | None":
    """The list that this row heads, if it does. With `sure`, only sure headings count."""
    header = written
    if header == ["", "", header[2]] and header.line == table.head[0].line and table.head[3:]:
        header = header.reworded("level_0", "level_1", header[2])  # pandas stacked a matrix
    if not headed("from", *header, sure=sure) or not headed("to", *header, sure=sure):
        return None
    body = without_comments(table.below(header.line))
    if _has_row_numbers(header, body, table.delimiter):
        header = header.reworded("", *header)
    asked = table.moves.asked
    values = _value_columns(header, asked, True) or _value_columns(header, asked, sure)
    ends = headed("from", *header) + headed("to", *header)
    is_sure = sure and not header.is_comment
    if len(ends) != 2 or len(values) != 1:
        if values and is_sure:
            raise one_column_each(table, written)
        return None
    if not is_sure and _is_matrix(header, body, ends):
        return None
    value, kind = values.popitem()
    if kind:
        table.moves.declare(header.line, kind)
    columns = [*ends, value]
    units = [
        k
        for k in range(max(map(len, [header, *body])))
        if k not in columns and any(likely_unit(header[k], row[k]) for row in body)
    ]
    return MoveList(table, header, columns, units, sure)


def one_column_each(table: Table, header: Row) -> ValueError:
    """The refusal of a header that starts a list, but has too few or too many of its columns."""
    return table.refusal(
        header.line,
        f"a list needs one column each of from, to, and probability or rate, not {header!r:.120}.",
    )


def _value_columns(header: Row, asked: str | None, sure: bool) -> dict[int, str | None]:
    """The columns that may hold the entries, each with the kind that its heading says."""
    units = headed("unit", *header)
    found = {
        meaning: [k for k in headed(meaning, *header, sure=sure) if k not in units]
        for meaning in ("dtmc", "ctmc", "value")
    }
    chosen = found.get(asked or "") or found["dtmc"] + found["ctmc"] or found["value"]
    return {k: next((m for m in ("dtmc", "ctmc") if k in found[m]), None) for k in chosen}


def _has_row_numbers(header: Row, body: list[Row], delimiter: str) -> bool:
    """R numbers its rows, in a column that the header leaves out."""
    may_be_split = delimiter == "," and not any("." in row[-1] for row in body)
    return (
        len({row[0] for row in body}) == len(body) > 0
        and all(
            len(row) == len(header) + 1
            and row[0].isdecimal()
            and not (may_be_split and is_number(row[2]))  # at a decimal comma
            and (is_number(row[-1]) or not any(map(is_number, row[1:3])))
            and row[-1]
            for row in body
        )
    )


def _is_matrix(header: Row, body: list[Row], ends: list[int]) -> bool:
    """Are words such as start and end, in the columns `ends`, names of states and not headings?"""
    source = header[ends[0]]
    for row in body:
        for k, text in enumerate(row):
            is_fraction = k in ends and is_number(text) and re.search("[.,/%]", tidy(text))
            if is_fraction or (k not in ends and text == source):
                return True
    side = {row[ends[0]] for row in body}
    if len(side) == len(body) and {*header} <= {source, *side}:
        return True
    is_square = len(body) == len(header) and all(header)
    return is_square and all(re.fullmatch(r"0|0\.0|-\d.*", row[k]) for k, row in enumerate(body))


class MoveList:
    """The reader of a list, given its `columns` from, to and entry, and those with `units`."""

    def __init__(
        self, table: Table, header: Row, columns: list[int], units: list[int], is_sure: bool
    ) -> None:
        self.table = table
        self.moves = table.moves
        self.header = header
        self.columns = columns
        self.is_sure = is_sure
        self.is_percent = PERCENT.search(header[columns[2]])
        self.width = max(k for k, text in enumerate(header) if text) + 1  # of the headings
        self.notes: dict[int, dict[str, int]] = {k: {} for k in units}  # with their first lines
        self.comments: list[Row] = []
        self.above: list[str] = []  # the cells of the last move
        self.codes: dict[str, int] = defaultdict(count(-1, -1).__next__)

    def read(self) -> Moves:
        """The moves under the header, checked."""
        table = self.table
        moves = self.moves
        header = self.header
        moves.encode = self._encode
        table.warn_if_hidden(self.is_percent)
        self._read_rows(chain(((row.line, row) for row in table.below(header.line)), table.rest))
        is_unordered = self._read_comments()
        moves.close()
        if is_unordered:
            order = moves.lines.argsort()
            for column in moves.sources, moves.targets, moves.values, moves.lines:
                column[:] = column[order]
        for k, notes in self.notes.items():
            check_units(moves, header[k], notes)
            check_implied_unit(moves, header[self.columns[2]], header[k], notes)
        _decode(moves, self.codes)
        _merge_cases(moves)
        moves.check()
        _warn_of_slips(moves)
        return moves

    def _encode(self, texts: list[str]) -> Ints:
        """Plain numbers stand for themselves, which is quick, and other names get codes below 0."""
        joined = ",".join([*texts, ""])
        if re.fullmatch("(?:0,|[1-9][0-9]{0,17},)*+", joined) and joined.count(",") == len(texts):
            return np.array(texts, np.int64)
        return np.fromiter(map(self.codes.__getitem__, texts), np.int64)

    def _read_rows(self, lines: Iterable[tuple[int, list[str]]], *, comments: bool = True) -> None:
        """Add a move for each line. With `comments`, those behind a # are put aside."""
        i, j, v = self.columns
        leftmost, _, rightmost = sorted(self.columns)
        full = len(self.header)
        pending = self.moves.pending
        for line, cells in lines:
            if len(cells) == full:
                is_plain = full == self.width or not cells[self.width]
            else:  # it may lack notes at its end
                is_plain = rightmost < len(cells) <= self.width and cells[0].strip() != ""
            may_be_comment = not is_plain or "#" in cells[0] or "#" in cells[leftmost]
            if may_be_comment or not (cells[i] and cells[j] and cells[v]):
                cells = Row(line, cells)
                if may_be_comment and comments and cells.is_comment:
                    self.comments.append(cells)
                    continue
                if not self._is_move(cells):
                    continue
            entry = as_percent(cells[v]) if self.is_percent else cells[v]
            pending += cells[i], cells[j], entry, line
            self.above = cells
            for k, notes in self.notes.items():
                if cells[i] != cells[j] or self.moves.declared != "ctmc":  # else it has no effect
                    notes.setdefault(cells[k].strip() if k < len(cells) else "", line)
            if len(pending) > BATCH:
                self.moves.flush()
        self.moves.flush()

    def _is_move(self, row: Row) -> bool:
        """False for a total. A merged cell is given the name above it."""
        for k in self.columns[:2]:
            if not row[k] and self.above and self.table.is_merged(row.line, k):
                row[k] = self.above[k]
        if not all(row[k] for k in self.columns):
            if TOTAL.fullmatch(next(filter(None, row), "")):
                return False
            raise self.moves.error(
                row.line,
                "a move needs both its states and a number, 0 if need be. Is the file truncated? "
                "A note starts with #.",
            )
        spills = len(row) > len(self.header) and self.columns[2] < self.width - 1
        has_digits = row[self.width][:1].isdecimal() and self.width not in self.notes
        if (self.table.delimiter and spills) or has_digits:
            raise self.moves.error(
                row.line, "more cells than the header has. Is a decimal comma unquoted?"
            )
        return True

    def _read_comments(self) -> bool:
        """Add the moves whose # starts the name of a state or an event; were there any?

        Only at the end of the list is it known whether a # starts such names, or comments.
        """
        i, j, v = self.columns
        leftmost = min(i, j, v)
        full = [row for row in self.comments if row[i] and row[j] and is_number(row[v])]
        if not full:
            return False
        names = [*self.codes, *(row[max(i, j)] for row in full)]
        if self.moves.is_empty or re.search(r"\0\s*#", "\0".join(["", *names])):
            kept = full
        else:  # such as '#2 pump fails' in a column of events
            kept = [row for row in full if leftmost and re.match(r"#\d+ +\w", row[0])]
        self._read_rows(((row.line, row) for row in kept), comments=False)
        if not kept and any(full[0][:leftmost]) and self.table.delimiter != " ":
            warn(
                f"{self.moves.at(full[0].line)} starts with #, so its move was left out as a "
                "comment."
            )
        return bool(kept)


def _decode(moves: Moves, codes: dict[str, int]) -> None:
    """Number the states: by value if all are numbers, else as they come under from, then to."""
    ends = np.array([moves.sources, moves.targets])
    if codes:
        plain = ends >= 0
        ends[plain] = [codes[str(number)] for number in ends[plain].tolist()]
        ends = -1 - ends
        names = list(codes)
        joined = "|".join(["", *names, ""])  # most files need no tidying, which is quick to see
        is_tidy = joined.isprintable() and unicodedata.is_normalized("NFC", joined)
        if not is_tidy or any(s in joined for s in ("| ", " |", "  ", ".0", "+0", "|#")):
            index: dict[str, int] = {}
            ends = np.array([index.setdefault(tidy(name), len(index)) for name in names])[ends]
            names = list(index)
            for k, name in enumerate(names):
                if not name or (name[0] == "#" and is_error(name)):
                    fault = f"a state has no name, but {name}" if name else "a state has no name"
                    raise moves.error(moves.lines[(ends == k).any(axis=0)][0], fault)
        states = np.array(as_states(names), object)
        if not all(isinstance(state, int) for state in states):
            first = np.full(len(names), ends.size)
            np.minimum.at(first, ends.ravel(), np.arange(ends.size))
            order = first.argsort()
            moves.states = states[order].tolist()
            moves.sources, moves.targets = order.argsort()[ends]
            return
        ends = states.astype(np.int64)[ends]
    size = ends.max(initial=0) + 1
    if ends.min(initial=0) == 0 and size <= ends.size and np.bincount(ends.ravel()).all():
        moves.states = range(size)  # which needs no sorting
    else:
        numbers, ends = np.unique(ends, return_inverse=True)
        moves.states = numbers.tolist()
    moves.sources, moves.targets = ends.reshape(2, -1)


def _merge_cases(moves: Moves) -> None:
    """Letter case is a slip, unless each spelling is both entered and left, as AA, Aa, aa are."""
    if len(moves.states) > _MOST_FOR_CASE or isinstance(moves.states, range):
        return
    names = list(map(str, moves.states))
    keys = list(map(str.casefold, names))
    joined = "".join(names)
    if joined.islower() or joined.isupper() or len({*keys}) == len(keys):
        return
    groups = defaultdict(list)
    for i, key in enumerate(keys):
        groups[key].append(i)
    sources = moves.sources
    targets = moves.targets
    left = moves.tally(sources)
    entered = moves.tally(targets)
    leader = np.array([groups[key][0] for key in keys])
    is_within = (leader[sources] == leader[targets]) & (sources != targets) & (moves.values > 0)
    linked = set(leader[sources[is_within]])
    styles = [(name.islower(), name.isupper()) for name in names]
    usual = Counter(styles)
    meant = np.arange(len(names))
    doubts = []
    for key, group in groups.items():
        if len(group) == 1 or len({*key}) == 1:
            continue
        letters = sum(map(str.isalpha, {*key}))
        # In a word, a move between two spellings may be the probability of staying.
        if group[0] in linked and (moves.is_rates or letters < 2 or len(group) > 2):
            continue
        best, *others = sorted(group, key=lambda i: (-left[i] - entered[i], -usual[styles[i]]))
        if np.count_nonzero(left[group] * entered[group]) < 2:
            meant[others] = best
            doubts.append(f"{names[others[0]]!r} was taken for a misspelling of {names[best]!r}")
        elif letters > 2:
            doubts.append(f"{names[others[0]]!r} and {names[best]!r} were taken for two states")
    if doubts:
        warn(f"{moves.name}: {'; '.join(doubts[:5])}. They differ only in letter case.")
    kept, index = np.unique(meant, return_inverse=True)
    moves.states = [moves.states[i] for i in kept]
    moves.sources = index[sources]
    moves.targets = index[targets]


def _warn_of_slips(moves: Moves) -> None:
    """A list has no shape that a repeated line or a misspelt name would break."""
    size = len(moves.states)
    pairs = moves.sources * size + moves.targets
    ordered = np.sort(pairs)
    for repeat in ordered[1:][np.diff(ordered) == 0][:1]:
        k = np.flatnonzero(pairs == repeat)[1]
        warn(
            f"{moves.at(moves.lines[k])}: the move {moves.describe(k)} comes again. Repeats were "
            "added up."
        )
    moves.warn_of_dead_ends()
    if size <= _MOST_FOR_SPELLING:
        names = list(map(str, moves.states))
        for i in np.flatnonzero(moves.tally(moves.targets) == 0)[:_MOST_SUSPECTS]:
            if twin := next((name for name in names if alike(names[i], name)), None):
                warn(
                    f"{moves.name} has no move into {names[i]!r}. Is it a misspelling of {twin!r}?"
                )
