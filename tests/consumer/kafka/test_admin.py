"""The admin client, in a failure that a single real broker cannot be made to cause."""

from concurrent.futures import Future
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
from confluent_kafka import OFFSET_INVALID, KafkaError, KafkaException, Uuid

from ksketch.errors import ClusterError
from ksketch.kafka import admin
from ksketch.kafka_types import TopicPartition


def with_offsets(monkeypatch, offsets):
    def list_offsets(partitions, **_):
        future = Future()
        future.set_result(SimpleNamespace(offset=next(offsets), leader_epoch=2))
        return dict.fromkeys(partitions, future)

    client = SimpleNamespace(list_offsets=list_offsets)
    cluster = admin.ClusterAdmin(SimpleNamespace(admin=lambda: client, bootstrap="brokers"))
    monkeypatch.setattr(admin, "_attempts", lambda: range(2))
    monkeypatch.setattr(cluster, "fetch_topic_ids", lambda _: {})
    return cluster


def test_the_offset_of_a_leader_that_did_not_answer_is_fetched_again_and_never_used(monkeypatch):
    partition = TopicPartition("moves", 1)
    recovering = with_offsets(monkeypatch, iter([5, OFFSET_INVALID, 9]))
    assert recovering.offset_ranges([partition]) == {partition: (None, 5, 9, 2)}
    with pytest.raises(ClusterError, match=r"the leader of moves\[1\] did not answer"):
        with_offsets(monkeypatch, iter([5, OFFSET_INVALID, OFFSET_INVALID])).offset_ranges(
            [partition]
        )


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
