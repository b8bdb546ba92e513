"""One bucket of a total, and the two forms in which a commit carries the updates to it.

A few updates travel as an `UpdateList`, whose cost does not depend on the table's size. Many travel
as an `UpdateTable`, which is a sketch of their own.

A list names every key, so a reader judges each as a candidate, as it does with its own updates. A
table names only its writer's candidates. The writer judged them against the total plus its shard,
and could not see the commits that landed in the meantime. `Bucket._bound_after` allows for those,
so that the bound on the keys that are not candidates stays certain.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple, Self, TypeAlias

import msgspec
import numpy as np

from .. import kernel, serialization
from ..base_sketch import state_of
from ..errors import SnapshotError
from ..hashing import NEGATIVE, POSITIVE
from ..inputs.arrays import HASHED_KEY_TYPES
from ..inputs.ipv4 import LAST_ADDRESS
from ..inputs.raw_keys import MAX_RAW_KEY_BYTES, pack_keys, raw_keys_at
from ..inputs.update_buffer import UpdateBatch
from ..integers import INT64_MAX, INT64_MIN, run_starts
from ..serialization import Count
from ..tracked.thresholds import VolumeBounds
from .sketch_pair import SketchPair, StoredSketchPair

NO_BOUNDS = VolumeBounds(INT64_MAX, INT64_MAX)

_serials = itertools.count()


class StoredBucket(serialization.Stored, frozen=True):
    """A `Bucket` in a snapshot."""

    sketch_pair: StoredSketchPair = msgspec.field(name="sketches")
    peak_thresholds: VolumeBounds
    unlisted_volume: VolumeBounds


class Baseline(NamedTuple):
    """What a writer's bucket held when its shard began to update it."""

    volume: VolumeBounds
    unlisted_volume: VolumeBounds
    # How many update tables the bucket had been given. None without groups, or if it is unknown.
    tables_added: int | None = None


class StoredList(serialization.Stored, frozen=True, tag="list", tag_field="form"):
    """An `UpdateList` in a commit: each key once, with its positive and its negative volume."""

    updates: Count
    key_hashes: bytes = msgspec.field(name="codes")
    raw_keys: list[Annotated[bytes, msgspec.Meta(max_length=MAX_RAW_KEY_BYTES)]] = msgspec.field(
        name="names"
    )
    volumes: serialization.StoredCounters


class StoredTable(
    serialization.Stored, frozen=True, omit_defaults=True, tag="table", tag_field="form"
):
    """An `UpdateTable` in a commit."""

    sketch_pair: StoredSketchPair = msgspec.field(name="sketches")
    baseline: tuple[VolumeBounds, VolumeBounds]
    peak_thresholds: VolumeBounds
    tables_at_baseline: Count | None = None


