"""Several workers around one store, with no broker: restores, revokes and checkpoint requests."""

import threading
import time

import pytest

from ksketch.errors import ClusterError, StateError, StoreError
from ksketch.kafka import group
from ksketch.kafka.fetcher import STALL_SECONDS
from ksketch.kafka_types import TopicPartition
from ksketch.state import checkpoint
from ksketch.state.checkpoint import MIN_SECONDS_BETWEEN
from tests.support.passes import BATCH, ONE_PASS, RECORDS, checkpointed, finish
from tests.support.rig import TOPIC, Rig, messages
from tests.support.streams import holding
from tests.support.waiting import wait_until

SECOND = messages(RECORDS, partition=1)


def down(*_, **__):
    raise StoreError("the store is down")


@pytest.fixture
def pair(place):
    """Each owns one partition, and has saved its first ten records."""
    queried = Rig(place, 2).assign(0).ingest(BATCH[:10])
    other = Rig(place, 2).assign(1).ingest(SECOND[:10])
    assert queried.save_urgent()
    assert other.save_urgent()
    queried.ends = {0: 10, 1: 10}
    return queried, other


@pytest.fixture
def stall(monkeypatch):
    """Makes one method of a store wait, until the event that it returns is set."""
    released = threading.Event()

    def stall(store, name):
        method = getattr(store, name)

        def stalled(*given):
            released.wait(60)
            released.set()  # so that a test can tell that its caller waited the time out
            return method(*given)

        monkeypatch.setattr(store, name, stalled)
        return released

    yield stall
    released.set()


def test_a_stuck_restore_holds_up_no_other_partition_and_no_rebalance(place, stall):
    checkpointed(place, 100)
    rig = Rig(place, 3).assign(1)
    released = stall(rig.store, "refresh")
    restoring = threading.Thread(target=rig.offer(0).restores.step)
    restoring.start()
    assert rig.ingest(SECOND).counted(1).offset == 300
    rig.revoke(1)
    assert rig.registry.get_sample_value("ksketch_restoring_partitions") == 1
    released.set()
    restoring.join()
    assert (rig.ingest([]).starts, finish(rig)) == ({0: 100}, ONE_PASS + ONE_PASS)


@pytest.mark.parametrize("done", [False, True], ids=["waiting", "done"])
def test_a_partition_revoked_during_its_restore_is_never_read(place, done):
    checkpointed(place, 100)
    rig = Rig(place).offer(0)
    if done:
        assert rig.restores.step()
    rig.revoke(0)
    assert (rig.restore().starts, rig.engine.owned()) == ({}, [])


def test_a_restore_waits_out_a_store_that_is_down(place, monkeypatch, caplog):
    checkpointed(place, 100)
    rig = Rig(place)
    with monkeypatch.context() as patch:
        patch.setattr(rig.store, "refresh", down)
        assert rig.assign(0).restore().starts == {}
    assert "cannot restore moves[0] yet: the store is down" in caplog.text
    assert rig.registry.get_sample_value("ksketch_restore_failures_total") == 2
    assert finish(rig.restore()) == ONE_PASS


def test_partitions_are_restored_together_and_one_with_no_leader_holds_up_no_other(place):
    def offset_ranges(partitions):
        calls.append(len(partitions))
        if (TOPIC, 5) in partitions:
            raise ClusterError("it has no leader")
        return Rig.offset_ranges(rig, partitions)

    rig, calls = Rig(place, 8), []
    rig.offset_ranges = offset_ranges
    rig.assign(*range(8)).restore().restore().restore()
    assert (calls[0], sorted(rig.starts)) == (8, [0, 1, 2, 3, 4, 6, 7])


