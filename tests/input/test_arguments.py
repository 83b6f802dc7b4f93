"""What is accepted, and what is said about the rest."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import scipy.sparse
from numpy.testing import assert_array_equal

from pkdtree import KDTree


def unaligned(array):
    return np.frombuffer(b"x" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


FORMS = {
    "list": lambda a: a.tolist(),
    "data frame": pd.DataFrame,
    "nullable data frame": lambda a: pd.DataFrame(a).astype("Float64"),
    "fortran": np.asfortranarray,
    "column slice": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "big-endian float32": lambda a: a.astype(">f4"),
    "unaligned and read-only": unaligned,
    "float16": lambda a: a.astype(np.float16),
    "long double": lambda a: a.astype(np.longdouble),
    "uint8": lambda a: a.astype(np.uint8),
    "objects": lambda a: a.astype(object),
    "nothing masked": np.ma.masked_invalid,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_equals_a_contiguous_copy(rng, form):
    points, more, queries = (rng.integers(0, 200, (n, 3)).astype(float) for n in (500, 90, 20))
    tree, model = KDTree(form(points)), ref.Model(points)
    assert_array_equal(tree.insert(form(more)), model.insert(more))
    assert_array_equal(tree.query(form(queries), 4), model.query(queries, 4))
    assert_array_equal(tree.delete_points(form(more[:9])), model.delete_points(more[:9]))
    counts = tree.count_box(form(queries), form(queries + 50))
    assert counts.tolist() == [len(model.in_box(lo, lo + 50)) for lo in queries]
    radii = np.arange(20.0)[:, None]
    lengths = tree.query_ball_point(queries[:, None], form(radii), return_length=True)
    assert lengths.ravel().tolist() == [len(model.within(q, r)[1]) for r, q in enumerate(queries)]
    ref.check_contents(tree, model)


def test_a_memory_mapped_array(rng, tmp_path):
    points = rng.random((100, 2))
    np.save(tmp_path / "points.npy", points)
    mapped = np.load(tmp_path / "points.npy", mmap_mode="r")
    assert_array_equal(KDTree(mapped).query(mapped)[1], np.arange(100))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("row", [0, 70_001, 99_998])
def test_non_finite_points_are_refused_by_row(rng, bad, dtype, row):
    points = rng.random((99_999, 3)).astype(dtype)
    tree, model = KDTree(points[:100].copy()), ref.Model(points[:100])
    points[[row, -1], 2] = bad
    calls = {"data": [KDTree], "'x'": [tree.query], "points": [tree.insert, tree.delete_points]}
    for name, functions in calls.items():
        for function in functions:
            with pytest.raises(ValueError, match=rf"{name} must be finite.* row {row}\)"):
                function(points)
    ref.check_contents(tree, model)


MASKED = np.ma.masked_equal([[0.0, 1.0], [2.0, 3.0]], 3)
BAD_CALLS = [
    (lambda t: KDTree([1, 2]), ValueError, r"data must be of shape \(n, m\)"),
    (lambda t: KDTree(np.empty((3, 0))), ValueError, "m >= 1"),
    (lambda t: KDTree([[1, 2], [3]]), ValueError, "data is not a rectangular"),
    (lambda t: KDTree([[1j]]), TypeError, "complex data"),
    (lambda t: KDTree([["1"]]), TypeError, "data must hold real numbers"),
    (lambda t: KDTree([[1], [None]]), TypeError, "row 1 holds None"),
    (
        lambda t: KDTree(pd.DataFrame([[1, 2], [3, None]]).astype("Int64").astype(object)),
        TypeError,
        "row 1 holds <NA>",
    ),
    (lambda t: t.delete(np.array([True, 2, 1], object)), TypeError, "not a mixture"),
    (lambda t: t.insert(list(MASKED)), ValueError, "points has masked entries.*row 1"),
    (
        lambda t: KDTree(scipy.sparse.dia_array(np.eye(3))),
        TypeError,
        r"sparse dia_array.*data\.toarray",
    ),
    (lambda t: KDTree(zip([1], [2], strict=True)), TypeError, r"data is a zip.*list\(data\)"),
    (lambda t: t.query({1: [0, 0]}), TypeError, r"x is a dict.*list\(x\.values"),
    (lambda t: KDTree(np.array([["NaT"]], "M8[s]")), ValueError, "data must be finite"),
    (lambda t: t.query_pairs(1, p=0), ValueError, "p must be greater than 0"),
    (lambda t: KDTree([[1]], leafsize=0), ValueError, "leafsize must be at least 1"),
    (lambda t: KDTree([[1]], leafsize=[4]), TypeError, "leafsize must be an integer"),
    (lambda t: KDTree([[1]], alpha=0.6), ValueError, "alpha must be between"),
    (lambda t: KDTree([[1]], workers=0), ValueError, "Invalid number of workers"),
    (lambda t: t.query([0, 0, 0]), ValueError, "x must consist of vectors of length 2"),
    (lambda t: t.query_radius(MASKED[1], 1), ValueError, "x has masked entries"),
    (lambda t: t.query([0.0, np.nan]), ValueError, "must be finite"),
    (lambda t: t.query([0, 0], k=0), ValueError, "k must be at least 1"),
    (lambda t: t.query([0, 0], k=[1, -1]), ValueError, "k must be at least 1"),
    (lambda t: t.query([0, 0], k=[]), ValueError, "k must be an integer or"),
    (lambda t: t.query([0, 0], k=1.5), TypeError, "k must be an integer"),
    (lambda t: t.query([0, 0], p=0.5), ValueError, "1<=p<=infinity"),
    (lambda t: t.query([0, 0], p=np.nan), ValueError, "p must not be NaN"),
    (lambda t: t.query([0, 0], eps=-1), ValueError, "eps must not be negative"),
    (lambda t: t.query([0, 0], distance_upper_bound=np.nan), ValueError, "bound must not be NaN"),
    (lambda t: t.query([0, 0], workers=-2), ValueError, "Invalid number of workers"),
    (lambda t: t.query([0, 0], mask=[True]), ValueError, "mask must have length n = 3"),
    (lambda t: t.query_self(mask=[1, 0, 1]), TypeError, "mask must be boolean"),
    (lambda t: t.query_radius([0, 0], 1, mask=[]), ValueError, "mask must have length"),
    (lambda t: t.query_radius([0, 0], np.nan), ValueError, "r must not be NaN"),
    (lambda t: t.query_radius([[0, 0]] * 3, [1, 2]), ValueError, r"r has shape \(2,\)"),
    (lambda t: t.query_radius([0, 0], 1, max_neighbors=0), ValueError, "max_neighbors must be"),
    (lambda t: t.query_ball_point([[0, 0], [np.inf, 0]], 1), ValueError, "finite.*row 1"),
    (lambda t: t.query_ball_tree(t.data, 1), TypeError, "other must be a KDTree"),
    (lambda t: t.query_ball_tree(KDTree([[1]]), 1), ValueError, "different dimensionality"),
    (lambda t: t.query_pairs(1, output_type="list"), ValueError, "Invalid output type"),
    (lambda t: t.sparse_distance_matrix(t, 1, 2, "csr"), ValueError, "Invalid output type"),
    (lambda t: t.count_neighbors(t, [[1]]), ValueError, "one-dimensional"),
    (lambda t: t.count_neighbors(t, 1, weights=[1]), ValueError, "Number of weights differ"),
    (lambda t: KDTree([[0, 0]], boxsize=1).count_neighbors(t, 1), ValueError, "periodic box"),
    (lambda t: KDTree([[0, 0]], boxsize=-1), ValueError, "boxsize must not be negative"),
    (lambda t: KDTree([[0, 0]], boxsize=[1, 1, 1]), ValueError, "boxsize has shape"),
    (lambda t: t.insert([1, 2, 3, 4]), ValueError, "points must be of shape"),
    (lambda t: t.insert(MASKED), ValueError, "points has masked entries"),
    (lambda t: t.delete([0, 3]), IndexError, r"ids\[1\] is 3"),
    (lambda t: t.delete([0, -1]), IndexError, r"ids\[1\] is -1"),
    (lambda t: t.delete([0, 2**70]), IndexError, "out of range"),
    (lambda t: t.delete(np.uint64([2**63])), IndexError, "out of range"),
    (lambda t: t.delete([0.5]), TypeError, "ids must be integers"),
    (lambda t: t.delete([True]), ValueError, "length n = 3"),
    (lambda t: t.points([3]), IndexError, "out of range"),
    (lambda t: t.delete_box([[0, 0]] * 2, [9, 9]), ValueError, "one box"),
    (lambda t: t.delete_box([0, 0], [9, np.nan]), ValueError, "hi must not be NaN.*row 0"),
    (lambda t: t.count_box([[0, 0]] * 2, [[1, 1]] * 3), ValueError, "lo has shape"),
    (lambda t: t.query_box([0], [1]), ValueError, "lo must be of shape"),
]


@pytest.mark.parametrize(("call", "error", "message"), BAD_CALLS)
def test_a_bad_call_names_its_cause_and_changes_nothing(call, error, message):
    points = [[0, 0], [1, 1], [2, 2]]
    tree = KDTree(points)
    with pytest.raises(error, match=message):
        call(tree)
    ref.check_contents(tree, ref.Model(points))


@pytest.mark.parametrize(
    "make",
    [
        set,
        lambda rows: dict(enumerate(rows)).values(),
        lambda rows: [[set(rows)]],
        lambda rows: [*rows, [1]],
    ],
)
def test_a_message_stays_short_however_large_the_input(make):
    with pytest.raises((TypeError, ValueError), match=r"^.{20,300}$"):
        KDTree(make([(i, i) for i in range(100_000)]))


def test_sets_of_ids_and_masks_of_objects_are_taken_as_meant():
    tree = KDTree([[0], [1], [2], [3]])
    assert tree.query([0], mask=np.array([False, np.False_, True, True], object))[1] == 2
    assert (tree.delete({1, 2}), tree.delete({0: "a"}.keys()), tree.delete(set())) == (2, 1, 0)
    assert tree.ids.tolist() == [3]


@pytest.mark.parametrize("form", [np.ndarray.tolist, lambda a: list(a), np.asfortranarray])
def test_data_that_is_not_the_callers_array_is_read_only(form):
    assert not KDTree(form(np.eye(3))).data.flags.writeable


@pytest.mark.parametrize("kind", ["l", "L", "i", "q", int])
def test_every_integer_type_of_this_system_serves_and_ids_are_64_bits(kind):
    """On Windows, C's long has 32 bits, and so has NumPy 1's default integer."""
    tree = KDTree(np.arange(10, dtype=kind)[:, None] * 200_000_000)
    assert tree.delete(np.array([3], kind)) == 1
    distances, ids = tree.query(np.array([[0]], kind), np.array([4, 9], kind))
    assert (distances.tolist(), ids.tolist()) == ([[8e8, 1.8e9]], [[4, 9]])
    assert ids.dtype == tree.ids.dtype == tree.insert([1]).dtype == np.int64
    assert tree.query_radius([[0]], 1).offsets.dtype == np.int64
