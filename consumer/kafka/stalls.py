"""Notices a consumer that has stopped fetching.

After a broker's restart, librdkafka can leave a partition that was unassigned and assigned again
silent for good, with no error. Only a new consumer mends that.
"""

from ..records.runs import TopicPartition
from ..state.source import Positions

STALL_SECONDS = 20.0


class StallDetector:
    def __init__(self) -> None:
        self._behind: dict[TopicPartition, tuple[int, float]] = {}  # at what offset, and since when
        self._patience = STALL_SECONDS

    def find(self, positions: Positions, ends: Positions, now: float) -> TopicPartition | None:
        """A partition that has stayed behind its end for too long. The clock then starts again."""
        earlier = self._behind
        behind = {p: offset for p, offset in positions.items() if offset < ends.get(p, 0)}
        # While a backlog is being read, a partition may just be waiting for its turn.
        if any(p in earlier and earlier[p][0] != offset for p, offset in behind.items()):
            earlier = {}
        self._behind = {p: earlier.get(p, (offset, now)) for p, offset in behind.items()}
        if ends and not behind:
            self._patience = STALL_SECONDS
        for partition, (_, since) in self._behind.items():
            if now - since >= self._patience:
                # A long stretch of aborted records is silent too, and must be got through.
                self._behind, self._patience = {}, 2 * self._patience
                return partition
        return None
