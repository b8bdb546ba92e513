"""How long a worker's stop can take while the brokers are down, from the code's own timeouts."""

from unittest.mock import patch

from ksketch.kafka import admin, client_factory, dead_letters, group
from ksketch.worker import service


def waits():
    """In seconds, as the table in docs/deployment.md lists them."""
    with patch.object(client_factory, "Producer", dict):
        config = client_factory.ClientFactory({"bootstrap.servers": "127.0.0.1:1"}).state_producer()
    failing_save = admin._TOPIC_ID_TIMEOUT_SECONDS + config["message.timeout.ms"] / 1000
    return [
        group.REVOKE_TIMEOUT_SECONDS,
        dead_letters._WAIT_SECONDS,
        failing_save,  # of the checkpoint thread, which holds the shard
        failing_save,
        service._CLOSE_SECONDS,
    ]


def longest_stop_seconds():
    return sum(waits())
