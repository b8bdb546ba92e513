"""The store in the state topic, in memory. tests/integration/ has it on Apache Kafka."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ksketch.errors import StateError, StoreError
from sketch_core.shards import commit_log
from tests.support.logs import bases
from tests.support.memory_topic import MemoryTopic
from tests.support.passes import BATCH, ONE_PASS, checkpointed, finish
from tests.support.rig import Rig


@pytest.fixture(params=[1, 2, 4], ids="{} partitions".format)
def topic(request, monkeypatch):
    monkeypatch.setattr(commit_log, "MAX_INLINE_BYTES", 0)
    return MemoryTopic(request.param)


def alter(topic, prefix, change):
    """Change the value of the last record whose key has the prefix. None removes the record."""
    offset = max(n for n, (_, key, _) in enumerate(topic.records) if key.startswith(prefix))
    partition, key, value = topic.records[offset]
    value = change(value)
    topic.records[offset] = None if value is None else (partition, key, value)


@pytest.mark.parametrize("other_end", [80, 150])
def test_two_commits_from_one_start_whose_chunks_interleave_do_not_mix(topic, other_end):
    one, other = checkpointed(topic, 50).ingest(BATCH[:100]), Rig(topic).assign(0)
    write = topic.write

    def with_the_other_in_between(partition, records):
        records = list(records)
        if len(records) == 1:
            return write(partition, records)
        topic.write = write
        start = write(partition, records[:1])
        assert other.ingest(BATCH[:other_end]).checkpoint()
        write(partition, records[1:])
        return start

    topic.write = with_the_other_in_between
    assert one.checkpoint()
    third = Rig(topic.compact()).assign(0)
    assert (third.starts, finish(third)) == ({0: other_end}, ONE_PASS)


def test_no_record_of_the_log_repeats_a_key_so_compaction_keeps_its_order(topic):
    rig, append = checkpointed(topic, 50).ingest(BATCH[:100]), topic.append_once

    def losing_the_acknowledgement(record):
        append(record)
        raise StoreError("timed out")

    topic.append_once = losing_the_acknowledgement
    rig.store.read_log = lambda _, after: ([], after)  # nor does the entry show yet
    assert not any(rig.checkpoint() for _ in range(3))
    keys = [key for _, key, _ in topic.records if key.startswith(b"log/")]
    assert len(keys) == len(set(keys)) == 2 + 1 + 3


def test_after_many_bases_a_restore_reads_only_the_chunks_of_the_last():
    rig = Rig(topic := MemoryTopic()).assign(0)
    for end in range(10, 301, 10):
        assert rig.ingest(BATCH[:end]).checkpoint()
        rig.write_base()
    topic.read_count = 0
    assert Rig(topic).assign(0).starts == {0: 300}
    assert topic.read_count == sum(-(-blob.size // 400) for blob in bases(topic)[-1].body.blobs)


@pytest.mark.parametrize(
    ("prefix", "change", "message"),
    [
        (b"blob-chunk/", lambda _: None, "chunks are missing"),
        (b"blob-chunk/", lambda value: b"x" + value, "do not match their checksum"),
        (b"blob-manifest/", lambda value: value[:-3], "its manifest is damaged"),
        (
            b"blob-manifest/",
            lambda value: json.dumps(json.loads(value) | {"partition": 9}).encode(),
            "its manifest is damaged",
        ),
    ],
)
def test_a_commit_whose_blob_is_damaged_is_skipped(topic, caplog, prefix, change, message):
    checkpointed(topic, 100, 200)
    alter(topic, prefix, change)
    rig = Rig(topic).assign(0)
    assert (rig.starts, finish(rig)) == ({0: 100}, ONE_PASS)
    assert "skipping the commit at index" in caplog.text
    assert message in caplog.text
    assert rig.metric("damaged_snapshots_total") == 1


def test_a_manifest_of_a_later_release_stops_the_worker(topic):
    checkpointed(topic, 100, 200)
    alter(topic, b"blob-manifest/", lambda _: b'{"version": 2}')
    with pytest.raises(StateError, match=r"version 2.*upgrade ksketch"):
        Rig(topic)


STRAY_KEYS = [b"wishes", b"", b"log/default/x", b"blob-manifest/default/x", b"manifest/default/x"]


@given(st.sampled_from(STRAY_KEYS), st.binary())
def test_a_stray_record_in_the_log_partition_loses_nothing(key, value):
    topic = MemoryTopic()
    checkpointed(topic, 100)
    topic.post((key, value))
    rig = Rig(topic).assign(0)
    assert (rig.starts, rig.save_urgent()) == ({0: 100}, False)


def test_checkpoints_that_keep_failing_leave_one_partial_blob_behind(topic):
    rig, write = checkpointed(topic, 100).ingest(BATCH), topic.write

    def rejecting_the_second_chunk(partition, records):
        for key, value in records:
            if value and key.startswith(b"blob-chunk") and key.endswith(b"/1"):
                raise StoreError("rejected")
            start = write(partition, [(key, value)])
        return start

    before, topic.write = len(topic.live()), rejecting_the_second_chunk
    assert not any(rig.checkpoint() for _ in range(50))
    assert len(topic.live()) == before + 2
    topic.write = write
    assert rig.checkpoint()
    assert Rig(topic).assign(0).starts == {0: 300}


def test_chunks_in_a_partition_that_was_just_added_are_found():
    topic = MemoryTopic(64)
    checkpointed(topic, 100)
    topic.partitions, store = 1, topic.store()
    topic.catch_up = lambda: setattr(topic, "partitions", 64)
    assert all(store.read_blob("default", name) for name in store.blobs("default"))
