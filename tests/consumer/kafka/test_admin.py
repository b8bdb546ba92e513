"""Behaviour of Kafka's clients that one broker cannot be made to bring about."""

import threading
from concurrent.futures import Future
from types import SimpleNamespace
from unittest.mock import Mock

import confluent_kafka
import pytest
from confluent_kafka import OFFSET_INVALID, KafkaError, KafkaException

from ksketch.errors import ClusterError
from ksketch.kafka import admin, fetcher
from ksketch.kafka.control_topic import ControlConsumer
from ksketch.kafka.internal_topics import prepare_state_topic
from ksketch.kafka_types import TopicPartition
from ksketch.settings.model import DeploymentNames


def with_offsets(monkeypatch, offsets):
    def list_offsets(partitions, **_):
        future = Future()
        future.set_result(SimpleNamespace(offset=next(offsets)))
        return dict.fromkeys(partitions, future)

    client = SimpleNamespace(list_offsets=list_offsets)
    made = admin.ClusterAdmin(SimpleNamespace(admin=lambda: client, bootstrap="brokers"))
    monkeypatch.setattr(admin, "_attempts", lambda: range(2))
    monkeypatch.setattr(made, "fetch_topic_ids", lambda _: {})
    return made


def test_the_offset_of_a_leader_that_did_not_answer_is_asked_for_again_and_never_used(monkeypatch):
    partition = TopicPartition("moves", 1)
    recovering = with_offsets(monkeypatch, iter([5, OFFSET_INVALID, 9]))
    assert recovering.offset_range(partition) == (None, 5, 9)
    with pytest.raises(ClusterError, match=r"the leader of moves\[1\] did not answer"):
        with_offsets(monkeypatch, iter([5, OFFSET_INVALID, OFFSET_INVALID])).offset_range(partition)


def test_a_cluster_that_forbids_our_segment_settings_still_gets_a_compacted_topic(caplog):
    created = {}

    def create(topic, partitions, config):
        if "segment.bytes" in config:
            raise KafkaException(KafkaError(KafkaError.POLICY_VIOLATION, "segment.bytes is fixed"))
        created.update(config)

    hosted = SimpleNamespace(
        exists=lambda _: False,
        wait_for_topic=lambda _: True,
        topic_config=lambda _: created,
        create=create,
    )
    prepare_state_topic(hosted, "s")
    assert created["cleanup.policy"] == "compact"
    assert "segment.bytes is fixed" in caplog.text


def test_a_listener_that_gets_no_requests_though_their_topic_grows_connects_afresh(monkeypatch):
    monkeypatch.setattr(fetcher, "STALL_SECONDS", 0)
    control, stopping, closed = TopicPartition("shop.control", 0), threading.Event(), []
    source = SimpleNamespace(known_end_offsets={control: 5})

    def silent_consumer(_):
        def poll(_):
            source.known_end_offsets = {control: source.known_end_offsets[control] + 1}

        if closed:
            stopping.set()
        return SimpleNamespace(
            subscribe=lambda _, on_assign, __: on_assign(
                None, [confluent_kafka.TopicPartition(*control)]
            ),
            poll=poll,
            close=lambda: closed.append(source.known_end_offsets[control]),
        )

    clients = SimpleNamespace(message_consumer=silent_consumer, producer=Mock)
    responder = Mock(**{"replies.return_value": [], "pending_offsets.return_value": []})
    ControlConsumer(DeploymentNames("shop"), clients, source, responder).run(stopping)
    assert closed == [6]
