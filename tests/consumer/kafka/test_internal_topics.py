"""Creating the state topic and checking its settings, with no broker."""

from types import SimpleNamespace

import pytest
from confluent_kafka import KafkaError, KafkaException

from ksketch.errors import ClusterError
from ksketch.kafka.internal_topics import check_state_config, prepare_state_topic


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
