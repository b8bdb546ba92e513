"""Watches a consumer's connection to its group coordinator, under group.protocol=consumer.

The coordinator sends each change of assignment once, in the response to a heartbeat. If that
heartbeat times out, librdkafka 2.16 does not ask for the assignment again. The member then keeps
partitions that another member waits for, or never reads its new partitions. No error is reported.
So a consumer that has had a timeout is replaced, as soon as the coordinator can be reached.

Comparing the assignment with the coordinator's would need the admin client, whose calls to a
coordinator can abort the process (see `ClusterAdmin.last_commits`).
"""

import json

from .client_factory import MustRejoinError

_CONNECTED_AFTER_MS = 2000  # by then a new member has sent its first heartbeat


class CoordinatorMonitor:
    """The state of one consumer's coordinator connection, from librdkafka's statistics.

    Pass `on_statistics` to the consumer. The classic protocol needs and gets no statistics.
    """

    def __init__(self, group: str) -> None:
        self._group = group
        self.is_connected = False
        self._has_timed_out = False

    def on_statistics(self, text: str) -> None:
        statistics = json.loads(text)
        group = statistics.get("cgrp", {})
        self.is_connected = group.get("state") == "up" and group["stateage"] >= _CONNECTED_AFTER_MS
        coordinator = statistics.get("brokers", {}).get("GroupCoordinator", {})
        self._has_timed_out = coordinator.get("req_timeouts", 0) > 0

    def check(self) -> None:
        """Raise MustRejoinError if an assignment may be lost, and a new consumer could join now."""
        if self._has_timed_out and self.is_connected:
            raise MustRejoinError(f"a request to the coordinator of group {self._group} timed out")
