"""Saving, loading, and when files come and go."""

import copy
import errno
import gc
import itertools
import os
import shutil
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import reference as ref
from distributed_checks import check_same, files_in
from numpy.testing import assert_allclose, assert_array_equal

import pkdtree
import pkdtree.dask
from pkdtree.dask._folder import Folder

pytestmark = pytest.mark.resources

FIXTURE_POINTS = np.arange(120).reshape(60, 2) * 7 % 61 / 64


def test_save_update_and_load(rng, tmp_path):
    points = rng.random((3000, 3))
    tree = pkdtree.dask.KDTree(points, partitions=3, boxsize=[1, 0, 1])
    single = pkdtree.KDTree(points, boxsize=[1, 0, 1])
    for _ in range(2):
        batch, ids = rng.random((500, 3)), rng.integers(0, single.n, 300)
        for each in tree, single:
            each.insert(batch)
            each.delete(ids)
        tree.save(tmp_path)
        tree.close()
        assert len(files_in(tmp_path)) == 1 + 2 * tree.partitions
        tree = pkdtree.dask.KDTree.load(tmp_path)
        check_same(tree, single, points[:30])
    with pytest.raises(ValueError, match=r"use pkdtree\.dask\.KDTree\.load"):
        pkdtree.dask.GeoTree.load(tmp_path)


def test_saving_in_place_copies_no_unchanged_tile(rng, tmp_path):
    with pkdtree.dask.KDTree(rng.random((2000, 2)), partitions=8, folder=tmp_path) as tree:
        built = files_in(tmp_path)
        tree.save(tmp_path)
        tree.insert([0.5, 0.5])
    assert files_in(tmp_path).items() > built.items()
    assert len(files_in(tmp_path)) == 17
    with pkdtree.dask.KDTree.load(tmp_path) as tree:
        for batch, unchanged in ([0.5, 0.5], 14), ([], 16):
            before = files_in(tmp_path)
            tree.insert(batch)
            assert files_in(tmp_path) == before
            tree.save(tmp_path)
            assert len(before.items() & files_in(tmp_path).items()) == unchanged
    assert len(pkdtree.dask.KDTree.load(tmp_path)) == 2001


def test_an_open_tree_and_its_results_outlive_a_save_over_its_folder(tmp_path):
    pkdtree.dask.KDTree(np.eye(3), partitions=2).save(tmp_path)
    tree = pkdtree.dask.KDTree.load(tmp_path)
    ids = tree.query(da.eye(3))[1]
    pkdtree.dask.KDTree(np.eye(4)).save(tmp_path)
    assert tree.query([0, 0, 1]) == (0, 2)
    tree.close()
    assert_array_equal(ids, [0, 1, 2])
    del ids
    gc.collect()
    assert len(files_in(tmp_path)) == 3


def test_a_tree_that_another_process_has_saved_over_raises_and_harms_nothing(tmp_path):
    pkdtree.dask.KDTree(np.eye(3)).save(tmp_path)
    with pkdtree.dask.KDTree.load(tmp_path) as tree:
        ref.run_python("pkdtree.dask.KDTree(np.eye(4)).save(sys.argv[1])", tmp_path)
        for call in lambda: tree.query([0, 0, 0]), lambda: tree.save(tmp_path):
            with pytest.raises(FileNotFoundError, match="is missing from"):
                call()
    assert pkdtree.dask.KDTree.load(tmp_path).query([0, 0, 0, 1]) == (0, 3)


