"""Neighbour lists with i, j, shifts and distances, at about 50 neighbours an atom."""

import ase.build
import ase.neighborlist
import datasets
import matscipy_neighbours
import neighborlist_rs
import numpy as np
import pytest
import vesin
from libraries import OURS, THREADS
from numpy.testing import assert_allclose, assert_array_equal

import pkdtree.ase

SHAPES = {
    "cubic": np.eye(3),
    "triclinic": np.array([[1, 0, 0], [0.4, 1, 0], [-0.3, 0.45, 1]]),
}
CUTOFF = (50 / (4 / 3 * np.pi)) ** (1 / 3)  # at unit density


def liquid(n, shape="cubic"):
    cell = SHAPES[shape] * n ** (1 / 3)
    return datasets.uniform(n, 3) @ cell, cell


@pytest.mark.table("neighbor lists")
@pytest.mark.parametrize(
    ("shape", "half"), [("cubic", False), ("triclinic", False), ("cubic", True)]
)
@pytest.mark.parametrize(
    "n", [8, 64, pytest.param(512, marks=pytest.mark.quick), 4096, 32_768, 250_000]
)
def test_neighbor_list(compare, n, shape, half):
    points, cell = liquid(n, shape)

    def ours():
        pairs = pkdtree.neighbor_list(points, CUTOFF, cell=cell, half=half, workers=THREADS)
        return pairs.i, pairs.j, pairs.shifts, pairs.distances

    def with_vesin():
        lists = vesin.NeighborList(cutoff=CUTOFF, full_list=not half, n_threads=THREADS)
        return *lists.compute(points, cell, True, "ijSd", copy=False), lists  # it owns the arrays

    def with_matscipy():
        return matscipy_neighbours.neighbour_list(
            "ijSd", cutoff=CUTOFF, positions=points, cell=cell, pbc=np.ones(3, bool)
        )

    rivals = {"vesin": with_vesin} | ({} if half else {"matscipy-neighbours": with_matscipy})
    name = f"{'half' if half else 'full'} list, {n:,} atoms, {shape}"
    target = 4 if n > 200_000 and not half else 2 if n > 4000 else 1
    results = compare(name, ours, target, calls=10 if n < 100 else 1, **rivals)
    ours = results.pop(OURS)
    for theirs in results.values():
        assert_array_equal(degrees(*ours[:2]), degrees(*theirs[:2]))
        assert_allclose(ours[3].sum(), theirs[3].sum())


def degrees(i, j):
    return np.bincount(np.r_[i, j].astype(int))


@pytest.mark.table("neighbor lists")
@pytest.mark.parametrize("kind", [pytest.param("molecules", marks=pytest.mark.quick), "crystals"])
def test_batch(compare, kind):
    rng = np.random.default_rng(0)
    sizes = rng.integers(8, 71, 3000)
    batch = np.repeat(np.arange(len(sizes)), sizes)
    # At 12 cubic angstroms for each atom, with a cutoff of 5.
    cells = (np.eye(3) + rng.uniform(-0.1, 0.1, (len(sizes), 3, 3))) * np.cbrt(12 * sizes)[
        :, None, None
    ]
    points = np.einsum("na,nad->nd", rng.random((len(batch), 3)), cells[batch])
    cell = cells if kind == "crystals" else None
    neighborlist_rs.set_num_threads(THREADS)
    their_batch = batch.astype(np.int32)

    def ours():
        pairs = pkdtree.neighbor_list(points, 5, cell=cell, batch=batch, half=True, workers=THREADS)
        return pairs.i, pairs.j

    def theirs():
        return neighborlist_rs.build_neighborlists_batch(points, their_batch, cell, 5.0)[
            "edge_index"
        ]

    name = f"half lists of 3,000 {kind} of 8 to 70 atoms"
    found = compare(name, ours, 1.5, **{"neighborlist-rs": theirs})
    # Its half list has both directions of a pair of an atom and its own image.
    assert_array_equal(*(degrees(i[i != j], j[i != j]) for i, j in found.values()))


@pytest.mark.table("neighbor lists")
@pytest.mark.parametrize("n", [4096, 32_768])
def test_trajectory(compare, n):
    """The atoms fly straight, so that about every tenth step needs a new search."""
    (start, cell), skin = liquid(n), 0.4
    velocities = np.random.default_rng(0).normal(0, skin / 100, start.shape)
    frames = [start + step * velocities for step in range(40)]

    def ours():
        pairs = None
        for points in frames:
            pairs = pkdtree.neighbor_list(
                points, CUTOFF, cell=cell, half=True, skin=skin, previous=pairs, workers=THREADS
            )
        return pairs.distances.sum()

    def theirs():
        lists = vesin.NeighborList(cutoff=CUTOFF, full_list=False, skin=skin, n_threads=THREADS)
        for points in frames:
            distances = lists.compute(points, cell, True, "ijSd", copy=False)[3]
        return distances.sum()

    found = compare(f"40 half lists with a skin, {n:,} atoms", ours, 1.5, vesin=theirs)
    assert_allclose(*found.values())


@pytest.mark.table("neighbor lists")
def test_two_sets(compare):
    points, cell = liquid(200_000, "triclinic")

    def ours():
        return pkdtree.neighbor_list(
            points[:100], CUTOFF, cell=cell, other=points[100:], workers=THREADS
        ).distances

    def by_one_list():
        pairs = pkdtree.neighbor_list(points, CUTOFF, cell=cell, half=True, workers=THREADS)
        return pairs.distances[(pairs.i < 100) & (pairs.j >= 100)]

    found = compare("100 ions against 200,000 atoms", ours, 10, **{"our whole list": by_one_list})
    assert_array_equal(*map(np.sort, found.values()))


@pytest.mark.table("drop-ins")
def test_ase_drop_in(compare):
    atoms = ase.build.bulk("Cu") * 16
    atoms.rattle(0.05, seed=0)

    def ours():
        return pkdtree.ase.neighbor_list("ijSd", atoms, 5.3, workers=THREADS)

    def theirs():
        return ase.neighborlist.neighbor_list("ijSd", atoms, 5.3)

    found = compare("ASE's neighbor_list, 4,096 copper atoms", ours, ASE=theirs)
    assert_allclose(*(np.sort(lists[3]) for lists in found.values()))
