"""--from: where a sketch starts in a topic that it has never counted.

The start is stored at once, as an empty snapshot for each partition. Whoever owns a partition
later finds it there, so a restart or a hand-over cannot move it.
"""

from sketch_core.shard import ShardId

from ..clock import now_ms
from ..errors import SettingsError, StateError
from ..logs import log
from ..settings.model import Settings
from .loader import RECOUNT_REMEDY, ValidatingReader
from .source import ClusterMetadata, Positions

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
