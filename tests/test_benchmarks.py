"""`make bench` and `make coverage` write what they find into the manual, failures too."""

import shutil

import pytest
import report
import speed
from measure_coverage import Case, Tally, Trial, judged

COVERS, MISSES = Trial(True, False, 0.9, True), Trial(False, False, 2.2, True)


def test_a_group_replaces_only_its_own_rows(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("a\n<!--t-->\n\n| x |\n| --- |\n\n<!--end-->\nb\n")
    for group, cells in [("late", [1]), ("early", [2, 3]), ("early", [4])]:
        report.write(page, "t", group, [report.row(cell) for cell in cells], ["early", "late"])
    rows = "| x |\n| --- |\n| 4<!--early--> |\n| 1<!--late--> |\n"
    assert page.read_text() == f"a\n<!--t-->\n\n{rows}\n<!--end-->\nb\n"


@pytest.mark.parametrize(
    ("trials", "fault"),
    [
        ([COVERS] * 368 + [MISSES] * 32, None),
        ([COVERS] * 367 + [MISSES] * 33, "only 367 of 400"),
        ([COVERS] * 393 + [MISSES] * 7, "too wide"),
        ([COVERS] * 19 + [MISSES._replace(z=5)], "far off"),
        ([COVERS] * 18 + [COVERS._replace(warns=True)] * 2, "warned"),
        ([COVERS] * 18 + [Trial()] * 2, "no answer"),
        ([COVERS] * 40 + [Trial(crashed=True)], "crashed"),
    ],
)
def test_what_fails_the_coverage(trials, fault):
    assert [fault in found for found in Tally(trials).faults()] == [True] * bool(fault)


def test_a_pooled_row_names_the_problem_that_fails():
    results = {Case("", name, 0.05, 20): [COVERS] * 20 for name in "abcdefgh"}
    results[Case("", "bad", 0.05, 20)] = [COVERS] * 14 + [MISSES] * 6
    line, failures = judged("all", results)
    assert "| 14/20 |" in line
    assert failures == ["- **Fails:** bad: only 14 of 20 intervals cover."]


def test_the_bench_goes_on_after_a_crash_and_then_fails(tmp_path, monkeypatch):
    def crash():
        yield report.row("first", "1 s")
        raise ZeroDivisionError

    groups = {block: (block, lambda: [report.row("last", "2 s")]) for block in speed.TABLES}
    page = shutil.copy(report.DOCS / "speed.md", tmp_path)
    monkeypatch.setattr(speed, "GROUPS", {"crash": ("others", crash)} | groups)
    monkeypatch.setattr("sys.argv", ["speed.py", "--page", page])
    with pytest.raises(SystemExit, match=r"failed: crash$"):
        speed.main()
    shown = report.shown(tmp_path / "speed.md", "others")
    assert "| first | 1 s |\n| `crash` | **failed:** ZeroDivisionError |\n| last | 2 s |" in shown
