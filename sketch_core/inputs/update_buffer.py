"""Buffers small batches of updates, so that they can be added to a sketch together.

One large batch costs far less than many small ones: it pays for Python's calls once, and it finds
most of a table in the processor's cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..integers import Int64s
from .raw_keys import PackedKeys

MAX_BUFFERED_UPDATES = 2**15
_MAX_BUFFERED_BATCHES = 128


class UpdateBatch(NamedTuple):
    """Updates as parallel arrays."""

    key_hashes: Int64s
    deltas: Int64s
    raw_keys: PackedKeys
    times: Int64s | None  # in epoch milliseconds; only time buckets need them

    @staticmethod
    def concatenate(batches: Sequence["UpdateBatch"]) -> "UpdateBatch":
        """Concatenate one or more batches. Either all have times, or none has."""
        if len(batches) == 1:
            return batches[0]
        key_hashes, deltas, raw_keys, times = zip(*batches, strict=True)
        all_times = None if times[0] is None else np.concatenate(times)
        return UpdateBatch(
            np.concatenate(key_hashes),
            np.concatenate(deltas),
            PackedKeys.concatenate(raw_keys),
            all_times,
        )

    def select(self, indexes: Int64s) -> "UpdateBatch":
        """Return the updates at these rising indexes, without their times."""
        start = int(indexes[0])
        end = int(indexes[-1]) + 1
        # A slice of consecutive updates needs no copy.
        selection = slice(start, end) if end - start == len(indexes) else indexes
        raw_keys = self.raw_keys.select(selection)
        return UpdateBatch(self.key_hashes[selection], self.deltas[selection], raw_keys, None)


class UpdateBuffer:
    """Batches of updates in the order of their arrival. Either all have times, or none has."""

    def __init__(self) -> None:
        self._batches: list[UpdateBatch] = []
        self.updates = 0

    def __len__(self) -> int:
        """Return the number of batches. `updates` is the number of updates in them."""
        return len(self._batches)

    @property
    def full(self) -> bool:
        """Whether it is time to flush the buffer."""
        return self.updates >= MAX_BUFFERED_UPDATES or len(self._batches) >= _MAX_BUFFERED_BATCHES

    def add(self, batch: UpdateBatch) -> None:
        self._batches.append(batch)
        self.updates += len(batch.deltas)

    def concatenate(self) -> UpdateBatch:
        """Concatenate the buffered batches. The buffer must not be empty."""
        return UpdateBatch.concatenate(self._batches)
