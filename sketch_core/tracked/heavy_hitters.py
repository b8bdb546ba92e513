"""The candidates that `top` ranks: a bounded pool of likely heavy hitters, kept beside a table.

A table cannot list its keys, so the pool remembers those that look large as their updates arrive.
A key is measured in four ways, and each measure has an admission threshold:

    positive    min P over the rows, which bounds the key's positive volume
    negative    min N, which bounds its negative volume
    high, low   the median of P - N, which estimates its total, for each end of the ranking

A key is admitted if it passes any threshold just after one of its updates. Pruning keeps the
`limit` best keys by each measure, and moves each threshold to the worst of those. The pool is
pruned when it is full. It is also pruned when later deltas have left fewer than half of `limit`
candidates at `high` or at `low`, so that the threshold can come back towards zero. All this happens
update by update, so the pool depends on the stream alone, and not on how the stream was batched.

Invariant: a key outside the pool has a positive and a negative volume of at most `evicted_bounds`.
It was rejected or evicted on the evidence of min P and min N, which never undercount, and it has
had no update since.
"""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Annotated, NamedTuple, Self

import msgspec
import numpy as np

from .. import kernel, serialization
from ..counters.table import UPDATE_BLOCK, Table
from ..errors import SnapshotError
from ..estimation.estimators import sorted_rows
from ..hashing import NEGATIVE, POSITIVE
from ..inputs.arrays import HASHED_KEY_TYPES, KeyType
from ..inputs.ipv4 import LAST_ADDRESS
from ..inputs.raw_keys import MAX_RAW_KEY_BYTES, FrozenKeys, RawKeys, raw_keys_at
from ..integers import INT64_MAX, INT64_MIN, Int64s
from ..serialization import Count

MAX_CANDIDATES = 4096
POOL_FACTOR = 8  # capacity / limit; pruning leaves a pool at most half full, so it is rare

_DEDUPLICATE_LIMIT = 2 * MAX_CANDIDATES
_BLOCK = 2**13  # keys measured at a time, which bounds the memory that it takes

_Threshold = Annotated[int, msgspec.Meta(ge=INT64_MIN, le=INT64_MAX)]
_KeyCount = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
_RawKey = Annotated[bytes, msgspec.Meta(max_length=MAX_RAW_KEY_BYTES)]


class AdmissionThresholds(NamedTuple):
    """The four thresholds, and how many candidates are at two of them. The defaults admit any key.

    The kernel and the snapshots both depend on the order of the fields.
    """

    positive: _Threshold = -1  # passed by a greater min P
    negative: _Threshold = -1  # passed by a greater min N
    high: _Threshold = INT64_MIN  # passed by a greater median of P - N
    low: _Threshold = INT64_MAX  # passed by a smaller median
    at_high: _KeyCount = 0  # candidates at or above `high`, recounted only at their own updates
    at_low: _KeyCount = 0  # candidates at or below `low`, likewise

    @property
    def have_moved(self) -> bool:
        """Whether pruning has set the thresholds."""
        return self.positive >= 0


class VolumeBounds(NamedTuple):
    """Upper bounds on one key's positive and negative volume. A sign index selects one."""

    positive: Count = 0
    negative: Count = 0

    def plus(self, other: "VolumeBounds") -> "VolumeBounds":
        """Add two bounds. The sum stops at the greatest volume that a sketch can have."""
        positive = min(self.positive + other.positive, INT64_MAX)
        negative = min(self.negative + other.negative, INT64_MAX)
        return VolumeBounds(positive, negative)

    def minus(self, other: "VolumeBounds") -> "VolumeBounds":
        """Subtract another bound. The difference stops at 0."""
        positive = max(self.positive - other.positive, 0)
        negative = max(self.negative - other.negative, 0)
        return VolumeBounds(positive, negative)

    def at_most(self, other: "VolumeBounds") -> "VolumeBounds":
        return VolumeBounds(min(self.positive, other.positive), min(self.negative, other.negative))

    def at_least(self, other: "VolumeBounds") -> "VolumeBounds":
        return VolumeBounds(max(self.positive, other.positive), max(self.negative, other.negative))


