"""Runs tasks on Dask's scheduler, and finds out when a cluster is done with a lazy result."""

from __future__ import annotations

import contextlib
import itertools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._engine import core
from .._optional import require

da = require("dask.array", "dask", "pkdtree.dask")
dask = require("dask", "dask", "pkdtree.dask")

_PHASE = "waiting for the cluster"
_REPORT_SECONDS = 0.05  # as the engine reports
_POLL_SECONDS = 0.25
_MOST_SILENT_POLLS = 256
_DELIVERY_SECONDS = (
    30  # the most for a graph to reach the scheduler from a client that we never saw
)


def run(client: Any, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
    get = dask.base.get_scheduler(scheduler=client) or dask.threaded.get
    callback = core.progress_callback.get(None)
    if hasattr(cluster := getattr(get, "__self__", None), "futures"):
        return list(_run_on_cluster(cluster, graph, keys, callback))
    done, wanted = itertools.count(1), set(keys)

    def report(key: Any, *details: object) -> None:
        if callback and key in wanted:
            callback(_PHASE, next(done), len(keys))

    options: dict[str, Any] = {"callbacks": [(None, None, None, report, None)]} if callback else {}
    with contextlib.ExitStack() as stack:
        if get is dask.threaded.get and not dask.config.get("pool", None):
            # Dask's own pool would go on writing files after a failure has been cleaned up.
            threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
            options["pool"] = stack.enter_context(ThreadPoolExecutor(threads))
        return list(get(graph, keys, **options))


def _run_on_cluster(cluster: Any, graph: dict[Any, Any], keys: list[Any], callback: Any) -> Any:
    futures = cluster.get(graph, keys, sync=False)
    try:
        while callback:
            states = [future.status for future in futures]
            callback(_PHASE, states.count("finished"), len(futures))
            if set(states) == {"finished"} or {"error", "cancelled"} & set(states):
                break
            time.sleep(_REPORT_SECONDS)
        return cluster.gather(futures)
    finally:
        for future in futures:  # or a traceback would keep the other tasks running
            future.release()


def known_clients(given: Any) -> set[Any]:
    """The given client and the default one, as far as they exist."""
    clients = {given} if hasattr(given, "futures") else set()
    with contextlib.suppress(KeyError, ValueError):
        clients.add(sys.modules["distributed"].default_client())
    return clients


def _may_need(key: str, pending: list[Any], senders: set[str] | None, dask_scheduler: Any) -> bool:
    """A future that the scheduler has not heard of yet may need any key.

    While a graph may be on its way, so may any client but the `senders`, whose futures we can see.
    """
    tasks = dask_scheduler.tasks
    has_strangers = senders is not None and not senders.issuperset(dask_scheduler.client_comms)
    return has_strangers or key in tasks or not all(other in tasks for other in pending)


class _Watch:
    def __init__(
        self, key: str, sent: float, clients: set[Any], then: Callable[[], object]
    ) -> None:
        self.key, self.sent, self.clients, self.then = key, sent, clients, then
        self.state: Any = None
        self.polls = 0  # since the state changed

    def is_over(self) -> bool:
        running = [client for client in self.clients if client.status == "running"]
        futures = [{key: state.status for key, state in list(c.futures.items())} for c in running]
        is_recent = time.monotonic() - self.sent < _DELIVERY_SECONDS
        state = futures, is_recent
        self.state, self.polls = state, self.polls + 1 if state == self.state else 1
        # Each question fills a line of the scheduler's log, so the pauses between them double.
        if self.polls.bit_count() > 1 and self.polls % _MOST_SILENT_POLLS:
            return False
        senders = {client.id for client in running} if is_recent else None
        for client, statuses in zip(running, futures, strict=True):
            pending = [key for key, status in statuses.items() if status == "pending"]
            if client.run_on_scheduler(_may_need, self.key, pending, senders):
                return False
        return True


_watches: deque[_Watch] = deque()
_watching = threading.Lock()


def once_forgotten(key: str, sent: float, clients: set[Any], then: Callable[[], object]) -> None:
    """Calls `then`, on another thread, once none of the clients' schedulers needs the key.

    Its task was last pickled at the monotonic time `sent`.
    """
    _watches.append(_Watch(key, sent, clients, then))
    if _watching.acquire(blocking=False):
        threading.Thread(target=_poll, name="pkdtree-cleanup", daemon=True).start()


def _poll() -> None:
    while True:
        time.sleep(_POLL_SECONDS)
        for watch in list(_watches):
            with contextlib.suppress(Exception):  # A client may close at any time.
                if watch.is_over():
                    _watches.remove(watch)
                    watch.then()
        if not _watches:
            _watching.release()
            if not (_watches and _watching.acquire(blocking=False)):
                return
