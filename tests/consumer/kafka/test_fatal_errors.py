"""Which fatal errors of a consumer stop the worker, and which only make it join again."""

from unittest.mock import Mock

import pytest
from confluent_kafka import KafkaError

from ksketch.errors import ClusterError
from ksketch.kafka.client_factory import MustRejoinError, raise_if_fatal


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ConsumerGroupHeartbeat fatal error: Unknown broker error", MustRejoinError),
        ("ConsumerGroupHeartbeat fatal error: Broker: Unsupported assignor", ClusterError),
    ],
)
def test_only_a_coordinators_own_failure_leads_to_a_new_join(text, expected):
    error = KafkaError(KafkaError._FATAL, f"Fatal error: {text}", fatal=True)
    with pytest.raises((MustRejoinError, ClusterError)) as raised:
        raise_if_fatal(error, Mock(), "group", None)
    assert raised.type is expected
