"""Finds the snapshot to continue from, and refuses one that would lead to wrong counts."""

from collections.abc import Mapping

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.shard import Shard, ShardId

from ..errors import StateError
from ..logs import Throttle
from ..settings.model import SketchSettings
from .store import Store

RECOUNT = "to count again from what the topic still holds, start under a new --name"

_SET_BY = {
    "width": "width (set by epsilon)",
    "depth": "depth (set by confidence)",
    "range_width": "range width (set by range_epsilon)",
}


class Restorer:
    def __init__(
        self, sketches: Mapping[str, SketchSettings], store: Store, topic_ids: Mapping[str, str]
    ) -> None:
        """`topic_ids` has each topic's id, where the broker gives one."""
        self._sketches, self._store, self._topic_ids = sketches, store, topic_ids
        self._throttle = Throttle(burst=2)

    def empty(self, shard_id: ShardId) -> Shard:
        sketch = self._sketches[shard_id.sketch]
        topic_id = self._topic_ids.get(shard_id.topic)
        return Shard(shard_id, sketch.new_summaries(), sketch.decoding, topic_id)

    def latest(self, shard_id: ShardId, known: Shard | None = None) -> Shard | None:
        """The intact snapshot with the highest offset, or `known` if none is ahead of it."""
        place = self._store.locate(shard_id)
        offsets = self._store.offsets(shard_id)
        for offset in offsets:
            if known is not None and known.offset is not None and offset <= known.offset:
                return known
            snapshot = self._store.load(shard_id, offset)
            if snapshot is None:
                if self._store.offsets(shard_id) != offsets:  # another worker has saved since
                    return self.latest(shard_id, known)
                continue
            try:
                return self._open(shard_id, offset, snapshot)
            except SnapshotVersionError as error:
                raise StateError(f"{place}: {error}") from None
            except SnapshotError as error:
                self._throttle.warn(
                    shard_id,
                    "passing over the snapshot at offset %d in %s: %s",
                    offset,
                    place,
                    error,
                )
        if offsets:
            raise StateError(
                f"{shard_id}: every snapshot in {place} is damaged; put back a backup or, {RECOUNT}"
            )
        return known

    def _open(self, shard_id: ShardId, offset: int, snapshot: bytes) -> Shard:
        shard = Shard.from_bytes(snapshot)
        if (shard.id, shard.offset) != (shard_id, offset):
            raise SnapshotError(f"it belongs to {shard.id} at offset {shard.offset}")
        wanted = self.empty(shard_id)
        then = shard.decoding | shard.summaries.describe()
        now = wanted.decoding | wanted.summaries.describe()
        for name in now | then:
            if then.get(name) != now.get(name):
                raise StateError(
                    f"{shard_id} was counted with {_SET_BY.get(name, name)} "
                    f"{then.get(name)!r}, and the settings now give {now.get(name)!r}; "
                    f"put the setting back or, {RECOUNT}"
                )
        if wanted.topic_id and shard.topic_id not in {None, wanted.topic_id}:
            raise StateError(
                f"topic {shard_id.topic} has been deleted and created again since "
                f"{self._store.locate(shard_id)} was written, so its offsets differ; {RECOUNT}"
            )
        shard.summaries.adopt_confidence(wanted.summaries)
        shard.topic_id = shard.topic_id or wanted.topic_id
        return shard
