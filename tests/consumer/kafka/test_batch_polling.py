"""How the batch fetcher's `poll` hands over what its threads have queued."""

import pytest

from ksketch.decoding.batch_parser import CorruptBatchError
from ksketch.kafka.sources import batches
from ksketch.kafka.sources.fetch_state import Records
from ksketch.kafka.sources.interface import CannotServeError, EndOfPartition
from ksketch.kafka_types import TopicPartition
from tests.support.batches import batch_of, with_valid_crc
from tests.support.source_reader import SourceReader

FIRST, SECOND = TopicPartition("moves", 0), TopicPartition("moves", 1)
GOOD = bytes(batch_of([0, 1]))
NEXT = bytes(batch_of([2]))


@pytest.fixture
def source(monkeypatch):
    """A source whose threads never connect."""
    threads = "ksketch.kafka.sources.fetch_threads.FetchThreads"
    monkeypatch.setattr(f"{threads}._start_thread", lambda *_: None)
    with SourceReader("batches", {"bootstrap.servers": "127.0.0.1:1"}) as reader:
        yield reader.source


def arrive(source, partition, *arrivals):
    state = source._threads._state
    assignment = state.assign(partition, 0, None)
    for arrival in arrivals:
        state._queue(assignment, Records(arrival, 0, []) if isinstance(arrival, bytes) else arrival)


def offsets(source):
    return [(batch.partition, batch.offsets) for batch in source.poll(0)]


def test_a_corrupt_batch_comes_after_the_good_ones_and_nothing_passes_it(source):
    arrive(source, FIRST, GOOD + NEXT[:-1] + b"\xff", EndOfPartition(FIRST, 3))
    assert offsets(source) == [(FIRST, [0, 1])]
    for _ in range(2):
        with pytest.raises(CorruptBatchError, match=r"offset 2 of moves\[0\]"):
            source.poll(0)


def test_an_unknown_codec_is_a_reason_to_fall_back(source):
    unknown = bytearray(NEXT)
    unknown[22] |= 7  # the codec's bits of the attributes
    arrive(source, FIRST, GOOD + with_valid_crc(unknown))
    assert offsets(source) == [(FIRST, [0, 1])]
    with pytest.raises(CannotServeError, match="unknown compression codec") as refusal:
        source.poll(0)
    assert refusal.value.reason == "record_format"


def test_unassigning_drops_the_rest_of_a_response_that_is_being_parsed(source):
    arrive(source, FIRST, bytes(batch_of(range(40_000))), EndOfPartition(FIRST, 40_000))
    arrive(source, SECOND, GOOD)
    (first_part,) = source.poll(0)
    assert 0 < len(first_part) < 40_000
    source.unassign(FIRST)
    assert offsets(source) == [(SECOND, [0, 1])]


def test_no_record_is_skipped_after_an_interrupted_poll(source, monkeypatch):
    def interrupted(*_):
        raise MemoryError

    arrive(source, FIRST, GOOD, NEXT)
    with monkeypatch.context() as patch:
        patch.setattr(batches, "parse_batches", interrupted)
        with pytest.raises(MemoryError):
            source.poll(0)
    with pytest.raises(CannotServeError, match="interrupted"):
        source.poll(0)
