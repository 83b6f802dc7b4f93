"""A drop-in for ``ase.neighborlist.neighbor_list``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import NDArray

from . import _input as inputs
from ._float_mode import DefaultFloatMode
from ._neighbor_list import neighbor_list as _neighbor_list
from ._optional import require
from ._types import Floats, Ints

__all__ = ["neighbor_list"]

_ATTRIBUTES = {"i": "i", "j": "j", "d": "distances", "D": "vectors", "S": "shifts"}


def _cutoff_table(cutoffs: Mapping[Any, float], elements: NDArray[Any]) -> Floats:
    """The cutoff between each two of the elements; 0 where none is given."""
    numbers = require("ase.data", "ase", "a cutoff for each pair of elements").atomic_numbers
    table = np.zeros((len(elements), len(elements)))
    for pair, cutoff in cutoffs.items():
        first, second = (elements == numbers.get(element, element) for element in pair)
        table[np.outer(first, second) | np.outer(second, first)] = inputs.number(cutoff, "cutoff")
    return table


@overload
def neighbor_list(
    quantities: Literal["i", "j", "S"],
    a: Any,
    cutoff: Any,
    self_interaction: bool = ...,
    max_nbins: float = ...,
    *,
    workers: int | None = ...,
) -> Ints: ...
@overload
def neighbor_list(
    quantities: Literal["d", "D"],
    a: Any,
    cutoff: Any,
    self_interaction: bool = ...,
    max_nbins: float = ...,
    *,
    workers: int | None = ...,
) -> Floats: ...
@overload
def neighbor_list(
    quantities: str,
    a: Any,
    cutoff: Any,
    self_interaction: bool = ...,
    max_nbins: float = ...,
    *,
    workers: int | None = ...,
) -> tuple[NDArray[Any], ...]: ...
def neighbor_list(
    quantities: str,
    a: Any,
    cutoff: Any,
    self_interaction: bool = False,
    max_nbins: float = 1e6,
    *,
    workers: int | None = None,
) -> Any:
    """Find the pairs of atoms that are nearer than a cutoff, in the format that ASE uses.

    Parameters
    ----------
    quantities : str
        A letter for each array to return: ``i`` and ``j`` for the two atoms, ``d`` for their
        distance, ``D`` for the vector between them, and ``S`` for the shift of the cell.
    a : ase.Atoms
        The atoms, with their cell and its periodic directions.
    cutoff : float, dict or array_like
        One distance; a distance for each pair of elements, such as ``{("C", "H"): 1.2}``; or a
        radius for each atom. Unlike `pkdtree.neighbor_list`, it is exclusive.
    self_interaction : bool, default False
        Also list each atom with itself, under a shift of zero.
    max_nbins : float, default 1e6
        Accepted for compatibility with ASE. It has no effect.
    workers : int, optional
        The most threads to use. None or -1 allows every CPU that the process may use.

    Returns
    -------
    ndarray, or a tuple with one for each letter
        The arrays ``i``, ``j`` and ``d`` have shape ``(pairs,)``, and ``D`` and ``S`` have shape
        ``(pairs, 3)``. The values of ``i`` are in ascending order.

    Raises
    ------
    ValueError
        If a letter is unknown, or as `pkdtree.neighbor_list` does.

    See Also
    --------
    pkdtree.neighbor_list : The same search for an array of points.

    Examples
    --------
    >>> from ase.build import molecule
    >>> pkdtree.ase.neighbor_list("ij", molecule("H2O"), {("O", "H"): 1.2})
    (array([0, 0, 1, 2]), array([1, 2, 0, 0]))
    """
    if unknown := [letter for letter in quantities if letter not in _ATTRIBUTES]:
        raise ValueError(f"Unsupported quantity specified: {unknown[0]!r} is not one of 'ijdDS'.")
    with DefaultFloatMode():
        arrays = _quantities(set(quantities), a, cutoff, self_interaction, workers)
    return arrays[quantities[0]] if len(quantities) == 1 else tuple(arrays[q] for q in quantities)


def _quantities(
    letters: set[str], atoms: Any, cutoff: Any, with_self: bool, workers: int | None
) -> dict[str, NDArray[Any]]:
    search, limits = _read_cutoff(cutoff, atoms)
    # As in ASE, a periodic vector that is missing has unit length.
    cell = atoms.cell.array if atoms.cell.array.any(axis=1).all() else atoms.get_cell(complete=True)
    pairs = _neighbor_list(atoms.positions, search, cell=cell, periodic=atoms.pbc, workers=workers)
    arrays = {letter: getattr(pairs, _ATTRIBUTES[letter]) for letter in letters | {"i"}}
    kept = pairs.distances < limits(pairs.i, pairs.j)
    if not kept.all():
        arrays = {letter: array[kept] for letter, array in arrays.items()}
    if with_self:
        every = np.arange(len(atoms))
        own = every[np.zeros(len(atoms)) < limits(every, every)]
        places = np.searchsorted(arrays["i"], own)
        arrays = {
            letter: np.insert(array, places, own if letter in "ij" else 0, axis=0)
            for letter, array in arrays.items()
        }
    if "S" in arrays:
        arrays["S"] = arrays["S"].astype(int)
    return {letter: np.require(arrays[letter], requirements="W") for letter in letters}


def _read_cutoff(cutoff: Any, atoms: Any) -> tuple[Any, Callable[[Ints, Ints], Any]]:
    """A closed cutoff that finds every pair, and a function that gives pairs their own limits."""
    if isinstance(cutoff, Mapping):
        elements, kinds = np.unique(atoms.numbers, return_inverse=True)
        table = _cutoff_table(cutoff, elements)
        return table.max(initial=0), lambda i, j: table[kinds[i], kinds[j]]
    given = inputs.real_array(cutoff, "cutoff")
    return np.maximum(given, 0), lambda i, j: given[i] + given[j] if given.ndim else given
