"""What the client knows of a partition, and the upkeep that follows an update.

Dask rebuilds a lost value by running its tasks again, so the scheduler keeps every task, and every
NumPy batch, that a version came from. The upkeep bounds that history by the partition's size.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ._client import Link
from ._partition import Layer, Partition, Summary

_FOLD_SHARE = 8  # changes are folded in once they are this small a part; each update copies them
_LEAST_FOLD = 4096  # points; fewer cost less to copy than a task does to run
_MOST_STEPS = 32  # updates that a lost worker's successor may have to replay
_WORDS_PER_TASK = 256  # about what the scheduler keeps of one
_MOST_HISTORY = 2  # times the live points, so that starting afresh always frees more than it takes
_LEAST_HISTORY = 2**16  # words


class Version(NamedTuple):
    site: int
    layer: Any
    changes: Any = None
    summary: Any = None
    layer_words: int = 0  # what the scheduler keeps in order to rebuild the layer
    change_words: int = 0  # and the changes
    steps: int = 0

    def run(self, link: Link, method: Callable[..., Any], *arguments: Any) -> Any:
        """A future of method(partition, *arguments)."""
        return link.submit(
            link.worker_of(self.site), _run, self.layer, self.changes, method, *arguments
        )

    def after(self, changes: Any, words: int) -> Version:
        return self._replace(
            changes=changes,
            change_words=self.change_words + words + _WORDS_PER_TASK,
            steps=self.steps + 1,
        )


def _run(layer: Any, changes: Any, method: Callable[..., Any], *arguments: Any) -> Any:
    return method(Partition(layer, changes), *arguments)


def summarized(link: Link, versions: dict[int, Version]) -> dict[int, Version]:
    """Waits until they all exist."""
    summaries: list[Summary] = link.gather(
        [v.run(link, Partition.summary) for v in versions.values()]
    )
    return {
        slot: v._replace(summary=s)
        for (slot, v), s in zip(versions.items(), summaries, strict=True)
    }


def kept_up(link: Link, version: Version, m: int) -> Version | None:
    """The same points with less behind them, if that is due."""
    size, changed, _ = version.summary
    worker, words = link.worker_of(version.site), version.layer_words + version.change_words
    if words > _MOST_HISTORY * size * (m + 1) + _LEAST_HISTORY:
        contents = link.keep(link.gather(version.run(link, Partition.contents)), worker)
        return Version(
            version.site, link.submit(worker, Layer.of, m, contents), layer_words=size * (m + 1)
        )
    if changed > max(_LEAST_FOLD, size // _FOLD_SHARE):
        return Version(
            version.site, version.run(link, Partition.compact), layer_words=words + _WORDS_PER_TASK
        )
    if version.steps >= _MOST_STEPS:
        net = [
            link.keep(part, worker)
            for part in link.gather(version.run(link, Partition.net_changes))
        ]
        fresh = Version(version.site, version.layer, layer_words=version.layer_words)
        return fresh.after(fresh.run(link, Partition.restored, *net), changed * (m + 1))
    return None
