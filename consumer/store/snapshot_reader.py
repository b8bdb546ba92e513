"""Finds a shard's newest intact snapshot, and refuses one that was made under other settings.

Fetches the time buckets that a shard's snapshots name.

Fits a stored shard's ring to the settings, where that loses no time bucket.
"""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.worker_api import (
    REVISIONS_PER_RESET,
    Bucket,
    BucketId,
    BucketLoader,
    Shard,
    ShardId,
    TumblingWindows,
    WindowSpec,
    bucket_from_bytes,
    width_for,
)

from ..errors import StateError
from ..logs import LogThrottle
from ..metrics import Metrics
from ..settings.model import SketchSettings
from ..settings.values import format_duration_ms
from .snapshot_store import SnapshotStore


class CorruptBucketError(SnapshotError):
    """A snapshot is intact, and a bucket that it names is not."""


def stored_bucket_ids(windows: TumblingWindows) -> dict[BucketId, Bucket]:
    """Those of its buckets that are stored apart."""
    every = windows.buckets.values()
    return {BucketId(each.revision, each.checksum): each for each in every if each.checksum}


class BucketReader:
    """Fetches each at most once, and none that `known` has."""

    def __init__(self, store: SnapshotStore, shard_id: ShardId, known: Shard | None = None) -> None:
        self._store, self._shard_id = store, shard_id
        self._found = stored_bucket_ids(known.windows) if known and known.windows else {}

    def fetch(self, bucket_id: BucketId) -> Bucket:
        if bucket_id not in self._found:
            try:
                if (data := self._store.load_bucket(self._shard_id, bucket_id)) is None:
                    raise SnapshotError("it is missing")
                self._found[bucket_id] = bucket_from_bytes(bucket_id, data)
            except SnapshotVersionError:
                raise
            except SnapshotError as error:
                raise CorruptBucketError(
                    f"its time bucket {bucket_id.revision}-{bucket_id.checksum}: {error}"
                ) from None
        return self._found[bucket_id]

    def salvage(self, bucket_id: BucketId) -> Bucket | None:
        try:
            return self.fetch(bucket_id)
        except CorruptBucketError:
            return None


RECOUNT_REMEDY = "to count again from what the topic still holds, start under a new --name"

_SET_BY = {
    "width": "width (set by epsilon)",
    "depth": "depth (set by confidence)",
    "range_width": "range width (set by range_epsilon)",
}
_DAMAGE_SECONDS = 1.0  # how long a snapshot is taken to be still damaged, unread


class NoIntactSnapshotError(StateError):
    """A shard has snapshots, and none can be read."""


class SnapshotReader:
    """Reads shards from a store, whatever their settings."""

    def __init__(self, store: SnapshotStore) -> None:
        self.store = store
        self._throttle = LogThrottle(burst=2)
        self._damaged: dict[ShardId, tuple[int, float]] = {}  # the highest rank, and since when

    def latest(self, shard_id: ShardId, known: Shard | None = None) -> Shard | None:
        """The intact snapshot with the highest rank, or `known` if none is ahead of it."""
        return self._latest(shard_id, known, BucketReader(self.store, shard_id, known))

    def _latest(
        self, shard_id: ShardId, known: Shard | None, buckets: BucketReader
    ) -> Shard | None:
        revisions = self.store.revisions(shard_id)
        damaged, since = self._damaged.get(shard_id, (-1, 0.0))
        if known and revisions[:1] == [damaged] and time.monotonic() - since < _DAMAGE_SECONDS:
            return known
        by_bucket = False
        for revision in revisions:
            if known is not None and known.revision is not None and revision <= known.revision:
                break
            try:
                if (shard := self._load(shard_id, revision, buckets.fetch)) is not None:
                    return shard
            except SnapshotError as error:
                if revision in self.store.revisions(
                    shard_id
                ):  # or its buckets were cleaned up with it
                    by_bucket |= isinstance(error, CorruptBucketError)
                    self._damaged[shard_id] = revisions[0], time.monotonic()
                    self._report_corrupt(shard_id, revision, error)
            if set(self.store.revisions(shard_id)) - set(
                revisions
            ):  # another worker has saved since
                return self._latest(shard_id, known, buckets)
        if revisions and known is None:
            raise self._all_damaged(shard_id, by_bucket=by_bucket)
        return known

    def salvage(self, shard_id: ShardId) -> Shard | None:
        """The newest that can be read without its damaged buckets, and those before them."""
        buckets = BucketReader(self.store, shard_id)
        for revision in self.store.revisions(shard_id):
            with suppress(SnapshotError):
                if shard := self._load(shard_id, revision, buckets.salvage):
                    return shard
        return None

    def describe_loss(self, shard_id: ShardId, committed: int) -> str:
        """For a shard that the group's commit vouches for, and the store lacks."""
        return (
            f"{shard_id} was checkpointed at offset {committed}, "
            f"but this worker finds no snapshot in {self.store.locate(shard_id)}"
        )

    def _all_damaged(self, shard_id: ShardId, *, by_bucket: bool) -> NoIntactSnapshotError:
        problem, remedy = "is damaged", RECOUNT_REMEDY
        if by_bucket:
            problem = "lacks a time bucket"
            remedy = "to give up that bucket and those before it, with --reset-windows"
        return NoIntactSnapshotError(
            f"{shard_id}: every snapshot in {self.store.locate(shard_id)} {problem}; "
            f"start with --restore-from and a backup or, {remedy}"
        )

    def _load(self, shard_id: ShardId, revision: int, fetch: BucketLoader) -> Shard | None:
        try:
            if (snapshot := self.store.load(shard_id, revision)) is None:
                return None
            shard = Shard.from_bytes(snapshot, fetch)
        except SnapshotVersionError as error:
            raise StateError(f"{shard_id}, in {self.store.locate(shard_id)}: {error}") from None
        if (shard.id, shard.revision) != (shard_id, revision):
            raise SnapshotError(f"it belongs to {shard.id} at offset {shard.offset}")
        return shard

    def _report_corrupt(self, shard_id: ShardId, revision: int, error: SnapshotError) -> None:
        self._throttle.warn(
            shard_id,
            "%s: passing over the snapshot at offset %d in %s: %s",
            *(shard_id, revision % REVISIONS_PER_RESET, self.store.locate(shard_id), error),
        )


