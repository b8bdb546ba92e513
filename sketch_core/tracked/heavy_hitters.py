"""The candidates that `top` ranks: a bounded pool of likely heavy hitters, kept beside a table.

A table cannot list its keys, so the pool remembers those that look large as their updates arrive.
A key is admitted if it passes the threshold of any of its four measures (see thresholds.py).
Pruning keeps the `limit` best keys by each measure, and moves each threshold to the worst of those.
The pool is pruned when it is full. It is also pruned when later deltas have left fewer than half of
`limit` candidates at `high` or at `low`, so that the threshold can come back towards zero.

In a small batch all this happens update by update, so the pool does not depend on where such
batches end. A large batch is added to the table first, and each of its keys is then judged once.

Invariant: a key outside the pool has a positive and a negative volume of at most `evicted_bounds`.
It was rejected or evicted on the evidence of min P and min N, which never undercount, and it has
had no update since.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Self, TypeAlias

import msgspec
import numpy as np

from .. import kernel, serialization
from ..counters.table import Table
from ..errors import SnapshotError
from ..inputs.arrays import KeyType
from ..inputs.raw_keys import MAX_RAW_KEY_BYTES
from ..inputs.updates import Updates
from ..integers import Int64s, joined
from ..serialization import Count
from .candidate_keys import NO_KEYS, CandidateKeys, FrozenCandidateKeys, keys_are_valid
from .thresholds import AdmissionThresholds, MeasuredKeys, VolumeBounds

MAX_CANDIDATES = 4096
POOL_FACTOR = 8  # capacity / limit; pruning leaves a pool at most half full, so it is rare

# A pruning after a large batch also keeps so many times `limit` runners-up, like those that a pool
# gathers between prunings. They matter if the other sign of a key's deltas goes to another worker.
_RUNNERS_UP_FACTOR = 3
_DEDUPLICATE_LIMIT = 2 * MAX_CANDIDATES
# Up to this many, comparing every cell with the thresholds is faster than reading each key's cells.
_MAX_COLUMNS_FOR_A_KEY = 8

_Part: TypeAlias = CandidateKeys | FrozenCandidateKeys
_RawKey = Annotated[bytes, msgspec.Meta(max_length=MAX_RAW_KEY_BYTES)]


class StoredCandidates(serialization.Stored, frozen=True):
    """A candidate pool in a snapshot, with its keys sorted by key hash."""

    limit: Annotated[int, msgspec.Meta(ge=1, le=MAX_CANDIDATES)]
    key_hashes: bytes = msgspec.field(name="codes")
    raw_keys: list[_RawKey] = msgspec.field(name="names")
    thresholds: AdmissionThresholds = msgspec.field(name="marks")
    evicted_bounds: tuple[Count, Count] | None = msgspec.field(name="ceilings")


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
        self._parts: list[_Part] = [NO_KEYS]
        # The kernel's hash set of the pool. While there is one, the raw keys grow in place.
        self._pool_set: Int64s | None = None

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
        return CandidateKeys.union(self._thawed_parts())

    def update_and_track(self, table: Table, updates: Updates) -> None:
        """Add the updates to the table, admitting keys and pruning the pool along the way.

        After a CounterMemoryError, the table is as it was, and the pool needs `restored_on_error`.
        """
        key_hashes = updates.key_hashes
        deltas = updates.deltas
        done = 0
        try:
            # The kernel returns whenever the pool needs pruning or the counters need to grow, so a
            # batch may take several calls.
            while done < len(key_hashes):
                added_count, admitted = self._run_kernel(table, key_hashes[done:], deltas[done:])
                admitted += done
                done += added_count
                table.counters.grow_if_needed(added_count * table.depth)
                self._append(updates, admitted)
                if added_count and (not self._room or self._has_lost_leaders()):
                    self._prune(table)
        except MemoryError:
            table.undo_update(key_hashes[:done], deltas[:done])
            raise

    def track(self, table: Table, updates: Updates) -> None:
        """Judge the keys of a batch that the table has already. Their order makes no difference."""
        key_hashes = updates.key_hashes
        while True:
            found = self._find_candidates(table, key_hashes)
            pool = self._growing_keys
            if len(found) < self._room and not self._has_lost_leaders():
                self._append(updates, found)
                return
            # Prune before the new keys join, so that only those that stay need their raw keys.
            before = self._thresholds
            found = found[CandidateKeys(key_hashes[found], []).distinct_indexes()]
            contenders = joined([pool.key_hashes, key_hashes[found]])
            kept = self._keep_runners_up(table, contenders, updates)
            old_count = kept.searchsorted(len(pool.key_hashes))
            self._set_parts([pool.select(kept[:old_count])])
            self._append(updates, found[kept[old_count:] - len(pool.key_hashes)])
            # If the batch has deleted the leaders, its keys get a try at the easier thresholds.
            if self._thresholds.high >= before.high and self._thresholds.low <= before.low:
                return

    @contextmanager
    def restored_on_error(self, table: Table) -> Iterator[None]:
        """Prepare the pool for updates, and undo what they did to it after a MemoryError."""
        self.compact(table)
        self._prepare_for_kernel()
        keys = self._growing_keys
        bounds = (self._thresholds, self.peak_thresholds, self.evicted_bounds)
        try:
            yield
        except MemoryError:
            del keys.raw_keys[len(keys.key_hashes) :]  # they have grown in place
            self._set_parts([keys])
            self._thresholds, self.peak_thresholds, self.evicted_bounds = bounds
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
        resized._parts = [*self._copy_parts(), NO_KEYS]
        return resized

    def deduplicate(self, table: Table) -> None:
        """Shrink a pool that has had many merges and will have more. It still needs `compact`.

        Drop the duplicates, and prune only to a limit far above any sketch's own.
        """
        keys = CandidateKeys.concatenate(self._thawed_parts())
        indexes = keys.distinct_indexes()
        if len(indexes) > POOL_FACTOR * _DEDUPLICATE_LIMIT:
            kept = self._keep_best(table, keys.key_hashes[indexes], _DEDUPLICATE_LIMIT)
            indexes = indexes[kept]
        self._set_parts([keys.select(indexes), NO_KEYS])

    def compact(self, table: Table) -> None:
        """Unite the parts that merges left, and prune them if they fill the pool's capacity."""
        if len(self._parts) > 1:
            parts = [part for part in self._parts if len(part.key_hashes)] or [NO_KEYS]
            self._set_parts(parts if len(parts) == 1 else [self.keys])
            if self._room <= 0:
                self._prune(table)

    def shrink(self) -> None:
        """Free the kernel's hash set, and pack the raw keys, until the next update."""
        self._set_parts([part.frozen() for part in self._parts])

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
            keys_are_valid(keys, key_type)
            and _thresholds_are_valid(stored, len(key_hashes), updates)
            and bounds_are_valid
        ):
            raise SnapshotError("the snapshot is invalid: its candidates do not fit its sketch")
        pool = cls(stored.limit, bounds)
        pool._thresholds = stored.thresholds
        pool.peak_thresholds = VolumeBounds().at_least(VolumeBounds(*stored.thresholds[:2]))
        is_compact = len(key_hashes) < POOL_FACTOR * stored.limit
        pool._parts = [keys] if is_compact else [keys, NO_KEYS]
        return pool

    @property
    def _capacity(self) -> int:
        return POOL_FACTOR * self.limit

    @property
    def _growing_keys(self) -> CandidateKeys:
        """The keys of a pool that has been prepared for updates."""
        (part,) = self._parts
        assert isinstance(part, CandidateKeys)
        return part

    @property
    def _room(self) -> int:
        """How many more keys fill the pool, which must be in one part."""
        (part,) = self._parts
        return self._capacity - len(part.key_hashes)

    @property
    def _min_at_threshold(self) -> int:
        """The pool is pruned when fewer candidates than this are at `high`, or at `low`."""
        return (self.limit + 1) // 2 if self._thresholds.have_moved else 0

    def _prepare_for_kernel(self) -> Int64s:
        """Return the kernel's hash set of the pool. Start an empty one if there is none."""
        if self._pool_set is None:
            self._set_parts([*self._thawed_parts()])  # another pool may share the old raw keys
            slots = 2 << (self._capacity - 1).bit_length()
            self._pool_set = np.zeros(2 + slots, np.int64)
        return self._pool_set

    def _run_kernel(self, table: Table, key_hashes: Int64s, deltas: Int64s) -> tuple[int, Int64s]:
        """Add the first of these updates. Return how many, and which of them admit their keys."""
        pool_set = self._prepare_for_kernel()
        pool = self._growing_keys
        thresholds = np.array(self._thresholds, np.int64)
        admitted = np.empty(self._room, np.int64)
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

    def _find_candidates(self, table: Table, key_hashes: Int64s) -> Int64s:
        """Return the indexes of the keys to admit, and count them. See the kernel's function."""
        pool_set = self._prepare_for_kernel()
        pool = self._growing_keys
        thresholds = np.array(self._thresholds, np.int64)
        key_count = len(key_hashes) + len(pool.key_hashes)
        is_dense = table.width <= _MAX_COLUMNS_FOR_A_KEY * key_count
        scratch = np.empty(table.counters.length // 8 + 1 if is_dense else 0, np.int64)
        found = np.empty(len(key_hashes), np.int64)
        count = kernel.find_candidates(
            table.arrays,
            key_hashes,
            pool.key_hashes,
            pool_set,
            thresholds,
            self._room,
            scratch,
            found,
        )
        self._thresholds = AdmissionThresholds(*thresholds.tolist())
        return found[:count]

    def _append(self, updates: Updates, indexes: Int64s) -> None:
        """Append the keys at `indexes` to the pool."""
        if len(indexes):
            pool = self._growing_keys
            pool.raw_keys.extend(updates.read_keys(indexes))
            pool_hashes = joined([pool.key_hashes, updates.key_hashes[indexes]])
            self._parts = [CandidateKeys(pool_hashes, pool.raw_keys)]

    def _has_lost_leaders(self) -> bool:
        return min(self._thresholds.at_high, self._thresholds.at_low) < self._min_at_threshold

    def _set_parts(self, parts: list[_Part]) -> None:
        """Replace the keys, and forget what was derived from the old ones."""
        self._parts = parts
        self._pool_set = None

    def _copy_parts(self) -> list[_Part]:
        """Return the parts in a form that later updates will not change."""
        return [part.copy() for part in self._parts]

    def _thawed_parts(self) -> list[CandidateKeys]:
        """Return the parts with their raw keys in new lists."""
        return [CandidateKeys(part.key_hashes, list(part.raw_keys)) for part in self._parts]

    def _prune(self, table: Table) -> None:
        """Evict all but the `limit` best keys by each measure. The pool must be in one part."""
        (pool,) = self._thawed_parts()
        kept = self._keep_best(table, pool.key_hashes, self.limit)
        self._set_parts([pool.select(kept)])

    def _keep_best(self, table: Table, key_hashes: Int64s, limit: int) -> Int64s:
        """Return the indexes of the `limit` best keys by each measure.

        Move the thresholds and `evicted_bounds` to match. The caller must evict the other keys.
        """
        is_kept, thresholds = MeasuredKeys.of(table, key_hashes).best(limit)
        self._move_thresholds(thresholds)
        return np.flatnonzero(is_kept)

    def _keep_runners_up(self, table: Table, key_hashes: Int64s, updates: Updates) -> Int64s:
        """As `_keep_best` at the pool's limit, but return the indexes of the runners-up too.

        The two ends of the ranking share them as the two signs share the batch's volume.
        """
        measured = MeasuredKeys.of(table, key_hashes)
        is_kept, thresholds = measured.best(self.limit)
        self._move_thresholds(thresholds)
        _, positive, negative = updates.sums
        places = _RUNNERS_UP_FACTOR * self.limit
        for nets, volume in (measured.net, positive), (-measured.net, negative):
            if share := places * volume // max(positive + negative, 1):
                _, is_runner_up = measured.largest(nets, self.limit + share)
                is_kept |= is_runner_up
        return np.flatnonzero(is_kept)

    def _move_thresholds(self, thresholds: AdmissionThresholds) -> None:
        self._thresholds = thresholds
        volumes = VolumeBounds(thresholds.positive, thresholds.negative)
        self.peak_thresholds = self.peak_thresholds.at_least(volumes)
        self.evicted_bounds = volumes.at_least(self.evicted_bounds or VolumeBounds())


def _thresholds_are_valid(stored: StoredCandidates, key_count: int, updates: int) -> bool:
    """Return whether a stream of so many updates could have led to the stored thresholds."""
    thresholds = stored.thresholds
    if max(thresholds.at_high, thresholds.at_low) > updates:
        return False
    # Only pruning moves the thresholds. It moves all four, and leaves at least `limit` keys.
    if thresholds.have_moved:
        return key_count >= stored.limit
    return thresholds == AdmissionThresholds(at_high=thresholds.at_high, at_low=thresholds.at_low)
