"""Damaged files and pickles. PKDTREE_FUZZ_ROUNDS lengthens the fuzzing."""

import contextlib
import os
import pickle
import re
import subprocess
import sys
import time

import image_format
import numpy as np
import pytest
import reference as ref

from pkdtree import KDTree, RTree

ROUNDS = int(os.environ.get("PKDTREE_FUZZ_ROUNDS", "1500"))
SPECIAL = [0, 1, 2, 2**31, 2**32 - 1, 2**32 - 2, 2**40, 2**61, 2**63, 2**63 - 1, 2**64 - 1]
SPECIAL += np.array([np.nan, np.inf, -np.inf, 1e308, 0.5]).view(np.uint64).tolist()


def small_tree(dtype):
    points = ref.make_points("mostly one point", 0, 60, 2, dtype)
    tree = KDTree(points, 4, boxsize=[1, 0])
    tree.delete([1, 2])
    return tree


def mutate(rng, words):
    for at in rng.integers(1, len(words) - 8, rng.integers(1, 3)):
        old = int(words[at])
        changes = [
            SPECIAL[rng.integers(len(SPECIAL))],
            old ^ 1 << int(rng.integers(64)),
            old + 1,
            old - 1,
            int(rng.choice(words)),
        ]
        words[at] = changes[rng.integers(len(changes))] % 2**64


def exercise(tree):
    point, everything = np.full(tree.m, 0.5), np.full(tree.m, np.inf)
    calls = [lambda: tree.query_box(-everything, everything), lambda: pickle.dumps(tree)]
    if isinstance(tree, KDTree):
        calls += [
            lambda: tree.query(point, 70),
            lambda: tree.query_self(2),
            lambda: tree.query_pairs(0.2),
            lambda: tree.points(tree.ids),
            lambda: tree.move(tree.ids[-1:], point),
            lambda: tree.move(tree.ids[::3], tree.points(tree.ids[::3]) / 1.01),
            lambda: tree.delete(tree.ids[::2]),
            lambda: tree.insert(np.linspace(point / 2, point, 30)),
            lambda: tree.delete_points(point),
            lambda: tree.delete_box(-everything, everything),
            tree.validate,
        ]
        if tree.n < 1000:
            calls[:0] = [lambda: tree.data, lambda: tree.query(point, mask=np.ones(tree.n, bool))]
    for call in calls:
        with contextlib.suppress(ValueError, RuntimeError, OverflowError):
            call()


def fuzz(kind, path):
    """Returns how many mutants were refused, and how many opened."""
    rng = np.random.default_rng(0)
    sound = (
        RTree(np.zeros((20, 2)), rng.random((20, 2)))
        if kind == "rtree"
        else small_tree(getattr(np, kind))
    )
    original = image_format.words_of(sound)
    spans = () if kind == "rtree" else image_format.leaf_spans(original)
    assert (image_format.reseal(original.copy(), spans) == original).all()
    opened = 0
    for step in range(ROUNDS):
        words = original.copy()
        mutate(rng, words)
        image_format.reseal(words, spans).tofile(f"{path}{step % 2}")
        try:
            tree = type(sound).load(f"{path}{step % 2}", **({"mmap": step % 2} if spans else {}))
        except ValueError as error:
            assert re.search("stored tree|boxes must", str(error))  # noqa: PT017
            continue
        opened += 1
        exercise(tree)
        del tree
    return ROUNDS - opened, opened


@pytest.mark.parametrize("kind", ["float32", "float64", "rtree"])
def test_the_parser_survives_fuzzing(tmp_path, kind):
    code = """
        sys.path[:0] = sys.argv[1:3]
        import test_damage
        print(*test_damage.fuzz(*sys.argv[3:]))
    """
    output = ref.run_python(
        code, os.path.dirname(__file__), ref.SUPPORT, kind, tmp_path / "mutant", timeout=3600
    )
    assert min(map(int, output.split())) > ROUNDS / 20


@pytest.mark.parametrize(
    "tree", [small_tree(np.float32), RTree([[0, 0]] * 9, [[1, 2]] * 9)], ids=repr
)
def test_every_flipped_or_missing_byte_is_noticed(tree):
    state = tree.__getstate__()
    image = state["image"]
    for at in range(len(image)):
        flipped = image.copy()
        flipped[at] ^= 1 << at % 8
        for damaged in (flipped, image[:at]):
            with pytest.raises(ValueError, match=r"corrupt|truncated|newer|not a pkdtree file"):
                type(tree).__new__(type(tree)).__setstate__(state | {"image": damaged})


def test_a_pickle_of_something_else():
    with pytest.raises(ValueError, match="pickle is corrupt"):
        KDTree.__new__(KDTree).__setstate__((1, 2))


def test_ids_keep_working_past_32_bits(rng, tmp_path):
    words = image_format.words_of(KDTree(rng.random((100, 2))))
    words[image_format.HEADER + 4] = 2**32 - 500
    image_format.reseal(words).tofile(tmp_path / "old")
    tree, points = KDTree.load(tmp_path / "old"), rng.random((30_000, 2))
    ids = tree.insert(points)
    assert (ids == 2**32 - 500 + np.arange(30_000)).all()
    assert tree.delete(ids[495:505]) + tree.delete(ids[20_000:]) + tree.delete(7) == 10_011
    tree = pickle.loads(pickle.dumps(tree))
    tree.validate()
    assert (tree.query(points[505:20_000])[1] == ids[505:20_000]).all()
    assert (tree.points(ids[600:700]) == points[600:700]).all()
    assert tree.query_ball_point(points[600], 0) == [2**32 + 100]
    assert tree.query_pairs(1e-3, output_type="ndarray").max() > 2**32
    assert tree.sparse_distance_matrix(tree, 0, output_type="coo_array").row.max() == ids[19_999]
    assert tree.query([9, 9], distance_upper_bound=1)[1] == 2**32 + 29_500


def test_the_last_id(tmp_path):
    words = image_format.words_of(KDTree([[0.0]]))
    words[image_format.HEADER + 4] = 2**63 - 2
    image_format.reseal(words).tofile(tmp_path / "old")
    tree = KDTree.load(tmp_path / "old")
    assert tree.insert([1]) == [2**63 - 2]
    with pytest.raises(OverflowError, match="run out of ids"):
        tree.insert([2])


@pytest.mark.resources
def test_a_killed_save_leaves_a_whole_file(tmp_path):
    code = """import sys, numpy, pkdtree
tree = pkdtree.KDTree(numpy.random.default_rng(0).random((300_000, 3)))
while True:
    tree.save(sys.argv[1])
    print(flush=True)
"""
    for delay in (0.003, 0.011, 0.02):
        with subprocess.Popen(
            [sys.executable, "-c", code, tmp_path / "tree"], stdout=subprocess.PIPE
        ) as child:
            child.stdout.readline()
            time.sleep(delay)
            child.kill()
        assert len(KDTree.load(tmp_path / "tree")) == 300_000


def test_sampling_a_tree_with_a_repeated_id(rng, tmp_path):
    points = rng.random((5000, 2))
    words = image_format.words_of(KDTree(points))
    words[np.flatnonzero(words == 4321)[-1]] = 4320
    image_format.reseal(words, image_format.leaf_spans(words)).tofile(tmp_path / "forged")
    tree = KDTree.load(tmp_path / "forged")
    tree.query(points + 1e3)  # leaves large numbers in freed memory
    for ids in tree.thin(0.001), tree.farthest_points(5000)[1]:
        assert 0 <= ids.min() <= ids.max() < 5000
