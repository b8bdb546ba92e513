"""Retention, truncation and a recreated topic: a stop, or a gap that every reply reports."""

import pytest
from confluent_kafka import KafkaError

from ksketch.errors import StateError
from sketch_core import Sketch
from tests.support.passes import BATCH, ONE_PASS, RECORDS, checkpointed, finish
from tests.support.rig import TOPIC, Rig, event, messages
from tests.support.streams import fed

OUT_OF_RANGE = [event(KafkaError._AUTO_OFFSET_RESET)]


def counted(*offset_ranges):
    return fed(Sketch(0.001), [pair for first, end in offset_ranges for pair in RECORDS[first:end]])


def gaps(rig):
    reported = rig.query(op="info").get("gaps", [])
    return [
        (g["partition"], g["cause"], g["times"], g["left_at"], g["resumed_at"]) for g in reported
    ]


def test_retention_that_overtakes_a_running_worker_stops_it_with_its_counts_kept(tmp_path):
    rig = checkpointed(tmp_path, 50).ingest(BATCH[50:100])
    rig.first_offset = 120
    with pytest.raises(StateError, match=r"offset 100, but retention.*below offset 120.*--accept"):
        rig.ingest(OUT_OF_RANGE).restore()
    assert rig.checkpoint()
    assert Rig(tmp_path).assign(0).starts == {0: 100}


def test_accepted_gaps_are_reported_by_every_worker_and_after_a_restart_without_the_flag(tmp_path):
    checkpointed(tmp_path, 50)
    rig = Rig(tmp_path, accept_gaps=True)
    rig.first_offset = 70
    rig.assign(0).ingest(BATCH[70:100])
    rig.first_offset = 120
    rig.ingest(OUT_OF_RANGE).restore()
    assert finish(rig) == counted((0, 50), (70, 100), (120, 300))
    assert rig.checkpoint()
    for worker in rig, Rig(tmp_path), Rig(tmp_path).assign(0):
        assert gaps(worker) == [(0, "retention", 2, 50, 120)]
        assert worker.metric("view_gaps", cause="retention") == 2


def test_retention_ahead_of_a_shard_that_has_counted_nothing_is_no_gap(tmp_path):
    rig = Rig(tmp_path).assign(0)
    rig.first_offset = 30
    rig.ingest(OUT_OF_RANGE).restore()
    assert (finish(rig), gaps(rig)) == (counted((30, 300)), [])


def test_lost_snapshots_and_lost_records_can_be_accepted_as_one_gap(tmp_path):
    rig = Rig(tmp_path / "empty", accept_gaps=True)
    rig.group, rig.first_offset = checkpointed(tmp_path, 100).ingest([]).group, 40
    assert (finish(rig.assign(0)), gaps(rig)) == (counted((40, 300)), [(0, "retention", 1, 0, 40)])


@pytest.mark.parametrize("running", [True, False])
def test_a_truncation_is_still_rejected_once_the_partition_has_grown_back(tmp_path, running):
    rig = checkpointed(tmp_path, 100)
    if running:  # the broker reports it, though the partition is longer again
        rig.ingest(OUT_OF_RANGE)
    else:
        rig = Rig(tmp_path).offer(0)
        rig.high = 80
    for worker in rig, Rig(tmp_path).offer(0):
        with pytest.raises(StateError, match=r"truncated.*--accept-gaps"):
            worker.restore().restore()
        assert worker.checkpoint()  # as it stops
    accepting = Rig(tmp_path, accept_gaps=True).assign(0)
    assert (finish(accepting), gaps(accepting)) == (ONE_PASS, [(0, "truncated", 1, 100, 100)])
    assert accepting.checkpoint()
    assert Rig(tmp_path).assign(0).starts == {0: 300}


def test_after_an_accepted_truncation_a_stale_owners_higher_offset_is_rejected(tmp_path):
    stale = checkpointed(tmp_path, 100, 200)
    rig = Rig(tmp_path, accept_gaps=True)
    rig.high = 80
    assert rig.assign(0).restore().save_urgent()
    assert stale.ingest(BATCH[:250]).checkpoint()
    assert rig.ingest([]).commits == {0: 80}
    after = Rig(tmp_path).assign(0)
    assert (after.starts, finish(after)) == ({0: 80}, counted((0, 200), (80, 300)))


def replaced_under(rig):
    """The consumer continues into the new topic before the worker hears of it."""
    rig.feed(BATCH[100:150])
    rig.topic_ids[TOPIC] = "second"
    return rig


def test_what_was_read_from_a_recreated_topic_is_never_saved_or_answered(tmp_path):
    rig = replaced_under(checkpointed(tmp_path, 100, topic_id="first"))
    assert rig.checkpoint()
    assert Rig(tmp_path).assign(0).starts == {0: 100}
    assert rig.query(op="info") is None
    with pytest.raises(StateError, match=r"created again.*--accept-gaps"):
        rig.ingest([]).restore()


def test_an_accepted_recreated_topic_is_counted_once_from_its_start(tmp_path):
    rig = replaced_under(checkpointed(tmp_path, 100, topic_id="first", accept_gaps=True))
    rig.ingest([]).restore()
    assert (finish(rig), gaps(rig)) == (counted((0, 100), (0, 300)), [(0, "recreated", 1, 100, 0)])
    assert rig.checkpoint()
    assert Rig(tmp_path, topic_id="second").assign(0).starts == {0: 300}


