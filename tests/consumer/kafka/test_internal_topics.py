"""Creating and checking topics, and finding deployments by theirs, with no broker."""

from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException

from ksketch.errors import ClusterError
from ksketch.kafka.internal_topics import (
    check_state_config,
    describe_deployments,
    prepare_state_topic,
    warn_of_compaction,
)
from ksketch.settings.model import DeploymentNames, Settings
from tests.support.rig import sketch_settings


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


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"cleanup.policy": "compact", "retention.ms": "1"}, None),
        ({"cleanup.policy": "compact,delete", "retention.ms": "-1", "retention.bytes": "-1"}, None),
        ({"cleanup.policy": "delete", "retention.ms": "604800000"}, "delete snapshots by age"),
        ({"cleanup.policy": "delete, compact", "retention.ms": "1"}, "delete snapshots by age"),
        ({"cleanup.policy": "compact,delete", "retention.bytes": "9"}, "by age or size"),
        ({"cleanup.policy": "delete", "retention.ms": "-1"}, "keep every snapshot for ever"),
        ({"cleanup.policy": "compact", "max.message.bytes": "100000"}, "too small for a chunk"),
    ],
)
def test_a_state_topic_must_be_compacted_and_never_expire(config, message):
    if message is None:
        assert check_state_config("s", config) is None
    else:
        with pytest.raises(ClusterError, match=message):
            check_state_config("s", config)


@pytest.mark.parametrize(
    ("policy", "settings", "warns"),
    [
        ("compact", {}, True),
        ("delete, compact", {"format": "json"}, True),
        ("delete", {}, False),
        ("compact", {"format": "debezium"}, False),
        ("compact", {"format": "json", "minus_field": "old"}, False),
        ("compact", {"count": True}, False),
    ],
)
def test_a_sketch_that_would_add_up_a_changelogs_states_is_warned(caplog, policy, settings, warns):
    policies = {"moves": policy, "other": "delete"}
    cluster = SimpleNamespace(topic_config=lambda topic: {"cleanup.policy": policies[topic]})
    sketches = {"stock": sketch_settings(**settings), "rest": sketch_settings(topics=("other",))}
    deployment = Settings(names=DeploymentNames("shop"), sketches=sketches, properties={})
    warn_of_compaction(cluster, deployment)
    warned = [text.split(", but")[0] for text in caplog.messages if "states are not deltas" in text]
    assert warned == (["sketch stock adds up the values in topic moves"] if warns else [])


def test_deployments_are_found_by_their_two_topics_and_the_closest_name_comes_first():
    names = ["ksketch.stock", "ksketch.stok", *(f"app-{number:02}" for number in range(20))]
    topics = [f"{name}.{part}" for name in names for part in ("control", "replies")]
    clause = describe_deployments([*topics, "ksketch.sto.control", "x.replies"], "ksketch.stok")
    assert "--name: ksketch.stock, app-00, app-01, " in clause
    assert clause.endswith(", app-10 and 9 more)")
    assert describe_deployments(topics[:2], besides="ksketch.stock") == ""
