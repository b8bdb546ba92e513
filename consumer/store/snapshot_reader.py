"""Loads shards from a store.

`SnapshotReader` finds a shard's newest intact snapshot, with the time buckets that it refers to.
It skips a damaged snapshot with a warning, and tries the one before. If every snapshot of a shard
is damaged it raises, because an empty shard in its place could miscount.

`ValidatingReader` also rejects a shard that was counted with other settings. It accepts a change
to the window settings if no time bucket is lost by it.
"""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from sketch_core import SnapshotError, SnapshotVersionError
from sketch_core.worker_api import (
    REVISIONS_PER_REWIND,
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
from ..event_metrics import Metrics
from ..logs import LogThrottle
from ..settings.model import SketchSettings
from ..settings.values import format_duration_ms
from .snapshot_store import SnapshotStore

RECOUNT_REMEDY = "to count again from what the topic still holds, start under a new --name"

# How a message names a dimension that the user sets only indirectly.
_SETTING_DESCRIPTIONS = {
    "width": "width (set by epsilon)",
    "depth": "depth (set by confidence)",
    "range_width": "range width (set by range_epsilon)",
}
_RECHECK_DAMAGE_SECONDS = 1.0  # for this long, a damaged snapshot is not read again


class DamagedBucketError(SnapshotError):
    """A snapshot is intact, but a time bucket that it refers to is damaged or missing."""


class NoIntactSnapshotError(StateError):
    """A shard has snapshots, but none of them can be read."""


class SettingsMismatchError(StateError):
    """A stored shard was counted with settings that differ from the current ones.

    `mismatch` describes the difference. `alternative` is the remedy that keeps the new settings.
    """

    def __init__(self, mismatch: str, alternative: str) -> None:
        super().__init__(mismatch, alternative)
        self.mismatch = mismatch
        self.alternative = alternative

    def __str__(self) -> str:
        return f"{self.mismatch}; put the setting back or, {self.alternative}"


class SnapshotReader:
    """A reader of the shards in a store, whatever settings they were counted with."""

    def __init__(self, store: SnapshotStore) -> None:
        self.store = store
        self._throttle = LogThrottle(burst=2)
        # For each shard in which damage was found: its highest revision then, and the time.
        self._damage_seen: dict[ShardId, tuple[int, float]] = {}

    def latest(self, shard_id: ShardId, known: Shard | None = None) -> Shard | None:
        """Load the intact snapshot with the highest revision. Return None if there is no snapshot.

        `known` is a copy that the caller loaded earlier. It is returned if no intact snapshot is
        ahead of it. Without `known`, a shard with only damaged snapshots raises
        NoIntactSnapshotError.
        """
        return self._latest(shard_id, known, _BucketReader(self.store, shard_id, known))

    def _latest(
        self, shard_id: ShardId, known: Shard | None, bucket_reader: "_BucketReader"
    ) -> Shard | None:
        """Do the work of `latest`. A retry reuses the buckets that `bucket_reader` has loaded."""
        revisions = self.store.revisions(shard_id)
        if known is not None and self._is_still_damaged(shard_id, revisions):
            return known
        bucket_damaged = False
        for revision in revisions:
            if known is not None and known.revision is not None and revision <= known.revision:
                break
            try:
                shard = self._load(shard_id, revision, bucket_reader.load)
                if shard is not None:
                    return shard
            except SnapshotError as error:
                # If the snapshot is no longer listed, it was pruned with its buckets, not damaged.
                if revision in self.store.revisions(shard_id):
                    if isinstance(error, DamagedBucketError):
                        bucket_damaged = True
                    self._damage_seen[shard_id] = (revisions[0], time.monotonic())
                    self._report_damaged(shard_id, revision, error)
            saved_meanwhile = set(self.store.revisions(shard_id)) - set(revisions)
            if saved_meanwhile:  # by another worker, so start again from the newest
                return self._latest(shard_id, known, bucket_reader)
        if revisions and known is None:
            raise self._all_damaged_error(shard_id, bucket_damaged=bucket_damaged)
        return known

    def _is_still_damaged(self, shard_id: ShardId, revisions: list[int]) -> bool:
        """Return whether the shard was just found damaged, and has no newer snapshot since."""
        damage = self._damage_seen.get(shard_id)
        if damage is None or not revisions:
            return False
        highest_revision, seen_at = damage
        is_recent = time.monotonic() - seen_at < _RECHECK_DAMAGE_SECONDS
        return is_recent and revisions[0] == highest_revision

    def salvage(self, shard_id: ShardId) -> Shard | None:
        """Load the newest readable snapshot, without any damaged time bucket or those before it."""
        bucket_reader = _BucketReader(self.store, shard_id)
        for revision in self.store.revisions(shard_id):
            with suppress(SnapshotError):
                if shard := self._load(shard_id, revision, bucket_reader.load_if_intact):
                    return shard
        return None

    def describe_loss(self, shard_id: ShardId, committed_offset: int) -> str:
        """Describe a shard that has no snapshot, although the group's commit shows it had one."""
        return (
            f"{shard_id} was checkpointed at offset {committed_offset}, "
            f"but this worker finds no snapshot in {self.store.locate(shard_id)}"
        )

    def _load(self, shard_id: ShardId, revision: int, load_bucket: BucketLoader) -> Shard | None:
        """Load one snapshot, or return None if it has been pruned.

        Damage raises SnapshotError. A newer format raises StateError, so that it is not skipped.
        """
        try:
            snapshot = self.store.load(shard_id, revision)
            if snapshot is None:
                return None
            shard = Shard.from_bytes(snapshot, load_bucket)
        except SnapshotVersionError as error:
            raise StateError(f"{shard_id}, in {self.store.locate(shard_id)}: {error}") from None
        if shard.id != shard_id or shard.revision != revision:
            raise SnapshotError(f"it belongs to {shard.id} at offset {shard.offset}")
        return shard

    def _report_damaged(self, shard_id: ShardId, revision: int, error: SnapshotError) -> None:
        self._throttle.warn(
            shard_id,
            "%s: skipping the snapshot at offset %d in %s: %s",
            shard_id,
            revision % REVISIONS_PER_REWIND,
            self.store.locate(shard_id),
            error,
        )

    def _all_damaged_error(
        self, shard_id: ShardId, *, bucket_damaged: bool
    ) -> NoIntactSnapshotError:
        if bucket_damaged:
            problem = "is missing a time bucket"
            remedy = "to give up that bucket and those before it, with --reset-windows"
        else:
            problem = "is damaged"
            remedy = RECOUNT_REMEDY
        return NoIntactSnapshotError(
            f"{shard_id}: every snapshot in {self.store.locate(shard_id)} {problem}; "
            f"start with --restore-from and a backup or, {remedy}"
        )


class ValidatingReader(SnapshotReader):
    """A reader that returns only shards from which the deployment's settings can resume."""

    def __init__(
        self, sketches: Mapping[str, SketchSettings], store: SnapshotStore, metrics: Metrics
    ) -> None:
        super().__init__(store)
        self._sketches = sketches
        self._metrics = metrics

    def is_configured(self, shard_id: ShardId) -> bool:
        """Return whether the settings have the shard's sketch, and give that sketch its topic."""
        sketch = self._sketches.get(shard_id.sketch)
        return sketch is not None and shard_id.topic in sketch.topics

    def window_spec(self, shard_id: ShardId) -> WindowSpec | None:
        """Return the current window settings of the shard's sketch, or None if it has no window."""
        return self._sketches[shard_id.sketch].window_spec()

    def empty_shard(self, shard_id: ShardId) -> Shard:
        """Make a shard with the current settings, no counts and no offset."""
        sketch = self._sketches[shard_id.sketch]
        spec = self.window_spec(shard_id)
        return Shard(
            shard_id,
            sketch.new_sketch_pair(),
            sketch.decoding,
            windows=TumblingWindows(spec) if spec else None,
        )

    def check_settings(self) -> None:
        """Load one stored shard of each sketch, and raise if its settings differ.

        A worker calls this before it joins its group, so that wrong settings cause no rebalance.
        """
        self.store.refresh()
        shard_by_sketch = {
            shard_id.sketch: shard_id
            for shard_id in self.store.shards()
            if self.is_configured(shard_id)
        }
        for shard_id in shard_by_sketch.values():
            self.latest(shard_id)

    def validate(self, shard: Shard) -> Shard:
        """Adapt the shard to the current settings, in place, and return it.

        Raise SettingsMismatchError if that would mix incompatible counts or lose a time bucket.
        """
        expected = self.empty_shard(shard.id)
        if difference := replace(shard, windows=None).difference(expected):
            name, stored_value, current_value = difference
            setting = _SETTING_DESCRIPTIONS.get(name, name)
            raise SettingsMismatchError(
                f"{shard.id} was counted with {setting} {stored_value!r}, "
                f"and the settings now give {current_value!r}",
                alternative=RECOUNT_REMEDY,
            )
        shard.sketch_pair.apply_settings(expected.sketch_pair)
        _migrate_windows(shard, expected.windows.spec if expected.windows else None)
        return shard

    def _load(self, shard_id: ShardId, revision: int, load_bucket: BucketLoader) -> Shard | None:
        shard = super()._load(shard_id, revision, load_bucket)
        return None if shard is None else self.validate(shard)

    def _report_damaged(self, shard_id: ShardId, revision: int, error: SnapshotError) -> None:
        self._metrics.damaged_snapshots.labels(shard_id.sketch).inc()
        super()._report_damaged(shard_id, revision, error)


class _BucketReader:
    """A cache that loads each of a shard's time buckets once. It starts with those of `known`."""

    def __init__(self, store: SnapshotStore, shard_id: ShardId, known: Shard | None = None) -> None:
        self._store = store
        self._shard_id = shard_id
        self._cache: dict[BucketId, Bucket] = {}
        if known is not None and known.windows is not None:
            self._cache = stored_buckets(known.windows)

    def load(self, bucket_id: BucketId) -> Bucket:
        """Return the bucket. Raise CorruptBucketError if it is damaged or missing."""
        if bucket_id not in self._cache:
            try:
                data = self._store.load_bucket(self._shard_id, bucket_id)
                if data is None:
                    raise SnapshotError("it is missing")
                self._cache[bucket_id] = bucket_from_bytes(bucket_id, data)
            except SnapshotVersionError:
                raise
            except SnapshotError as error:
                raise DamagedBucketError(
                    f"its time bucket {bucket_id.revision}-{bucket_id.checksum}: {error}"
                ) from None
        return self._cache[bucket_id]

    def load_if_intact(self, bucket_id: BucketId) -> Bucket | None:
        try:
            return self.load(bucket_id)
        except DamagedBucketError:
            return None


def stored_buckets(windows: TumblingWindows) -> dict[BucketId, Bucket]:
    """Return, by id, the time buckets that have been stored separately from their snapshot."""
    return {
        BucketId(bucket.revision, bucket.checksum): bucket
        for bucket in windows.buckets.values()
        if bucket.checksum
    }


def has_same_buckets(windows: TumblingWindows, spec: WindowSpec | None) -> bool:
    """Return whether `spec` makes buckets like these, however many of them it keeps."""
    return spec is not None and windows.spec.describe() == spec.describe()


def _migrate_windows(shard: Shard, spec: WindowSpec | None) -> None:
    """Change the shard's window settings to `spec`. Raise if that would lose a time bucket."""
    windows = shard.windows
    stored_spec = windows.spec if windows else None
    if stored_spec == spec:
        return
    if windows is not None and windows.buckets:
        # Once there are buckets, the only change allowed is to keep more of them.
        if spec is None or not has_same_buckets(windows, spec) or spec.keep <= windows.spec.keep:
            raise _window_mismatch_error(shard, windows, spec)
        windows.set_keep(spec.keep)
    elif spec is None:
        shard.windows = None
    elif windows is None or windows.dropped:
        # The records counted so far are in no bucket, so earlier time ranges are incomplete.
        shard.windows = TumblingWindows(spec, shard.counted_until)
    else:
        windows.spec = spec
    shard.needs_resave = True


def _window_mismatch_error(
    shard: Shard, windows: TumblingWindows, spec: WindowSpec | None
) -> SettingsMismatchError:
    lost = "the older time buckets" if has_same_buckets(windows, spec) else "the time buckets"
    stored_flags = _format_window_flags(windows.spec)
    current_flags = _format_window_flags(spec) if spec else "no window"
    return SettingsMismatchError(
        f"{shard.id} was counted with {stored_flags}, and the settings now give {current_flags}",
        alternative=f"to keep the all-time totals and discard {lost}, add --reset-windows",
    )


def _format_window_flags(spec: WindowSpec) -> str:
    """Return the command-line flags that give these window settings."""
    # Only the width is stored, so find the epsilon with the fewest digits that gives this width.
    unrounded = math.e / (spec.width - 0.5)
    roundings = (float(f"{unrounded:.{digits}g}") for digits in range(1, 18))
    epsilon = next(rounded for rounded in roundings if width_for(rounded) == spec.width)
    length = format_duration_ms(spec.length_ms)
    flags = f"--window {length} --keep {spec.keep} --window-epsilon {epsilon}"
    if spec.time_field is not None:
        flags += f" --time-field {spec.time_field}"
    return flags
