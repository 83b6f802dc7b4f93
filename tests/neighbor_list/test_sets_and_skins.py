"""A second set, batches and skins must give the pairs of a plain list, which has its own tests."""

import pickle

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pkdtree import neighbor_list

dimensions = st.sampled_from([1, 2, 3, 3, 4])


def slanted(rng, m):
    return np.eye(m) + rng.uniform(-0.2, 0.2, (m, m))


def table(pairs):
    return np.column_stack([pairs.i, pairs.j, pairs.shifts, pairs.distances, pairs.vectors])


def check(pairs, expected, sort):
    found = table(pairs)
    assert (np.diff(pairs.i) >= 0).all()
    assert_array_equal(found if sort else found[np.lexsort(found.T[::-1])], expected)


@given(
    ref.seeds, dimensions, st.sampled_from([0, 1, 5, 300]), st.sampled_from([0, 2, 40, 2000]),
    st.booleans(), st.booleans(), ref.dtypes, ref.worker_counts,
)  # fmt: skip
def test_two_sets_have_the_pairs_between_the_parts_of_one(
    seed, m, n, k, swap, sort, dtype, workers
):
    rng = np.random.default_rng(seed)
    cell, cutoff = slanted(rng, m), rng.uniform(0, 1.3) / (n + k + 1) ** (1 / m)
    options = {"cell": cell, "periodic": rng.random(m) < 0.7}
    both = (rng.uniform(-1, 2, (n + k, m)) @ cell).astype(dtype)
    both[:1] = both[-1:]  # a pair at distance 0 counts
    n = k if swap else n
    whole = table(neighbor_list(both, cutoff, sort=True, **options))
    expected = whole[(whole[:, 0] < n) & (whole[:, 1] >= n)]
    expected[:, 1] -= n
    pairs = neighbor_list(both[:n], cutoff, other=both[n:], sort=sort, workers=workers, **options)
    check(pairs, expected, sort)


@pytest.mark.parametrize("few_first", [True, False])
@pytest.mark.parametrize("n", [20_000, 200_000])
def test_the_work_of_two_sets_follows_the_smaller(rng, n, few_first):
    first, second = (rng.random((10, 3)), rng.random((n, 3)))[:: 1 if few_first else -1]
    with ref.counted() as work:
        pairs = neighbor_list(first, (12 / n) ** (1 / 3), cell=1, other=second)
    assert 400 < len(pairs) < 600
    assert work["measured"] + work["filtered"] < 100 * len(pairs)


@given(
    ref.seeds, dimensions, st.sampled_from(["none", "one", "each"]), st.booleans(), st.booleans(),
    st.booleans(), ref.worker_counts,
)  # fmt: skip
def test_a_batch_equals_its_systems_one_by_one(seed, m, cells, with_radii, half, sort, workers):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([0, 1, 7, 40, 400], 12, p=[0.2, 0.2, 0.3, 0.25, 0.05])
    batch = np.repeat(np.arange(12), sizes)
    lengths = np.maximum(sizes, 1)[:, None, None] ** (1 / m)
    each = np.array([slanted(rng, m) for _ in sizes]) * lengths
    points = rng.uniform(-0.5, 1, (len(batch), m)) * lengths[batch, 0]
    cutoff = 0.6 * rng.random(len(batch)) if with_radii else 1.1
    cell = {"none": None, "one": 5 * slanted(rng, m), "each": each}[cells]
    flags = rng.random((12, m)) < (0 if cell is None else 0.7)
    parts = []
    for system, first in enumerate(np.cumsum(sizes) - sizes):
        rows = batch == system
        alone = neighbor_list(
            points[rows], cutoff[rows] if with_radii else cutoff, half=half, sort=True,
            cell=each[system] if cells == "each" else cell, periodic=flags[system],
        )  # fmt: skip
        parts.append(table(alone))
        parts[-1][:, :2] += first
    pairs = neighbor_list(
        points,
        cutoff,
        cell=cell,
        periodic=flags,
        batch=batch,
        half=half,
        sort=sort,
        workers=workers,
    )
    check(pairs, np.vstack(parts), sort)


def change(rng, call, skin):
    """Changes the arguments as a simulation might, in place where it can."""
    points, cell = call["points"], call["cell"]
    match rng.integers(14):
        case 0:
            points -= rng.integers(-2, 3, points.shape) @ cell
        case 1:
            cell *= rng.uniform(0.9, 1.1)
        case 2:
            call["cutoff"] *= rng.uniform(0.8, 1.25)
        case 3:
            for name in ("points", "cutoff", "batch"):
                if np.ndim(call.get(name)):
                    call[name] = call[name][:-1]
        case 4:
            call["periodic"][0] ^= True
        case 5:
            rng.shuffle(call.get("other", points))
        case 6 if "other" not in call:
            call["half"] = not call.get("half")
        case 7 if "batch" in call:
            call["batch"][:] = np.sort(rng.integers(3, size=len(points)))
        case _:
            for moved in (points, call.get("other", points)):
                moved += skin * rng.uniform(-0.12, 0.12, moved.shape)


