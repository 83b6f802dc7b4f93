import time
from pathlib import Path

import numpy as np
import pytest
from libraries import OURS, THREADS
from table import Table
from threadpoolctl import threadpool_limits
from timing import by_turns

TABLE = Table()


def pytest_addoption(parser):
    parser.addoption("--data", type=Path, help="a folder of real point sets, as .npz files")


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"side by side, on {THREADS} threads")
    for line in TABLE.lines():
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


@pytest.fixture
def note():
    """Adds a line below the table."""
    return TABLE.notes.append


@pytest.fixture
def compare():
    """Times `ours` and its rivals by turns for the table."""

    def run(name, ours, target=None, seconds=0.5, **rivals):
        times = by_turns({OURS: ours, **rivals}, seconds)
        cell = TABLE.cells[name]
        cell.ours, cell.target = times.pop(OURS), target
        cell.rivals.update(times)

    return run


@pytest.fixture
def measure():
    """Times `work` for the table, as the best of 2 to 31 rounds, and returns its last result.

    `setup` makes the argument of each round. Results are freed outside the timed part.
    """

    def run(name, who, work, *, setup=None, target=None, against=None, seconds=0.3):
        times = []
        while len(times) < 2 or (sum(times) < seconds and len(times) < (6 if setup else 31)):
            result = arguments = None
            arguments = (setup(),) if setup else ()
            start = time.perf_counter()
            result = work(*arguments)
            times.append(time.perf_counter() - start)
        cell = TABLE.cells[name]
        if who == OURS:
            cell.ours, cell.target, cell.against = min(times), target, against
        else:
            cell.rivals[who] = min(times)
        return result

    return run
