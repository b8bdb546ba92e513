"""Turns --from into the position at which a sketch starts in each partition.

The positions go into the log before the worker joins its group, so that a restart or a rebalance
cannot move the start. That happens for a topic that the sketch has never read, and for a sketch
that starts again because it has new settings and has counted nothing.
"""

from collections.abc import Mapping

import msgspec

from sketch_core.worker_api import PartitionState, SketchPartition, TimeRange, Total

from ..errors import SettingsError, StateError
from ..kafka_types import ClusterMetadata, Positions, TopicPartition
from ..logs import log
from ..settings.model import Settings, SketchSettings
from ..settings.values import StartFrom
from ..store.log_client import RECOUNT_REMEDY, LogClient
from ..timing import now_ms
from .restore import describe_loss

_MAX_CLOCK_SKEW_MS = 60_000  # how far in the future --from may be


def check_start(start: StartFrom) -> None:
    if isinstance(start, int) and start > now_ms() + _MAX_CLOCK_SKEW_MS:
        raise SettingsError("--from is in the future; give a past time, or end")


def commit_start_offsets(
    settings: Settings, cluster: ClusterMetadata, client: LogClient, topic: str
) -> None:
    """Commit the offsets that --from gives, unless the topic's start has been committed."""
    name = client.log.sketch
    sketch = settings.sketches[name]
    # Partition 0 marks the whole topic as done, so one that is added later is counted from its
    # beginning. If another worker's commit wins, this one is rejected, and the loop goes round.
    while TopicPartition(topic, 0) not in client.durable:
        states = _start_states(sketch, sketch.start, cluster, topic)
        offsets = {p: state.offset for p, state in states.items() if p not in client.durable}
        _check_is_first_start(settings, cluster, client, offsets)
        for partition in offsets:
            if partition not in client.log.shard.partitions:
                client.log.shard.move(partition, states[partition])
        client.checkpoint()
        for partition, offset in offsets.items():
            if partition in client.durable and client.durable[partition].began_at == offset:
                subject = SketchPartition(name, *partition)
                log.info("%s: starts at offset %d, as --from says", subject, offset)


def restart_states(
    sketch: SketchSettings,
    cluster: ClusterMetadata,
    total: Total,
    given_up: Mapping[TopicPartition, PartitionState],
) -> dict[TopicPartition, PartitionState]:
    """Return the states that replace those `given_up`, for partitions that the total lacks.

    A partition that has been read must keep a position. With none, the group's committed offset
    would show that its counts have been lost.
    """
    states = {}
    started_topics = {partition.topic for partition in total.partitions}
    for topic in {partition.topic for partition in given_up}.intersection(sketch.topics):
        start = "beginning" if topic in started_topics else sketch.start
        for partition, state in _start_states(sketch, start, cluster, topic).items():
            if partition in total.partitions:
                continue
            if partition in given_up:
                resets = given_up[partition].resets + 1
                states[partition] = msgspec.structs.replace(state, resets=resets)
            elif start != "beginning":
                states[partition] = state
    return states


def _start_states(
    sketch: SketchSettings, start: StartFrom, cluster: ClusterMetadata, topic: str
) -> dict[TopicPartition, PartitionState]:
    """Return the first state of each of the topic's partitions, for this value of --from."""
    is_time = isinstance(start, int)
    offsets = cluster.offsets_at(topic, int(start)) if is_time else cluster.end_offsets([topic])
    skipped_times = TimeRange(0, int(start) if is_time else now_ms())
    states = {}
    for partition, offset_range in cluster.offset_ranges(list(offsets)).items():
        offset = offset_range.low if start == "beginning" else offsets[partition]
        # Time ranges before the start are incomplete if there were records before it.
        is_incomplete = sketch.window is not None and offset > 0
        states[partition] = PartitionState(
            offset_range.topic_id,
            offset,
            began_at=offset,
            missing_times=(skipped_times,) if is_incomplete and start != "beginning" else (),
            trimmed_before=now_ms() if is_incomplete and offset == offset_range.low else 0,
        )
    return states


def _check_is_first_start(
    settings: Settings, cluster: ClusterMetadata, client: LogClient, offsets: Positions
) -> None:
    """Raise if the group's commits show that the sketch has lost its state for these partitions."""
    name = client.log.sketch
    commits = cluster.last_commits(settings.names.name, list(offsets))
    client.store.refresh()  # a worker that has just started may have made those commits
    client.catch_up()
    for partition, commit in commits.items():
        if name in commit.sketches and partition not in client.durable and not settings.accept_gaps:
            raise StateError(
                f"{describe_loss(client, partition, commit)}; point --checkpoint-dir or "
                f"--restore-from at the snapshots, start from scratch with --accept-gaps or, "
                f"{RECOUNT_REMEDY}"
            )
