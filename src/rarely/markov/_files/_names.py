"""The names of states in a table."""

import re
import unicodedata
from collections.abc import Hashable, Sequence

_INVISIBLE = dict.fromkeys([0, 0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF])
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0+)?")
TOTAL = re.compile(r"(?i)((row|col|column|grand)[ _]?)?(totals?|sums?|summe|gesamt|check|σ|∑):?")


def tidy(text: str) -> str:
    """`text` without the differences that cannot be seen, and with 2.0 as 2."""
    if text.isascii() and text.isalnum():
        return text
    text = " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def as_states(names: Sequence[str]) -> Sequence[Hashable]:
    """Whole numbers as ints, so that 1 is the state named 1; codes such as 01, 10 stay text."""
    if any(name[0] == "0" and len(name) > 1 and name.isdecimal() for name in names):
        return names
    states = [int(name) if _WHOLE.fullmatch(name) else name for name in names]
    return range(len(states)) if states == list(range(len(states))) else states