class UpdateList(NamedTuple):
    """Updates, one by one. Some may have been added together, so `updates` can be greater."""

    batch: UpdateBatch
    updates: int

    @property
    def sums(self) -> tuple[int, int, int]:
        """The number of updates, the positive volume, and the negative volume."""
        return self.updates, *kernel.sum_by_sign(self.batch.deltas)

    def fits(self, settings: dict[str, object], all_time: SketchPair) -> bool:
        """Return whether every key is one that a sketch with these settings can count."""
        key_hashes = self.batch.key_hashes
        low, high = (0, LAST_ADDRESS) if settings["key_type"] == "ipv4" else (INT64_MIN, INT64_MAX)
        if all_time.ranges is not None:
            low = all_time.ranges.low
            high = all_time.ranges.high
        in_domain = low <= int(key_hashes.min()) and int(key_hashes.max()) <= high
        return in_domain and bool(self.batch.raw_keys) == (settings["key_type"] in HASHED_KEY_TYPES)

    def store(self) -> StoredList:
        """Add up the updates of each key, and return the stored form."""
        key_hashes, deltas, raw_keys, _ = self.batch
        order = np.argsort(key_hashes)
        sorted_hashes = key_hashes[order]
        key_starts = run_starts(sorted_hashes)
        pairs = np.maximum(np.stack([deltas[order], -deltas[order]], axis=-1), 0)
        return StoredList(
            updates=self.updates,
            key_hashes=serialization.pack_key_hashes(sorted_hashes[key_starts]),
            raw_keys=raw_keys_at(raw_keys, order[key_starts]),
            volumes=serialization.pack_counters(np.add.reduceat(pairs, key_starts).reshape(-1)),
        )

    @classmethod
    def load(cls, stored: StoredList) -> Self:
        """Give each key one update for each sign that it has, or one of 0 if it has neither."""
        key_hashes = serialization.unpack_key_hashes(stored.key_hashes)
        if not len(key_hashes) or len(stored.raw_keys) not in (0, len(key_hashes)):
            raise SnapshotError("the snapshot is invalid: a list of keys has the wrong length")
        pairs = serialization.unpack_counters(stored.volumes, 2 * len(key_hashes)).reshape(-1, 2)
        is_update = pairs > 0
        is_update[:, POSITIVE] |= ~is_update[:, NEGATIVE]
        pairs[:, NEGATIVE] *= -1
        key_indexes = np.flatnonzero(is_update) // 2
        if stored.updates < len(key_indexes):
            raise SnapshotError("the snapshot is invalid: it has too few updates for its keys")
        raw_keys = pack_keys(list(stored.raw_keys)).select(key_indexes)
        batch = UpdateBatch(key_hashes[key_indexes], pairs[is_update], raw_keys, None)
        return cls(batch, stored.updates)


class UpdateTable(NamedTuple):
    """Updates as a sketch, whose candidates were judged against its writer's whole bucket."""

    sketch_pair: SketchPair
    baseline: Baseline
    # A key that was updated and is no candidate had at most this volume in the writer's bucket.
    peak_thresholds: VolumeBounds

    @property
    def sums(self) -> tuple[int, int, int]:
        """The number of updates, the positive volume, and the negative volume."""
        return self.sketch_pair.sums

    @property
    def unlisted_volume(self) -> VolumeBounds | None:
        """The most that these updates add to a key that is no candidate. None if all keys are."""
        return state_of(self.sketch_pair.points).pool_or_new(1).evicted_bounds

    def fits(self, settings: dict[str, object], all_time: SketchPair) -> bool:
        return self.sketch_pair.describe() == settings

    def store(self) -> StoredTable:
        volume, unlisted_volume, tables_added = self.baseline
        return StoredTable(
            self.sketch_pair.store(), (volume, unlisted_volume), self.peak_thresholds, tables_added
        )

    @classmethod
    def load(cls, stored: StoredTable) -> Self:
        sketch_pair = SketchPair.load(stored.sketch_pair)
        baseline = Baseline(*stored.baseline, stored.tables_at_baseline)
        return cls(sketch_pair, baseline, stored.peak_thresholds)

    def for_another_total(self) -> Self:
        """Return the updates without what their writer concluded from its bucket."""
        baseline = self.baseline._replace(tables_added=None)
        return self._replace(baseline=baseline, peak_thresholds=NO_BOUNDS)


BucketUpdates: TypeAlias = UpdateList | UpdateTable


