"""What librdkafka's statistics say of the connection to the group coordinator."""

import json

import pytest

from ksketch.kafka.client_factory import MustRejoinError
from ksketch.kafka.coordinator import CoordinatorMonitor


def monitor_after(state, age, timeouts):
    brokers = {"GroupCoordinator": {"req_timeouts": timeouts}, "a:9092/1": {"req_timeouts": 7}}
    monitor = CoordinatorMonitor("shop")
    monitor.on_statistics(
        json.dumps({"cgrp": {"state": state, "stateage": age}, "brokers": brokers})
    )
    return monitor


@pytest.mark.parametrize(
    ("state", "age", "timeouts", "connected"),
    [("wait-coord", 9000, 1, False), ("up", 5, 1, False), ("up", 2000, 0, True)],
)
def test_a_consumer_stays_unless_it_has_had_a_timeout_and_is_connected(
    state, age, timeouts, connected
):
    monitor = monitor_after(state, age, timeouts)
    monitor.check()
    assert monitor.is_connected == connected


def test_a_consumer_that_is_connected_again_after_a_timeout_must_rejoin():
    with pytest.raises(MustRejoinError, match="coordinator of group shop timed out"):
        monitor_after("up", 2000, 1).check()
