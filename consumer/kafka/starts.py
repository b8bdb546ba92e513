"""Where to read newly assigned partitions from, given the offsets of their restored shards."""

from collections.abc import Iterable, Mapping

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition

from sketch_core.shard import ShardId

from ..errors import ClusterError, StateError
from ..logs import log
from ..records.runs import Partition
from ..state.restore import RECOUNT
from .clients import describe
from .cluster import TIMEOUT_SECONDS


def commit_record(partition: Partition, offset: int, sketches: Iterable[str]) -> TopicPartition:
    """A commit names the sketches that it vouches for, which tells a lost one from a new one."""
    return TopicPartition(*partition, offset, " ".join(sketches))


def choose_starts(
    consumer: Consumer, restored: Mapping[Partition, Mapping[str, int | None]]
) -> list[TopicPartition]:
    """Raise where a shard could not catch up without a hole in its counts."""
    starts, blank = [], []
    try:
        for partition, offsets in restored.items():
            known = [offset for offset in offsets.values() if offset is not None]
            if len(set(offsets.values())) > 1:
                # The broker checks only the offset that is read from, which is the lowest.
                low, high = _ends(consumer, partition)
                if min(known) < low or max(known) > high:
                    raise gap(partition)
            if len(known) == len(offsets):
                starts.append(TopicPartition(*partition, min(known)))
            else:
                blank.append(TopicPartition(*partition, OFFSET_BEGINNING))
        for commit in consumer.committed(blank, TIMEOUT_SECONDS) if blank else ():
            offsets = restored[Partition(commit.topic, commit.partition)]
            for sketch in (commit.metadata or "").split():
                if sketch in offsets and offsets[sketch] is None:
                    _check_recount(consumer, sketch, commit)
    except KafkaException as error:
        raise ClusterError(
            f"cannot look up the assigned partitions' offsets: {describe(error)}; check the brokers"
        ) from None
    return starts + blank


def gap(partition: Partition) -> StateError:
    return StateError(
        f"{partition} no longer has the offset that its shards continue from: retention has "
        f"deleted records before they were counted, or the topic was truncated; {RECOUNT}"
    )


def _check_recount(consumer: Consumer, sketch: str, commit: TopicPartition) -> None:
    """The commit shows that there was a snapshot once, and it is not here."""
    partition = Partition(commit.topic, commit.partition)
    lost = (
        f"{ShardId(sketch, *partition)} was checkpointed at offset {commit.offset}, "
        "but this worker finds no snapshot"
    )
    low, _ = _ends(consumer, partition)
    if low > 0:
        raise StateError(
            f"{lost}, and records below offset {low} are gone; "
            f"point --checkpoint-dir at the snapshots or, {RECOUNT}"
        )
    log.warning("%s; counting all of it again. Is --checkpoint-dir right?", lost)


def _ends(consumer: Consumer, partition: Partition) -> tuple[int, int]:
    return consumer.get_watermark_offsets(TopicPartition(*partition), TIMEOUT_SECONDS)
