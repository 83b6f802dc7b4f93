"""Keeps the files of a lazy result until this process and the cluster are both done with it."""

from __future__ import annotations

import contextlib
import secrets
import sys
import threading
import time
import weakref
from collections import deque
from typing import Any

from ._holds import Hold
from ._mail import Scratch

_POLL_SECONDS = 0.25
_MOST_SILENT_POLLS = 256
_DELIVERY_SECONDS = 30  # the most that a graph may take to reach the scheduler

_arrivals: deque[str] = deque(maxlen=10_000)  # the latest tickets that this process has unpickled


class Root:
    """The task that all others of a lazy result depend on. It returns the scratch.

    A scheduler that lacks its key may have finished, or the graph may still be on its way. So each
    pickle has a ticket that the scheduler notes, and a copy that runs marks the scratch as started.
    """

    def __init__(self, scratch: Scratch, key: str, ticket: str | None = None) -> None:
        self.scratch, self.key, self.ticket = scratch, key, ticket
        self.sent: list[tuple[str, float]] = []  # the latest pickle's ticket and time, if any
        if ticket:
            _arrivals.append(ticket)

    @classmethod
    def of(cls, scratch: Scratch) -> Root:
        return cls(scratch, f"pkdtree-scratch-{secrets.token_hex(16)}")

    def __call__(self) -> Scratch:
        if self.ticket:
            self.scratch.mark_started()
        return self.scratch

    def __reduce__(self) -> tuple[Any, ...]:
        ticket = self.ticket or secrets.token_hex(8)
        self.sent[:] = [(ticket, time.monotonic())]
        return Root, (self.scratch, self.key, ticket)

    def __deepcopy__(self, memo: object) -> Root:
        return self

    def __dask_tokenize__(self) -> str:
        return self.key

    def keep(self, hold: Hold, client: Any) -> None:
        """Releases the hold once nothing here refers to this task, and no cluster needs it."""
        watch = _Watch(self, hold, _known_clients(client))
        weakref.finalize(self, watch.start).atexit = False


def _known_clients(given: Any) -> set[Any]:
    """The given client and the default one, as far as they exist."""
    clients = {given} if hasattr(given, "futures") else set()
    with contextlib.suppress(KeyError, ValueError):
        clients.add(sys.modules["distributed"].default_client())
    return clients


def _has_come(ticket: str) -> bool:
    return ticket in _arrivals


def _may_need(key: str, pending: list[Any], dask_scheduler: Any) -> bool:
    """A future that the scheduler has not heard of yet may need any key."""
    tasks = dask_scheduler.tasks
    if key in tasks or not all(other in tasks for other in pending):
        return True
    # dask.delayed adds a suffix to the keys of an array that it is given.
    return any(isinstance(other, str) and other.startswith(key) for other in tasks)


class _Watch:
    """It must not refer to the root, whose end starts it."""

    def __init__(self, root: Root, hold: Hold, clients: set[Any]) -> None:
        self.scratch, self.key, self.sent = root.scratch, root.key, root.sent
        self.hold, self.clients = hold, clients
        self.has_arrived = False
        self.state: Any = None
        self.polls = 0  # since the state changed

    def start(self) -> None:
        """A cluster works on copies of the tasks. If we know of none, the files stay until exit."""
        self.clients |= _known_clients(None)
        if not self.sent:
            self.hold.release()
        elif not self.clients:
            self.hold.release.detach()
        else:
            _watches.append(self)
            if _watching.acquire(blocking=False):
                threading.Thread(target=_poll, name="pkdtree-cleanup", daemon=True).start()

    def is_over(self) -> bool:
        running = [client for client in self.clients if client.status == "running"]
        futures = [{key: state.status for key, state in list(c.futures.items())} for c in running]
        ticket, sent = self.sent[0]
        is_due = not running or time.monotonic() - sent > _DELIVERY_SECONDS
        state = futures, is_due
        self.state, self.polls = state, self.polls + 1 if state == self.state else 1
        # Each question fills a line of the scheduler's log, so the pauses between them double.
        if self.polls.bit_count() > 1 and self.polls % _MOST_SILENT_POLLS:
            return False
        if not (is_due or self.has_arrived):
            self.has_arrived = self.scratch.has_started() and any(
                client.run_on_scheduler(_has_come, ticket) for client in running
            )
            if not self.has_arrived:
                return False
        for client, statuses in zip(running, futures, strict=True):
            pending = [key for key, status in statuses.items() if status == "pending"]
            if client.run_on_scheduler(_may_need, self.key, pending):
                return False
        return True


_watches: deque[_Watch] = deque()
_watching = threading.Lock()


def _poll() -> None:
    while True:
        time.sleep(_POLL_SECONDS)
        for watch in list(_watches):
            with contextlib.suppress(Exception):  # A client may close at any time.
                if watch.is_over():
                    _watches.remove(watch)
                    watch.hold.release()
        if not _watches:
            _watching.release()
            if not (_watches and _watching.acquire(blocking=False)):
                return
