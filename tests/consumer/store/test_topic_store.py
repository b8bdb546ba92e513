"""The store in the state topic, in memory. tests/integration/ has it on Apache Kafka."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ksketch.errors import StateError, StoreError
from sketch_core.shards.shard import ShardId
from tests.support.memory_topic import MemoryTopic
from tests.support.passes import BATCH, ONE_PASS, checkpointed, finish
from tests.support.rig import Rig

SHARD = ShardId("default", "moves", 0)


@pytest.fixture(params=[1, 2, 4], ids="{} partitions".format)
def topic(request):
    return MemoryTopic(request.param)


def alter(topic, prefix, change):
    """Change the value of the last record whose key has the prefix. None removes the record."""
    offset = max(n for n, (_, key, _) in enumerate(topic.records) if key.startswith(prefix))
    partition, key, value = topic.records[offset]
    value = change(value)
    topic.records[offset] = None if value is None else (partition, key, value)


def test_two_writers_of_one_offset_whose_chunks_interleave_do_not_mix(topic):
    one, other, append = topic.store(4), topic.store(4), topic.append

    def with_the_other_in_between(partition, records):
        records = list(records)
        if len(records) == 1:
            return append(partition, records)
        topic.append = append
        start = append(partition, records[:1])
        other.save(SHARD, 7, b"BBBBBBBBBB")
        append(partition, records[1:])
        return start

    topic.append = with_the_other_in_between
    one.save(SHARD, 7, b"AAAAAAAAAA")
    assert topic.store().load(SHARD, 7) == b"AAAAAAAAAA"
    alter(topic, b"chunk/default/moves/0/7/" + one.writer.encode(), lambda _: None)
    assert topic.store().load(SHARD, 7) == b"BBBBBBBBBB"


def test_a_writer_frozen_in_mid_checkpoint_harms_nothing_and_is_cleaned_up_after(topic):
    frozen, append, others = checkpointed(topic, 50).ingest(BATCH[50:80]), topic.append, []

    def freeze_after_the_first_manifest(partition, records):
        topic.append = append
        start = append(partition, records)
        others.append(checkpointed(topic, 150, 200))
        return start

    topic.append = freeze_after_the_first_manifest
    assert frozen.checkpoint()
    assert topic.store().revisions(SHARD) == [200, 150, 80]
    third = Rig(topic.compact()).assign(0)
    assert (third.starts, finish(third)) == ({0: 200}, ONE_PASS)
    assert third.checkpoint()
    assert {key.split(b"/")[4] for key in topic.live()} == {b"200", b"300"}


def test_a_stale_writer_deletes_nothing_that_is_ahead_of_it(topic):
    stale = checkpointed(topic, 10)
    checkpointed(topic, 150, 200)
    for end in (20, 30, 40):
        assert stale.ingest(BATCH[:end]).checkpoint()
    assert topic.store().revisions(SHARD) == [200, 150, 40, 30]


def test_after_1000_checkpoints_two_snapshots_are_left_and_a_restore_reads_only_one():
    topic = MemoryTopic()
    store = topic.store(chunk_bytes=10)
    for offset in range(1000):
        store.save(SHARD, offset, b"%030d" % offset)
        store.prune(SHARD, below=offset - 1)
    assert len(topic.live()) == 2 * (1 + 3)
    reader, topic.read_count = topic.store(), 0
    assert (reader.revisions(SHARD), reader.load(SHARD, 999)) == ([999, 998], b"%030d" % 999)
    assert topic.read_count == 3


@pytest.mark.parametrize(
    ("prefix", "change", "message"),
    [
        (b"chunk/default/moves/0/200", lambda _: None, "chunks are missing"),
        (b"chunk/default/moves/0/200", lambda value: b"x" + value, "do not match their checksum"),
        (b"manifest/default/moves/0/200", lambda value: value[:-3], "its manifest is damaged"),
        (
            b"manifest/default/moves/0/200",
            lambda value: json.dumps(json.loads(value) | {"partition": 9}).encode(),
            "its manifest is damaged",
        ),
    ],
)
def test_a_damaged_write_attempt_gives_way_to_the_one_before_it(
    topic, caplog, prefix, change, message
):
    checkpointed(topic, 100, 200)
    alter(topic, prefix, change)
    rig = Rig(topic).assign(0)
    assert (rig.starts, finish(rig)) == ({0: 100}, ONE_PASS)
    assert "skipping the snapshot at offset 200" in caplog.text
    assert message in caplog.text
    assert rig.metric("damaged_snapshots_total") == 1


def test_a_write_attempt_deleted_while_it_is_being_read_is_not_called_damaged(topic, caplog):
    owner, read = checkpointed(topic, 100), topic.read

    def overtaken(partition, start):
        topic.read = read
        for end in (150, 200):
            owner.ingest(BATCH[:end]).checkpoint()
        return topic.compact().read(partition, start)

    rig, topic.read = Rig(topic), overtaken
    assert (rig.assign(0).starts, caplog.text) == ({0: 200}, "")


def test_a_manifest_of_a_later_release_stops_the_worker(topic):
    checkpointed(topic, 100, 200)
    alter(topic, b"manifest/default/moves/0/200", lambda _: b'{"version": 2}')
    with pytest.raises(StateError, match=r"version 2.*upgrade ksketch"):
        Rig(topic).assign(0)


@given(st.sampled_from([b"wishes", b"", b"manifest/default/moves/0/500/x"]), st.binary())
def test_a_stray_record_among_the_manifests_loses_nothing(key, value):
    topic = MemoryTopic()
    checkpointed(topic, 100)
    topic.post((key, value))
    rig = Rig(topic).assign(0)
    assert (rig.starts, rig.save_urgent()) == ({0: 100}, [])


def test_saves_that_keep_failing_leave_one_attempt_behind_and_then_none():
    topic = MemoryTopic()
    rig, append = checkpointed(topic, 100).ingest(BATCH), topic.append

    def rejecting_the_second_chunk(partition, records):
        for key, value in records:
            if value and key.startswith(b"chunk") and key.endswith(b"/1"):
                raise StoreError("rejected")
            start = append(partition, [(key, value)])
        return start

    before, topic.append = len(topic.live()), rejecting_the_second_chunk
    assert not any(rig.checkpoint() for _ in range(50))
    assert len(topic.live()) == before + 2
    topic.append = append
    assert rig.checkpoint()
    assert sum(key.startswith(b"manifest") for key in topic.live()) == 2


def test_chunks_in_a_partition_that_was_just_added_are_found():
    topic = MemoryTopic(64)
    checkpointed(topic, 100)
    topic.partitions, topic.catch_up = 1, lambda: setattr(topic, "partitions", 64)
    assert Rig(topic).query(op="info")["positions"] == {"moves": {"0": 100}}
