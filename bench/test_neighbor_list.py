"""Neighbour lists with i, j, shifts and distances, at about 50 neighbours an atom."""

import ase.build
import ase.neighborlist
import datasets
import matscipy_neighbours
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


@pytest.mark.table("neighbor lists")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "n", [8, 64, pytest.param(512, marks=pytest.mark.quick), 4096, 32_768, 200_000]
)
def test_neighbor_list(compare, n, shape):
    cell = SHAPES[shape] * n ** (1 / 3)
    points, periodic = datasets.uniform(n, 3) @ cell, np.ones(3, bool)

    def ours():
        pairs = pkdtree.neighbor_list(points, CUTOFF, cell=cell, workers=THREADS)
        return pairs.i, pairs.j, pairs.shifts, pairs.distances

    def with_vesin():
        lists = vesin.NeighborList(cutoff=CUTOFF, full_list=True, n_threads=THREADS)
        return *lists.compute(points, cell, True, "ijSd", copy=False), lists  # it owns the arrays

    def with_matscipy():
        return matscipy_neighbours.neighbour_list(
            "ijSd", cutoff=CUTOFF, positions=points, cell=cell, pbc=periodic
        )

    rivals = {"vesin": with_vesin, "matscipy-neighbours": with_matscipy}
    name, target = f"neighbor_list, {n:,} atoms, {shape}", 4 if n == 200_000 else 1
    results = compare(name, ours, target, calls=10 if n < 100 else 1, **rivals)
    i, _, _, distances = results.pop(OURS)
    for theirs in results.values():
        assert_array_equal(np.bincount(i), np.bincount(theirs[0].astype(int)))
        assert_allclose(distances.sum(), theirs[3].sum())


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
