"""Where to read newly assigned partitions from, given the offsets of their restored shards."""

from collections.abc import Mapping, Sequence

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, TopicPartition

from ..errors import ClusterError, StateError
from ..logs import log
from ..records.runs import Partition
from ..state.restore import RECOUNT
from .clients import describe
from .cluster import TIMEOUT_SECONDS


def choose_starts(
    consumer: Consumer, restored: Mapping[Partition, Sequence[int | None]]
) -> list[TopicPartition]:
    """Raise where a shard could not catch up without a hole in its counts."""
    starts, blank = [], []
    try:
        for partition, offsets in restored.items():
            known = [offset for offset in offsets if offset is not None]
            if not known:
                blank.append(TopicPartition(*partition))
            elif len(set(offsets)) > 1:
                # The broker checks only the offset that is read from, which is the lowest.
                low, high = _ends(consumer, partition)
                if min(known) < low or max(known) > high:
                    raise gap(partition)
            start = OFFSET_BEGINNING if None in offsets else min(known)
            starts.append(TopicPartition(*partition, start))
        for each in consumer.committed(blank, TIMEOUT_SECONDS) if blank else ():
            if each.offset > 0:
                _check_recount(consumer, Partition(each.topic, each.partition), each.offset)
    except KafkaException as error:
        raise ClusterError(
            f"cannot look up the assigned partitions' offsets: {describe(error)}; check the brokers"
        ) from None
    return starts


def gap(partition: Partition) -> StateError:
    return StateError(
        f"{partition} no longer has the offset that its shards continue from: retention has "
        f"deleted records before they were counted, or the topic was truncated; {RECOUNT}"
    )


def _check_recount(consumer: Consumer, partition: Partition, committed: int) -> None:
    """The group has committed an offset, so there was a snapshot once, and it is not here."""
    lost = f"{partition} was checkpointed at offset {committed}, but this worker finds no snapshot"
    low, _ = _ends(consumer, partition)
    if low > 0:
        raise StateError(
            f"{lost}, and records below offset {low} are gone; "
            f"point --checkpoint-dir at the snapshots or, {RECOUNT}"
        )
    log.warning("%s; counting all of it again. Is --checkpoint-dir right?", lost)


def _ends(consumer: Consumer, partition: Partition) -> tuple[int, int]:
    return consumer.get_watermark_offsets(TopicPartition(*partition), TIMEOUT_SECONDS)