def test_a_topic_recreated_with_fewer_partitions_keeps_the_counts_of_the_rest(tmp_path):
    first = Rig(tmp_path, 2, topic_id="first").assign(0, 1)
    first.ingest(messages([("a", 1)]) + messages([("a", 20)] * 3, partition=1)).checkpoint()
    rig = Rig(tmp_path, topic_id="second", accept_gaps=True).assign(0)
    reply = rig.ingest(messages([("a", 300)])).query(op="point", keys=["a"])
    assert (reply["results"][0]["estimate"], reply["positions"]) == (361, {TOPIC: {"0": 1}})
    assert gaps(rig) == [(0, "recreated", 1, 1, 0), (1, "recreated", 1, 3, 0)]


def test_an_end_that_is_too_low_for_a_moment_is_no_truncation(tmp_path):
    checkpointed(tmp_path, 100)
    rig = Rig(tmp_path, accept_gaps=True)
    rig.high = 80
    rig.assign(0).high = 300
    assert (finish(rig.restore()), gaps(rig)) == (ONE_PASS, [])


@pytest.mark.parametrize("first_offset", [0, 150])
def test_a_stale_owners_rejected_offset_does_not_mark_the_later_owners_snapshot_truncated(
    tmp_path, first_offset
):
    stale = checkpointed(tmp_path, 100)
    checkpointed(tmp_path, 200)
    stale.first_offset = first_offset
    stale.ingest(OUT_OF_RANGE).restore().restore()
    assert stale.starts == Rig(tmp_path).assign(0).starts == {0: 200}


def test_a_shard_whose_offset_the_broker_rejected_satisfies_no_fresh_request(tmp_path):
    rig = checkpointed(tmp_path, 100).ingest(OUT_OF_RANGE)
    rig.ends[0] = 20
    assert rig.query(op="info", fresh=True) is None


def test_a_partition_that_vanishes_with_its_topic_is_left_until_it_is_added_again(tmp_path):
    rig = Rig(tmp_path, 2, topic_id="first", accept_gaps=True).assign(0, 1)
    rig.ingest(messages([("b", 1)]) + messages([("a", 20)] * 3, partition=1)).checkpoint()
    rig.ingest(messages([("a", 20)], partition=1, start=3))
    rig.topic_ids[TOPIC], rig.ends = "second", {0: 0}
    rig.ingest([]).restore()
    assert (rig.restores.pending(), rig.starts, rig.checkpoint()) == ([], {0: 0}, True)
    assert rig.query(op="checkpoint")["positions"] == {TOPIC: {"0": 0}}
    rig.ends[1], rig.now = 0, rig.now + 60
    rig.restore().ingest(messages([("a", 1)], partition=1))
    assert rig.query(op="point", keys=["a"])["results"][0]["estimate"] == 61


def regrown(first_new, epoch=1, holes=()):
    """The partition after it has lost its records from `first_new` on, and has grown back."""
    log = messages(RECORDS[:first_new], epoch=0) + messages(
        RECORDS[first_new:], 0, first_new, epoch
    )
    return [message for message in log if message.offset() not in holes]


def served(rig, log):
    """Give the rig the log from wherever it asks, as a broker would, each time that it asks."""
    for _ in range(4):
        if 0 in rig.restore().starts:
            start, rig.starts[0] = rig.starts[0], len(RECORDS)
            fetched = [message for message in log if message.offset() >= start]
            rig.ingest([*fetched, event(KafkaError._PARTITION_EOF, offset=len(RECORDS))])
    return rig


def at_100(place, running, **options):
    """A worker whose sketch has counted 100 records of epoch 0, when epoch 1 has begun."""
    rig = Rig(place, cluster={"leader_epoch": 0}, **options).assign(0).ingest(regrown(300)[:100])
    assert rig.checkpoint()
    rig.starts[0], rig.leader_epoch = 100, 1
    return rig if running else Rig(place, cluster={"leader_epoch": 1}, **options).offer(0)


each_worker = pytest.mark.parametrize("running", [True, False], ids=["running", "restarted"])


@each_worker
@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("holes", [(), [99], range(99, 300)], ids=["record", "marker", "aborted"])
def test_a_log_that_lost_counted_records_and_grew_back_is_a_gap(tmp_path, running, holes):
    rig = at_100(tmp_path, running)
    if running and len(holes) > 1:  # nothing of the new epoch arrives, until the next restore
        rig.revoke(0)
        rig.offer(0)
    with pytest.raises(StateError, match=r"offset 100, but the partition has been truncated"):
        served(rig, regrown(50, holes=holes))
    assert rig.counted().sketch_pair.points == counted((0, 100))


@each_worker
def test_such_a_gap_can_be_accepted(tmp_path, running):
    rig = served(at_100(tmp_path, running, accept_gaps=True), regrown(50))
    assert (rig.counted().sketch_pair.points, gaps(rig)) == (
        ONE_PASS,
        [(0, "truncated", 1, 100, 100)],
    )


@each_worker
@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("first_new", [100, 150])
def test_a_new_leader_that_has_every_counted_record_is_no_gap(tmp_path, running, first_new):
    rig = served(at_100(tmp_path, running), regrown(first_new))
    assert (rig.counted().sketch_pair.points, gaps(rig)) == (ONE_PASS, [])


@pytest.mark.parametrize("cause", ["compaction", "retention"])
def test_a_last_record_that_has_been_deleted_is_no_gap(tmp_path, cause):
    rig = at_100(tmp_path, running=False)
    rig.is_compacted, rig.first_offset = (True, 0) if cause == "compaction" else (False, 100)
    served(rig, regrown(100, holes=[99]))
    assert (rig.counted().sketch_pair.points, gaps(rig)) == (ONE_PASS, [])