@given(
    ref.seeds, dimensions, st.sampled_from([14, 60, 700]), st.sampled_from([0.02, 0.3]),
    st.sampled_from(["plain", "radii", "other", "batch"]), ref.worker_counts,
)  # fmt: skip
def test_the_pairs_never_depend_on_the_previous_list(seed, m, n, skin, kind, workers):
    rng = np.random.default_rng(seed)
    cell = slanted(rng, m) * n ** (1 / m)
    call = {
        "points": rng.random((n, m)) @ cell,
        "cutoff": 0.7 * rng.random(n) if kind == "radii" else 1.0,
        "cell": cell,
        "periodic": rng.random(m) < 0.8,
    }
    if kind == "other":
        call["other"] = rng.random((rng.choice([2, 50]), m)) @ cell
    if kind == "batch":
        call["batch"] = np.sort(rng.integers(3, size=n))
    pairs = None
    for sort in rng.random(12) < 0.5:
        pairs = neighbor_list(**call, sort=sort, skin=skin, previous=pairs, workers=workers)
        check(pairs, table(neighbor_list(**call, sort=True)), sort)
        change(rng, call, skin)


@pytest.mark.parametrize("wrap", [False, True])
def test_candidates_serve_until_a_point_has_moved_by_half_the_skin(rng, wrap):
    start, pairs, searches = 10 * rng.random((1000, 3)), None, []
    for step in range(7):
        points = start + np.array([0.09 * step, 0, 0])
        with ref.counted() as work:
            pairs = neighbor_list(
                points % 10 if wrap else points, 1, cell=10, skin=0.4, previous=pairs
            )
        searches.append(work["neighbor_searches"])
    assert searches == [1, 0, 0, 1, 0, 0, 1]


@pytest.mark.parametrize("step", [np.nextafter(0.25, 0), 0.25, np.nextafter(0.25, 1), 0.2500001])
def test_two_points_that_cross_the_whole_skin_are_found(step):
    previous = neighbor_list([[0], [1 + 2 * step]], 1, skin=0.5)
    assert len(neighbor_list([[step], [1 + step - 1e-15]], 1, skin=0.5, previous=previous)) == 2


def test_the_previous_list_stays_as_it_was_and_may_be_a_pickle(rng):
    points = rng.random((200, 3))
    first = neighbor_list(points, 0.2, cell=1, skin=0.1, sort=True)
    expected = table(neighbor_list(points, 0.2, cell=1, sort=True))
    points += 0.01 * rng.random((200, 3))
    later = table(neighbor_list(points, 0.2, cell=1, sort=True))
    for previous in (first, pickle.loads(pickle.dumps(first))):
        check(neighbor_list(points, 0.2, cell=1, skin=0.1, previous=previous), later, False)
        check(previous, expected, True)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"other": np.eye(3), "half": True}, ValueError, "combined with half"),
        ({"other": np.eye(3), "batch": [0, 0, 0]}, ValueError, "combined with batch"),
        ({"other": np.eye(3), "cutoff": [1, 1, 1]}, ValueError, "combined with a radius"),
        ({"other": np.eye(2)}, ValueError, "other has 2 dimensions"),
        ({"other": [[0, np.nan, 0]]}, ValueError, "other.*finite"),
        ({"batch": [0, 1, 0]}, ValueError, "ascend"),
        ({"batch": [-1, 0, 0]}, ValueError, "batch"),
        ({"batch": np.array([0, 0, 2**63], ">u8")}, ValueError, "below 2"),
        ({"batch": [0, 0]}, ValueError, "each of the 3 points"),
        ({"batch": [0.0, 0.5, 1.0]}, TypeError, "float64"),
        ({"batch": [0, 1, 2], "cell": [np.eye(3)] * 2}, ValueError, "2 systems"),
        ({"batch": [0, 0, 1], "cell": [np.eye(3), np.ones((3, 3))]}, ValueError, "in system 1"),
        ({"cell": [np.eye(3)] * 2}, ValueError, "with a batch"),
        ({"skin": -1}, ValueError, "skin"),
        ({"skin": np.inf}, ValueError, "skin"),
        ({"previous": np.eye(3)}, TypeError, "previous"),
    ],
)
def test_bad_combinations(options, error, words):
    with pytest.raises(error, match=words):
        neighbor_list(**{"points": np.eye(3), "cutoff": 1} | options)


def test_an_overflow_is_reported_whatever_the_previous_list():
    previous = neighbor_list([[0], [1e154]], np.inf, skin=1)
    with pytest.raises(ValueError, match="overflow"):
        neighbor_list([[-1e154], [2e154]], 1e160, previous=previous)


def test_an_impossible_batch_is_refused_after_little_work(rng):
    batch = np.arange(10**6) // 50
    with ref.counted() as work, pytest.raises(MemoryError, match="cutoff"):
        neighbor_list(rng.random((10**6, 3)), 12, cell=1, batch=batch, workers=2)
    assert work["packed"] + work["walked"] < 10_000


def test_an_impossible_list_of_two_sets_is_refused_after_little_work(rng):
    with ref.counted() as work, pytest.raises(MemoryError, match="cutoff"):
        neighbor_list(rng.random((60_000, 3)), 2, other=rng.random((2_000_000, 3)), workers=2)
    assert work["packed"] + work["walked"] < 2000


@pytest.mark.parametrize("row", [8, 900])
def test_a_point_too_far_from_the_cell_is_named_by_its_place(rng, row):
    other = rng.random((1000, 3))
    other[row] = [3e9 + 0.5, 0.5, 0.5]
    with pytest.raises(ValueError, match=r"point at \(3e\+09, 0.5, 0.5\)"):
        neighbor_list([[0.5, 0.5, 0.5]], 0.05, cell=1, other=other)
