"""How long a worker's stop can take while the brokers are down, from the code's own timeouts."""

from unittest.mock import patch

from ksketch import service
from ksketch.kafka import clients, cluster, dead_letters, member


def waits():
    """In seconds, as the table in docs/deployment.md lists them."""
    with patch.object(clients, "Producer", dict):
        config = clients.ClientFactory({"bootstrap.servers": "127.0.0.1:1"}).state_producer()
    failing_save = cluster._GLANCE_SECONDS + config["message.timeout.ms"] / 1000
    return [
        member.REVOKE_TIMEOUT_SECONDS,
        dead_letters._WAIT_SECONDS,
        failing_save,  # of the checkpoint thread, which holds the shard
        failing_save,
        service._CLOSE_SECONDS,
    ]


def longest_stop_seconds():
    return sum(waits())