class ValidatingReader(SnapshotReader):
    """Reads shards that a deployment's settings can continue from."""

    def __init__(
        self, sketches: Mapping[str, SketchSettings], store: SnapshotStore, metrics: Metrics
    ) -> None:
        super().__init__(store)
        self._sketches, self._metrics = sketches, metrics

    def is_configured(self, shard_id: ShardId) -> bool:
        """Whether the settings have this shard."""
        sketch = self._sketches.get(shard_id.sketch)
        return sketch is not None and shard_id.topic in sketch.topics

    def empty_shard(self, shard_id: ShardId) -> Shard:
        sketch, window = self._sketches[shard_id.sketch], self.window_spec(shard_id)
        return Shard(
            shard_id,
            sketch.new_sketch_pair(),
            sketch.decoding,
            windows=TumblingWindows(window) if window else None,
        )

    def check_settings(self) -> None:
        """Try one stored shard of each sketch, before this worker can disturb the group."""
        self.store.refresh()
        samples = {
            shard.sketch: shard for shard in self.store.shards() if self.is_configured(shard)
        }
        for shard_id in samples.values():
            self.latest(shard_id)

    def validate(self, shard: Shard) -> Shard:
        wanted = self.empty_shard(shard.id)
        if difference := replace(shard, windows=None).difference(wanted):
            name, then, now = difference
            raise StateError(
                f"{shard.id} was counted with {_SET_BY.get(name, name)} {then!r}, "
                f"and the settings now give {now!r}; put the setting back or, {RECOUNT_REMEDY}"
            )
        shard.sketch_pair.apply_settings(wanted.sketch_pair)
        migrate_windows(shard, wanted.windows.spec if wanted.windows else None)
        return shard

    def window_spec(self, shard_id: ShardId) -> WindowSpec | None:
        return self._sketches[shard_id.sketch].window_spec()

    def _load(self, shard_id: ShardId, revision: int, fetch: BucketLoader) -> Shard | None:
        shard = super()._load(shard_id, revision, fetch)
        return shard and self.validate(shard)

    def _report_corrupt(self, shard_id: ShardId, revision: int, error: SnapshotError) -> None:
        self._metrics.damaged_snapshots.labels(shard_id.sketch).inc()
        super()._report_corrupt(shard_id, revision, error)


def migrate_windows(shard: Shard, window: WindowSpec | None) -> None:
    windows = shard.windows
    if (windows.spec if windows else None) == window:
        return
    if windows is not None and windows.buckets:
        if not (window and has_same_buckets(windows, window) and window.keep > windows.spec.keep):
            raise _refusal(shard, windows, window)
        windows.set_keep(window.keep)
    elif window is None:
        shard.windows = None
    elif windows is None or windows.dropped:
        shard.windows = TumblingWindows(window, shard.counted_until)
    else:
        windows.spec = window
    shard.needs_resave = True


def has_same_buckets(windows: TumblingWindows, window: WindowSpec | None) -> bool:
    return window is not None and windows.spec.describe() == window.describe()


def _refusal(shard: Shard, windows: TumblingWindows, window: WindowSpec | None) -> StateError:
    lost = "the older time buckets" if has_same_buckets(windows, window) else "the time buckets"
    return StateError(
        f"{shard.id} was counted with {_flags(windows.spec)}, and the settings now give "
        f"{_flags(window) if window else 'no window'}; put the setting back or, "
        f"to keep the all-time totals and discard {lost}, add --reset-windows"
    )


def _flags(window: WindowSpec) -> str:
    roundings = (float(f"{math.e / (window.width - 0.5):.{digits}g}") for digits in range(1, 18))
    epsilon = next(each for each in roundings if width_for(each) == window.width)
    field = f" --time-field {window.time_field}" * (window.time_field is not None)
    length = format_duration_ms(window.length_ms)
    return f"--window {length} --keep {window.keep} --window-epsilon {epsilon}{field}"
