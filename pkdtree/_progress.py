"""Reports from long calls, to a callback or to a bar."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from ._engine import core
from ._optional import require

Callback = Callable[[str, int, int], object]

_DELAY = 1.0  # seconds of work before a bar appears
_SAME_JOB = 0.5  # seconds; an estimator makes several calls, with shorter pauses between them
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"


class _Bar:
    """Shows one phase at a time, and goes when the call ends."""

    def __init__(self) -> None:
        self._tqdm = require("tqdm.auto", "progress", "pkdtree.progress() without a callback").tqdm
        self._bar: Any = None
        self._phase = ""
        self._started = self._ended = -float("inf")
        self._running = False

    def __call__(self, phase: str, done: int, total: int) -> None:
        now = time.monotonic()
        if not self._running and now - self._ended > _SAME_JOB:
            self._started = now
        self._running, self._ended = done < total, now
        if phase != self._phase or not self._running:
            self.close()
        # Under pythonw there is no stream to draw on.
        if not self._running or now - self._started < _DELAY or sys.stderr is None:
            return
        if self._bar is None:
            options = {"leave": False, "bar_format": _FORMAT}
            self._bar = self._tqdm(desc=phase, total=total, initial=done, **options)
            self._phase = phase
        if self._bar.total != total:
            self._bar.reset(total)  # a notebook's bar learns of a new total only in this way
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


@contextlib.contextmanager
def progress(callback: Callback | None = None) -> Iterator[None]:
    """Report the progress of long calls that this thread makes inside a ``with`` block.

    A call reports about twenty times a second, on the calling thread. One that ends within a tenth
    of a second may not report at all.

    Parameters
    ----------
    callback : callable, default None
        Called as ``callback(phase, done, total)``. ``phase`` says in words what the call is doing.
        ``done`` and ``total`` count that phase's tasks. Neither falls during a call, and ``total``
        grows if the phase finds more to do. They are equal only in the last report of a call, or
        of a step that an estimator or a Dask tree makes. If the callback raises, the call stops as
        at Ctrl-C, and has changed nothing. It must not call pkdtree. By default,
        a tqdm bar appears after a second.

    Yields
    ------
    None
        Nothing is bound by ``as``.

    Raises
    ------
    ImportError
        If there is no callback and tqdm is not installed. It is in the extra ``progress``.
    TypeError
        If ``callback`` cannot be called.

    See Also
    --------
    build_info : How many threads a call uses.

    Examples
    --------
    >>> reports = []
    >>> with pkdtree.progress(lambda phase, done, total: reports.append(done / total)):
    ...     tree = pkdtree.KDTree(np.random.default_rng(0).random((1_000_000, 3)))
    >>> all(0 <= share <= 1 for share in reports)
    True
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable or None, not {type(callback).__name__}")
    with contextlib.ExitStack() as undo:
        if callback is None:
            callback = undo.enter_context(contextlib.closing(_Bar()))
        undo.callback(core.progress_callback.reset, core.progress_callback.set(callback))
        yield