def test_scratch_files_go_once_nothing_needs_them(rng, tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        tree = pkdtree.dask.KDTree(rng.random((500, 2)), partitions=4)
    tree.query_radius(rng.random((50, 2)), 0.2)
    assert len(files_in(tmp_path)) == 8
    mean = tree.query_self(2)[0].mean()
    first, sizes = mean.compute(), len(files_in(tmp_path))
    del tree
    gc.collect()
    assert (mean.compute(), len(files_in(tmp_path))) == (first, sizes)
    del mean
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_files_go_at_exit_but_not_at_that_of_a_forked_child(tmp_path):
    code = """
        import os, dask
        with dask.config.set({"temporary-directory": sys.argv[1], "scheduler": "synchronous"}):
            tree = pkdtree.dask.KDTree(np.eye(3))
            ids = tree.query_self()[1]
            if os.fork() == 0:
                sys.exit()
            os.wait()
            print(ids.compute().ravel())
    """
    assert ref.run_python(code, tmp_path) == "[1 0 0]"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("call", ["insert", "delete", "save"])
def test_a_full_disk_at_any_write_changes_nothing(rng, tmp_path, monkeypatch, call):
    points, write = rng.random((600, 2)), Folder.write
    pkdtree.dask.KDTree(points, partitions=2).save(tmp_path / "saved")
    tree = pkdtree.dask.KDTree.load(tmp_path / "saved", folder=tmp_path / "work")
    tree.insert(points[:9])
    given = {"insert": points, "delete": np.arange(300), "save": tmp_path / "saved"}[call]

    def write_until_full(*arguments):
        if next(writes) >= allowed:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(*arguments)

    monkeypatch.setattr(Folder, "write", write_until_full)
    before = files_in(tmp_path)
    for allowed in itertools.count():  # noqa: B007
        writes = itertools.count()
        try:
            with dask.config.set(scheduler="synchronous"):
                getattr(tree, call)(given)
            break
        except OSError as error:
            outcome = error.errno, len(tree), files_in(tmp_path)
        assert outcome == (errno.ENOSPC, 609, before)
    assert allowed >= 5


def test_a_save_that_is_killed_leaves_the_old_tree(tmp_path):
    pkdtree.dask.KDTree(np.eye(3)).save(tmp_path / "saved")
    code = """
        import os, pkdtree.dask
        tree = pkdtree.dask.KDTree(np.eye(4), folder=sys.argv[1] + "/work")
        pkdtree.dask._folder.Folder.write_manifest = lambda *arguments: os._exit(0)
        tree.save(sys.argv[1] + "/saved")
    """
    ref.run_python(code, tmp_path)
    assert pkdtree.dask.KDTree.load(tmp_path / "saved").query([0, 0, 1]) == (0, 2)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a folder")
def test_each_new_name_is_synced_before_the_next_step_relies_on_it(tmp_path, monkeypatch):
    steps = []

    def noting(function, describe):
        def noted(*arguments):
            function(*arguments)
            if what := describe(*arguments):
                steps.append(f"{function.__name__} {what}")

        monkeypatch.setattr(os, function.__name__, noted)

    def folder_of(descriptor):
        folders = (path for path, _, _ in os.walk(tmp_path))
        synced = (p for p in folders if os.path.samestat(os.stat(p), os.fstat(descriptor)))
        return next((os.path.relpath(path, tmp_path) for path in synced), "file")

    tree = pkdtree.dask.KDTree(np.eye(3), folder=tmp_path / "work")
    noting(os.fsync, folder_of)
    noting(os.replace, lambda _, path: ".scratch" not in path and path.rpartition(".")[2])
    tree.save(tmp_path / "a/b")
    tree.save(tmp_path / "work")
    copies = ["fsync file", "replace pkd", "fsync file", "replace npy", "fsync a/b"]
    assert steps[:10] == ["fsync .", "fsync a", *copies, "fsync file", "replace json", "fsync a/b"]
    assert steps[10:] == ["fsync file"] * 2 + [
        "fsync work",
        "fsync file",
        "replace json",
        "fsync work",
    ]


def test_a_folder_that_fails_to_sync_keeps_the_files_of_both_trees(tmp_path, monkeypatch):
    def fail_at_last(folder):
        if next(syncs):
            raise OSError(errno.EIO, "Input/output error")

    pkdtree.dask.KDTree(np.eye(3)).save(tmp_path)
    before, syncs = set(tmp_path.iterdir()), itertools.count()
    monkeypatch.setattr(Folder, "sync", fail_at_last)
    with pytest.raises(OSError, match="Input/output"):
        pkdtree.dask.KDTree(np.eye(4)).save(tmp_path)
    assert before < set(tmp_path.iterdir())
    assert len(pkdtree.dask.KDTree.load(tmp_path)) == 4


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"version": 2', b'"version": 3', "newer pkdtree"),
        (b'"n": 3', b'"n": 4', "checksum"),
        (b"{", b"[", "does not describe"),
    ],
)
def test_a_damaged_manifest_is_neither_loaded_nor_saved_over(tmp_path, old, new, cause):
    tree, path = pkdtree.dask.KDTree(np.eye(3)), tmp_path / "tree.json"
    tree.save(tmp_path)
    path.write_bytes(path.read_bytes().replace(old, new))
    for call in pkdtree.dask.KDTree.load, tree.save:
        with pytest.raises(ValueError, match=cause):
            call(tmp_path)


