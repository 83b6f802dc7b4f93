"""Runs tasks on Dask's scheduler."""

from __future__ import annotations

import contextlib
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._engine import core
from .._optional import require

da = require("dask.array", "dask", "pkdtree.dask")
dask = require("dask", "dask", "pkdtree.dask")

_PHASE = "waiting for the cluster"
_REPORT_SECONDS = 0.05  # as the engine reports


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
