"""`Table`, a Count-Min table: some rows of a sketch's counters, with their hash functions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import kernel
from ..hashing import hash_to_columns
from ..integers import Int64s, UInt64s
from ..kernel.numpy_kernel import TableArrays
from .compact import Counters

NO_HASHING: UInt64s = np.empty((0, 3), np.uint64)

UPDATE_BLOCK = 2**17  # updates that go to the kernel together, which bounds the memory needed

# An attempt to combine updates takes about a third as long as adding them to a table.
_MIN_UPDATES_TO_COMBINE = 2**10
_MAX_CACHE_LENGTH = 2**14
_MAX_INTERVAL = 64
_WORTHWHILE_RATIO = 0.8  # an attempt paid off if it left less than this share of the updates


@dataclass(frozen=True, eq=False)
class Table:
    """A view of rows of `width` cells, which lie end to end from the cell `start` on.

    `constants` has each row's hash constants. With NO_HASHING the table is an exact level: one row,
    in which each node's number is its column.
    """

    counters: Counters
    start: int
    width: int
    constants: UInt64s

    @property
    def depth(self) -> int:
        return len(self.constants) or 1

    @property
    def arrays(self) -> TableArrays:
        """The table as the kernel takes it. The result is stale once the counters have grown."""
        return TableArrays(self.counters.arrays, self.start, self.width, self.constants)

    def update(self, key_hashes: Int64s, deltas: Int64s, origin: int = 0, shift: int = 0) -> None:
        """Add each delta to its node's cells: all of them or, after a CounterMemoryError, none."""

        def add(items: slice, subtract: bool) -> int:
            return kernel.update(
                self.arrays, key_hashes[items], deltas[items], origin, shift, subtract
            )

        self.counters.add_all(len(deltas), add, self.depth)

    def undo_update(
        self, key_hashes: Int64s, deltas: Int64s, origin: int = 0, shift: int = 0
    ) -> None:
        """Take updates that have been added out of the table again."""
        kernel.update(self.arrays, key_hashes, deltas, origin, shift, True)

    def cells_of(self, key_hashes: Int64s) -> Int64s:
        """Return each key's cell in each row, shaped (keys, depth, 2)."""
        columns = hash_to_columns(key_hashes.view(np.uint64), self.constants, self.width)
        return self.cells_at(columns.view(np.int64).T)

    def cells_at(self, columns: Int64s) -> Int64s:
        """Return the cells at `columns`, which is shaped (depth, keys), as (keys, depth, 2).

        Rows stay outermost in memory, because numpy is slow to reduce over a short inner axis.
        """
        row_starts = self.start + self.width * np.arange(self.depth)
        indexes = np.add(columns, row_starts[:, np.newaxis], order="C")
        return self.counters.take(indexes).transpose(1, 0, 2)

    def row_blocks(self, row: int, start: int = 0, stop: int | None = None) -> Iterator[Int64s]:
        """Yield one row's cells in order, from the column `start` up to `stop`, in blocks."""
        first = self.start + row * self.width
        return self.counters.blocks(first + start, first + (self.width if stop is None else stop))

    def row_maxima(self) -> Int64s:
        """Return each row's largest P and largest N, shaped (depth, 2)."""
        row_starts = range(self.start, self._stop, self.width)
        return np.array([self.counters.max(first, first + self.width) for first in row_starts])

    def any_reaches(self, value: int) -> bool:
        """Return whether some counter is at least `value`, which must be above 2**32."""
        return self.counters.any_reaches(value, self.start, self._stop)

    def any_leans_to(self, sign_index: int) -> bool:
        """Return whether, in some cell, the counter of this sign is greater than the other."""
        return self.counters.any_leans_to(sign_index, self.start, self._stop)

    @property
    def _stop(self) -> int:
        return self.start + self.depth * self.width


class CombinedUpdates(NamedTuple):
    """Updates that have the same effect as some others."""

    key_hashes: Int64s
    deltas: Int64s
    indexes: Int64s | None  # for each, one of the others that has its node. None if they are equal


class UpdateCombiner:
    """Sums the updates that share a node and a sign, for as long as that pays off.

    The sums give each node the same P and N. They take fewer additions, and far fewer carries.
    """

    def __init__(self, interval: int) -> None:
        """Try at every `interval`-th call, and half as often after each try that does not pay."""
        self._min_interval = interval
        self._interval = interval
        self._calls_to_skip = 0

    def combine(
        self, key_hashes: Int64s, deltas: Int64s, origin: int = 0, shift: int = 0
    ) -> CombinedUpdates:
        """Return updates that have the same effect as these."""
        count = len(deltas)
        self._calls_to_skip -= 1
        if self._calls_to_skip >= 0 or count < _MIN_UPDATES_TO_COMBINE:
            return CombinedUpdates(key_hashes, deltas, None)
        cache = np.empty(min(_MAX_CACHE_LENGTH, 1 << count.bit_length()), np.int64)
        out = np.empty((3, count), np.int64)
        remaining = kernel.combine(key_hashes, deltas, origin, shift, cache, out)
        has_paid_off = remaining < _WORTHWHILE_RATIO * count
        self._interval = (
            self._min_interval if has_paid_off else min(2 * self._interval, _MAX_INTERVAL)
        )
        self._calls_to_skip = self._interval - 1
        return CombinedUpdates(out[0, :remaining], out[1, :remaining], out[2, :remaining])
