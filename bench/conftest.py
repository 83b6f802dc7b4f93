"""The fixtures of the benchmarks. `compare` is the one that times."""

from pathlib import Path

import numpy as np
import pytest
from libraries import THREADS, versions
from race import race
from table import Row, missed_targets, table
from threadpoolctl import threadpool_limits

ROWS = []
NOTES = {}  # what is measured without a clock, as lines of text under a heading


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, help="a folder of real point sets, as .npz files")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("last") is not None)


def pytest_benchmark_update_json(output_json):
    output_json["pkdtree"] = {"threads": THREADS, "versions": versions(), "notes": NOTES}


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"side by side, on {THREADS} threads")
    notes = [line for lines in NOTES.values() for line in lines]
    for line in [*table(ROWS), "", *notes, "", *missed_targets(ROWS)]:
        terminalreporter.write_line(line)


@pytest.fixture(scope="session", autouse=True)
def _same_threads():
    with threadpool_limits(THREADS):
        yield


@pytest.fixture(scope="session")
def real(request):
    """Loads a real point set by file name, or skips the test."""
    folder = request.config.getoption("--data")

    def load(name):
        if folder is None or not (folder / name).exists():
            pytest.skip(f"needs {name} in the folder given by --data")
        return dict(np.load(folder / name))

    return load


def table_of(request):
    marker = request.node.get_closest_marker("table")
    return marker.args[0] if marker else None


@pytest.fixture
def note(request):
    """Adds a line below the table that the test is marked for."""
    return NOTES.setdefault(table_of(request), []).append


@pytest.fixture
def compare(benchmark, request):
    """Times `ours` and its rivals by turns, and returns everyone's last result.

    It serves once in a test. `target` is the least ratio that the summary does not list as missed.
    """

    def run(name, ours, target=None, *, seconds=0.4, calls=1, **rivals):
        benchmark.group = table_of(request) or request.module.__name__
        benchmark.extra_info.update(name=name, table=table_of(request), target=target)
        results = race(benchmark, ours, rivals, seconds, calls)
        if benchmark.enabled:
            ROWS.append(Row([benchmark.stats.as_dict(include_data=False)]))
        return results

    return run