class StoredCandidates(serialization.Stored, frozen=True):
    """A candidate pool in a snapshot, with its keys sorted by key hash."""

    limit: Annotated[int, msgspec.Meta(ge=1, le=MAX_CANDIDATES)]
    key_hashes: bytes = msgspec.field(name="codes")
    raw_keys: list[_RawKey] = msgspec.field(name="names")
    thresholds: AdmissionThresholds = msgspec.field(name="marks")
    evicted_bounds: tuple[Count, Count] | None = msgspec.field(name="ceilings")


class CandidateKeys(NamedTuple):
    """A list of keys, which may have duplicates."""

    key_hashes: Int64s
    raw_keys: list[bytes]  # one for each key hash where keys are text, and otherwise empty

    def select(self, indexes: Int64s) -> "CandidateKeys":
        raw_keys = list(map(self.raw_keys.__getitem__, indexes.tolist())) if self.raw_keys else []
        return CandidateKeys(self.key_hashes[indexes], raw_keys)

    def distinct_indexes(self) -> Int64s:
        """Return the index of each key's first occurrence, in the order of the key hashes."""
        order = np.argsort(self.key_hashes)
        sorted_hashes = self.key_hashes[order]
        key_starts = np.flatnonzero(np.diff(sorted_hashes, prepend=~sorted_hashes[:1]))
        return np.minimum.reduceat(order, key_starts)

    @staticmethod
    def concatenate(parts: Sequence["CandidateKeys"]) -> "CandidateKeys":
        raw_keys = list(chain.from_iterable(part.raw_keys for part in parts))
        return CandidateKeys(np.concatenate([part.key_hashes for part in parts]), raw_keys)

    @staticmethod
    def union(parts: Sequence["CandidateKeys"]) -> "CandidateKeys":
        """Return each key of the parts once, sorted by key hash."""
        keys = CandidateKeys.concatenate(parts)
        return keys.select(keys.distinct_indexes())


_NO_KEYS = CandidateKeys(np.empty(0, np.int64), [])


