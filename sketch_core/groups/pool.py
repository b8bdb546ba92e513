"""`GroupPool`: the tracked groups of one stream, each with its own candidates.

Every updated key of a tracked group becomes a candidate, and its volume is counted exactly while it
is one. From time to time, a group that has outgrown its capacity keeps only its best keys by each
measure (see tracked/thresholds.py). So a key competes only with the keys of its own group, and a
key that has never been evicted has an exact total, however much noise the sketch's table has.

Invariant: a key that is no candidate has at most its group's `evicted_bounds` in volume.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..counters.table import Table
from ..estimation.estimators import Estimate, clamp
from ..hashing import NEGATIVE, POSITIVE
from ..integers import Int64s
from ..tracked.thresholds import MeasuredKeys
from .group_keys import NO_GROUP_KEYS, NO_PAIRS, GroupKeys, find_sorted

GROUP_POOL_FACTOR = 5  # a group's capacity / limit; pruning keeps at most four times the limit


class TrackedGroups(NamedTuple):
    """Groups as parallel arrays, sorted by hash. The arrays never change."""

    hashes: Int64s
    names: list[bytes]
    evicted_bounds: Int64s  # a (P, N) pair for each group
    # Likewise, the most volume that a key had at the moment when any worker evicted it.
    peak_volumes: Int64s
    was_untracked: NDArray[np.bool_]  # whether some updates came while it was beyond the limit

    @classmethod
    def starting_at(cls, hashes: Int64s, names: list[bytes], volumes: Int64s) -> "TrackedGroups":
        """Begin to track groups that have these volumes already, from keys that are unknown."""
        return cls(hashes, names, volumes, volumes, np.asarray(volumes.any(axis=1)))

    @classmethod
    def concatenate(cls, parts: Sequence["TrackedGroups"]) -> "TrackedGroups":
        """Join parts that have no group in common."""
        hashes, names, evicted_bounds, peak_volumes, was_untracked = zip(*parts, strict=True)
        groups = cls(
            np.concatenate(hashes),
            list(chain.from_iterable(names)),
            np.concatenate(evicted_bounds),
            np.concatenate(peak_volumes),
            np.concatenate(was_untracked),
        )
        return groups.select(np.argsort(groups.hashes))

    def select(self, indexes: Int64s) -> "TrackedGroups":
        return TrackedGroups(
            self.hashes[indexes],
            list(map(self.names.__getitem__, indexes.tolist())),
            self.evicted_bounds[indexes],
            self.peak_volumes[indexes],
            self.was_untracked[indexes],
        )


NO_GROUPS = TrackedGroups.starting_at(np.empty(0, np.int64), [], NO_PAIRS)


class GroupPool(NamedTuple):
    """Groups with their candidates. A pool never changes: each method returns another."""

    groups: TrackedGroups = NO_GROUPS
    # A key can be in several parts, so that updates and merges need no lookups.
    parts: tuple[GroupKeys, ...] = (NO_GROUP_KEYS,)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def keys_in(self, group_hashes: Int64s) -> GroupKeys:
        """Return the candidates of these groups, which must be sorted and distinct."""
        return GroupKeys.union([part.in_groups(group_hashes) for part in self.parts])

    def bounds_of(self, group_hashes: Int64s) -> Int64s:
        """Return the evicted bounds of these groups, which must be tracked."""
        indexes = self.groups.hashes.searchsorted(group_hashes)
        return self.groups.evicted_bounds.take(indexes, axis=0)

    def volume_bounds(self, group_hashes: Int64s, key_hashes: Int64s) -> tuple[Int64s, Int64s]:
        """Return the least and the most volume of each key. Their groups must be tracked."""
        distinct_groups = np.unique(group_hashes)
        distinct_keys, key_indexes = np.unique(key_hashes, return_inverse=True)
        counted, above_bound = np.zeros((2, len(distinct_keys), 2), np.int64)
        for part in self.parts:  # a sum of time buckets has far too many keys to unite them
            members = part.indexes_in(distinct_groups)
            found = find_sorted(distinct_keys, part.key_hashes[members])
            members = members[found >= 0]
            found = found[found >= 0]
            counted[found] += part.counted[members]
            above_bound[found] += part.above_bound[members]
        return counted[key_indexes], self.bounds_of(group_hashes) + above_bound[key_indexes]

    def with_groups(self, new_groups: TrackedGroups) -> "GroupPool":
        """Track these groups too. None of them may be tracked already."""
        if not len(new_groups.hashes):
            return self
        return self._replace(groups=TrackedGroups.concatenate([self.groups, new_groups]))

    def only_groups(self, indexes: Int64s) -> "GroupPool":
        """Keep the groups at these rising indexes, and drop the others with their candidates."""
        groups = self.groups.select(indexes)
        return GroupPool(groups, tuple(part.in_groups(groups.hashes) for part in self.parts))

    def with_keys(self, keys: GroupKeys) -> "GroupPool":
        """Add the keys of a batch of updates. Their groups must be tracked."""
        return self._replace(parts=(*self.parts, keys))

    def negated(self) -> "GroupPool":
        """Return the pool of the same stream with its signs flipped."""
        groups = self.groups._replace(
            evicted_bounds=self.groups.evicted_bounds[:, ::-1],
            peak_volumes=self.groups.peak_volumes[:, ::-1],
        )
        return GroupPool(groups, tuple(part.negated() for part in self.parts))

    def plus(self, other: "GroupPool") -> "GroupPool":
        """Return the pool of both streams together. The two must track the same groups."""
        ours = self.groups
        theirs = other.groups
        groups = ours._replace(
            evicted_bounds=ours.evicted_bounds + theirs.evicted_bounds,
            peak_volumes=np.maximum(ours.peak_volumes, theirs.peak_volumes),
            was_untracked=ours.was_untracked | theirs.was_untracked,
        )
        return GroupPool(groups, self.parts + other.parts)

    def with_bounds(self, evicted_bounds: Int64s) -> "GroupPool":
        """Take other bounds on the keys that are no candidates. The candidates keep their own."""
        keys = GroupKeys.union(self.parts)
        changes = self.groups.evicted_bounds - evicted_bounds
        indexes = self.groups.hashes.searchsorted(keys.group_hashes)
        keys = keys._replace(above_bound=keys.above_bound + changes.take(indexes, axis=0))
        return GroupPool(self.groups._replace(evicted_bounds=evicted_bounds), (keys,))

    def tightened(self, table: Table) -> tuple["GroupPool", MeasuredKeys]:
        """Unite the parts, and let the table and the candidates' bounds improve each other.

        The table must have every update of the pool's stream.
        """
        keys = GroupKeys.union(self.parts)
        bounds = self.bounds_of(keys.group_hashes)
        in_table = MeasuredKeys.of(table, keys.key_hashes)
        least = keys.counted
        most = np.stack([in_table.positive, in_table.negative], axis=-1)
        most = np.minimum(most, bounds + keys.above_bound)
        # The table's median has noise, and the counted total can lack updates. Judge by their mean.
        counted_net = least[:, POSITIVE] - least[:, NEGATIVE]
        net = counted_net + (in_table.net.clip(*total_bounds(least, most)) - counted_net) // 2
        measured = MeasuredKeys(keys.key_hashes, most[:, POSITIVE], most[:, NEGATIVE], net)
        return self._replace(parts=(keys._replace(above_bound=most - bounds),)), measured

    def pruned(self, table: Table, limit: int) -> "GroupPool":
        """Keep the `limit` best keys by each measure, in each group that is over its capacity."""
        pool, measured = self.tightened(table)
        (keys,) = pool.parts
        starts = keys.group_starts
        counts = np.diff(starts, append=len(keys.key_hashes))
        is_full = counts > GROUP_POOL_FACTOR * limit
        is_kept = np.ones(len(keys.key_hashes), bool)
        for start, count in zip(starts[is_full].tolist(), counts[is_full].tolist(), strict=True):
            members = slice(start, start + count)
            is_kept[members], _ = MeasuredKeys(*(each[members] for each in measured)).best(limit)
        return pool.only_keys(is_kept)

    def with_candidates_of(self, other: "GroupPool") -> "GroupPool":
        """Return this pool with just the keys of a pruned pool that tracks the same groups."""
        (wanted,) = other.parts
        zeros = np.zeros_like(wanted.counted)
        keys = GroupKeys.union([*self.parts, wanted._replace(counted=zeros, above_bound=zeros)])
        order = np.argsort(keys.key_hashes)  # a search for sorted hashes is several times as fast
        is_wanted = np.empty(len(order), bool)
        is_wanted[order] = find_sorted(np.sort(wanted.key_hashes), keys.key_hashes[order]) >= 0
        return self._replace(parts=(keys,)).only_keys(is_wanted)

    def only_keys(self, is_kept: NDArray[np.bool_]) -> "GroupPool":
        """Evict the other keys of a pool that has one part, and raise the bounds to cover them."""
        (keys,) = self.parts
        groups = self.groups
        indexes = groups.hashes.searchsorted(keys.group_hashes)
        most = groups.evicted_bounds.take(indexes, axis=0) + keys.above_bound
        most[is_kept] = 0
        starts = keys.group_starts
        evicted = np.zeros_like(groups.evicted_bounds)
        evicted[indexes[starts]] = np.maximum.reduceat(most, starts)
        groups = groups._replace(peak_volumes=np.maximum(groups.peak_volumes, evicted))
        pool = GroupPool(groups, (keys.select(np.flatnonzero(is_kept)).repacked(),))
        return pool.with_bounds(np.maximum(groups.evicted_bounds, evicted))


def combine_estimates(in_table: Estimate[Int64s], least: Int64s, most: Int64s) -> Estimate[Int64s]:
    """Improve the table's estimates of keys that have these certain bounds on their volume.

    The interval is the part of the table's that the bounds allow. The estimate is a mean of the
    table's and of the counted total, each weighted by the inverse square of its interval's width.
    """
    interval = (in_table.estimate, in_table.low, in_table.high)
    estimate, low, high = clamp(interval, *total_bounds(least, most))
    table_variance = (in_table.high.astype(float) - in_table.low) ** 2
    count_variance = (most - least).sum(axis=1, dtype=float) ** 2
    count_weight = table_variance / np.maximum(table_variance + count_variance, 1)
    counted_net = least[:, POSITIVE] - least[:, NEGATIVE]
    estimate += np.rint(count_weight * (counted_net - estimate)).astype(np.int64)
    return Estimate(estimate.clip(low, high), low, high, in_table.confidence)


def total_bounds(least: Int64s, most: Int64s) -> tuple[Int64s, Int64s]:
    """Return the least and the greatest total of keys that have these bounds on their volume."""
    return least[:, POSITIVE] - most[:, NEGATIVE], most[:, POSITIVE] - least[:, NEGATIVE]
