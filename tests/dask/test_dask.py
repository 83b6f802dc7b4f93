"""The distributed tree, on a real cluster of processes on loopback."""

import contextlib
import itertools
import os
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import reference as ref
from distributed import wait
from distributed_checks import ALLOW_LOCAL_SCHEDULERS, check_same
from numpy.testing import assert_array_equal

import pkdtree
import pkdtree.dask

pytestmark = pytest.mark.resources


@pytest.mark.parametrize(
    ("shape", "n"), [("uniform", 5000), ("lattice", 5000), ("one point", 50), ("uniform", 0)]
)
def test_answers_equal_one_machines_through_updates(client, rng, shape, n):
    points, queries = ref.make_points(shape, 0, n, 3), ref.make_points("lattice", 1, 60, 3) * 1.2
    tree = pkdtree.dask.KDTree(da.from_array(points, (900, 2)), client=client, partitions=5)
    single = pkdtree.KDTree(points)
    check_same(tree, single, queries)
    before, batch = tree.partitions, ref.make_points("clump", 2, 6000, 3)
    assert_array_equal(tree.insert(da.from_array(batch, 2500)).compute(), single.insert(batch))
    assert tree.partitions > before
    assert_array_equal(tree.insert(queries), single.insert(queries))
    ids = rng.integers(0, single.n, 4000)
    assert [tree.delete(ids), tree.delete(ids)] == [single.delete(ids), 0]
    check_same(tree, single, queries)


def test_dask_queries_give_dask_results_that_later_updates_leave_alone(client, rng):
    points, queries = rng.random((3000, 2)), rng.random((500, 2))
    unknown = da.from_array(points, 700)
    tree = pkdtree.dask.KDTree(unknown[unknown[:, 0] >= 0], partitions=3)
    lazy, single = da.from_array(queries, 200), pkdtree.KDTree(points)
    found, counts = tree.query(lazy, 3), tree.count_box(lazy - 0.1, lazy)
    assert_array_equal(
        tree.query_radius(lazy, 0.1).counts, single.query_radius(queries, 0.1).counts
    )
    tree.insert(queries)
    assert_array_equal([a.compute() for a in found], single.query(queries, 3))
    assert_array_equal(counts.compute(), single.count_box(queries - 0.1, queries))


def test_points_stay_on_the_workers_and_queries_go_only_where_needed(client, monkeypatch):
    fetched, asked = [], []
    gather, submit = client.gather, client.submit

    def note_gather(futures):
        fetched.append(len(pickle.dumps(found := gather(futures))) / 8)
        return found

    def note_submit(function, *arguments, **options):
        asked.extend(getattr(item, "__name__", None) for item in (function, *arguments))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(client, "gather", note_gather)
    monkeypatch.setattr(client, "submit", note_submit)
    points = da.random.default_rng(0).random((400_000, 2), chunks=100_000)
    tree = pkdtree.dask.KDTree(points, client=client, partitions=8)
    assert 0 < sum(fetched) < points.size / 20
    tree.query([0.01, 0.01], 3)
    tree.count_box([0, 0], [0.1, 0.1])
    tree.query_radius([0.99, 0.99], 0.01)
    tree.delete([5])
    assert [asked.count(name) for name in ("nearest_at_home", "ask", "delete")] == [1, 2, 1]


def test_bad_input_changes_nothing(client, rng):
    points = rng.random((100, 2))
    tree, bad = pkdtree.dask.KDTree(da.from_array(points, 30)), points.copy()
    bad[77, 1] = np.nan
    for call in (tree.insert, tree.query, pkdtree.dask.KDTree):
        with pytest.raises(ValueError, match=r"must be finite.*row 77"):
            call(da.from_array(bad, 30))
    with pytest.raises(IndexError, match="out of range"):
        tree.delete([0, 100])
    check_same(tree, pkdtree.KDTree(points), points[:5])
    tree.close()
    with pytest.raises(RuntimeError, match="closed"):
        tree.query(points)


def test_without_a_client_it_starts_a_local_cluster():
    code = """
        with pkdtree.dask.KDTree(np.eye(4)) as tree:
            print(tree.query([0, 0, 9, 0])[1])
    """
    assert ref.run_python(code) == "2"