class CandidatePool:
    """One sketch's candidates. The `table` that methods take is that sketch's."""

    def __init__(self, limit: int, evicted_bounds: VolumeBounds | None = None) -> None:
        self.limit = limit
        self.evicted_bounds = evicted_bounds  # None while every key ever seen is in the pool
        # The highest that the volume thresholds have been. No key had more volume in this pool's
        # own table when it was rejected or evicted. Only a merge puts `evicted_bounds` above it.
        self.peak_thresholds = VolumeBounds()
        self._thresholds = AdmissionThresholds()
        # More than one part means that the pool needs `compact`, as it does after a merge.
        self._parts = [_NO_KEYS]
        # The kernel's hash set of the pool. While there is one, the raw keys grow in place.
        self._pool_set: Int64s | None = None
        # After `shrink`, each part's raw keys are here, and not in the part.
        self._frozen_raw_keys: list[FrozenKeys] | None = None

    @classmethod
    def for_used_table(cls, limit: int, table: Table) -> Self:
        """Start a pool for a table whose keys so far are unknown, and so count as evicted.

        No key's volume exceeds the largest counter of any one row.
        """
        positive, negative = table.row_maxima().min(axis=0).tolist()
        bounds = VolumeBounds(positive, negative)
        pool = cls(limit, bounds)
        pool.peak_thresholds = bounds
        return pool

    @property
    def keys(self) -> CandidateKeys:
        """Every candidate once, sorted by key hash."""
        return CandidateKeys.union(self._copy_parts())

    def update_and_track(
        self, table: Table, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys
    ) -> None:
        """Add the updates to the table, admitting keys and pruning the pool along the way.

        After a CounterMemoryError, the table and the pool are as they were.
        """
        self.compact(table)
        self._prepare_for_kernel()
        (keys_before,) = self._parts
        bounds_before = (self._thresholds, self.peak_thresholds, self.evicted_bounds)
        done = 0
        try:
            # The kernel returns whenever the pool needs pruning or the counters need to grow, so a
            # batch may take several calls.
            while done < len(key_hashes):
                block = slice(done, done + UPDATE_BLOCK)
                added_count, admitted = self._run_kernel(table, key_hashes[block], deltas[block])
                done += added_count
                table.counters.grow_if_needed(added_count * table.depth)
                self._admit(key_hashes, raw_keys, admitted + block.start)
                if added_count and self._needs_pruning():
                    self._prune(table)
        except MemoryError:
            table.undo_update(key_hashes[:done], deltas[:done])
            del keys_before.raw_keys[len(keys_before.key_hashes) :]  # they have grown in place
            self._set_parts([keys_before])
            self._thresholds, self.peak_thresholds, self.evicted_bounds = bounds_before
            raise

    def merged(self, other: Self, *, negate: bool) -> Self:
        """Return the pool of both streams, with the other's signs flipped if `negate`.

        It holds every key of both pools until it is compacted against the merged table.
        """
        ours = self.evicted_bounds
        theirs = other.evicted_bounds
        if negate and theirs is not None:
            theirs = VolumeBounds(positive=theirs.negative, negative=theirs.positive)
        if ours is None:
            bounds = theirs
        elif theirs is None:
            bounds = ours
        else:
            bounds = ours.plus(theirs)
        merged = type(self)(max(self.limit, other.limit), bounds)
        merged.peak_thresholds = self.peak_thresholds
        merged._parts = self._copy_parts() + other._copy_parts()
        return merged

    def copy(self) -> Self:
        copy = type(self)(self.limit, self.evicted_bounds)
        copy.peak_thresholds = self.peak_thresholds
        copy._thresholds = self._thresholds
        copy._parts = self._copy_parts()
        return copy

    def for_part_of_stream(self, positive_volume: int, negative_volume: int) -> Self:
        """Return a pool of the same keys, for some of the updates that this pool has tracked."""
        bounds = None
        if self.evicted_bounds is not None:
            bounds = self.peak_thresholds.at_most(VolumeBounds(positive_volume, negative_volume))
        part = type(self)(self.limit, bounds)
        part._parts = self._copy_parts()
        return part

    def resized(self, limit: int) -> Self:
        """Return a pool with the same keys and another limit. It needs `compact`."""
        resized = type(self)(limit, self.evicted_bounds)
        resized.peak_thresholds = self.peak_thresholds
        resized._parts = [*self._copy_parts(), _NO_KEYS]
        return resized

    def deduplicate(self, table: Table) -> None:
        """Shrink a pool that has had many merges and will have more. It still needs `compact`.

        Drop the duplicates, and prune only to a limit far above any sketch's own.
        """
        keys = CandidateKeys.concatenate(self._copy_parts())
        indexes = keys.distinct_indexes()
        if len(indexes) > POOL_FACTOR * _DEDUPLICATE_LIMIT:
            kept = self._keep_best(table, keys.key_hashes[indexes], _DEDUPLICATE_LIMIT)
            indexes = indexes[kept]
        self._set_parts([keys.select(indexes), _NO_KEYS])

    def compact(self, table: Table) -> None:
        """Unite the parts that merges left, and prune them if they fill the pool's capacity."""
        if len(self._parts) > 1:
            keys = self.keys
            self._set_parts([keys])
            if len(keys.key_hashes) >= self._capacity:
                self._prune(table)

    def shrink(self) -> None:
        """Free the kernel's hash set, and pack the raw keys, until the next update."""
        if self._frozen_raw_keys is None:
            frozen = [FrozenKeys(part.raw_keys) for part in self._parts]
            self._set_parts([CandidateKeys(part.key_hashes, []) for part in self._parts])
            self._frozen_raw_keys = frozen

    def store(self) -> StoredCandidates:
        """Return the stored form."""
        keys = self.keys
        return StoredCandidates(
            limit=self.limit,
            key_hashes=serialization.pack_key_hashes(keys.key_hashes),
            raw_keys=keys.raw_keys,
            thresholds=self._thresholds,
            evicted_bounds=self.evicted_bounds,
        )

    @classmethod
    def load(
        cls,
        stored: StoredCandidates,
        key_type: KeyType,
        updates: int,
        positive_volume: int,
        negative_volume: int,
    ) -> Self:
        """Rebuild a pool, and check it against its sketch's key type, update count and volumes."""
        key_hashes = serialization.unpack_key_hashes(stored.key_hashes)
        keys = CandidateKeys(key_hashes, stored.raw_keys)
        bounds = None if stored.evicted_bounds is None else VolumeBounds(*stored.evicted_bounds)
        bounds_are_valid = bounds is None or (
            bounds.positive <= positive_volume and bounds.negative <= negative_volume
        )
        if not (
            _keys_are_valid(keys, key_type)
            and _thresholds_are_valid(stored, len(key_hashes), updates)
            and bounds_are_valid
        ):
            raise SnapshotError("the snapshot is invalid: its candidates do not fit its sketch")
        pool = cls(stored.limit, bounds)
        pool._thresholds = stored.thresholds
        pool.peak_thresholds = VolumeBounds().at_least(VolumeBounds(*stored.thresholds[:2]))
        is_compact = len(key_hashes) < POOL_FACTOR * stored.limit
        pool._parts = [keys] if is_compact else [keys, _NO_KEYS]
        return pool

    @property
    def _capacity(self) -> int:
        return POOL_FACTOR * self.limit

    @property
    def _min_at_threshold(self) -> int:
        """The pool is pruned when fewer candidates than this are at `high`, or at `low`."""
        return (self.limit + 1) // 2 if self._thresholds.have_moved else 0

    def _prepare_for_kernel(self) -> Int64s:
        """Return the kernel's hash set of the pool. Start an empty one if there is none."""
        if self._pool_set is None:
            self._set_parts(self._copy_parts())  # another pool may share the old raw keys
            slots = 2 << (self._capacity - 1).bit_length()
            self._pool_set = np.zeros(2 + slots, np.int64)
        return self._pool_set

    def _run_kernel(self, table: Table, key_hashes: Int64s, deltas: Int64s) -> tuple[int, Int64s]:
        """Add the first of these updates. Return how many, and which of them admit their keys."""
        pool_set = self._prepare_for_kernel()
        (pool,) = self._parts
        thresholds = np.array(self._thresholds, np.int64)
        admitted = np.empty(self._capacity - len(pool.key_hashes), np.int64)
        added_count, admitted_count = kernel.update_and_track(
            table.arrays,
            key_hashes,
            deltas,
            pool.key_hashes,
            pool_set,
            thresholds,
            self._min_at_threshold,
            admitted,
        )
        self._thresholds = AdmissionThresholds(*thresholds.tolist())
        return added_count, admitted[:admitted_count]

    def _admit(self, key_hashes: Int64s, raw_keys: RawKeys, indexes: Int64s) -> None:
        """Append the keys of the updates at `indexes`, which the kernel's set has already."""
        if len(indexes):
            (pool,) = self._parts
            if raw_keys:
                pool.raw_keys.extend(raw_keys_at(raw_keys, indexes))
            pool_hashes = np.concatenate((pool.key_hashes, key_hashes[indexes]))
            self._parts = [CandidateKeys(pool_hashes, pool.raw_keys)]

    def _needs_pruning(self) -> bool:
        (pool,) = self._parts
        at_threshold = min(self._thresholds.at_high, self._thresholds.at_low)
        return len(pool.key_hashes) == self._capacity or at_threshold < self._min_at_threshold

    def _set_parts(self, parts: list[CandidateKeys]) -> None:
        """Replace the keys, and forget what was derived from the old ones."""
        self._parts = parts
        self._pool_set = None
        self._frozen_raw_keys = None

    def _copy_parts(self) -> list[CandidateKeys]:
        """Return the parts with their raw keys, in lists that later updates will not change."""
        raw_keys: Sequence[Iterable[bytes]] = [part.raw_keys for part in self._parts]
        pairs = zip(self._parts, self._frozen_raw_keys or raw_keys, strict=True)
        return [CandidateKeys(part.key_hashes, list(keys)) for part, keys in pairs]

    def _prune(self, table: Table) -> None:
        """Evict all but the `limit` best keys by each measure. The pool must be in one part."""
        (pool,) = self._parts
        order = np.argsort(pool.key_hashes)  # ties go by key hash, whatever the order of admission
        kept = self._keep_best(table, pool.key_hashes[order], self.limit)
        self._set_parts([pool.select(order[kept])])

    def _keep_best(self, table: Table, key_hashes: Int64s, limit: int) -> Int64s:
        """Return the indexes of the `limit` best keys by each measure.

        Move the thresholds and `evicted_bounds` to match. The caller must evict the other keys.
        """
        positive, negative, net = _measure(table, key_hashes)
        most_positive = _indexes_of_largest(positive, limit)
        most_negative = _indexes_of_largest(negative, limit)
        highest = _indexes_of_largest(net, limit)
        lowest = _indexes_of_largest(-net, limit)

        is_kept = np.zeros(len(key_hashes), bool)
        # A key with no volume of one sign is not kept for that sign's sake.
        is_kept[most_positive[positive[most_positive] > 0]] = True
        is_kept[most_negative[negative[most_negative] > 0]] = True
        is_kept[highest] = True
        is_kept[lowest] = True

        high = int(net[highest].min())
        low = int(net[lowest].max())
        thresholds = AdmissionThresholds(
            positive=int(positive[most_positive].min()),
            negative=int(negative[most_negative].min()),
            high=high,
            low=low,
            at_high=int((net[is_kept] >= high).sum()),
            at_low=int((net[is_kept] <= low).sum()),
        )
        self._thresholds = thresholds
        volumes = VolumeBounds(thresholds.positive, thresholds.negative)
        self.peak_thresholds = self.peak_thresholds.at_least(volumes)
        self.evicted_bounds = volumes.at_least(self.evicted_bounds or VolumeBounds())
        return np.flatnonzero(is_kept)


