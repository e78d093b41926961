"""Compare regenerated results with the committed ones: `python tests/compare_results.py DIR`.

`make all` rewrites the working tree, so they are compared with git's index as well.
"""

import csv
import io
import subprocess
import sys
from decimal import Decimal, InvalidOperation
from pathlib import Path

# Results have seven digits. Another processor changes the last bits, and tuning amplifies that.
TOLERANCE = Decimal("1e-4")


def same(a, b):
    try:
        x, y = Decimal(a), Decimal(b)  # not floats, which would take 1e-900 for 0
        return a == b or abs(x - y) <= TOLERANCE * min(abs(x), abs(y))
    except InvalidOperation:
        return a == b


def difference(expected, found):
    """The first difference between two CSV texts, or None."""
    expected, found = (list(csv.reader(io.StringIO(text))) for text in (expected, found))
    if list(map(len, expected)) != list(map(len, found)):
        return "the rows or columns differ in number"
    for line, rows in enumerate(zip(expected, found, strict=True), 1):
        for column, a, b in zip(expected[0], *rows, strict=True):
            if not same(a, b):
                return f"line {line}, {column}: {a} has become {b}"
    return None


def outputs(root):
    paths = [*root.glob("data/results/**/*.csv"), *root.glob("figures/*/*.p??")]
    return {path.relative_to(root).as_posix() for path in paths}


def differences(committed, regenerated):
    expected, found = outputs(committed), outputs(regenerated)
    yield from (f"{name} was not regenerated" for name in sorted(expected - found))
    yield from (f"{name} is not among the results" for name in sorted(found - expected))
    for name in sorted(name for name in expected & found if name.endswith(".csv")):
        versions = {(committed / name).read_text("utf-8")}
        if (committed / ".git").exists():
            shown = subprocess.run(["git", "show", f":{name}"], cwd=committed, capture_output=True)
            versions.add(shown.stdout.decode())
        for text in versions:
            if fault := difference(text, (regenerated / name).read_text("utf-8")):
                yield f"{name}: {fault}"


if __name__ == "__main__":
    faults = list(differences(Path(__file__).parents[1], Path(sys.argv[1])))
    if faults:
        sys.exit("\n".join([*faults, "If the change is meant: make refresh, then git add."]))
    print("The regenerated results match the committed ones.")