def test_a_revoke_ends_at_its_deadline_and_commits_nothing_unsaved(place, stall, monkeypatch):
    monkeypatch.setattr(group, "REVOKE_TIMEOUT_SECONDS", 0.01)
    rig = checkpointed(place, 100).ingest(BATCH[100:200])
    released = stall(rig.store, "append")
    rig.revoke(0)
    next_owner = Rig(place).assign(0)
    assert (rig.commits, next_owner.starts) == ({0: 100}, {0: 100})
    assert finish(next_owner) == ONE_PASS
    assert next_owner.checkpoint()
    released.set()
    wait_until(lambda: rig.metric("checkpoints_total") == 2, "the late commit has landed")
    assert Rig(place).assign(0).starts == {0: 300}


def test_other_settings_are_rejected_before_the_worker_has_any_partition(place):
    checkpointed(place, 100)
    with pytest.raises(StateError, match="seed 0, and the settings now give 1"):
        Rig(place, seed=1)


def test_fresh_requests_share_one_checkpoint_by_the_owner_once_it_has_caught_up(pair):
    queried, other = pair
    queried.ends = {0: 20, 1: 50}
    assert [queried.query(op="info", fresh=True) for _ in range(20)] == [None] * 20
    assert not other.ingest(SECOND[:49]).save_urgent()
    assert other.ingest(SECOND[:55]).save_urgent()
    assert not other.ingest(SECOND).save_urgent()
    assert not queried.ingest(BATCH[:20]).save_urgent()  # its own shard is read live
    replies = queried.ready_replies()
    assert [reply["positions"] for reply in replies] == [{TOPIC: {"0": 20, "1": 55}}] * 20
    assert (replies[0]["results"][0]["updates"], replies[0]["age_seconds"]) == (75, 0.0)


def test_a_far_target_starves_no_near_one_and_a_shard_pauses_between_checkpoints(pair):
    queried, other = pair
    for offset in (10**6, 30, 20):
        assert queried.query(op="info", at_least={TOPIC: {"1": offset}}) is None
    assert other.ingest(SECOND[:25]).save_urgent()
    assert [reply["positions"][TOPIC]["1"] for reply in queried.ready_replies()] == [25]
    other.feed(SECOND[:40])
    assert not other.save_urgent()
    other.now += 2 * MIN_SECONDS_BETWEEN
    assert other.save_urgent()
    assert [reply["positions"][TOPIC]["1"] for reply in queried.ready_replies()] == [40]


def test_a_checkpoint_request_that_got_lost_is_posted_again(pair):
    queried, other = pair
    queried.query(op="info", at_least={TOPIC: {"1": 20}})
    other.store.post_checkpoint_requests({})
    assert not other.ingest(SECOND).save_urgent()
    queried.ingest([]).ready_replies()
    assert other.save_urgent()


def test_at_least_waits_only_for_the_partitions_that_it_names(pair):
    queried, _ = pair
    queried.ends = {0: 99, 1: 99}
    assert queried.query(op="info", at_least={TOPIC: {"0": 10, "1": 3}})["ok"]
    assert queried.query(op="info", at_least={TOPIC: {"0": 11}}) is None
    assert queried.ingest(BATCH[:11]).ready_replies()[0]["positions"] == {TOPIC: {"0": 11, "1": 10}}


def test_a_commit_ages_only_from_when_it_last_covered_its_partition(pair):
    queried, _ = pair
    queried.checkpointer.follow()
    with queried.views.open("default") as view:
        taken = time.time()
    assert queried.staleness.age_seconds(view, taken + 3600) == pytest.approx(3600, abs=60)
    for seconds, end in [(3000, 10), (3590, 10), (3595, 11)]:
        queried.staleness.record_end_offsets(
            {TopicPartition(TOPIC, 0): 500, TopicPartition(TOPIC, 1): end}, taken + seconds
        )
    assert queried.staleness.age_seconds(view, taken + 3600) == 10


def test_one_commit_serves_all_requested_partitions_unless_one_is_slow(place):
    queried, other = Rig(place, 2), Rig(place, 2).assign(0, 1)
    assert other.ingest(BATCH[:1] + SECOND[:1]).save_urgent()
    queried.ends = {0: 20, 1: 20}
    queried.query(op="info", fresh=True)
    assert not other.ingest(BATCH[:20]).save_urgent()
    other.feed(SECOND[:20])
    assert other.save_urgent()
    queried.query(op="info", at_least={TOPIC: {"0": 30, "1": 10**6}})
    queried.ready_replies()
    assert not other.ingest(BATCH[:30]).save_urgent()
    other.now += checkpoint.MAX_REQUEST_WAIT_SECONDS
    assert other.save_urgent()


