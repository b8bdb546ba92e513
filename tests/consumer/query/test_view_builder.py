"""While a worker is behind its topics, queries share a recent view."""

import pytest

from ksketch.kafka_types import TopicPartition
from ksketch.query.view_builder import MAX_STALE_SECONDS, REBUILD_AFTER_SECONDS
from tests.support.rig import TOPIC, Rig
from tests.support.timed import MINUTE, START, ones
from tests.support.waiting import wait_until


@pytest.fixture
def rig(tmp_path):
    """It has answered at offset 10, and is now at 20 of 1,000."""
    rig = Rig(tmp_path, window=MINUTE).assign(0).drain(ones(10))
    rig.known_end_offsets = {TopicPartition(TOPIC, 0): 1000}
    assert covered(rig) == 10
    return rig.drain(ones(10, start=10))


def covered(rig, **options):
    reply = rig.query(op="point", keys=["a"], **options)
    assert reply["results"][0]["estimate"] == reply["positions"][TOPIC]["0"]
    return reply["results"][0]["estimate"]


def test_a_recent_view_answers_again_and_states_its_own_positions(rig):
    assert covered(rig) == covered(rig, at_least={TOPIC: {"0": 10}}) == 10


def test_no_view_is_used_once_the_worker_has_caught_up(rig):
    rig.known_end_offsets = {TopicPartition(TOPIC, 0): 20}
    assert covered(rig) == 20


def test_no_view_is_used_after_it_has_expired(rig):
    rig.now += MAX_STALE_SECONDS
    assert covered(rig) == 20


def test_the_next_view_is_built_in_the_background(rig):
    rig.now += (REBUILD_AFTER_SECONDS + MAX_STALE_SECONDS) / 2
    assert covered(rig) == 10
    wait_until(lambda: covered(rig) == 20, "the view is rebuilt")


@pytest.mark.parametrize(
    "options",
    [
        {"fresh": True},
        {"at_least": {TOPIC: {"0": 11}}},
        {"since": START, "until": START + MINUTE},
    ],
)
def test_no_answer_covers_less_than_the_one_before(rig, options):
    rig.ends[0] = 20
    assert covered(rig, **options) == covered(rig) == 20


def test_no_answer_covers_less_than_a_checkpoint_has_reported(rig):
    assert rig.checkpoint()
    assert rig.query(op="checkpoint")["positions"] == {TOPIC: {"0": 20}}
    assert covered(rig) == 20


def test_no_view_outlasts_its_topic(rig):
    assert rig.views.recent("default")
    rig.topic_ids = {TOPIC: "another"}
    assert rig.views.recent("default") is None


def test_a_suspended_shard_is_named_as_missing_at_once(tmp_path):
    rig = Rig(tmp_path, 2).assign(0, 1).drain(ones(10))
    rig.engine.advance(TopicPartition(TOPIC, 1), 0)
    rig.known_end_offsets = {TopicPartition(TOPIC, 0): 1000}
    assert rig.query(op="point", keys=["a"])["complete"]
    rig.engine.suspend(TopicPartition(TOPIC, 1))
    assert rig.query(op="point", keys=["a"])["missing"] == {TOPIC: [1]}


def test_a_new_partition_is_named_as_missing_at_once(rig):
    rig.ends[1] = 0
    assert rig.query(op="point", keys=["a"])["missing"] == {TOPIC: [1]}
