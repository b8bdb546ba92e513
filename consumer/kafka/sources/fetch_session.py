"""A fetch session (KIP-227), in which a broker remembers the partitions of a connection's fetches.

A request then names only the partitions whose offsets have moved, and a response only those with
news. So hundreds of idle partitions cost either side little more than one.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...kafka_types import TopicPartition
from .fetch_types import PartitionRequest

_NO_SESSION = 0
# Both of these epochs close the session that the request names, and list every partition.
_OPEN_NONE = -1
_OPEN_NEW = 0
_MAX_EPOCH = 2**31 - 1


class SessionRequest(NamedTuple):
    """The fields of a Fetch request that depend on its session."""

    session_id: int
    epoch: int
    partitions: Sequence[PartitionRequest]


class FetchSession:
    """What the broker remembers. Call `next_request` and `on_response` in turn."""

    def __init__(self) -> None:
        self._session_id = _NO_SESSION
        self._epoch = _OPEN_NEW
        self._sent: dict[TopicPartition, PartitionRequest] = {}

    def next_request(self, partitions: Sequence[PartitionRequest], *, full: bool) -> SessionRequest:
        """Return how to ask for these partitions.

        With `full`, the broker keeps to their order, and answers for each even if it has no news.
        """
        previous = self._sent
        self._sent = {each.partition: each for each in partitions}
        if full:
            self._epoch = _OPEN_NONE
        elif self._session_id == _NO_SESSION or self._sent.keys() != previous.keys():
            self._epoch = _OPEN_NEW
        else:
            self._epoch = self._epoch % _MAX_EPOCH + 1
            partitions = [each for each in partitions if each != previous[each.partition]]
        return SessionRequest(self._session_id, self._epoch, partitions)

    def on_response(self, session_id: int, error_code: int) -> None:
        """Note the response's session. The broker may have opened none, or have evicted it."""
        is_open = not error_code and self._epoch != _OPEN_NONE
        self._session_id = session_id if is_open else _NO_SESSION
