"""Replaces a file in one step, and reads the image that it holds."""

from __future__ import annotations

import contextlib
import errno
import functools
import mmap as mmap_module
import os
import secrets
import stat
import struct
import sys
from collections.abc import Callable, Iterator
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from .. import _input as inputs
from .._engine import core

if sys.platform == "darwin":
    import fcntl

Path = str | bytes | os.PathLike[str] | os.PathLike[bytes]


# Linux keeps an ACL in this attribute: a version, then a tag, rights and an id for each entry.
_ACL, _ACL_HEADER_BYTES, _ACL_ENTRY = "system.posix_acl_access", 4, struct.Struct("<HHI")
_OWNING_GROUP, _NAMED_GROUP, _OTHERS = 4, 8, 32


@contextlib.contextmanager
def _ignoring(*numbers: int) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in numbers:
            raise


def _read_acl(path: str) -> bytes:
    """Empty if the file has none."""
    if sys.platform == "linux":
        with _ignoring(errno.ENODATA, errno.ENOTSUP):
            return os.getxattr(path, _ACL)
    return b""


def _write_acl(descriptor: int, acl: bytes) -> None:
    if sys.platform == "linux":
        if acl:
            os.setxattr(descriptor, _ACL, acl)
        else:  # A new file has inherited its folder's default ACL.
            with _ignoring(errno.ENODATA, errno.ENOTSUP):
                os.removexattr(descriptor, _ACL)


def _for_another_group(mode: int, acl: bytes) -> tuple[int, bytes]:
    """Narrows a file's access so that nobody gains by a change of its group.

    People move between the group and the others, so both get only what all of them had before.
    """
    common = mode & mode >> 3 & 0o7
    if not acl:
        return mode & ~0o77 | common << 3 | common, acl
    entries = list(_ACL_ENTRY.iter_unpack(acl[_ACL_HEADER_BYTES:]))
    for tag, rights, _ in entries:
        if tag in (_OWNING_GROUP, _NAMED_GROUP):
            common &= rights
    narrowed = b"".join(
        _ACL_ENTRY.pack(tag, common if tag in (_OWNING_GROUP, _OTHERS) else rights, who)
        for tag, rights, who in entries
    )
    # With an ACL, the mode's middle digit is the mask, which the named users still need.
    return mode & ~0o7 | common, acl[:_ACL_HEADER_BYTES] + narrowed


def _copy_access(old: os.stat_result, acl: bytes, descriptor: int) -> None:
    """As much as the process and the disk allow. No step opens the file wider than the old one."""
    with contextlib.suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
    mode = stat.S_IMODE(old.st_mode)
    if os.fstat(descriptor).st_gid != old.st_gid:
        mode, acl = _for_another_group(mode, acl)
    try:
        _write_acl(descriptor, acl)
    except OSError:  # For one, it may name a user whom this user namespace lacks.
        mode &= stat.S_IRWXU
    # The mode follows the ACL, since it would switch on an inherited one.
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, mode & ~(stat.S_ISUID | stat.S_ISGID))
    # A process that may give a file away need not have the right to change it afterwards.
    with contextlib.suppress(OSError):
        os.fchown(descriptor, old.st_uid, -1)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, mode)  # for the set-id bits, which chown would have cleared


def _create_like(old_path: str, path: str, flags: int) -> int:
    """Opens a new file that has the access of the old one, if there is one."""
    try:
        old, acl = os.stat(old_path), _read_acl(old_path)
    except FileNotFoundError:
        return os.open(path, flags, 0o666)
    # It starts private, since whoever opened it now could read all that is written later.
    descriptor = os.open(path, flags, old.st_mode & 0o600)
    try:
        if os.name == "posix":
            _copy_access(old, acl, descriptor)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # Its fsync leaves the data in the drive's cache.
        with _ignoring(errno.EINVAL, errno.ENOTSUP, errno.ENOTTY, errno.ENODEV):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def sync_file(path: str) -> None:
    with open(path, "r+b") as file:  # Windows syncs only what is open for writing
        _sync(file.fileno())


def sync_folder(folder: str) -> None:
    """Makes the names in a folder last through a power cut."""
    # Windows opens no folder, others only one that may be listed, and some disks cannot sync one.
    with _ignoring(errno.EACCES, errno.EINVAL, errno.ENOTSUP):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def replace_file(path: Path, write: Callable[[BinaryIO], object]) -> str:
    """Readers, and trees that have mapped the old file, never see a part of the new one.

    If this raises, the old file is still there. It returns the folder that remains to be synced.
    """
    target = os.path.realpath(os.fsdecode(path))
    if os.path.exists(target) and not os.path.isfile(target):
        error = IsADirectoryError if os.path.isdir(target) else OSError
        raise error(f"cannot save to {target!r}: it is not a regular file")
    folder = os.path.dirname(target)
    temporary = os.path.join(folder, f".pkdtree-{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb", opener=functools.partial(_create_like, target)) as file:
            write(file)
            file.flush()
            _sync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        reason = error.strerror or str(error)
        if os.name == "nt" and isinstance(error, PermissionError):
            reason += " (Windows does not replace a file that is open or mapped)"
        raise type(error)(error.errno, reason, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            os.remove(temporary)
    return folder


def write_atomically(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """Replaces a file in one step, which lasts through a power cut."""
    sync_folder(replace_file(path, write))


def read_image(path: Path, mapped: bool) -> NDArray[np.uint8]:
    with open(os.fspath(path), "rb") as file:
        if mapped and (size := os.fstat(file.fileno()).st_size):
            if os.name == "posix":  # There Python's map would keep a file descriptor.
                return core.map_file(file.fileno(), size)
            view = mmap_module.mmap(file.fileno(), 0, access=mmap_module.ACCESS_READ)
            return np.frombuffer(view, np.uint8)
        return aligned(np.fromfile(file, np.uint8))


def aligned(image: NDArray[np.uint8]) -> NDArray[np.uint8]:
    image = inputs.contiguous(image, np.uint8)
    return image.copy() if image.ctypes.data % 8 else image