def _measure(table: Table, key_hashes: Int64s) -> tuple[Int64s, Int64s, Int64s]:
    """Return each key's min P, min N, and median of P - N (the upper one, at an even depth)."""
    depth = table.depth
    positive, negative, net = np.empty((3, len(key_hashes)), np.int64)
    for start in range(0, len(key_hashes), _BLOCK):
        block = slice(start, start + _BLOCK)
        cells = table.cells_of(key_hashes[block])
        minima = cells.min(axis=1)
        positive[block] = minima[:, POSITIVE]
        negative[block] = minima[:, NEGATIVE]
        net[block] = sorted_rows(cells[..., POSITIVE] - cells[..., NEGATIVE])[depth // 2]
    return positive, negative, net


def _indexes_of_largest(values: Int64s, count: int) -> Int64s:
    """Return the indexes of the `count` largest values, in no order. Ties go to the earlier."""
    left_out = max(0, len(values) - count)
    cutoff = np.partition(values, left_out)[left_out]
    above = np.flatnonzero(values > cutoff)
    tied = np.flatnonzero(values == cutoff)
    return np.concatenate((above, tied[: count - len(above)]))


def _keys_are_valid(keys: CandidateKeys, key_type: KeyType) -> bool:
    """Return whether stored keys are sorted, distinct, and of this type."""
    key_hashes, raw_keys = keys
    if not (key_hashes[:-1] < key_hashes[1:]).all():
        return False
    if key_type == "ipv4" and not ((key_hashes >= 0) & (key_hashes <= LAST_ADDRESS)).all():
        return False
    expected_raw_keys = len(key_hashes) if key_type in HASHED_KEY_TYPES else 0
    return len(raw_keys) == expected_raw_keys


def _thresholds_are_valid(stored: StoredCandidates, key_count: int, updates: int) -> bool:
    """Return whether a stream of so many updates could have led to the stored thresholds."""
    thresholds = stored.thresholds
    if max(thresholds.at_high, thresholds.at_low) > updates:
        return False
    # Only pruning moves the thresholds. It moves all four, and leaves at least `limit` keys.
    if thresholds.have_moved:
        return key_count >= stored.limit
    return thresholds == AdmissionThresholds(at_high=thresholds.at_high, at_low=thresholds.at_low)
