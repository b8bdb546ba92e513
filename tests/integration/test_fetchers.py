"""Both fetchers read exactly what was committed, from every kind of batch, on Apache Kafka."""

from collections import Counter
from contextlib import closing, contextmanager
from functools import partial

import pytest

from ksketch import ClusterError
from ksketch.decoding.record_batch import RecordBatch
from ksketch.kafka.client_factory import ClientFactory
from ksketch.kafka.sources.batches import BatchSource
from ksketch.kafka.sources.interface import EndOfPartition
from ksketch.kafka.sources.librdkafka import LibrdkafkaSource
from tests.soak.run import check_counters
from tests.support.deployment import fetcher_of, updates
from tests.support.producers import CODECS, JavaProducer, LibrdkafkaProducer, Record, java_process
from tests.support.requirements import require_compiled_kernel
from tests.support.segments import old_message, replaced
from tests.support.streams import as_a_worker_would
from tests.support.waiting import wait_until
from tests.support.written_topics import BAD, WrittenPartition, write_every_kind_of_batch

SMALL_FETCH_BYTES = 1000  # so that responses end in mid-batch, and in mid-transaction


@pytest.fixture(scope="module")
def written(kafka):
    with java_process() as process:
        java = partial(JavaProducer, process, kafka.address)
        return write_every_kind_of_batch(kafka, java, partial(LibrdkafkaProducer, kafka.address))


@pytest.fixture(params=["batches", "librdkafka"])
def fetcher(request):
    if request.param == "batches":
        require_compiled_kernel()
    return request.param


def open_source(kafka, fetcher, properties=None):
    clients = ClientFactory({"bootstrap.servers": kafka.address, **(properties or {})})
    if fetcher == "batches":
        return closing(BatchSource(clients, 1))
    return closing(LibrdkafkaSource(clients.record_consumer("unused"), clients, "unused"))


class Reading:
    """What a source has handed over for some partitions, since they were assigned at `starts`."""

    def __init__(self, source, starts):
        self._source = source
        self._starts = starts
        self._records = {each.partition: [] for each in starts}
        self._ends = {}
        for each, start in starts.items():
            source.assign(each.partition, start)

    def check_to_the_end(self):
        """Read on to each partition's end. All must be as it was written, in order and once."""
        ends = {each.partition: each.end for each in self._starts}
        wait_until(lambda: self.poll() or self._ends == ends, f"it has reached {ends}", pause=0)
        for each, start in self._starts.items():
            assert self.records(each) == each.readable(start), f"{each.partition} from {start}"

    def records(self, written_partition):
        return self._records[written_partition.partition]

    def poll(self):
        for item in self._source.poll(0.01):
            if isinstance(item, EndOfPartition):
                self._ends[item.partition] = item.offset
                continue
            assert isinstance(item, RecordBatch)
            assert len(item) > 0
            assert item.first_offset >= self._ends.pop(item.partition, 0)
            assert set(item.records["leader_epoch"]) == {0}  # these topics have had one leader
            headers = map(item.headers_at, range(len(item)))
            records = map(Record, item.keys, item.values, item.timestamps().tolist(), headers)
            self._records[item.partition] += zip(item.offsets, records, strict=True)


def test_the_brokers_disk_has_the_batches_that_these_tests_are_about(written):
    for each in written.java_codecs, written.librdkafka_codecs:
        large = [batch for batch in each.batches() if batch.record_count > 1]
        assert [CODECS[batch.codec] for batch in large] == [c for c in CODECS for _ in range(2)]
    assert max(batch.size for batch in written.large_batch.batches()) > 1024 * 1024
    assert written.open_transaction.end < max(written.open_transaction.committed)
    trimmed = written.begins_in_mid_batch
    assert any(trimmed.start in batch.offsets[1:] for batch in trimmed.batches())

    compacted = [batch for batch in written.compacted.batches() if not batch.is_marker]
    kept = written.compacted.committed
    assert sum(batch.record_count for batch in compacted) == len(kept)
    assert any(batch.record_count == 0 for batch in compacted)
    with_holes = [batch for batch in compacted if 0 < batch.record_count < len(batch.offsets)]
    assert {CODECS[batch.codec] for batch in with_holes} == set(CODECS)
    assert any(batch.offsets[0] not in kept for batch in with_holes)
    assert any(batch.offsets[-1] not in kept for batch in with_holes)
    assert any(record.value is None for record in kept.values())


