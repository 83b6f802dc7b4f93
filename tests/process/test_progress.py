"""Reports from long calls.

Reports come by the clock, so each call here is one that cannot end before its first report: the
callback stops it, or it is repeated at larger sizes until it reports.
"""

import os
import select
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference as ref
from distributed import Event
from distributed_checks import wait_until
from numpy.testing import assert_array_equal

import pkdtree
from pkdtree import KDTree, RTree, cluster, pim

pytestmark = pytest.mark.resources


class StopError(Exception):
    pass


def stop(*report):
    raise StopError(*report)


@pytest.fixture(scope="module")
def wide():
    points = np.random.default_rng(0).random((200_000, 40))
    return points, KDTree(points + 0.01)


# Left alone, each of these would take from many minutes to days.
ENDLESS = {
    "nearest": lambda x, tree: tree.query(x, p=3),
    "one thread": lambda x, tree: tree.query(x, p=3, workers=1),
    "radius": lambda x, tree: tree.query_ball_point(x, 1, 3, return_length=True),
    "pairs": lambda x, tree: tree.count_neighbors(tree, [0.5, 1], 3),
    "boxes": lambda x, tree: tree.count_box(x - 0.6, x + 0.6),
    "R-tree": lambda x, tree: RTree(x, x).query(x + 0.3),
    "DBSCAN": lambda x, tree: cluster.DBSCAN(1).fit(x),
    "HDBSCAN": lambda x, tree: cluster.HDBSCAN().fit(x),
    "density peaks": lambda x, tree: cluster.DensityPeaks(1, n_clusters=2).fit(x),
    "modules": lambda x, tree: KDTree(x[:5000], backend=pim.Machine(16)).query(x, p=3),
}


@pytest.mark.parametrize("name", ENDLESS)
def test_a_callback_that_raises_stops_the_call(wide, name):
    with pytest.raises(StopError) as caught, pkdtree.progress(stop):
        ENDLESS[name](*wide)
    phase, done, total = caught.value.args
    assert phase.islower() or name == "modules"
    assert 0 <= done < total
    assert wide[1].query(wide[0][7])[1] == 7


@pytest.mark.parametrize(
    ("sample", "size", "name"),
    [("thin", 0.5, "thinning"), ("farthest_points", 200_000, "sampling")],
)
def test_a_sampler_reports_that_it_has_only_begun(wide, sample, size, name):
    def stop_in_the_loop(phase, done, total):
        if phase == name:
            stop(done, total)

    with pytest.raises(StopError) as caught, pkdtree.progress(stop_in_the_loop):
        getattr(wide[1], sample)(size, p=3)
    done, total = caught.value.args
    assert done < total / 2


def test_a_long_scan_reports_that_it_has_only_begun(wide):
    def stop_in_the_scan(phase, done, total):
        if phase == "scanning":
            stop(done, total)

    points, tree = wide
    with pytest.raises(StopError) as caught, pkdtree.progress(stop_in_the_scan):
        tree.query(points[:20_000] + 1, 5, p=3, workers=2)
    done, total = caught.value.args
    assert done < total / 2


def reports_of(call):
    """Doubles the input until the call is long enough to report a few times."""
    for n in 2 ** np.arange(18, 26):
        points, reports = np.random.default_rng(0).random((n, 3)), []
        call_it = call(points)
        with pkdtree.progress(lambda *report, reports=reports: reports.append(report)):
            call_it()
        if len(reports) >= 3:
            return reports
    pytest.fail("no size made it report")


@pytest.mark.parametrize(
    "call",
    [
        lambda x: lambda: KDTree(x, workers=1),
        lambda x: lambda tree=KDTree(x[::2]): tree.insert(x + 0.5),  # noqa: B008
        lambda x: lambda tree=KDTree(x): tree.query(x, 5),  # noqa: B008
    ],
    ids=["build", "insert", "query"],
)
def test_counts_only_rise_and_the_last_report_is_complete(call):
    *during, last = reports_of(call)
    assert all(0 <= done < total for _, done, total in during)
    assert last[1] == last[2]
    for phase in {report[0] for report in during}:
        counts = [report[1:] for report in (*during, last) if report[0] == phase]
        assert (np.diff(counts, axis=0) >= 0).all()


def test_a_stopped_update_is_undone(rng):
    tree = KDTree(rng.random((1000, 3)))
    for n in 2 ** np.arange(20, 26):
        before, batch = tree.ids, rng.random((n, 3))
        try:
            with pkdtree.progress(stop):
                tree.insert(batch, workers=1)
        except StopError:
            tree.validate()
            return assert_array_equal(tree.ids, before)
    pytest.fail("no size made it report")


