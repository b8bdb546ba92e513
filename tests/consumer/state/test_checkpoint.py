"""Checkpoints, restores and rebalances, with no broker."""

import errno
import os
import shutil

import pytest
from confluent_kafka import KafkaError

from ksketch.errors import ClusterError, StateError
from sketch_core import Sketch
from sketch_core.shards.sketch_pair import SketchPair
from tests.support.logs import commits
from tests.support.passes import BATCH, ONE_PASS, RECORDS, checkpointed, finish
from tests.support.rig import Rig, event, messages, sketch_settings
from tests.support.streams import fed


def test_a_new_shard_starts_at_the_beginning_and_a_restored_one_at_its_snapshot(tmp_path):
    first = checkpointed(tmp_path, 100).ingest(BATCH[100:180])
    second = Rig(tmp_path).assign(0)
    assert (first.starts, second.starts) == ({0: 0}, {0: 100})
    assert finish(second) == ONE_PASS


def test_repeated_records_and_those_of_other_workers_are_dropped(tmp_path):
    rig = Rig(tmp_path).assign(0)
    rig.ingest(BATCH[:50] + messages(RECORDS, partition=1) + BATCH[20:120] + BATCH[100:])
    assert rig.ingest(BATCH).counted().sketch_pair.points == ONE_PASS


def test_the_end_of_a_partition_moves_the_offset_past_markers_and_counts_nothing(tmp_path):
    rig = Rig(tmp_path).assign(0).ingest([*BATCH, event(KafkaError._PARTITION_EOF, offset=302)])
    rig.ingest([event(KafkaError._PARTITION_EOF, offset=7), event(KafkaError._TRANSPORT)])
    assert (rig.counted().offset, rig.counted().sketch_pair.points) == (302, ONE_PASS)


@pytest.mark.parametrize(
    ("code", "error", "message"),
    [
        (KafkaError.TOPIC_AUTHORIZATION_FAILED, ClusterError, "topic moves; grant Read"),
        (KafkaError._BAD_COMPRESSION, ClusterError, "the broker's words"),
    ],
)
def test_an_event_that_means_lost_records_stops_the_worker(tmp_path, code, error, message):
    with pytest.raises(error, match=message):
        Rig(tmp_path).assign(0).ingest([event(code)])


def test_an_update_that_fails_part_way_is_never_saved(tmp_path, monkeypatch):
    rig = checkpointed(tmp_path, 100).ingest(BATCH[100:])
    add = SketchPair.add_updates

    def add_then_fail(*arguments, **options):
        add(*arguments, **options)
        raise MemoryError

    with monkeypatch.context() as patch:
        patch.setattr(SketchPair, "add_updates", add_then_fail)
        with pytest.raises(MemoryError):
            rig.checkpoint()
    assert rig.checkpoint()
    assert finish(Rig(tmp_path).assign(0)) == ONE_PASS


def test_a_total_that_takes_only_part_of_a_commit_is_loaded_again(tmp_path, monkeypatch):
    reader, _ = Rig(tmp_path), checkpointed(tmp_path, 300)
    with monkeypatch.context() as patch:
        patch.setattr(SketchPair, "count_more_updates", lambda *_: bytes(2**62))
        with pytest.raises(MemoryError):
            reader.checkpointer.follow()
    assert reader.views.positions("default", durable=False) == {}
    assert finish(reader.assign(0)) == ONE_PASS


def test_a_revoked_partition_is_saved_and_a_lost_one_is_not(tmp_path):
    rig = Rig(tmp_path, partitions=2).assign(0, 1).ingest(BATCH)
    rig.revoke(0)
    rig.ingest(messages(RECORDS, partition=1)).lose(1)
    assert rig.checkpoint()
    rig.revoke(1)
    assert rig.commits == {0: 300}
    assert Rig(tmp_path, 2).assign(0, 1).starts == {0: 300, 1: 0}


def test_a_partition_lost_and_regained_drops_what_was_fetched_before_its_restore(tmp_path):
    rig = checkpointed(tmp_path, 50).ingest(BATCH[50:100])
    rig.lose(0)
    rig.offer(0).restores.step()
    rig.ingest([*BATCH[100:130], event(KafkaError._PARTITION_EOF, offset=130)])
    assert (rig.starts, finish(rig)) == ({0: 50}, ONE_PASS)


def test_a_stale_owners_checkpoint_does_not_displace_a_newer_one(tmp_path):
    frozen = checkpointed(tmp_path, 50).ingest(BATCH[50:80])
    checkpointed(tmp_path, 150, 200)
    frozen.checkpoint()
    assert Rig(tmp_path).assign(0).starts == {0: 200}