@dataclass(eq=False)
class Bucket:
    """The sketches of one period, or of all time."""

    sketch_pair: SketchPair
    # The sum of the `unlisted_volume` of every update table that has been added.
    unlisted_volume: VolumeBounds = VolumeBounds()  # noqa: RUF009 - it is immutable
    readers: int = 0  # while a query reads the bucket, updates go to a copy
    _shrunk_at: int | None = None  # the number of updates at the last `shrink`
    _serial: int = field(default_factory=lambda: next(_serials))

    @property
    def revision(self) -> tuple[int, int]:
        """A value that identifies the bucket's present content within this process."""
        return self._serial, self.sketch_pair.points.updates

    @property
    def baseline(self) -> Baseline:
        _, positive, negative = self.sketch_pair.sums
        groups = self.sketch_pair.groups
        tables_added = None if groups is None else groups.tables_added
        return Baseline(VolumeBounds(positive, negative), self.unlisted_volume, tables_added)

    def copy(self) -> Self:
        return type(self)(self.sketch_pair.copy(), self.unlisted_volume)

    def add(self, updates: BucketUpdates) -> None:
        """Add a commit's updates. The bucket keeps its own number of candidates and audit size."""
        if isinstance(updates, UpdateList):
            key_hashes, deltas, raw_keys, _ = updates.batch
            self.sketch_pair.add(key_hashes, deltas, raw_keys)
            self.sketch_pair.count_more_updates(updates.updates - len(deltas))
            return
        points = state_of(self.sketch_pair.points)
        tracking = (points.candidate_limit, points.audit_size)
        bounds = self._bound_after(updates)
        unseen_gains = self._unseen_gains(updates.baseline)
        self.sketch_pair.merge_all([replace(updates.sketch_pair, groups=None)], tracked=True)
        groups = self.sketch_pair.groups
        if groups is not None and updates.sketch_pair.groups is not None:
            groups.add_commit(points.table, updates.sketch_pair.groups, unseen_gains)
        if points.pool is not None:
            points.pool.evicted_bounds = bounds
        points.set_tracking(*tracking)
        points.compact()
        self._count_unlisted_volume(updates)

    def shrink(self) -> None:
        """Free the memory that only updates need, unless a query is reading the bucket."""
        updates = self.sketch_pair.points.updates
        if not self.readers and updates != self._shrunk_at:
            self.sketch_pair.shrink()
            self._shrunk_at = updates

    def take_updates(self, earlier: Self | None, baseline: Baseline) -> UpdateTable:
        """Return, for a commit, the updates that this bucket has and `earlier` does not."""
        changes = self.sketch_pair.changes_since(earlier.sketch_pair if earlier else None)
        pool = state_of(self.sketch_pair.points).pool
        peak = NO_BOUNDS if pool is None else pool.peak_thresholds
        changes.shrink()
        updates = UpdateTable(changes, baseline, peak)
        self._count_unlisted_volume(updates)  # as every reader of the commit will
        if self.sketch_pair.groups is not None:
            self.sketch_pair.groups.tables_added += 1  # likewise
        return updates

    def store(self) -> StoredBucket:
        pool = state_of(self.sketch_pair.points).pool
        peak = VolumeBounds() if pool is None else pool.peak_thresholds
        return StoredBucket(self.sketch_pair.store(), peak, self.unlisted_volume)

    @classmethod
    def load(cls, stored: StoredBucket) -> Self:
        sketch_pair = SketchPair.load(stored.sketch_pair)
        pool = state_of(sketch_pair.points).pool
        if pool is not None:
            pool.peak_thresholds = stored.peak_thresholds
        bucket = cls(sketch_pair, stored.unlisted_volume)
        bucket.shrink()
        return bucket

    def _count_unlisted_volume(self, updates: UpdateTable) -> None:
        self.unlisted_volume = self.unlisted_volume.plus(updates.unlisted_volume or VolumeBounds())

    def _unseen_gains(self, baseline: Baseline) -> int | None:
        """Return how often a group's key can have gained here since a writer's baseline.

        See `GroupLeaders.add_commit`.
        """
        current = self.baseline
        if current.tables_added is None or baseline.tables_added is None:
            return None
        if current.volume == baseline.volume:
            return 0
        return 1 + max(current.tables_added - baseline.tables_added, 0)

    def _bound_after(self, updates: UpdateTable) -> VolumeBounds | None:
        """Return the most volume that a key outside both pools can have once `updates` is added."""
        pool = state_of(self.sketch_pair.points).pool
        added = updates.unlisted_volume
        if pool is None or added is None:
            return pool.evicted_bounds if pool else None
        before = pool.evicted_bounds or VolumeBounds()
        # What the key can have gained that the writer did not see. This pool last rejected or
        # evicted the key at its thresholds, and only tables have added to it since.
        unseen = self.unlisted_volume.minus(updates.baseline.unlisted_volume)
        unseen = unseen.plus(pool.peak_thresholds)
        unseen = unseen.at_most(self.baseline.volume.minus(updates.baseline.volume))
        if_updated = updates.peak_thresholds.plus(unseen).at_most(before.plus(added))
        return if_updated.at_least(before)