def test_a_scrape_does_not_wait_for_a_store_that_hangs(pair, stall):
    queried, _ = pair
    released = stall(queried.store, "read_log")
    following = threading.Thread(target=queried.checkpointer.follow)
    following.start()
    scraped = {family.name for family in queried.registry.collect()}
    assert scraped >= {"ksketch_checkpoints", "ksketch_view_complete"}
    assert not released.is_set()
    released.set()
    following.join()


def test_while_the_store_is_down_replies_come_from_the_commits_read_last(pair, monkeypatch):
    queried, other = pair
    assert queried.query(op="info")["complete"]
    other.ingest(SECOND).checkpoint()
    with monkeypatch.context() as patch:
        patch.setattr(queried.store, "read_log", down)
        assert queried.query(op="info")["positions"] == {TOPIC: {"0": 10, "1": 10}}
    assert queried.query(op="info")["positions"] == {TOPIC: {"0": 10, "1": 300}}


def test_a_checkpoint_whose_base_fails_still_counts(place, monkeypatch, caplog):
    monkeypatch.setattr("sketch_core.shards.commit_log.MIN_WEIGHT_BETWEEN_BASES", 0)
    rig = checkpointed(place, 50, 100).ingest(BATCH)
    rig.now += checkpoint.MIN_SECONDS_BETWEEN_BASES
    monkeypatch.setattr(rig.store, "write_blob", down)
    assert rig.checkpoint()
    assert rig.ingest([]).commits == {0: 300}
    assert "old commits stay" in caplog.text


def test_an_owner_that_always_loses_one_partition_still_commits_its_others(place, caplog):
    winner, loser = Rig(place, 2).assign(0), Rig(place, 2).assign(0, 1)
    for end in 10, 20:
        loser.ingest(BATCH[: end + 5] + SECOND[:end])
        assert winner.ingest(BATCH[:end]).checkpoint()
        assert loser.checkpoint()
        loser.ingest([]).restore()
    assert (loser.starts, loser.restores.pending()) == ({1: 0}, [])
    assert "moves[0] is paused, as another worker counts it too" in caplog.text
    assert loser.ingest(SECOND[:30]).save_urgent()
    assert winner.ingest(BATCH[:30]).checkpoint()
    loser.ingest(SECOND).now += checkpoint.CONTESTED_SECONDS
    assert loser.save_urgent()
    assert winner.query(op="info")["positions"] == {TOPIC: {"0": 30, "1": 300}}
    assert loser.ingest([]).restore().starts[0] == 30


def test_a_consumer_that_stalls_behind_the_end_is_replaced_where_it_was(place, caplog):
    rig = Rig(place, 2).assign(0, 1).ingest(BATCH[:100] + SECOND[:7])
    rig.known_end_offsets = {TopicPartition(TOPIC, 0): 100, TopicPartition(TOPIC, 1): 7}
    for _ in range(3):  # it is at the ends
        rig.now += STALL_SECONDS
        rig.ingest([])
    rig.known_end_offsets = {TopicPartition(TOPIC, 0): 300, TopicPartition(TOPIC, 1): 8}
    for end in (110, 120, 130):  # one is slow, and the other waits for its turn
        rig.now += STALL_SECONDS
        rig.ingest(BATCH[end - 10 : end])
    assert (rig.starts, rig.metric("lag_records", topic=TOPIC, partition="0")) == (
        {0: 0, 1: 0},
        170,
    )
    rig.now += STALL_SECONDS
    assert (rig.ingest([]).starts, finish(rig)) == ({0: 130, 1: 7}, holding(RECORDS + RECORDS[:7]))
    assert "moves[0] has records that do not arrive" in caplog.text
