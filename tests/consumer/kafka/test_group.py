"""Several workers around one store, with no broker: restores, revokes and checkpoint requests."""

import threading
import time

import pytest

from ksketch.errors import StateError, StoreError
from ksketch.kafka import group
from ksketch.kafka.fetcher import STALL_SECONDS
from ksketch.kafka_types import TopicPartition
from ksketch.state.checkpoint import MIN_SECONDS_BETWEEN
from tests.support.passes import BATCH, ONE_PASS, RECORDS, checkpointed, finish
from tests.support.rig import TOPIC, Rig, messages
from tests.support.waiting import wait_until

SECOND = messages(RECORDS, partition=1)


def down(*_, **__):
    raise StoreError("the store is down")


@pytest.fixture
def pair(place):
    """Each owns one partition, and has saved its first ten records."""
    queried = Rig(place, 2).assign(0).ingest(BATCH[:10])
    other = Rig(place, 2).assign(1).ingest(SECOND[:10])
    assert (queried.save_urgent(), other.save_urgent()) == ([0], [1])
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
    released = stall(rig.store, "load")
    restoring = threading.Thread(target=rig.offer(0).restores.step)
    restoring.start()
    assert rig.ingest(SECOND).counted(1).sketch_pair.points == ONE_PASS
    rig.revoke(1)
    assert rig.registry.get_sample_value("ksketch_restoring_partitions") == 1
    released.set()
    restoring.join()
    assert (rig.ingest([]).starts, finish(rig)) == ({0: 100}, ONE_PASS)


@pytest.mark.parametrize("done", [False, True], ids=["waiting", "done"])
def test_a_partition_revoked_during_its_restore_is_never_read(place, done):
    checkpointed(place, 100)
    rig = Rig(place).offer(0)
    if done:
        assert rig.restores.step()
    rig.revoke(0)
    assert (rig.restore().starts, rig.engine.owned_shards()) == ({}, [])


def test_a_restore_waits_out_a_store_that_is_down(place, monkeypatch, caplog):
    checkpointed(place, 100)
    rig = Rig(place, 2)
    with monkeypatch.context() as patch:
        patch.setattr(rig.store, "load", down)
        assert rig.assign(0, 1).restore().starts == {1: 0}
    assert "cannot restore moves[0] yet: the store is down" in caplog.text
    assert rig.registry.get_sample_value("ksketch_restore_failures_total") == 2
    assert finish(rig.restore()) == ONE_PASS


def test_a_revoke_ends_at_its_deadline_and_commits_nothing_unsaved(place, stall, monkeypatch):
    monkeypatch.setattr(group, "REVOKE_TIMEOUT_SECONDS", 0.01)
    rig = checkpointed(place, 100).ingest(BATCH[100:200])
    released = stall(rig.store, "save")
    rig.revoke(0)
    next_owner = Rig(place).assign(0)
    assert (rig.commits, next_owner.starts) == ({0: 100}, {0: 100})
    assert finish(next_owner) == ONE_PASS
    assert next_owner.checkpoint()
    released.set()
    wait_until(lambda: rig.metric("checkpoints_total") == 2, "the late snapshot is saved")
    assert Rig(place).assign(0).starts == {0: 300}


def test_other_settings_are_rejected_before_the_worker_has_any_partition(place):
    checkpointed(place, 100)
    with pytest.raises(StateError, match="seed 0, and the settings now give 1"):
        Rig(place, seed=1).reader.check_settings()


def test_fresh_requests_share_one_checkpoint_by_the_owner_once_it_has_caught_up(pair):
    queried, other = pair
    queried.ends = {0: 20, 1: 50}
    assert [queried.query(op="info", fresh=True) for _ in range(20)] == [None] * 20
    assert other.ingest(SECOND[:49]).save_urgent() == []
    assert other.ingest(SECOND[:55]).save_urgent() == [1]
    assert other.ingest(SECOND).save_urgent() == []
    assert queried.ingest(BATCH[:20]).save_urgent() == []  # its own shard is read live
    replies = queried.ready_replies()
    assert [reply["positions"] for reply in replies] == [{TOPIC: {"0": 20, "1": 55}}] * 20
    assert (replies[0]["results"][0]["updates"], replies[0]["age_seconds"]) == (75, 0.0)


