"""A shard buffers small batches of updates, and its positions always agree with them."""

import math

import pytest

from ksketch.kafka import fetcher
from ksketch.kafka.sources import librdkafka
from sketch_core.inputs.update_buffer import MAX_BUFFERED_UPDATES
from sketch_core.integers import INT64_MAX
from sketch_core.shards.sketch_pair import SketchPair
from tests.support.rig import Rig, messages, sketch_settings
from tests.support.streams import as_a_worker_would, text_records
from tests.support.timed import ones


@pytest.fixture(autouse=True)
def _endless_polls(monkeypatch):
    monkeypatch.setattr(fetcher, "_MAX_POLL_SECONDS", math.inf)


@pytest.mark.usefixtures("each_kernel")
def test_a_shard_agrees_with_its_offset_between_any_two_batches(tmp_path):
    rig, records = Rig(tmp_path).assign(0), text_records(0, 2 * MAX_BUFFERED_UPDATES + 1234)
    offsets = set()

    def check():
        counted = rig.counted()
        offsets.add(offset := counted.offset or 0)
        assert counted.sketch_pair.points.updates == offset

    rig.drain(messages(records), check)
    assert offsets >= {0, 33_000, 66_000}
    expected = as_a_worker_would(records, epsilon=0.001)
    assert rig.counted().sketch_pair.points.to_bytes() == expected.to_bytes()


def test_no_record_stays_buffered_after_a_poll(tmp_path, monkeypatch):
    monkeypatch.setattr(fetcher, "_MAX_POLL_SECONDS", 0)
    rig, offsets = Rig(tmp_path).assign(0), []
    rig.drain(ones(1500), lambda: offsets.append(rig.counted().offset))
    assert (offsets[1:], rig.counted().offset) == ([500, 1000], 1500)


@pytest.mark.usefixtures("each_kernel")
def test_buffered_records_are_saved_when_their_partition_is_revoked(tmp_path):
    rig = Rig(tmp_path).assign(0)
    rig.drain(ones(1200), lambda: len(rig.backlog) == 200 and rig.revoke(0))
    shard = Rig(tmp_path).assign(0).counted()
    assert (shard.offset, shard.sketch_pair.points.total) == (1000, 1000)


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("delta", [2**40, 2**56])
def test_buffered_records_use_up_the_counters_headroom(tmp_path, monkeypatch, delta):
    monkeypatch.setattr(librdkafka, "MAX_POLL_RECORDS", 2)
    rig = Rig(tmp_path).assign(0)
    rig.counted().sketch_pair.points.update(["a"], [INT64_MAX - 5 * delta])
    shard = rig.drain(messages([("a", delta)] * 9)).counted()
    assert (shard.sketch_pair.points.total, shard.rejected) == (INT64_MAX, {"overflow": 4})


def test_each_sketch_of_a_topic_resumes_from_its_own_offset(tmp_path):
    assert Rig(tmp_path).assign(0).drain(ones(700)).checkpoint()
    sketches = {"default": sketch_settings(), "new": sketch_settings()}
    rig = Rig(tmp_path, sketches=sketches).assign(0).drain(ones(1800))
    assert [rig.counted(0, name).sketch_pair.points.total for name in sketches] == [1800, 1800]


def test_after_a_failure_with_records_buffered_the_shard_is_never_saved(tmp_path, monkeypatch):
    def fail(*arguments, **options):
        real(*arguments, **options)
        raise MemoryError

    real = SketchPair.add_updates
    rig = Rig(tmp_path).assign(0).drain(ones(10))
    assert rig.checkpoint()
    with monkeypatch.context() as patch:
        patch.setattr(SketchPair, "add_updates", fail)
        with pytest.raises(MemoryError):
            rig.drain(ones(MAX_BUFFERED_UPDATES + 1200, start=10))
    rig.drain(ones(5, start=MAX_BUFFERED_UPDATES + 1210))
    rig.revoke(0)
    shard = Rig(tmp_path).assign(0).counted()
    assert (shard.offset, shard.sketch_pair.points.total) == (10, 10)


def test_large_records_are_consumed_a_few_at_a_time(tmp_path):
    rig, left = Rig(tmp_path, count=True).assign(0).drain(messages([("a", b"x" * 2**18)])), []
    rig.drain(messages([("a", b"x" * 2**18)] * 10, start=1), lambda: left.append(len(rig.backlog)))
    assert (left, rig.counted().offset) == ([10, 6, 2, 0], 11)