def test_data_frames(client, rng):
    frame = pd.DataFrame(rng.random((900, 2)), columns=["x", "y"])
    single = pkdtree.KDTree(frame)
    single.insert(frame)
    for form in (frame, dd.from_pandas(frame, 3)):
        tree = pkdtree.dask.KDTree(form, partitions=3)
        assert_array_equal(tree.insert(form), np.arange(900, 1800))
        assert_array_equal(tree.query(form, 3), single.query(frame, 3))
        assert_array_equal(tree.count_box(form, form), [2] * 900)


def test_more_partitions_than_one_sieve_reaches(client, rng):
    points = rng.random((30_000, 2)).astype(np.float32)
    tree = pkdtree.dask.KDTree(da.from_array(points, 7000), partitions=300)
    assert tree.partitions == 300
    assert_array_equal(tree.query(points, 4), pkdtree.KDTree(points).query(points, 4))


def test_tasks_grow_as_blocks_plus_partitions(client, monkeypatch):
    def tasks(blocks, partitions):
        points = da.random.default_rng(0).random((1000 * blocks, 2), chunks=1000)
        submitted, submit = [], client.submit
        with monkeypatch.context() as patch:
            patch.setattr(client, "submit", lambda *a, **k: submitted.append(1) or submit(*a, **k))
            pkdtree.dask.KDTree(points, partitions=partitions).query(points, 3)
        return len(submitted)

    assert tasks(40, 40) <= 4 * 40 + 2 * 40 + 50


def test_save_and_load(client, rng, tmp_path):
    points = rng.random((6000, 3))
    tree, single = pkdtree.dask.KDTree(points, partitions=3), pkdtree.KDTree(points)
    for _ in range(2):
        batch, ids = rng.random((500, 3)), rng.integers(0, single.n, 300)
        for each in (tree, single):
            each.insert(batch)
            each.delete(ids)
        tree.save(tmp_path)
        assert len(list(tmp_path.iterdir())) == 1 + 2 * tree.partitions
        tree = pkdtree.dask.KDTree.load(tmp_path)
        check_same(tree, single, points[:30])


def test_a_skeleton_whose_slots_outgrow_64_bits(client, tmp_path):
    points = np.arange(96_000.0)[:, None]
    tree, single = pkdtree.dask.KDTree(points[:2000], partitions=64), pkdtree.KDTree(points)
    for batch in np.split(points[2000:], 47):
        tree.insert(batch)
    assert {63, 64, 65, 66} <= {slot.bit_length() for slot in tree._skeleton.partitions()}
    cuts = np.array([[split] for _, split in tree._skeleton.cuts.values()])
    queries = np.vstack([[65427.25], cuts - 0.75, cuts - 0.1, cuts + 0.25])
    assert_array_equal(tree.query([65427.25], 2)[1], [65427, 65428])
    check_same(tree, single, queries)
    tree.save(tmp_path)
    with tree, pkdtree.dask.KDTree.load(tmp_path) as loaded:
        ids = cuts[:, 0].astype(int)
        assert loaded.delete(ids) == single.delete(ids)
        check_same(loaded, single, queries)
        assert loaded.delete([95_999]) == 1  # Dask sends a small result in another format.


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a folder")
def test_each_new_name_is_synced_before_the_next_step_relies_on_it(tmp_path):
    code = """
        import os, pkdtree.dask
        def noting(function, describe):
            def noted(*arguments, **options):
                function(*arguments, **options)
                print(function.__name__, os.path.relpath(describe(*arguments)))
            setattr(os, function.__name__, noted)
        def folder_of(descriptor):
            same = lambda path: os.path.samestat(os.stat(path), os.fstat(descriptor))
            return next((path for path, _, _ in os.walk(".") if same(path)), "file")
        with pkdtree.dask.KDTree(np.eye(3), partitions=1) as tree:
            os.chdir(sys.argv[1])
            noting(os.fsync, folder_of)
            noting(os.replace, lambda _, path: path.rpartition(".")[2])
            noting(os.remove, lambda path: path.rpartition(".")[2])
            tree.save("a/b")
            tree.save("a/b")
            print("end")
    """
    steps = ref.run_python(code, tmp_path).partition("\nend")[0].splitlines()
    files = [
        step
        for kind in ("pkd", "npy", "json")
        for step in ("fsync file", f"replace {kind}", "fsync a/b")
    ]
    assert steps == ["fsync .", "fsync a", *files, *files, "remove pkd", "remove npy"]


