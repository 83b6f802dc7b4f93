"""Files and pickles, for any index whose engine can write and read an image."""

from __future__ import annotations

import copyreg
import os
from typing import Any, BinaryIO, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import _input as inputs
from .._engine import core
from .files import Path, aligned, read_image, write_atomically

E = TypeVar("E", bound="core.TreeEngine | core.RTreeEngine")
S = TypeVar("S", bound="Stored[Any]")


class Stored(Generic[E]):
    _core: E
    _own_attributes: ClassVar[frozenset[str]]  # those that _adopt sets, and a pickle leaves out

    @staticmethod
    def _load_engine(
        image: NDArray[np.uint8], in_place: bool, workers: int, source: str | None, /
    ) -> E:
        raise NotImplementedError

    def _adopt(self, engine: E) -> None:
        raise NotImplementedError

    def save(self, path: Path, *, workers: int | None = None) -> None:
        """Write the tree to a file that every later version of pkdtree can open.

        Unlike a pickle, the file does not keep the column names or the unit of the points.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced in one step, so a failure leaves it
            whole.
        workers : int, optional
            The most threads to use. None or -1 allows every CPU that the process may use.

        Raises
        ------
        OSError
            If the file cannot be written, or the path names something other than a regular file.

        See Also
        --------
        load : Open a saved tree.

        Examples
        --------
        >>> KDTree([[0, 1], [2, 3]]).save("points.pkd")
        """
        threads = inputs.workers(workers)
        write_atomically(path, lambda file: self._write_image(file, threads))

    def _write_image(self, file: BinaryIO, workers: int) -> None:
        self._core.stream_image(file.write, workers)

    @classmethod
    def _load(cls: type[S], path: Path, mmap: bool, workers: int | None) -> S:
        threads, image = inputs.workers(workers), read_image(path, mmap)
        return cls._around(cls._load_engine(image, bool(mmap), threads, os.fsdecode(path)))

    @classmethod
    def _around(cls: type[S], engine: Any) -> S:
        tree = cls.__new__(cls)
        tree._adopt(engine)
        return tree

    def __getstate__(self) -> Any:
        # As an array, the image goes out of band under protocol 5, and joblib can map it.
        attributes = {k: v for k, v in vars(self).items() if k not in self._own_attributes}
        names = copyreg._slotnames(type(self))  # type: ignore[attr-defined]
        slots = {name: getattr(self, name) for name in names if hasattr(self, name)}
        state = {"image": self._core.image(-1).view(np.uint8), "dict": attributes, "slots": slots}
        return state | {"labels": self._core.labels} if self._core.labels else state

    def __setstate__(self, state: Any) -> None:
        if not (isinstance(state, dict) and state.keys() >= {"image", "dict", "slots"}):
            raise ValueError("the pickle is corrupt: it does not hold a tree's state")
        self._adopt(self._load_engine(aligned(state["image"]), False, -1, None))
        self._core.labels = state.get("labels")
        vars(self).update(state["dict"])
        for name, value in state["slots"].items():
            setattr(self, name, value)
