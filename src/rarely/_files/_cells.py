"""A table as rows of cells, with its comments and headers. Workbooks are in `_sheets`."""

import csv
import io
import re
from collections.abc import Container, Iterable, Iterator
from itertools import chain, islice
from typing import Any

from rarely._checks import warn
from rarely._files._moves import Moves
from rarely._files._numbers import is_entry, is_error, is_number
from rarely._files._source import CHUNK, Text

Lines = Iterator[tuple[int, list[str]]]  # the number and the cells of each line
HEAD_ROWS = 100  # the layout is told from so many rows,
_HEAD_CELLS = 20_000  # or from so many cells of a wide table,
_FEWEST_ROWS = 5  # but from enough rows to get past a title
_HEAD_COMMENTS = 2000  # comments that do not count as rows of the head,
_COMMENT_CELLS = 100  # unless they are so wide that they may be rows of a matrix
_NEAR = 3  # a comment is a header only so near to the top, or to a row that is no comment
_SAMPLE_LINES = 60  # the delimiter is told from so many lines,
_SAMPLE_WIDTH = 2000  # and so many characters of each


class NoTableError(ValueError):
    """Nothing here has the shape of a chain, so another sheet may."""


class Row(list[str]):
    """The stripped cells of a line. As in a spreadsheet, those past its end are empty."""

    def __init__(self, line: int, cells: Iterable[str]) -> None:
        super().__init__(map(str.strip, cells))
        self.line = line
        self.first = next(filter(None, self), "")
        self.is_comment = self.first.startswith("#") and not is_error(self.first)

    def __getitem__(self, k: Any) -> Any:
        try:
            return list.__getitem__(self, k)
        except IndexError:
            return ""

    def reworded(self, *cells: str) -> "Row":
        """The same line with other cells. A comment stays one, though it may lose its #."""
        row = Row(self.line, cells)
        row.is_comment = self.is_comment
        return row


def without_comments(rows: list[Row], names: Container[str] = ()) -> list[Row]:
    """A # starts a comment, unless it starts one of `names` or every row with a number."""
    kept = [row for row in rows if not row.is_comment or row.first in names]
    return kept if any(map(is_entry, chain(*kept))) else rows


def uncomment(header: Row, below: Row) -> Row:
    """A header without the # that NumPy puts before it; its separator may not be the rows'."""
    first, *names = header
    if not first.startswith("#") or any(name.startswith("#") for name in names):
        return header
    first = first.lstrip("# ")
    if first or len(header) <= len(below):
        names.insert(0, first)
    parts = re.split(r" *[,;] *", " ".join(names).strip())
    return header.reworded(*parts if len(parts) == len(below) > 1 else names)


class Table:
    """The rows that are not blank: the `head`, from which the layout is told, and the `rest`."""

    delimiter = ""  # none in a workbook
    hides_errors = False  # and percent formats
    is_short = False  # the head is all
    first_line = ""  # as a refusal quotes it

    def __init__(self, moves: Moves, lines: Lines) -> None:
        self.moves = moves
        moves.is_typed = True
        self.rest = lines
        self.head: list[Row] = []
        comments = 0
        cells = 0
        for line, texts in lines:
            if self.delimiter == "|" and re.fullmatch(r"(:?-{3,}:? *)+", "".join(texts)):
                continue  # the rule under a Markdown header
            row = Row(line, texts)
            self.head.append(row)
            self.first_line = self.first_line or ",".join(row).strip(",")
            if row.is_comment and comments < _HEAD_COMMENTS and len(row) < _COMMENT_CELLS:
                comments += 1
                continue
            cells += len(row)
            if len(self.head) - comments >= (_FEWEST_ROWS if cells > _HEAD_CELLS else HEAD_ROWS):
                return
        self.is_short = True

    def below(self, line: int) -> list[Row]:
        """The rows of the head that follow a line."""
        return [row for row in self.head if row.line > line]

    def headers(self) -> list[Row]:
        """The rows that may be a header, the likeliest first: comments come last, from below."""
        commented = []
        for h, row in enumerate(self.head[:-1]):
            near = self.head[h + 1 :][:_NEAR]
            plain = [other for other in near if not other.is_comment]
            if row.is_comment and (plain or h < _NEAR):
                following = (plain or near)[0]
                header = uncomment(row, following)
                if 0 < len(header) <= len(following) + 1:
                    commented.append(header)
        return [row for row in self.head if not row.is_comment] + commented[::-1]

    def refusal(self, line: int, fault: str, error: type[ValueError] = ValueError) -> ValueError:
        """The error for a layout that is not understood."""
        return error(
            f"{self.moves.at(line)}: {fault} Its first {self.moves.unit} is "
            f"{self.first_line[:100]!r}. Two layouts always work: a list headed "
            "from,to,probability or from,to,rate, and a square matrix with the same names along "
            "its top and down its side."
        )

    def warn_if_hidden(self, is_percent: object, entries: Iterable[str] = ()) -> None:
        """Warn where it may matter that xls shows neither errors nor percent formats."""
        if self.hides_errors and (is_percent or not all(entries)):
            warn(
                f"{self.moves.name}: in xls an error is read as an empty cell, and a cell that "
                "shows 7% as 0.07 in the heading's unit. If it has such cells, save it as xlsx."
            )

    def is_merged(self, line: int, column: int) -> bool:
        """Is this cell one with the cell above it?"""
        return False


