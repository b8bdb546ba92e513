"""Finds a shard's newest intact snapshot, and refuses one that was made under other settings."""

import time
from collections.abc import Mapping

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.shard import RANKS_PER_RESET, Shard, ShardId

from ..errors import StateError
from ..instruments import Instruments
from ..logs import Throttle
from ..settings.model import SketchSettings
from .store import Store

RECOUNT = "to count again from what the topic still holds, start under a new --name"

_SET_BY = {
    "width": "width (set by epsilon)",
    "depth": "depth (set by confidence)",
    "range_width": "range width (set by range_epsilon)",
}
_DAMAGE_SECONDS = 1.0  # how long a snapshot is taken to be still damaged, unread


class AllDamagedError(StateError):
    """A shard has snapshots, and none can be read."""


class Shelf:
    """Reads shards from a store, whatever their settings."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self._throttle = Throttle(burst=2)
        self._damaged: dict[ShardId, tuple[int, float]] = {}  # the highest rank, and since when

    def latest(self, shard_id: ShardId, known: Shard | None = None) -> Shard | None:
        """The intact snapshot with the highest rank, or `known` if none is ahead of it."""
        ranks = self.store.ranks(shard_id)
        damaged, since = self._damaged.get(shard_id, (-1, 0.0))
        if known and ranks[:1] == [damaged] and time.monotonic() - since < _DAMAGE_SECONDS:
            return known
        for rank in ranks:
            if known is not None and known.rank is not None and rank <= known.rank:
                break
            try:
                if (snapshot := self.store.load(shard_id, rank)) is not None:
                    return self._open(shard_id, rank, snapshot)
            except SnapshotVersionError as error:
                raise StateError(f"{shard_id}, in {self.store.locate(shard_id)}: {error}") from None
            except SnapshotError as error:
                self._damaged[shard_id] = ranks[0], time.monotonic()
                self._pass_over(shard_id, rank, error)
            if set(self.store.ranks(shard_id)) - set(ranks):  # another worker has saved since
                return self.latest(shard_id, known)
        if ranks and known is None:
            raise AllDamagedError(
                f"{shard_id}: every snapshot in {self.store.locate(shard_id)} is damaged; "
                f"start with --restore-from and a backup or, {RECOUNT}"
            )
        return known

    def _open(self, shard_id: ShardId, rank: int, snapshot: bytes) -> Shard:
        shard = Shard.from_bytes(snapshot)
        if (shard.id, shard.rank) != (shard_id, rank):
            raise SnapshotError(f"it belongs to {shard.id} at offset {shard.offset}")
        return shard

    def _pass_over(self, shard_id: ShardId, rank: int, error: SnapshotError) -> None:
        self._throttle.warn(
            shard_id,
            "%s: passing over the snapshot at offset %d in %s: %s",
            *(shard_id, rank % RANKS_PER_RESET, self.store.locate(shard_id), error),
        )


class Loader(Shelf):
    """Reads shards that a deployment's settings can continue from."""

    def __init__(
        self, sketches: Mapping[str, SketchSettings], store: Store, instruments: Instruments
    ) -> None:
        super().__init__(store)
        self._sketches, self._instruments = sketches, instruments

    def counts(self, shard_id: ShardId) -> bool:
        """Whether the settings have this shard."""
        sketch = self._sketches.get(shard_id.sketch)
        return sketch is not None and shard_id.topic in sketch.topics

    def empty(self, shard_id: ShardId) -> Shard:
        sketch = self._sketches[shard_id.sketch]
        return Shard(shard_id, sketch.new_summaries(), sketch.decoding)

    def check_settings(self) -> None:
        """Try one stored shard of each sketch, before this worker can disturb the group."""
        self.store.refresh()
        samples = {shard.sketch: shard for shard in self.store.shards() if self.counts(shard)}
        for shard_id in samples.values():
            self.latest(shard_id)

    def admit(self, shard: Shard) -> Shard:
        wanted = self.empty(shard.id)
        if difference := shard.difference(wanted):
            name, then, now = difference
            raise StateError(
                f"{shard.id} was counted with {_SET_BY.get(name, name)} {then!r}, "
                f"and the settings now give {now!r}; put the setting back or, {RECOUNT}"
            )
        shard.summaries.adopt(wanted.summaries)
        return shard

    def _open(self, shard_id: ShardId, rank: int, snapshot: bytes) -> Shard:
        return self.admit(super()._open(shard_id, rank, snapshot))

    def _pass_over(self, shard_id: ShardId, rank: int, error: SnapshotError) -> None:
        self._instruments.damaged_snapshots.labels(shard_id.sketch).inc()
        super()._pass_over(shard_id, rank, error)
