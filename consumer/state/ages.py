"""How old a view is. A snapshot of a quiet partition stays current long after it was taken."""

import threading
from collections import defaultdict, deque

from ..records.runs import TopicPartition
from .source import Positions
from .view import MergedView

_ENDS_KEPT = 64


class StalenessTracker:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        # Each partition's latest distinct ends, and when each was last seen.
        self._ends: dict[TopicPartition, deque[tuple[int, float]]] = defaultdict(
            lambda: deque(maxlen=_ENDS_KEPT)
        )

    def record_end_offsets(self, ends: Positions, asked_at: float) -> None:
        with self._lock:
            for partition, end in ends.items():
                seen = self._ends[partition]
                if seen and seen[-1][0] == end:
                    seen.pop()
                seen.append((end, asked_at))

    def age_seconds(self, view: MergedView, now: float) -> float:
        """Time since every snapshot in the view was taken, or last seen to cover its partition."""
        with self._lock:
            moments = [
                max([taken_at, *(at for end, at in self._ends[p] if end <= view.positions[p])])
                for p, taken_at in view.taken_at.items()
            ]
        return round(max(0.0, now - min(moments, default=now)), 3)