def test_a_folder_that_fails_to_sync_keeps_the_files_of_both_trees(client, tmp_path, monkeypatch):
    def fail(folder):
        raise OSError(5, "Input/output error")

    pkdtree.dask.KDTree(np.eye(3)).save(tmp_path)
    before = set(tmp_path.iterdir())
    monkeypatch.setattr("pkdtree.dask._contents.sync_folder", fail)
    with pytest.raises(OSError, match="Input/output"):
        pkdtree.dask.KDTree(np.eye(4)).save(tmp_path)
    assert before < set(tmp_path.iterdir())
    assert len(pkdtree.dask.KDTree.load(tmp_path)) == 4


def test_a_save_that_raises_at_a_last_report_leaves_its_source_as_it_was(
    client, rng, tmp_path, monkeypatch
):
    points = rng.random((2000, 2))
    pkdtree.dask.KDTree(points, partitions=2).save(tmp_path)
    tree, single = pkdtree.dask.KDTree.load(tmp_path), pkdtree.KDTree(points)
    for each in (tree, single):
        each.delete(np.arange(50))

    def report_once_done(futures, callback):
        wait(futures)
        callback("waiting", len(futures), len(futures))

    def stop(*_):
        if next(reports) == allowed:
            raise TimeoutError

    monkeypatch.setattr("pkdtree.dask._client._report_until_done", report_once_done)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for allowed in itertools.count():  # noqa: B007
        reports = itertools.count()
        with contextlib.suppress(TimeoutError), pkdtree.progress(stop):
            tree.save(tmp_path)
            break
        assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert allowed >= 2  # It waits for the writing, and for reading the files back.
    assert len(list(tmp_path.iterdir())) == len(before)
    for each in (tree, pkdtree.dask.KDTree.load(tmp_path)):
        check_same(each, single, points[:30])


@pytest.mark.parametrize(
    ("pattern", "old", "new", "cause"),
    [
        ("*.json", b'"version": 1', b'"version": 3', "newer pkdtree"),
        ("*.json", b'"n": 3', b'"n": 4', "checksum"),
        ("*.json", b"{", b"[", "does not describe"),
        ("*.npy", b"NUMPY", b"NUMPI", "checksum"),
        ("*.pkd", b"PKD", b"PKE", "cannot load"),
    ],
)
def test_a_damaged_folder_is_refused(client, tmp_path, pattern, old, new, cause):
    pkdtree.dask.KDTree(np.eye(3)).save(tmp_path)
    path = next(tmp_path.glob(pattern))
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match=cause):
        pkdtree.dask.KDTree.load(tmp_path)


def test_format_1_folders_open(client):
    single = pkdtree.KDTree(np.arange(120).reshape(60, 2) * 7 % 61 / 64)
    single.delete([3, 59])
    check_same(pkdtree.dask.KDTree.load(ref.FIXTURES / "dask-1"), single, single.points(range(3)))


def test_swapped_columns_are_refused(client):
    import dask.dataframe as dd
    import pandas as pd

    frame = pd.DataFrame({"x": [0.0, 1], "y": [2.0, 3]})
    tree = pkdtree.dask.KDTree(dd.from_pandas(frame, 2))
    assert tree.query(frame)[1].tolist() == [0, 1]
    for swapped in frame[["y", "x"]], dd.from_pandas(frame[["y", "x"]], 2):
        for call in tree.query, tree.insert:
            with pytest.raises(ValueError, match="put them in that order"):
                call(swapped)
    assert len(tree) == 2


@ALLOW_LOCAL_SCHEDULERS
def test_results_compute_under_a_client_that_is_not_the_default(client, rng):
    from distributed import Client

    points = rng.random((500, 2))
    with Client(client.scheduler.address, set_as_default=False) as other:
        ids = pkdtree.dask.KDTree(points, client=other).query(da.from_array(points, 100))[1]
        assert_array_equal(ids.compute(scheduler="synchronous"), np.arange(500))
