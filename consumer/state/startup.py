"""What a worker does to the store before it joins its group.

--restore-from: copies an export or a checkpoint folder into the store.

--reset-windows: discards stored time buckets that cannot be used, before a worker starts.

--from: where a sketch starts in a topic that it has never counted.

The start is stored at once, as an empty snapshot for each partition. Whoever owns a partition
later finds it there, so a restart or a hand-over cannot move it.
"""

from pathlib import Path

from sketch_core.worker_api import Shard, ShardId

from ..errors import SettingsError, StateError
from ..kafka_types import ClusterMetadata, Positions, same_topic
from ..logs import log
from ..settings.model import Settings
from ..store import exports
from ..store.exports import Export, newer_snapshot
from ..store.snapshot_reader import (
    RECOUNT_REMEDY,
    NoIntactSnapshotError,
    SnapshotReader,
    ValidatingReader,
    has_same_buckets,
)
from ..timing import now_ms


def prepare_snapshots(
    settings: Settings, loader: ValidatingReader, cluster: ClusterMetadata
) -> None:
    """Afterwards, every stored shard fits the settings."""
    if settings.restore_from is not None:
        restore_backup(settings.restore_from, settings, loader, cluster)
    if settings.reset_windows:
        reset_windows(loader)
    loader.check_settings()
    seed_start_offsets(settings, loader, cluster)


def restore_backup(
    path: Path, settings: Settings, loader: ValidatingReader, cluster: ClusterMetadata
) -> None:
    """Any snapshot of a shard is right, so this is safe beside running workers, and to repeat."""
    own_folder = path / settings.names.name
    export = exports.read_snapshots(own_folder if own_folder.is_dir() else path)
    if not isinstance(export, Export):
        raise StateError(f"{path} is a sketch with no offsets; name the file of `ksketch export`")
    try:
        shards = [loader.validate(s) for s in export.shards.values() if loader.is_configured(s.id)]
    except StateError as error:
        cause = str(error).rpartition(" or, ")[0]
        raise StateError(f"{path}: {cause}, or leave out --restore-from") from None
    if not shards:
        held = ", ".join(sorted({f"sketch {s.sketch} of {s.topic}" for s in export.shards})[:12])
        raise StateError(f"{path} has {held}, and the settings have none of these; use those names")
    for shard in shards:
        replaced = not same_topic(shard.topic_id, cluster.topic_ids.get(shard.id.topic))
        if replaced and not settings.accept_gaps:
            raise StateError(
                f"{path} is of another topic called {shard.id.topic}, whose offsets differ; to add "
                f"all of this topic to its counts, add --accept-gaps; or, {RECOUNT_REMEDY}"
            )

    loader.store.refresh()
    ahead = [shard for shard in shards if _is_ahead(shard, loader)]
    for shard in ahead:
        loader.store.save(shard.id, shard.revision or 0, shard.to_bytes())
    log.info("%s: %d of its %d shards were ahead of the store", path, len(ahead), len(shards))
    if unused := len(export.shards) - len(shards):
        log.warning("%s: left out %d shards of other sketches or topics", path, unused)


def _is_ahead(shard: Shard, loader: ValidatingReader) -> bool:
    try:
        stored = loader.latest(shard.id)
    except NoIntactSnapshotError:
        return True
    remedy = "to go on from the backup, restore it under a new --name"
    return stored is None or newer_snapshot(stored, shard, remedy) is shard


_FAR_AHEAD_MS = 86_400_000


def reset_windows(loader: ValidatingReader) -> None:
    """It takes every shard, also one that no worker will own. A refusal changes nothing."""
    store, shelf = loader.store, SnapshotReader(loader.store)
    store.refresh()
    every = (
        _reset(shard_id, shelf, loader)
        for shard_id in store.shards()
        if loader.is_configured(shard_id)
    )
    for shard, cause in list(filter(None, every)):
        assert shard.revision is not None
        store.save(shard.id, shard.revision, shard.to_bytes())
        store.prune(shard.id, below=shard.revision)
        store.prune_buckets(shard.id, shard.referenced_buckets.outdates)
        log.warning("%s: discarded %s", shard.id, cause)


def _reset(
    shard_id: ShardId, shelf: SnapshotReader, loader: ValidatingReader
) -> tuple[Shard, str] | None:
    """The shard as it should be stored, and what it has lost. None if it is fine."""
    cause = None
    try:
        shard = shelf.latest(shard_id)
    except NoIntactSnapshotError:
        if (shard := shelf.salvage(shard_id)) is None:
            raise
        cause = "a damaged time bucket, and all before it"
    if shard is None or (windows := shard.windows) is None:
        return None
    newest = max(windows.buckets, default=0) * windows.spec.length_ms
    window = loader.window_spec(shard_id)
    if window is None or not has_same_buckets(windows, window):
        shard.windows, cause = None, "its time buckets, which other settings made"
    elif newest > now_ms() + _FAR_AHEAD_MS:
        shard.windows, cause = None, "its time buckets, of which one was dated far ahead"
    elif window.keep < windows.spec.keep:
        windows.set_keep(window.keep)
        cause = cause or f"all but its newest {window.keep} time buckets"
    return None if cause is None else (loader.validate(shard), cause)


_CLOCK_SKEW_MS = 60_000


def seed_start_offsets(
    settings: Settings, loader: ValidatingReader, cluster: ClusterMetadata
) -> None:
    for name, sketch in settings.sketches.items():
        for topic in sketch.topics:
            if sketch.start == "end":
                _store(name, cluster.end_offsets([topic]), settings, loader, cluster)
            elif isinstance(sketch.start, int):
                if sketch.start > now_ms() + _CLOCK_SKEW_MS:
                    raise SettingsError("--from is in the future; give a past time, or end")
                _store(name, cluster.offsets_at(topic, sketch.start), settings, loader, cluster)


def _store(
    sketch: str,
    starts: Positions,
    settings: Settings,
    loader: ValidatingReader,
    cluster: ClusterMetadata,
) -> None:
    # After the offsets were read: a worker that had stored its own before then is seen here.
    loader.store.refresh()
    # Partition 0 goes last and stands for all, so that one added later is counted from its start.
    partitions = sorted(starts, reverse=True)
    if loader.store.revisions(ShardId(sketch, *partitions[-1])):
        return
    new = [each for each in partitions if not loader.store.revisions(ShardId(sketch, *each))]
    for partition in new:
        commit = cluster.last_commit(settings.names.name, partition)
        if commit and sketch in commit.sketches and not settings.accept_gaps:
            lost = loader.describe_loss(ShardId(sketch, *partition), commit.offset)
            raise StateError(
                f"{lost}; point --checkpoint-dir or --restore-from at the snapshots, "
                f"start afresh with --accept-gaps or, {RECOUNT_REMEDY}"
            )
    for partition in new:
        shard = loader.empty_shard(ShardId(sketch, *partition))
        shard.offset = shard.began_at = starts[partition]
        shard.topic_id = cluster.topic_ids.get(partition.topic)
        shard.taken_at_ms = now_ms()
        if shard.windows is not None and shard.offset:
            start = settings.sketches[sketch].start
            shard.windows.incomplete_before = start if isinstance(start, int) else shard.taken_at_ms
            if shard.offset == cluster.offset_range(partition).low:
                shard.windows.trimmed_at = shard.taken_at_ms
        loader.store.save(shard.id, starts[partition], shard.to_bytes())
        log.info("%s: starts at offset %d, by --from", shard.id, shard.offset)
