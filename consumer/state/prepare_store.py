"""Prepares the store before a worker joins its group.

`prepare_snapshots` does these in order:

  - With --restore-from, it copies an export or a checkpoint folder into the store.
  - With --reset-windows, it discards stored time buckets that cannot be used.
  - It checks that the stored shards were counted with the current settings.
  - With --from, it stores where each sketch starts in a topic that it has never counted. The start
    is an empty snapshot for each partition. Every later owner of the partition restores that
    snapshot, so a restart or a rebalance cannot move the start.
"""

from pathlib import Path
from typing import NamedTuple

from sketch_core.worker_api import Shard, ShardId

from ..errors import SettingsError, StateError
from ..kafka_types import ClusterMetadata, Positions, same_topic
from ..logs import log
from ..settings.model import Settings
from ..store.exports import Export, newer_snapshot, read_snapshots
from ..store.snapshot_reader import (
    RECOUNT_REMEDY,
    NoIntactSnapshotError,
    SettingsMismatchError,
    SnapshotReader,
    ValidatingReader,
    has_same_buckets,
)
from ..timing import now_ms

_MAX_LISTED_SKETCHES = 12
_MAX_BUCKET_AHEAD_MS = 86_400_000  # a time bucket that is further in the future has a wrong date
_MAX_CLOCK_SKEW_MS = 60_000  # how far in the future --from may be


class _WindowReset(NamedTuple):
    """A shard as --reset-windows will store it, and what it loses, in words for the log."""

    shard: Shard
    discarded: str


def prepare_snapshots(
    settings: Settings, reader: ValidatingReader, cluster: ClusterMetadata
) -> None:
    """Apply the flags that change the store, and raise if its shards do not fit the settings."""
    if settings.restore_from is not None:
        restore_backup(settings.restore_from, settings, reader, cluster)
    if settings.reset_windows:
        reset_windows(reader)
    reader.check_settings()
    seed_start_offsets(settings, reader, cluster)


def restore_backup(
    path: Path, settings: Settings, reader: ValidatingReader, cluster: ClusterMetadata
) -> None:
    """Copy into the store each shard of the backup that is ahead of its stored snapshot.

    Any snapshot of a shard is correct, so this is safe to repeat, and safe while workers run.
    """
    deployment_folder = path / settings.names.name
    export = read_snapshots(deployment_folder if deployment_folder.is_dir() else path)
    if not isinstance(export, Export):
        raise StateError(f"{path} is a sketch with no offsets; name the file of `ksketch export`")
    try:
        shards = [
            reader.validate(shard)
            for shard in export.shards.values()
            if reader.is_configured(shard.id)
        ]
    except SettingsMismatchError as error:
        raise StateError(
            f"{path}: {error.mismatch}; put the setting back, or leave out --restore-from"
        ) from None
    if not shards:
        names = {f"sketch {shard_id.sketch} of {shard_id.topic}" for shard_id in export.shards}
        listing = ", ".join(sorted(names)[:_MAX_LISTED_SKETCHES])
        raise StateError(
            f"{path} has {listing}, and the settings have none of these; use those names"
        )
    for shard in shards:
        topic_replaced = not same_topic(shard.topic_id, cluster.topic_ids.get(shard.id.topic))
        if topic_replaced and not settings.accept_gaps:
            raise StateError(
                f"{path} comes from another topic called {shard.id.topic}, "
                "whose offsets differ; to add "
                f"all of this topic to its counts, add --accept-gaps; or, {RECOUNT_REMEDY}"
            )

    reader.store.refresh()
    ahead = [shard for shard in shards if _is_ahead_of_store(shard, reader)]
    for shard in ahead:
        reader.store.save(shard.id, shard.revision or 0, shard.to_bytes())
    log.info("%s: %d of its %d shards were ahead of the store", path, len(ahead), len(shards))
    if unused := len(export.shards) - len(shards):
        log.warning("%s: left out %d shards of other sketches or topics", path, unused)


def _is_ahead_of_store(shard: Shard, reader: ValidatingReader) -> bool:
    """Return whether a backup's shard is newer than every intact snapshot of it in the store."""
    try:
        stored = reader.latest(shard.id)
    except NoIntactSnapshotError:
        return True
    remedy = "to resume from the backup, restore it under a new --name"
    return stored is None or newer_snapshot(stored, shard, remedy) is shard


