"""Numbers as programs and people write them."""

import math
import re
import sys
import unicodedata

_SMALLEST = sys.float_info.min
_GROUPED = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_SPREADSHEET = str.maketrans({",": ".", "−": "-", "–": "-", "⁄": "/"})


def number(text: str, written: str = "") -> float:
    """A decimal or a fraction that a double can hold."""
    top, slash, bottom = text.partition("/")
    try:
        if not slash:
            value = float(text)
        elif top.isdecimal() and bottom.isdecimal():  # exact exports exceed a double in both parts
            value = int(top) / int(bottom)
        else:
            value = float(top) / float(bottom)
    except (ValueError, ArithmeticError):
        value = math.nan
    if _SMALLEST <= abs(value) < math.inf:
        return value
    if not math.isfinite(value):
        raise ValueError(f"{written or text!r:.60} is not a finite number")
    if re.match(r"[^eE]*[1-9]", top):
        raise ValueError(f"{written or text!r:.60} is below the least entry, {_SMALLEST:.1e}")
    return 0.0


def cell_number(text: str) -> float:
    """The same, also with a decimal comma, a percent sign or typographic signs."""
    if text.isascii():
        plain = text.replace(",", ".")
    else:
        # Only widths and fractions are folded: 10⁵ must not become 105.
        raised = re.search("[²³¹⁰-₟]|\\d[¼-¾⅐-⅞]", text)
        plain = (text if raised else unicodedata.normalize("NFKC", text)).translate(_SPREADSHEET)
    if not plain.endswith("%"):
        return number(plain, text)
    plain = plain[:-1].rstrip()
    if "e" in plain or "E" in plain or "/" in plain:
        return number(plain, text) / 100
    return number(plain + "e-2", text)  # the very double that the plain decimal gives


def is_number(text: str) -> bool:
    try:
        cell_number(text)
    except ValueError:
        return False
    return True


class Marks:
    """Reads a table's numbers, and refuses a 1,234 or 1.234 that the others leave in doubt."""

    def __init__(self) -> None:
        self._decimal: set[str] = set()
        self._doubtful: dict[str, tuple[str, int]] = {}

    def read(self, text: str, line: int) -> float:
        mark = "," if "," in text else "." if "." in text else ""
        if mark and len(text) < 9 and _GROUPED.fullmatch(text):
            self._doubtful.setdefault(mark, (text, line))
        else:
            self._decimal.add(mark)
        return cell_number(text)

    def doubt(self) -> tuple[int, str] | None:
        """The line of an ambiguous number, and what to say of it."""
        for mark, (text, line) in self._doubtful.items():
            if (self._decimal - {""} or {"."}) != {mark}:
                return line, (
                    f"{text!r} may have a decimal mark or a thousands separator. "
                    f"Write {text.replace(mark, '')} or {text}0."
                )
        return None
