"""Updates that wait to be added together.

One large batch costs far less than many small ones: it pays Python's calls once, and it finds most
of a table in the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from .integers import Int64s
from .names import PackedKeys, RawKeys, pack_keys

MAX_BUFFERED_UPDATES, _MAX_BUFFERED_BATCHES = 2**15, 128


class UpdateBatch(NamedTuple):
    key_hashes: Int64s
    deltas: Int64s
    raw_keys: PackedKeys
    times: Int64s | None


class UpdateBuffer:
    """Either all of them have times, or none has."""

    def __init__(self) -> None:
        self._held: list[UpdateBatch] = []
        self.updates = 0

    def __len__(self) -> int:
        return len(self._held)

    @property
    def full(self) -> bool:
        return self.updates >= MAX_BUFFERED_UPDATES or len(self._held) >= _MAX_BUFFERED_BATCHES

    def add(
        self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys, times: Int64s | None
    ) -> None:
        self._held.append(UpdateBatch(key_hashes, deltas, pack_keys(raw_keys), times))
        self.updates += len(key_hashes)

    def concatenate(self) -> UpdateBatch:
        """There must be at least one."""
        if len(self._held) == 1:
            return self._held[0]
        key_hashes, deltas, names, times = zip(*self._held, strict=True)
        all_times = None if times[0] is None else np.concatenate(times)
        return UpdateBatch(
            np.concatenate(key_hashes), np.concatenate(deltas), PackedKeys.joined(names), all_times
        )
