"""The suite's own machinery: saved runs, their comparison, and the figures that come of them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from race import contenders
from table import Row, covering_range, losses, missed_targets, rows_of

pytestmark = pytest.mark.quick
BUILD = "bench/test_static.py::test_build_and_search[10K uniform 3-D: build]"


def row(*ratios, rival="scipy", target=None):
    """Each run's spread is a tenth to either side of its ratio."""
    common = {"name": "job", "rival": rival, "calls": 10, "target": target}
    infos = [common | {"ratio": ratio, "spread": [0.9 * ratio, 1.1 * ratio]} for ratio in ratios]
    return Row([{"extra_info": info, "stats": {"median": 0.02}} for info in infos])


def test_a_row_that_varies_is_quoted_only_as_a_range():
    steady, varying = row(4, 4.4), row(1, 2)
    assert steady.line() == "| job | 2.0 | scipy | 4.2 | 3.6 to 4.8 |"
    assert varying.line() == "| job | 2.0 | scipy | varies | 0.90 to 2.2 |"
    assert covering_range([steady]) == "4.2"
    assert covering_range([steady, varying, row(30, 30)]) == "0.90 to 30"


def test_losses_are_those_to_other_libraries():
    lost, maybe, won, own = row(0.5, 0.5), row(1, 2), row(1.1, 1.1), row(0.5, rival="our build")
    assert losses([lost, maybe, won, own]) == [lost, maybe]
    assert len(missed_targets([row(2, target=3), row(4, target=3), row(0.1)])) == 1


def test_only_slow_rivals_that_are_far_behind_drop_out():
    assert contenders({"a": 0.001, "b": 0.05, "c": 0.2}) == ["a", "b"]
    assert contenders({"a": 0.5, "b": 0.6, "c": 0.7}) == ["a", "b"]


def test_saved_runs_compare(tmp_path):
    def run(*options):
        command = [sys.executable, "-m", "pytest", BUILD]
        command += [f"--benchmark-storage={tmp_path}", *options]
        return subprocess.run(
            command, cwd=Path(__file__).parents[1], capture_output=True, text=True
        )

    assert run("--benchmark-autosave").returncode == 0
    (saved,) = tmp_path.glob("*/0001_*.json")
    first = json.loads(saved.read_text("utf-8"))
    (found,) = rows_of([first])
    assert found.spread()[0] <= found.ratio() <= found.spread()[1]
    assert found.info("rival") in found.info("rivals")

    # No build takes a nanosecond, so this is a regression on any machine.
    first["benchmarks"][0]["stats"]["median"] = 1e-9
    saved.write_text(json.dumps(first), "utf-8")
    done = run("--benchmark-compare", "--benchmark-compare-fail=median:50%")
    assert done.returncode != 0
    assert "Performance has regressed" in done.stdout + done.stderr
