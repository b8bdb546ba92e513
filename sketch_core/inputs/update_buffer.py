"""Buffers small batches of updates, so that they can be added to a sketch together.

One large batch costs far less than many small ones: it pays for Python's calls once, and it finds
most of a table in the processor's cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import kernel
from ..integers import Int64s, joined
from .raw_keys import PackedKeys
from .updates import Updates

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

    def select(self, selection: Int64s | slice) -> "UpdateBatch":
        """Return some of the updates, without their times."""
        raw_keys = self.raw_keys.select(selection)
        return UpdateBatch(self.key_hashes[selection], self.deltas[selection], raw_keys, None)


class UpdateBuffer:
    """Batches of updates in the order of their arrival. Either all have times, or none has.

    Methods that read it need at least one batch.
    """

    def __init__(self) -> None:
        self._batches: list[UpdateBatch] = []
        self._concatenated: UpdateBatch | None = None
        self.starts: list[int] = []  # the index of each batch's first update
        self.updates = 0
        self.positive = 0  # the sum of the positive deltas
        self.negative = 0  # the sum of the negative deltas' sizes

    @property
    def full(self) -> bool:
        """Whether it is time to flush the buffer."""
        return self.updates >= MAX_BUFFERED_UPDATES or len(self._batches) >= _MAX_BUFFERED_BATCHES

    def add(self, batch: UpdateBatch, sums: tuple[int, int]) -> None:
        """Append a batch, whose positive and negative volume are `sums`."""
        self._batches.append(batch)
        self._concatenated = None
        self.starts.append(self.updates)
        self.updates += len(batch.deltas)
        self.positive += sums[0]
        self.negative += sums[1]

    def as_updates(self) -> Updates:
        """Return all updates. Their raw keys stay in the batches until they are read."""
        key_hashes = joined([batch.key_hashes for batch in self._batches])
        deltas = joined([batch.deltas for batch in self._batches])
        sums = (self.updates, self.positive, self.negative)
        return Updates(key_hashes, deltas, self._read_keys, sums)

    def times(self) -> Int64s:
        return joined([batch.times for batch in self._batches if batch.times is not None])

    def as_batch(self) -> UpdateBatch:
        """Return all updates, with a copy of their raw keys."""
        if self._concatenated is None:
            self._concatenated = UpdateBatch.concatenate(self._batches)
        return self._concatenated

    def _read_keys(self, indexes: Int64s) -> list[bytes]:
        if not self._batches[0].raw_keys:
            return []
        raw_keys = [b""] * len(indexes)
        for start, batch in zip(self.starts, self._batches, strict=True):
            packed = batch.raw_keys
            ends = np.ascontiguousarray(packed.ends)
            lengths = np.ascontiguousarray(packed.lengths)
            kernel.pick_raw_keys(packed.data, ends, lengths, indexes, start, raw_keys)
        return raw_keys
