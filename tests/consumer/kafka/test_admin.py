"""The admin client, in a failure that a single real broker cannot be made to cause."""

from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import OFFSET_INVALID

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
