"""Reads the records of restored partitions into the engine. It runs on the thread that polls.

Its consumer is in no group. A partition is given to it only once the offset to read from is
known, and it never seeks: in librdkafka a seek can be undone by an offset lookup that was
under way when the partition was assigned, and the records in between would be skipped.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ..errors import ClusterError
from ..logs import log
from ..records.runs import Partition, Run, split
from ..state.engine import Engine
from ..state.restorer import Claim
from ..state.restores import Restores
from ..state.source import Positions, Source, same_topic
from .clients import Clients, check_event, retire
from .stalls import Stalls

_OUT_OF_RANGE = {
    KafkaError._AUTO_OFFSET_RESET,
    KafkaError._LOG_TRUNCATION,
    KafkaError.OFFSET_OUT_OF_RANGE,
}
# After these, librdkafka may carry on past the records that it could not read.
_UNREADABLE = {KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED}


class Reader:
    def __init__(
        self,
        group: str,
        clients: Clients,
        new_consumer: Callable[[], Consumer],
        engine: Engine,
        restores: Restores,
        source: Source,
    ) -> None:
        self._group, self._clients, self._new_consumer = group, clients, new_consumer
        self.consumer = new_consumer()
        self._engine, self._restores, self._source = engine, restores, source
        self._reading: Positions = {}  # where the consumer has got to in each
        self._stalls = Stalls()
        self.end_offsets: Positions = {}  # as last seen; replaced, not changed

    def begin(self, partitions: Iterable[Partition]) -> None:
        for partition in partitions:
            self._restores.request(Claim(partition))

    def end(self, partitions: list[Partition]) -> None:
        """Stop reading or restoring them. Their shards stay in the engine."""
        self._restores.cancel(partitions)
        if reading := self._reading.keys() & set(partitions):
            for partition in reading:
                del self._reading[partition]
            self.consumer.incremental_unassign([TopicPartition(*each) for each in reading])

    def ingest(self, messages: list[Message]) -> None:
        """Take what one call to `consume` returned, even if that is nothing."""
        for part in split(messages):
            if not isinstance(part, Run):
                self._on_event(part)
            elif part.partition in self._reading:
                self._engine.fold(part)
                self._reading[part.partition] = part.offsets[-1] + 1
        # Only between batches, so that no batch holds records from before and after a restore.
        for partition, tenures, start in self._restores.take():
            self._engine.install(partition, tenures)
            self.consumer.incremental_assign([TopicPartition(*partition, start)])
            self._reading[partition] = start
            for shard in (tenure.shard for tenure in tenures):
                if shard.offset is None:
                    log.info("%s: no snapshot; counting from the start, offset %d", shard.id, start)
                else:
                    log.info("%s: restored at offset %d", shard.id, shard.offset)

    def look_around(self, now: float) -> None:
        """Note the partitions' ends, and mend a replaced topic or a stuck consumer."""
        ids = self._source.topic_ids
        for tenure in self._engine.tenures():
            if not same_topic(tenure.shard.topic_id, ids.get(tenure.shard.id.topic)):
                self._reconsider(tenure.partition, refused=False)
        known = self._source.known_ends
        if stalled := self._stalls.find(self._reading, known, now):
            log.warning("%s has records that do not arrive; connecting afresh", stalled)
            self._replace_consumer()
        ends = {p: known[p] for p in self._reading.keys() & known.keys()}
        for partition in self._reading:
            with suppress(KafkaException):
                _, high = self.consumer.get_watermark_offsets(
                    TopicPartition(*partition), cached=True
                )
                if high >= 0:
                    ends[partition] = max(high, ends.get(partition, 0))
        self.end_offsets = ends

    def _replace_consumer(self) -> None:
        retire(self.consumer)
        self.consumer = self._new_consumer()
        self.consumer.incremental_assign([TopicPartition(*p, o) for p, o in self._reading.items()])

    def _reconsider(self, partition: Partition, *, refused: bool) -> None:
        """A restore finds out what has happened, and either goes on or stops the worker."""
        if partition in self._reading:
            self.end([partition])
            held = [tenure for tenure in self._engine.tenures() if tenure.partition == partition]
            for tenure in held:
                tenure.in_doubt = True
            self._restores.request(Claim(partition, held, refused))

    def _on_event(self, message: Message) -> None:
        error = message.error()
        assert error is not None
        partition = Partition(message.topic() or "", message.partition() or 0)
        if error.code() == KafkaError._PARTITION_EOF:
            if partition in self._reading:
                self._engine.advance(partition, message.offset() or 0)
                self._reading[partition] = message.offset() or 0
        elif error.code() in _OUT_OF_RANGE:
            self._reconsider(partition, refused=True)
        elif error.code() in _UNREADABLE:
            raise ClusterError(
                f"cannot read records of {partition}: {error.str()}; "
                "check their producer, or upgrade confluent-kafka"
            )
        else:
            check_event(error, self._clients, self._group, partition.topic)
