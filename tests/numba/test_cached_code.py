"""Compiled code that Numba has cached, in a second process."""

import os
import subprocess
import sys

import pytest
import reference as ref

pytestmark = pytest.mark.resources

CACHED = """
import numpy as np
from numba import njit, prange
from pkdtree import KDTree
from pkdtree.numba import delete, insert, nearest

@njit(cache=True, nogil=True, parallel=True)
def step(tree, id):
    total = 0.0
    for i in prange(4):
        total += nearest(tree, (i,))[0]
    return total, insert(tree, (1,)), delete(tree, id)

print(step(KDTree([[0]]), 0), sum(step.stats.cache_hits.values()))
try:
    step(KDTree([[0]]), 7)
except IndexError as error:
    print(error)
"""


def test_a_second_process_runs_the_cached_code(tmp_path):
    (script := tmp_path / "script.py").write_text(CACHED)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for hits in 0, 1:
        done = subprocess.run(
            [sys.executable, script], capture_output=True, text=True, env=environment, timeout=120
        )
        assert (done.returncode, done.stderr) == (0, "")
        result, message = done.stdout.splitlines()
        assert result == f"(6.0, 1, True) {hits}"
        assert "is 7, out of range" in message


CACHED_HELPER = """
import numba
import numpy as np
from pkdtree import KDTree
from pkdtree.numba import nearest

KIND = numba.typeof(KDTree([[0]]))

@numba.njit(cache=True)
def build_and_search(x):
    with numba.objmode(tree=KIND):
        tree = KDTree([[0]])
    return nearest(tree, (x,))[0]

def search(xs):
    for i in numba.prange(len(xs)):
        xs[i] = build_and_search(xs[i])

@numba.njit(cache=True, parallel=True)
def cached_search(tree, xs):
    for i in numba.prange(len(xs)):
        xs[i] = nearest(tree, (xs[i],))[0]

for call in numba.njit(search, parallel=True), lambda xs: cached_search(KDTree([[0]]), xs):
    try:
        call(np.array([1, np.nan]))
    except ValueError as error:
        print(error)
print(*(sum(each.stats.cache_hits.values()) for each in (build_and_search, cached_search)))
"""


def test_a_failure_in_a_prange_is_raised_by_cached_code(tmp_path):
    (script := tmp_path / "script.py").write_text(CACHED_HELPER)
    code = f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
    for hits in "0 0", "1 1":
        found = ref.run_python(code, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_NUM_THREADS="2")
        assert found.splitlines() == ["point must be finite"] * 2 + [hits]


ANOTHER_TABLE = """
import sys
import numba
from pkdtree import KDTree
from pkdtree._engine import core

if sys.argv[1] == "reordered":
    entries, errors = core.TreeEngine.numba_interface()
    entries = dict(reversed(entries.items()))
    core.TreeEngine.numba_interface = lambda: (entries, errors)
import pkdtree.numba

KIND = numba.typeof(KDTree([[0]]))

@numba.njit(cache=True)
def given(tree):
    return tree

@numba.njit(cache=True)
def built():
    with numba.objmode(tree=KIND):
        tree = KDTree([[0], [1]])
    return len(tree)

given(KDTree([[0]]))
try:
    print(sum(given.stats.cache_hits.values()), built())
except RuntimeError as error:
    print(sum(given.stats.cache_hits.values()), error)
"""


def test_cached_code_never_calls_through_another_table(tmp_path):
    (script := tmp_path / "script.py").write_text(ANOTHER_TABLE)
    code = f"import runpy; runpy.run_path({str(script)!r}, run_name='__main__')"
    first, second, third = (
        ref.run_python(code, table, NUMBA_CACHE_DIR=str(tmp_path))
        for table in ("same", "same", "reordered")
    )
    assert (first, second) == ("0 2", "1 2")
    assert third.startswith("0 this function was cached with another version of pkdtree")