def reset_windows(reader: ValidatingReader) -> None:
    """Discard the stored time buckets that are damaged, wrongly dated, or of other settings.

    This covers every configured shard, even one that no worker will own. All shards are checked
    before any is saved, so the store is unchanged if one is rejected.
    """
    store = reader.store
    unvalidated_reader = SnapshotReader(store)
    store.refresh()
    resets = []
    for shard_id in store.shards():
        if reader.is_configured(shard_id):
            reset = _plan_window_reset(shard_id, unvalidated_reader, reader)
            if reset is not None:
                resets.append(reset)
    for shard, discarded in resets:
        assert shard.revision is not None
        store.save(shard.id, shard.revision, shard.to_bytes())
        store.prune(shard.id, below=shard.revision)
        store.prune_buckets(shard.id, shard.referenced_buckets.outdates)
        log.warning("%s: discarded %s", shard.id, discarded)


def _plan_window_reset(
    shard_id: ShardId, unvalidated_reader: SnapshotReader, reader: ValidatingReader
) -> _WindowReset | None:
    """Load a shard and drop its unusable time buckets, in memory. Return None if all are usable."""
    discarded = None
    try:
        shard = unvalidated_reader.latest(shard_id)
    except NoIntactSnapshotError:
        shard = unvalidated_reader.salvage(shard_id)
        if shard is None:
            raise
        discarded = "a damaged time bucket, and all before it"
    if shard is None or shard.windows is None:
        return None

    windows = shard.windows
    newest_bucket_ms = max(windows.buckets, default=0) * windows.spec.length_ms
    spec = reader.window_spec(shard_id)
    if spec is None or not has_same_buckets(windows, spec):
        shard.windows = None
        discarded = "its time buckets, which were made with other settings"
    elif newest_bucket_ms > now_ms() + _MAX_BUCKET_AHEAD_MS:
        shard.windows = None
        discarded = "its time buckets, one of which was dated far in the future"
    elif spec.keep < windows.spec.keep:
        windows.set_keep(spec.keep)
        if discarded is None:
            discarded = f"all but its newest {spec.keep} time buckets"
    if discarded is None:
        return None
    return _WindowReset(reader.validate(shard), discarded)


def seed_start_offsets(
    settings: Settings, reader: ValidatingReader, cluster: ClusterMetadata
) -> None:
    """Store the start offsets of each sketch whose --from is `end` or a time."""
    for name, sketch in settings.sketches.items():
        for topic in sketch.topics:
            if sketch.start == "end":
                start_offsets = cluster.end_offsets([topic])
            elif isinstance(sketch.start, int):
                if sketch.start > now_ms() + _MAX_CLOCK_SKEW_MS:
                    raise SettingsError("--from is in the future; give a past time, or end")
                start_offsets = cluster.offsets_at(topic, sketch.start)
            else:
                continue
            _save_empty_snapshots(name, start_offsets, settings, reader, cluster)


def _save_empty_snapshots(
    sketch: str,
    start_offsets: Positions,
    settings: Settings,
    reader: ValidatingReader,
    cluster: ClusterMetadata,
) -> None:
    """Save an empty snapshot at the start offset of each partition of a topic that has none."""
    store = reader.store
    # Refresh after the offsets were fetched, to see any start that another worker stored earlier.
    store.refresh()
    # Partition 0 is saved last, and its snapshot marks the whole topic as done. So a partition
    # that is added later gets no empty snapshot, and is counted from its beginning.
    partitions = sorted(start_offsets, reverse=True)
    partition_zero = partitions[-1]
    if store.revisions(ShardId(sketch, *partition_zero)):
        return
    new_partitions = [
        partition for partition in partitions if not store.revisions(ShardId(sketch, *partition))
    ]
    for partition in new_partitions:
        commit = cluster.last_commit(settings.names.name, partition)
        if commit and sketch in commit.sketches and not settings.accept_gaps:
            loss = reader.describe_loss(ShardId(sketch, *partition), commit.offset)
            raise StateError(
                f"{loss}; point --checkpoint-dir or --restore-from at the snapshots, "
                f"start from scratch with --accept-gaps or, {RECOUNT_REMEDY}"
            )
    for partition in new_partitions:
        shard = reader.empty_shard(ShardId(sketch, *partition))
        offset = start_offsets[partition]
        shard.offset = offset
        shard.began_at = offset
        shard.topic_id = cluster.topic_ids.get(partition.topic)
        shard.taken_at_ms = now_ms()
        if shard.windows is not None and offset:
            # Earlier records are skipped, so time ranges before the start are incomplete.
            start = settings.sketches[sketch].start
            shard.windows.incomplete_before = start if isinstance(start, int) else shard.taken_at_ms
            if offset == cluster.offset_range(partition).low:
                shard.windows.trimmed_at = shard.taken_at_ms
        store.save(shard.id, offset, shard.to_bytes())
        log.info("%s: starts at offset %d, as --from says", shard.id, offset)