class TextTable(Table):
    """Text whose cells are set apart by commas, semicolons, tabs, bars or spaces."""

    _line = 0  # the last that was read

    def __init__(self, moves: Moves, text: Text) -> None:
        self._lines = text.lines
        sample = list(islice(filter(str.strip, io.StringIO(text.head)), _HEAD_COMMENTS))
        self.first_line = "".join(sample[:1]).strip()
        plain = [line for line in sample if not re.match(r"\s*#[\s#]", line)]
        sample = plain if len(plain) > 1 else sample
        self.delimiter = _delimiter([line[:_SAMPLE_WIDTH] for line in sample[:_SAMPLE_LINES]])
        is_endless = len(text.head) > CHUNK // 2 and "\n" not in text.head
        super().__init__(moves, iter(()) if is_endless else self._rows())
        self.rest = self._rows()  # afresh, to start where `height` leaves off

    def _rows(self) -> Lines:
        """The lines from here on that are not blank."""
        before = self._line
        if self.delimiter == " ":
            for text in self._lines:
                self._line += 1
                if cells := _words(text):
                    yield self._line, cells
            return
        reader = csv.reader(
            self._lines, delimiter=self.delimiter, skipinitialspace=True, strict=True
        )
        try:
            for cells in reader:
                self._line = before + reader.line_num
                if "".join(cells).strip():
                    yield self._line, cells
        except csv.Error as error:
            raise self.refusal(
                before + reader.line_num,
                f"a quotation mark is out of place, or the file is truncated ({error}).",
            ) from None

    def height(self, most: int) -> int:
        """The number of rows, of which no more than `most` past the head are counted."""
        lines = list(islice(self._lines, most))
        self._lines = chain(lines, self._lines)
        return len(self.head) + sum(1 for line in lines if re.match(r"[\s,;|]*+[^#]", line))


def _words(line: str) -> list[str]:
    """The cells of a line that spaces divide; R quotes its names."""
    if '"' not in line:
        return line.split()
    words = re.findall(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)', line)
    return [bare or re.sub(r'[\\"]"', '"', quoted) for quoted, bare in words]


def _delimiter(sample: list[str]) -> str:
    """The one that sets numbers apart; a comma comes last, since it may be a decimal mark."""
    scores = {}
    for delimiter in "\t;|,":
        rows = [row for row in csv.reader(sample, delimiter=delimiter) if len(row) > 1]
        scores[delimiter] = sum(map(is_number, chain(*rows)))
    best = max(scores.values())
    if not best:
        return next((d for d in "\t;," if all(d in line for line in sample)), " ")
    delimiter = next(d for d in scores if 2 * scores[d] >= best)
    spaced = sum(is_number(w) for line in sample if delimiter not in line for w in _words(line))
    is_only_in_title = spaced > 2 * best
    is_decimal = delimiter == "," and all(
        is_number(word) and word[-1] != "," and word != line.strip()
        for line in sample
        for word in line.split()
        if "," in word
    )
    return " " if is_only_in_title or is_decimal else delimiter