@pytest.mark.parametrize(
    "properties",
    [{}, {"max.partition.fetch.bytes": SMALL_FETCH_BYTES}],
    ids=["default fetches", "small fetches"],
)
def test_a_source_hands_over_each_committed_record_as_it_was_written(
    kafka, written, fetcher, properties
):
    with open_source(kafka, fetcher, properties) as source:
        Reading(source, {each: each.start for each in written}).check_to_the_end()
        high_watermarks = {each.partition: each.high_watermark for each in written}
        assert source.high_watermarks() == high_watermarks


def test_a_source_starts_in_the_middle_of_any_batch_or_transaction(kafka, written, fetcher):
    def middles(each):
        offsets = (batch.offsets[len(batch.offsets) // 2] for batch in each.batches())
        return [offset for offset in offsets if each.start <= offset <= each.end] + [each.end]

    remaining = {each: middles(each) for each in written}
    with open_source(kafka, fetcher) as source:
        while starts := {each: offsets.pop() for each, offsets in remaining.items() if offsets}:
            Reading(source, starts).check_to_the_end()
            for each in starts:
                source.unassign(each.partition)


def test_a_source_waits_at_an_open_transaction_until_it_is_decided(kafka, deployment, fetcher):
    written = WrittenPartition(kafka, deployment.topic, 0)
    first, second = (LibrdkafkaProducer(kafka.address, transactional=True) for _ in range(2))
    with open_source(kafka, fetcher) as source:
        reading = Reading(source, {written: 0})
        for end_first, end_second in (
            (written.abort, written.commit),
            (written.commit, written.abort),
        ):
            for producer in first, second, first:
                written.send_in_transaction(producer, written.updates(5))
            reading.check_to_the_end()
            end_first(first)  # the end moves into the middle of this transaction
            reading.check_to_the_end()
            end_second(second)
            reading.check_to_the_end()
    assert len(reading.records(written)) == 5 + 10


def check_stored(deployment, partitions):
    """The stored counters, and each partition's position and account, are those of one pass."""
    (total,) = deployment.export().totals["default"]
    pairs = []
    for each in partitions:
        records = [record[:2] for _, record in each.readable()]
        tombstones = sum(value is None for _, value in records)
        rejected = Counter(BAD[record] for record in records if record in BAD)
        good = [(k, int(v)) for k, v in records if v is not None and (k, v) not in BAD]
        last_record = (each.readable()[-1][0], 0) if records else None
        state = total.partitions[each.partition]
        found = state.offset, state.last_record, state.updates, state.tombstones, state.rejected
        assert found == (each.end, last_record, len(good), tombstones, rejected), each.partition
        pairs += good
    check_counters(total.all_time.points, as_a_worker_would(pairs))


def test_a_worker_stores_the_counters_rejections_and_positions_of_an_exact_count(
    deployment, written, fetcher
):
    topics = {each.partition.topic for each in written}
    flags = [word for topic in topics for word in ("-t", topic)]
    worker = deployment.start(*flags, "--name", deployment.name, "--fetcher", fetcher)
    deployment.client().checkpoint(fresh=True)
    assert fetcher_of(worker) == (fetcher, "requested")
    check_stored(deployment, written)


def flip_last_byte(data):
    return data[:-1] + bytes([data[-1] ^ 1])


@pytest.mark.parametrize("damaged", ["plain", "compressed", "committed", "aborted", "marker"])
def test_a_source_hands_over_nothing_from_a_corrupt_batch_on(kafka, written, fetcher, damaged):
    each = written.transactions if damaged not in {"plain", "compressed"} else written.java_codecs
    is_wanted = {
        "plain": lambda batch: not batch.codec,
        "compressed": lambda batch: batch.codec,
        "committed": lambda batch: batch.offsets[0] in each.committed,
        "aborted": lambda batch: not batch.is_marker and batch.offsets[0] not in each.committed,
        "marker": lambda batch: batch.is_marker,
    }
    batch = list(filter(is_wanted[damaged], each.batches()))[1]
    with replaced(batch, flip_last_byte), open_source(kafka, fetcher) as source:
        reading = Reading(source, {each: 0})
        for _ in range(2):  # a caller that polls on must not get past it
            with pytest.raises(ClusterError, match="CRC") as raised:
                reading.check_to_the_end()
    assert str(each.partition) in str(raised.value)
    assert f"offset {batch.offsets[0]}" in str(raised.value)
    assert reading.records(each) == [r for r in each.readable() if r[0] < batch.offsets[0]]


@pytest.mark.parametrize("choice", ["auto", "librdkafka"])
def test_a_corrupt_batch_stops_a_worker_and_is_counted_once_it_is_repaired(
    kafka, deployment, choice
):
    written = WrittenPartition(kafka, deployment.topic, 0)
    producer = LibrdkafkaProducer(kafka.address)
    for delta in b"1", b"1000", b"1":
        written.send(producer, [written.record(b"k", delta)] * 10)
    with replaced(written.batches()[1], lambda data: data.replace(b"1000", b"9000", 1)):
        worker = deployment.launch("--fetcher", choice)
        assert worker.process.wait(60) == 1
    error = worker.log.splitlines()[-1]
    assert all(words in error for words in (str(written.partition), "offset 10", "CRC")), error
    assert "which is slower" not in worker.log  # librdkafka could do no better

    deployment.start("--fetcher", choice)
    deployment.client().checkpoint(fresh=True)
    check_stored(deployment, [written])


@contextmanager
def in_the_old_format(written, offset):
    """Replace the batch of one record at this offset with a message of format 1."""
    (batch,) = (batch for batch in written.batches() if offset in batch.offsets)
    record = written.record(b"", b"77")
    record = record._replace(key=b"o" * (batch.size - len(old_message(offset, record))))
    with replaced(batch, lambda _: old_message(offset, record)):
        written.committed[offset] = record
        yield


def test_an_old_message_makes_a_worker_fall_back_in_mid_stream_with_an_exact_count(
    kafka, deployment
):
    require_compiled_kernel()
    partitions = [WrittenPartition(kafka, deployment.topic, number) for number in range(3)]
    producer = LibrdkafkaProducer(kafka.address, "lz4")
    transactional = LibrdkafkaProducer(kafka.address, transactional=True)
    for each in partitions:
        each.send(producer, each.updates(100))
    worker = deployment.start("--checkpoint-interval", "1h")
    client = deployment.client()
    assert updates(client, fresh=True) == 300
    assert fetcher_of(worker) == ("batches", "default")

    # The open transaction hides these from the worker until the message has been replaced.
    written = partitions[0]
    written.send_in_transaction(transactional, written.updates(10))
    written.send(producer, written.updates(1))
    written.send(producer, written.every_kind())
    with in_the_old_format(written, 110):
        written.commit(transactional)
        for each in partitions:
            each.send(producer, each.every_kind())
        client.checkpoint(fresh=True)
        refusal = deployment.startup_error("--name", f"{deployment.name}-2", "--fetcher", "batches")
    assert fetcher_of(worker) == ("librdkafka", "record_format")
    assert worker.log.count("through librdkafka") == 1
    check_stored(deployment, partitions)
    assert "--fetcher batches cannot serve" in refusal
    assert "offset 110" in refusal
