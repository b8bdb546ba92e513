"""The admin client, in failures that a single real broker cannot be made to cause at will."""

from concurrent.futures import Future
from itertools import chain, repeat
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from confluent_kafka import OFFSET_INVALID, KafkaError, KafkaException, Uuid

from ksketch.errors import ClusterError
from ksketch.kafka import admin
from ksketch.kafka_types import TopicPartition


def with_offsets(monkeypatch, offsets):
    """A cluster that gives these offsets in turn. A KafkaError among them is raised."""

    def list_offsets(partitions, **_):
        future = Future()
        offset = next(offsets)
        if isinstance(offset, KafkaError):
            future.set_exception(KafkaException(offset))
        else:
            future.set_result(SimpleNamespace(offset=offset, leader_epoch=2))
        return dict.fromkeys(partitions, future)

    clock = Mock(return_value=0)

    def sleep(seconds):
        clock.return_value += seconds

    monkeypatch.setattr(admin, "time", SimpleNamespace(monotonic=clock, sleep=sleep))
    client = Mock(list_offsets=list_offsets)
    cluster = admin.ClusterAdmin(SimpleNamespace(admin=lambda: client, bootstrap="brokers"))
    monkeypatch.setattr(cluster, "fetch_topic_ids", lambda _: {})
    return cluster


def test_the_offset_of_a_leader_that_did_not_answer_is_fetched_again_and_never_used(monkeypatch):
    partition = TopicPartition("moves", 1)
    recovering = with_offsets(monkeypatch, iter([5, OFFSET_INVALID, 9]))
    assert recovering.offset_ranges([partition]) == {partition: (None, 5, 9, 2)}
    with pytest.raises(ClusterError, match=r"the leader of moves\[1\] did not answer"):
        with_offsets(monkeypatch, chain([5], repeat(OFFSET_INVALID))).offset_ranges([partition])


@pytest.mark.parametrize(
    "name",
    [
        "FENCED_LEADER_EPOCH",
        "KAFKA_STORAGE_ERROR",
        "LEADER_NOT_AVAILABLE",
        "NOT_LEADER_FOR_PARTITION",
        "OFFSET_NOT_AVAILABLE",
        "REPLICA_NOT_AVAILABLE",
        "UNKNOWN_LEADER_EPOCH",
    ],
)
def test_offsets_are_fetched_again_for_ten_seconds_while_a_leader_changes(monkeypatch, name):
    partition = TopicPartition("moves", 1)
    error = KafkaError(getattr(KafkaError, name))
    recovering = with_offsets(monkeypatch, iter([5, *[error] * 20, 9]))
    assert recovering.offset_ranges([partition]) == {partition: (None, 5, 9, 2)}
    with pytest.raises(ClusterError, match="cannot read the offsets of topic moves"):
        with_offsets(monkeypatch, repeat(error)).offset_ranges([partition])
    assert 10 <= admin.time.monotonic() < 11


def test_offsets_are_not_fetched_again_after_an_error_that_will_not_pass(monkeypatch):
    denied = KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED)
    with pytest.raises(ClusterError, match="grant Describe"):
        with_offsets(monkeypatch, iter([denied, 5, 9])).offset_ranges([TopicPartition("moves", 1)])


def with_controller_timeouts(count):
    """A cluster whose first admin requests go to a dead broker."""
    timeouts = iter(range(count))

    def answer(result):
        future = Future()
        if next(timeouts, None) is None:
            future.set_result(result)
        else:
            future.set_exception(KafkaException(KafkaError(KafkaError._TIMED_OUT)))
        return future

    config = {"cleanup.policy": SimpleNamespace(value="compact")}
    client = Mock()
    client.describe_configs = lambda resources, **_: {resources[0]: answer(config)}
    client.describe_topics = lambda *_, **__: {"moves": answer(Mock(topic_id=Uuid(1, 2)))}
    return admin.ClusterAdmin(SimpleNamespace(admin=lambda: client, bootstrap="brokers"))


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        (lambda cluster: cluster.topic_config("moves"), {"cleanup.policy": "compact"}),
        (lambda cluster: cluster.fetch_topic_ids(["moves"]), {"moves": str(Uuid(1, 2))}),
    ],
)
def test_a_request_to_a_controller_that_has_died_is_made_once_more(request_, expected):
    assert request_(with_controller_timeouts(1)) == expected
    with pytest.raises(ClusterError, match="check the brokers"):
        request_(with_controller_timeouts(2))
