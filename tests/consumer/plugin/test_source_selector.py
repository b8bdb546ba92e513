"""Whatever a host does with its consumer, the plugin counts each record once."""

import random
from contextlib import suppress

import pytest
from confluent_kafka import KafkaError, Message

from ksketch.kafka_types import TopicPartition
from ksketch.plugin import host_buffer as tap_module
from ksketch.plugin import source_selector as feed_module
from ksketch.plugin.host_buffer import HostRecordBuffer
from ksketch.plugin.source_selector import MAX_HOST_LAG_SECONDS, MIN_FETCH_SECONDS, SourceSelector
from tests.support.passes import BATCH, ONE_PASS, RECORDS
from tests.support.rig import TOPIC, Rig, event, messages
from tests.support.streams import holding

FIRST = TopicPartition(TOPIC, 0)


class Plugin:
    def __init__(self, place, **settings):
        self.rig, self.tap, self.now = (
            Rig(place, **settings).assign(0),
            HostRecordBuffer(frozenset([TOPIC])),
            0.0,
        )
        self.feed = SourceSelector(self.rig.fetcher, self.rig)

    def turn(self, seconds=0.0, *, given=(), hurried=False):
        self.now += seconds
        self.tap.put_all(list(given))
        self.feed.process_host_records(self.tap.drain(), self.now)
        self.feed.update(self.now, hurried=hurried)
        return self

    @property
    def fetches_from(self):
        return self.rig.starts.get(0)


@pytest.fixture
def level(tmp_path):
    """At offset 10, with its own reader at rest."""
    plugin = Plugin(tmp_path).turn(given=BATCH[:10])
    assert plugin.fetches_from == 0
    assert plugin.turn(MIN_FETCH_SECONDS).fetches_from is None
    return plugin


def test_a_level_host_brings_every_record_and_nothing_is_fetched_twice(level):
    for end in range(20, 301, 10):
        level.rig.known_end_offsets = {FIRST: end}
        level.turn(MAX_HOST_LAG_SECONDS / 4).turn(
            MAX_HOST_LAG_SECONDS / 4, given=BATCH[end - 10 : end]
        )
        assert level.fetches_from is None
    assert level.rig.shard().sketch_pair.points == ONE_PASS


@pytest.mark.parametrize(
    "given", [BATCH[11:20], BATCH[10:12] + BATCH[13:20], BATCH[5:8]], ids=["ahead", "hole", "back"]
)
def test_offsets_that_do_not_follow_on_wake_the_reader(level, given):
    assert level.turn(given=given).fetches_from == 10
    assert level.rig.shard().sketch_pair.points == holding(RECORDS[:10])


def test_a_host_that_pauses_is_given_a_moment_unless_someone_waits(level):
    level.rig.known_end_offsets = {FIRST: 11}
    assert level.turn().turn(MAX_HOST_LAG_SECONDS / 2).fetches_from is None
    assert level.turn(MAX_HOST_LAG_SECONDS / 2).fetches_from == 10
    level.turn(MIN_FETCH_SECONDS, given=BATCH[10:11]).rig.known_end_offsets = {FIRST: 12}
    assert level.fetches_from is None
    assert level.turn(hurried=True).fetches_from == 11


def test_an_end_that_stays_below_the_position_is_looked_into(level):
    level.rig.known_end_offsets = {FIRST: 4}
    assert level.turn().turn(MIN_FETCH_SECONDS).fetches_from == 10


def test_the_reader_stays_while_the_host_is_behind(tmp_path):
    plugin = Plugin(tmp_path).turn()
    plugin.rig.ingest(BATCH)
    assert plugin.turn(MIN_FETCH_SECONDS, given=BATCH[:299]).fetches_from is not None
    assert plugin.turn(given=BATCH[299:]).fetches_from is None


def test_a_value_that_the_host_replaces_is_counted_as_it_came(level):
    for message in messages(RECORDS)[10:]:
        level.tap.put(message)
        message.set_key({"parsed": True})
        message.set_value(b"1000")
    assert level.turn().rig.shard().sketch_pair.points == ONE_PASS


def test_a_full_tap_drops_records_and_the_reader_brings_them(level, monkeypatch):
    monkeypatch.setattr(tap_module, "MAX_BUFFER_BYTES", 1)
    level.tap.put(BATCH[10])
    level.tap.put(BATCH[11])
    assert level.turn().turn(given=BATCH[12:20]).fetches_from == 11


def test_what_there_is_no_time_for_is_left_to_the_reader(level, monkeypatch):
    monkeypatch.setattr(feed_module, "TAKE_SECONDS", -1)
    assert level.turn(given=BATCH[10:20]).fetches_from == 10


def test_a_function_gets_headers_only_from_a_message_that_the_host_does_not_hold(tmp_path):
    def tenant(record):
        with suppress(Exception):
            return [(dict(record.headers)["tenant"], 1)]
        return [("unknown", 1)]

    def message(name):
        return Message(topic=TOPIC, partition=0, offset=0, value=b"", headers=[("tenant", name)])

    plugin = Plugin(tmp_path, format="function", updates=tenant).turn(given=[message(b"changed")])
    assert plugin.rig.ingest([message(b"a")]).shard().sketch_pair.points == holding([("a", 1)])


@pytest.mark.parametrize("seed", range(20))
def test_any_host_leaves_the_counters_of_one_pass(tmp_path, seed):
    rng, plugin = random.Random(seed), Plugin(tmp_path)
    kept = [at for at in range(len(BATCH)) if seed % 2 or rng.random() < 0.97]
    log, rig, host_at, end = [BATCH[at] for at in kept], plugin.rig, 0, 0

    def fetch(most):
        if (start := plugin.fetches_from) is not None:
            found = [message for message in log if start <= message.offset() < end]
            rig.starts[0] = found[most].offset() if found[most:] else end
            eof = [] if found[most:] else [event(KafkaError._PARTITION_EOF, offset=end)]
            rig.ingest(found[:most] + eof)

    while end < len(BATCH):
        end = min(len(BATCH), end + rng.randrange(6))
        rig.known_end_offsets = {FIRST: end}
        if rng.random() < 0.05:
            host_at = rng.randint(0, end)
        given = [message for message in log if host_at <= message.offset() < end][
            : rng.randrange(40)
        ]
        host_at = given[-1].offset() + 1 if given else host_at
        for message in [*given[:2], event(KafkaError._PARTITION_EOF)]:
            plugin.tap.put(message)
        plugin.turn(rng.random(), given=given[2:])
        fetch(rng.randrange(10))
    plugin.turn().turn(MAX_HOST_LAG_SECONDS)
    fetch(len(log))
    assert rig.shard().sketch_pair.points == holding([RECORDS[at] for at in kept])
