"""What `make bench` and `make coverage` share: a time limit, and writing into the manual."""

import re
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def _give_up(*_: object) -> None:
    raise TimeoutError


@contextmanager
def time_limit(seconds: int) -> Iterator[None]:
    """Raise `TimeoutError` in the block once it has taken so long."""
    signal.signal(signal.SIGALRM, _give_up)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)


def chosen(asked: list[str], groups: Iterable[str]) -> list[str]:
    """The groups that were asked for, or all of them."""
    names = list(groups)
    if unknown := set(asked) - set(names):
        sys.exit(f"no group {', '.join(sorted(unknown))}; there are {', '.join(names)}")
    return [name for name in names if name in (asked or names)]


def row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def write(page: Path, block: str, group: str, lines: list[str], order: Iterable[str]) -> None:
    """Replace one group's lines between `<!--block-->` and `<!--end-->`, and print them.

    A comment on a line of its own would end a table, so each line carries its group's name in one.
    Lines without a name, as the table's head, stay first. The others follow `order`.
    """
    before, opening, rest = page.read_text("utf-8").partition(f"<!--{block}-->\n\n")
    old, closing, after = rest.partition("\n<!--end-->")
    if not closing:
        raise ValueError(f"{page} has no block <!--{block}--> ... <!--end-->")
    groups: dict[str, list[str]] = {name: [] for name in ("", *order)}
    for line in filter(None, old.splitlines()):
        tag = re.search(r"<!--(\w+)-->", line)
        groups.get(tag[1] if tag else "", []).append(line)
    groups[group] = [re.sub(r"(?= \|$)|$", f"<!--{group}-->", line, count=1) for line in lines]
    new = "".join(f"{line}\n" for kept in groups.values() for line in kept)
    page.write_text(before + opening + new + closing + after, "utf-8")
    for line in lines:
        print(line, flush=True)


def shown(page: Path, block: str) -> str:
    """A block as a reader sees it."""
    text = page.read_text("utf-8").partition(f"<!--{block}-->")[2].partition("<!--end-->")[0]
    return re.sub(r"<!--\w+-->", "", text)
