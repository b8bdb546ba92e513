"""A shard while this worker owns it."""

import math
import threading
import time
from collections import Counter
from dataclasses import dataclass, field

from sketch_core.shard import RANKS_PER_RESET, Shard
from sketch_core.stored_windows import Holding

from ..records.runs import Partition
from .drafts import Draft


@dataclass(eq=False)
class Tenure:
    """A shard, and what this worker has done with it since it was assigned."""

    shard: Shard
    saved_rank: int | None  # of its newest durable snapshot
    saved_holding: Holding | None = None  # of that same snapshot
    passed_over: frozenset[int] = frozenset()  # the higher ranks that its restore found damaged
    draft: Draft | None = None  # a checkpoint that has failed part-way
    saved_at: float = field(default_factory=time.monotonic)  # when the store last matched it
    rests_until: float = -math.inf  # no checkpoint on demand before then
    saving: threading.Lock = field(default_factory=threading.Lock)
    savable: bool = True  # False once it is lost, or a fold has failed part-way
    in_doubt: bool = False  # its offset may no longer mean anything in its partition
    records: int = 0
    tombstones: int = 0
    filtered: int = 0
    rejected: Counter[str] = field(default_factory=Counter)

    @property
    def partition(self) -> Partition:
        return Partition(self.shard.id.topic, self.shard.id.partition)

    @property
    def unsaved(self) -> bool:
        return self.shard.rank != self.saved_rank

    def forget_saves(self) -> None:
        self.saved_rank = self.draft = None

    @property
    def saved_offset(self) -> int | None:
        """None if nothing has been saved since the partition's offsets last went backwards."""
        if self.saved_rank is None:
            return None
        resets, offset = divmod(self.saved_rank, RANKS_PER_RESET)
        return offset if resets == self.shard.resets else None
