"""Files and pickles, for any index whose engine can write and read an image."""

from __future__ import annotations

import contextlib
import copyreg
import mmap as mmap_module
import os
import secrets
import shutil
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from . import _checks as checks
from ._engine import core
from ._progress import is_from_callback

Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]
E = TypeVar("E", bound="core.TreeEngine | core.RTreeEngine")
S = TypeVar("S", bound="Stored[Any]")


def _copy_ownership(old: str, new: str) -> None:
    """As much as there is to copy, and as the process and the disk allow."""
    # The group first, since anyone may change that; the mode last, since chown clears some bits.
    for part in ("group", "user") if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            status = os.stat(old)
            os.chown(new, *((-1, status.st_gid) if part == "group" else (status.st_uid, -1)))
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def write_atomically(path: Path, content: memoryview) -> None:
    """Readers, and trees that have mapped the old file, never see a part of the new one."""
    target = os.path.realpath(os.fsdecode(path))
    if os.path.exists(target) and not os.path.isfile(target):
        error = IsADirectoryError if os.path.isdir(target) else OSError
        raise error(f"cannot save to {target!r}: it is not a regular file")
    temporary = os.path.join(os.path.dirname(target), f".pkdtree-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            _copy_ownership(target, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        reason = error.strerror or str(error)
        if os.name == "nt" and isinstance(error, PermissionError):
            reason += " (Windows does not replace a file that is open or mapped)"
        raise type(error)(error.errno, reason, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)


def _read(path: Path, mapped: bool) -> NDArray[np.uint8]:
    with open(os.fspath(path), "rb") as file:
        if mapped and os.fstat(file.fileno()).st_size:
            view = mmap_module.mmap(file.fileno(), 0, access=mmap_module.ACCESS_READ)
            return np.frombuffer(view, np.uint8)
        return np.fromfile(file, np.uint8)


def _aligned(image: NDArray[np.uint8]) -> NDArray[np.uint8]:
    image = checks.contiguous(image, np.uint8)
    return image.copy() if image.ctypes.data % 8 else image


@contextlib.contextmanager
def opened(path: Path, mapped: bool) -> Iterator[NDArray[np.uint8]]:
    """Gives a file's image, and adds the file's name to any complaint about it."""
    image = _aligned(_read(path, mapped))
    try:
        yield image
    except ValueError as error:
        if is_from_callback(error):
            raise
        raise ValueError(f"cannot load {os.fsdecode(path)!r}: {error}") from None


class Stored(Generic[E]):
    _core: E
    _own_attributes: ClassVar[frozenset[str]]  # those that _adopt sets, and a pickle leaves out

    @staticmethod
    def _load_engine(image: NDArray[np.uint8], in_place: bool, workers: int, /) -> E:
        raise NotImplementedError

    def _adopt(self, engine: E) -> None:
        raise NotImplementedError

    def save(self, path: Path, *, workers: int | None = None) -> None:
        """Write the tree to a file that every later version of pkdtree can open.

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
        write_atomically(path, self._core.image(checks.workers(workers)).data)

    @classmethod
    def _load(cls: type[S], path: Path, mmap: bool, workers: int | None) -> S:
        threads = checks.workers(workers)
        with opened(path, mmap) as image:
            return cls._from_image(image, mmap, threads)

    @classmethod
    def _from_image(cls: type[S], image: NDArray[np.uint8], in_place: bool, threads: int) -> S:
        tree = cls.__new__(cls)
        tree._adopt(cls._load_engine(image, bool(in_place), threads))
        return tree

    def __getstate__(self) -> Any:
        # As an array, the image goes out of band under protocol 5, and joblib can map it.
        attributes = {k: v for k, v in vars(self).items() if k not in self._own_attributes}
        names = copyreg._slotnames(type(self))  # type: ignore[attr-defined]
        slots = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return {"image": self._core.image(-1).view(np.uint8), "dict": attributes, "slots": slots}

    def __setstate__(self, state: Any) -> None:
        if not (isinstance(state, dict) and state.keys() >= {"image", "dict", "slots"}):
            raise ValueError("the pickle is corrupt: it does not hold a tree's state")
        self._adopt(self._load_engine(_aligned(state["image"]), False, -1))
        vars(self).update(state["dict"])
        for name, value in state["slots"].items():
            setattr(self, name, value)