def test_an_empty_shard_is_not_committed(tmp_path):
    rig = checkpointed(tmp_path, 10, 20, 20, 20)
    assert len(commits(tmp_path)) == rig.metric("checkpoints_total") == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"epsilon": 0.01}, r"width \(set by epsilon\) 2719, and the settings now give 272"),
        ({"confidence": 0.999}, r"depth \(set by confidence\) 5, and the settings now give 7"),
        ({"seed": 1}, "seed 0"),
        ({"scale": 2}, "scale 0"),
        (
            {"format": "text"},
            "--format json --delta-field delta --key-field key, and .* --format text;",
        ),
        (
            {"delta_field": "qty"},
            "--delta-field delta, and the settings now give --delta-field qty",
        ),
        ({"key_type": "text"}, "key_type 'int'"),
        ({"range": (0, 9)}, "range None, and the settings now give '0:9'"),
        ({"topic_id": "second"}, "deleted and created again"),
    ],
)
def test_a_change_that_would_mix_counts_is_rejected_and_touches_nothing(tmp_path, change, message):
    settings = {"format": "json", "key_type": "int", "topic_id": "first"}
    record = messages([(None, '{"key": 7, "delta": 1}')])
    assert Rig(tmp_path, **settings).assign(0).ingest(record).checkpoint()
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(StateError, match=f"{message}.*new --name.*`ksketch reset`"):
        Rig(tmp_path, **settings | change).assign(1, 0)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_a_topic_that_has_been_counted_cannot_be_left_out(tmp_path):
    checkpointed(tmp_path, 100, topics=("moves", "returns"))
    assert Rig(tmp_path).assign(0).starts == {0: 100}
    with pytest.raises(StateError, match=r"has counted topic moves.*new --name"):
        Rig(tmp_path, topics=("returns",))


def test_any_setting_can_change_until_a_partition_is_read_and_the_others_then_stop(tmp_path):
    earlier = Rig(tmp_path, seed=1)
    assert finish(checkpointed(tmp_path, 100)) == ONE_PASS
    with pytest.raises(StateError, match="seed 0, where this worker has 1"):
        earlier.checkpointer.follow()


TWO_SKETCHES = {"default": sketch_settings(), "added": sketch_settings(seed=1)}


@pytest.mark.parametrize("sketches", [None, TWO_SKETCHES], ids=["alone", "beside another"])
def test_a_sketch_that_lost_its_snapshots_recounts_only_if_no_record_is_gone(
    tmp_path, caplog, sketches
):
    group = checkpointed(tmp_path, 100, sketches=sketches).ingest([]).group
    shutil.rmtree(tmp_path / "default")
    intact, trimmed = Rig(tmp_path, sketches=sketches), Rig(tmp_path, sketches=sketches)
    intact.group = trimmed.group = group
    intact.ends[0] = trimmed.ends[0] = 300
    trimmed.first_offset = 40
    with pytest.raises(
        StateError, match=r"sketch default.*below offset 40 are gone.*--checkpoint-dir"
    ):
        trimmed.assign(0)
    assert finish(intact.assign(0)) == ONE_PASS
    assert "Is --checkpoint-dir right?" in caplog.text


def test_a_new_sketch_is_not_taken_for_a_lost_one(tmp_path):
    rig = Rig(tmp_path, sketches=TWO_SKETCHES)
    rig.group = checkpointed(tmp_path, 100).ingest([]).group
    rig.first_offset, rig.ends[0] = 40, 300
    assert rig.assign(0).starts == {0: 40}


def test_a_confidence_that_keeps_the_depth_takes_effect_at_a_restart(tmp_path):
    checkpointed(tmp_path, 100, confidence=0.985)
    reply = Rig(tmp_path, confidence=0.993).assign(0).query(op="point", keys=[])
    assert reply["confidence"] == 0.993


def test_an_added_sketch_reads_from_the_start_while_the_other_waits(tmp_path):
    checkpointed(tmp_path, 100)
    rig = Rig(tmp_path, sketches=TWO_SKETCHES)
    rig.ends[0] = 300
    assert finish(rig.assign(0)) == ONE_PASS
    assert rig.counted(sketch="added").sketch_pair.points == fed(Sketch(0.001, seed=1), RECORDS)


def test_an_added_sketch_does_not_hide_the_others_retention_gap(tmp_path):
    checkpointed(tmp_path, 100)
    rig = Rig(tmp_path, sketches=TWO_SKETCHES)
    rig.first_offset, rig.ends[0] = 101, 300
    with pytest.raises(StateError, match="retention"):
        rig.assign(0)


def test_a_full_disk_commits_nothing_shows_in_metrics_and_recovers(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    rig = checkpointed(tmp_path, 100).ingest(BATCH)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert rig.query(op="checkpoint") is None
        assert not rig.checkpoint()
    (reply,) = rig.ready_replies()
    assert reply["error"]["code"] == "unavailable"
    assert "No space left" in reply["error"]["message"]
    assert rig.ingest([]).commits == {0: 100}
    assert rig.metric("checkpoint_failures_total") == 1
    assert not list(tmp_path.rglob("*.partial"))
    assert rig.checkpoint()
    assert rig.ingest([]).commits == {0: 300}


def test_first_positions_that_come_one_by_one_share_their_commits(tmp_path):
    rig = Rig(tmp_path, 5).assign(*range(5))

    def is_committed_after_reading(partition):
        return rig.ingest(messages([("a", 1)], partition)).save_urgent()  # a second later

    # The first at once, then one commit in two seconds, and the last at once.
    assert list(map(is_committed_after_reading, range(5))) == [True, False, False, True, True]