@pytest.mark.parametrize("pattern", ["*.pkd", "*.npy"])
def test_a_damaged_tile_is_named_and_never_saved(tmp_path, pattern):
    pkdtree.dask.KDTree(np.eye(3)).save(tmp_path / "saved")
    path = next((tmp_path / "saved").glob(pattern))
    whole = path.read_bytes()
    for at in range(0, len(whole), 23):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :]:
            # A traceback may still map the last file, which Windows then does not replace.
            folder = shutil.copytree(path.parent, tmp_path / f"{at}-{len(damaged)}")
            (folder / path.name).write_bytes(damaged)
            with pkdtree.dask.KDTree.load(folder) as tree:
                with pytest.raises(ValueError, match=f"cannot load tile {path.name[:20]}"):
                    tree.query([0, 0, 0])
                with pytest.raises(ValueError, match="cannot load tile"):
                    tree.save(tmp_path / "copy")
    path.unlink()
    with pytest.raises(FileNotFoundError, match=f"{path.name} is missing"):
        pkdtree.dask.KDTree.load(tmp_path / "saved")


@pytest.mark.parametrize("tile_bytes", [2**25, 8 * 24])
def test_format_1_folders_open_and_their_large_partitions_are_cut(
    tmp_path, monkeypatch, tile_bytes
):
    monkeypatch.setattr("pkdtree.dask._tiles.TILE_BYTES", tile_bytes)
    single = pkdtree.KDTree(FIXTURE_POINTS)
    single.delete([3, 59])
    shutil.copytree(ref.FIXTURES / "dask-1", tmp_path / "tree")
    for _ in range(2):
        before = files_in(tmp_path)
        with pkdtree.dask.KDTree.load(tmp_path / "tree") as tree:
            check_same(tree, single, FIXTURE_POINTS[:3])
            assert max(tile.size for tile in tree._layout.tiles) <= tile_bytes // 24
            assert files_in(tmp_path) == before
            tree.save(tmp_path / "tree")
        assert len(files_in(tmp_path)) == 1 + 2 * tree.partitions


def test_format_2_folders_open():
    single = pkdtree.KDTree(FIXTURE_POINTS, boxsize=[1, 0])
    globe = pkdtree.GeoTree(*FIXTURE_POINTS.T * 90, radius=2)
    for each in single, globe:
        each.delete([3, 59])
    check_same(pkdtree.dask.KDTree.load(ref.FIXTURES / "dask-2"), single, FIXTURE_POINTS[:3])
    distances, ids = pkdtree.dask.GeoTree.load(ref.FIXTURES / "dask-geo-2").query_self(2)
    # The file's unit vectors come from Linux's sines, whose last bit may differ on other systems.
    slack = 0 if sys.platform == "linux" else 1e-15
    assert_allclose(distances, globe.query_self(2)[0], rtol=0, atol=slack)
    assert_array_equal(ids, globe.query_self(2)[1])


def test_a_save_that_fails_while_other_tasks_write_leaves_nothing(rng, tmp_path):
    tree = pkdtree.dask.KDTree(rng.random((400_000, 2)), partitions=8, folder=tmp_path / "work")
    sorted((tmp_path / "work").glob("*.npy"))[3].write_bytes(b"")
    with pytest.raises(ValueError, match="cannot load tile"):
        tree.save(tmp_path / "copy")
    assert not files_in(tmp_path / "copy")


def test_a_copy_of_a_result_keeps_its_files():
    with pkdtree.dask.KDTree(np.eye(3)) as tree:
        total = copy.deepcopy(dask.delayed(np.sum)(tree.query_self()[1]))
    gc.collect()
    assert total.compute() == 1


def test_a_url_with_a_pattern_in_it_is_refused():
    with pytest.raises(ValueError, match="for patterns"):
        pkdtree.dask.KDTree(np.eye(3), folder="memory://run[1]")