def test_a_far_target_starves_no_near_one_and_a_shard_pauses_between_checkpoints(pair):
    queried, other = pair
    for offset in (10**6, 30, 20):
        assert queried.query(op="info", at_least={TOPIC: {"1": offset}}) is None
    assert other.ingest(SECOND[:25]).save_urgent() == [1]
    assert [reply["positions"][TOPIC]["1"] for reply in queried.ready_replies()] == [25]
    other.fetcher.finish_poll(SECOND[:40])
    assert other.save_urgent() == []
    other.now += 2 * MIN_SECONDS_BETWEEN
    assert other.save_urgent() == [1]
    assert [reply["positions"][TOPIC]["1"] for reply in queried.ready_replies()] == [40]


def test_a_checkpoint_request_that_got_lost_is_posted_again(pair):
    queried, other = pair
    queried.query(op="info", at_least={TOPIC: {"1": 20}})
    other.store.post_checkpoint_requests({})
    assert other.ingest(SECOND).save_urgent() == []
    queried.ingest([]).ready_replies()
    assert other.save_urgent() == [1]


def test_at_least_waits_only_for_the_partitions_that_it_names(pair):
    queried, _ = pair
    queried.ends = {0: 99, 1: 99}
    assert queried.query(op="info", at_least={TOPIC: {"0": 10, "1": 3}})["ok"]
    assert queried.query(op="info", at_least={TOPIC: {"0": 11}}) is None
    assert queried.ingest(BATCH[:11]).ready_replies()[0]["positions"] == {TOPIC: {"0": 11, "1": 10}}


def test_a_snapshot_ages_only_from_when_it_last_covered_its_partition(pair):
    queried, _ = pair
    view, taken = queried.views.build("default"), time.time()
    assert queried.staleness.age_seconds(view, taken + 3600) == pytest.approx(3600, abs=60)
    for seconds, end in [(3000, 10), (3590, 10), (3595, 11)]:
        queried.staleness.record_end_offsets(
            {TopicPartition(TOPIC, 0): 500, TopicPartition(TOPIC, 1): end}, taken + seconds
        )
    assert queried.staleness.age_seconds(view, taken + 3600) == 10


def test_a_scrape_does_not_wait_for_a_store_that_hangs(pair, stall, monkeypatch):
    queried, other = pair
    assert queried.metric("view_complete") == 1
    other.ingest(SECOND).checkpoint()
    monkeypatch.setattr("ksketch.monitoring.view_metrics.VIEW_WAIT_SECONDS", 0.01)
    released = stall(queried.store, "load")
    scraped = {family.name for family in queried.registry.collect()}  # `metric` stops at its match
    assert scraped >= {"ksketch_checkpoints", "ksketch_view_complete"}
    assert not released.is_set()


def test_while_the_store_is_down_replies_come_from_the_snapshots_loaded_last(pair, monkeypatch):
    queried, other = pair
    assert queried.query(op="info")["complete"]
    other.ingest(SECOND).checkpoint()
    with monkeypatch.context() as patch:
        patch.setattr(queried.store, "load", down)
        assert queried.query(op="info")["positions"] == {TOPIC: {"0": 10, "1": 10}}
    assert queried.query(op="info")["positions"] == {TOPIC: {"0": 10, "1": 300}}


def test_a_checkpoint_whose_pruning_fails_still_counts(place, monkeypatch, caplog):
    rig = checkpointed(place, 50, 100).ingest(BATCH)
    monkeypatch.setattr(rig.store, "prune", down)
    assert rig.checkpoint()
    assert rig.ingest([]).commits == {0: 300}
    assert "old snapshots stay" in caplog.text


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
    assert (rig.ingest([]).starts, finish(rig)) == ({0: 130, 1: 7}, ONE_PASS)
    assert "moves[0] has records that do not arrive" in caplog.text