UPDATES = {
    "insert": lambda tree, x: tree.insert(x, workers=1),
    "delete": lambda tree, x: tree.delete(np.arange(0, len(x), 2), workers=1),
    "delete_points": lambda tree, x: tree.delete_points(x[::2], workers=1),
    "delete_box": lambda tree, x: tree.delete_box([0, 0, 0], [0.45, 1, 1], workers=1),
    "move a few": lambda tree, x: tree.move(np.arange(len(x) // 5), x[::5] / 2, workers=1),
    "move all": lambda tree, x: tree.move(np.arange(len(x)), x / 2, workers=1),
}


@pytest.mark.parametrize("modules", [0, 16])
@pytest.mark.parametrize("name", UPDATES)
def test_an_update_that_is_stopped_at_its_last_report_is_undone(rng, name, modules):
    def stop_at_the_end(phase, done, total):
        if done == total:
            stop()

    for n in 5 * 2 ** np.arange(13 if modules else 17, 23):
        x = rng.random((n, 3))
        tree = KDTree(x, copy_data=True, backend=pim.Machine(modules) if modules else None)
        try:
            with pkdtree.progress(stop_at_the_end):
                UPDATES[name](tree, x)
        except StopError:
            tree.validate()
            return assert_array_equal(tree.data, x)
    pytest.fail("no size made it report")


def test_the_callbacks_exception_outlasts_a_pass_that_another_thread_abandons(wide):
    points, tree = wide
    raised = []

    def dawdle_and_stop_once(*report):
        if not raised:
            raised.append(report)
            time.sleep(1)  # The other thread meanwhile spends the mask's budget.
            stop()

    mask = np.arange(len(points)) % 2000 == 0
    for budget in 2.0 ** np.arange(22, 40):
        try:
            with ref.forced(mask_budget=budget), pkdtree.progress(dawdle_and_stop_once):
                tree.query(points[:3000], 3, mask=mask, workers=2, strategy="tree")
        except StopError:
            return
        assert not raised
    pytest.fail("no budget made it report")


def test_a_value_error_from_the_callback_is_not_taken_for_bad_data(wide):
    raised = []

    def refuse_once(*report):
        if not raised:
            raised.append(report)
            raise ValueError("the user's own")

    tree = pkdtree.pykdtree.KDTree(wide[0])
    with pytest.raises(ValueError, match="user's own"), pkdtree.progress(refuse_once):
        tree.query(wide[0] + 0.3)


def test_without_a_stream_there_is_no_bar(wide, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(pkdtree._progress, "_DELAY", 0)
    with pkdtree.progress():
        bar = pkdtree._engine.core.progress_callback.get()
        assert [bar("searching", done, 3) for done in range(4)] == [None] * 4
        assert wide[1].query(wide[0][:5000] + 0.3)[0].all()


@pytest.mark.parametrize("name", ["NearestNeighbors", "LocalOutlierFactor", "KernelDensity"])
def test_a_stopped_refit_leaves_the_estimator_as_it_was(rng, name):
    for n in 2 ** np.arange(20, 26):
        model = getattr(pkdtree.sklearn, name)().fit(rng.random((50, 3)))
        before = vars(model).copy()
        try:
            with pkdtree.progress(stop):
                model.fit(rng.random((n, 4)))
        except StopError:
            assert vars(model).keys() == before.keys()
            assert all(vars(model)[key] is value for key, value in before.items())
            return
    pytest.fail("no size made it report")


def test_reports_come_on_the_calling_thread_and_only_inside_the_block(wide):
    def watched():
        with (
            pytest.raises(StopError) as caught,
            pkdtree.progress(lambda *_: stop(threading.get_ident())),
        ):
            ENDLESS["nearest"](*wide)
        return caught.value.args == (threading.get_ident(),)

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(watched).result()
        assert pool.submit(lambda: len(wide[1].query(wide[0][:300] + 0.2)[0])).result() == 300


def test_misuse_is_named(wide):
    with pytest.raises(TypeError, match="callable"), pkdtree.progress("bar"):
        pass
    callback = lambda *_: wide[1].insert(wide[0][0])  # noqa: E731
    with pytest.raises(RuntimeError, match="progress callback"), pkdtree.progress(callback):
        ENDLESS["nearest"](*wide)


def test_a_dask_tree_reports(client, rng):
    tree, release = pkdtree.dask.KDTree(rng.random((1000, 2)), client=client), Event()
    busy = [
        client.submit(release.wait, workers=[worker], pure=False) for worker in client.nthreads()
    ]
    wait_until(lambda: sum(map(len, client.processing().values())) == len(busy))
    reports = []
    with pkdtree.progress(lambda *report: (reports.append(report), release.set())):
        assert tree.count_box([0, 0], [1, 1]) == 1000
    assert reports[0][0] == "waiting for the cluster"
    assert reports[0][1] < reports[0][2]
    assert reports[-1][1] == reports[-1][2]
    tree.close()


@pytest.mark.skipif(sys.platform != "linux", reason="opens a pseudo-terminal")
def test_a_terminal_shows_a_bar():
    import fcntl
    import termios

    code = """if True:
        import numpy as np, pkdtree
        points = np.random.default_rng(0).random((200_000, 40))
        with pkdtree.progress():
            pkdtree.KDTree(points).query(points + 0.3, p=3, strategy="tree")  # one long phase
    """
    ours, theirs = os.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    shown = b""
    with subprocess.Popen([sys.executable, "-c", code], stderr=theirs) as child:
        while b"searching: " not in shown and select.select([ours], [], [], 120)[0]:
            shown += os.read(ours, 4096)
        child.kill()
    os.close(ours)
    os.close(theirs)
    assert b"searching: " in shown
