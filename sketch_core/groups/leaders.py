"""`GroupLeaders`: a bounded pool of candidates for each of the groups with the most volume.

The keys are counted in the sketch's one table, as any composite keys are. Beside that table are:

- a small table of the groups themselves, which bounds every group's volume from above;
- the tracked groups, which are at most `max_groups`;
- each tracked group's candidates. Every updated key becomes one. From time to time, a group that
  has outgrown its capacity keeps only its `limit` best keys by each measure (see thresholds.py). So
  a key competes only with the keys of its own group.

A candidate's volume is counted exactly while it is one. What a group's volume exceeds those counts
by is its **uncounted volume**. No key of the group has more than that beyond its own count, so a
group that has evicted no key has exact totals, however much noise other groups put in the table.

Invariant: a key that is no candidate has at most its group's `evicted_bounds` in volume.
"""

from copy import copy
from typing import Annotated, Literal, NamedTuple, Self, TypeAlias

import msgspec
import numpy as np

from .. import serialization
from ..counters.table import Table
from ..errors import SnapshotError
from ..estimation.estimators import Estimate, Estimator
from ..hashing import NEGATIVE, POSITIVE
from ..inputs.key_parts import split_key_parts
from ..inputs.raw_keys import MAX_RAW_KEY_BYTES, raw_keys_at, reader_of
from ..inputs.updates import Updates
from ..integers import INT64_MAX, Int64s
from ..parameters import PointParameters
from ..serialization import Count, StoredCounters
from ..sketch_state.point_state import PointState, StoredPoints
from ..tracked.candidate_keys import CandidateKeys, keys_are_valid
from ..tracked.thresholds import MeasuredKeys
from .group_keys import (
    MAX_GROUP_BYTES,
    NO_GROUP_KEYS,
    GroupKeys,
    find_sorted,
    group_names,
    hash_names,
    rows_or_zeros,
)
from .tracked_groups import NO_GROUPS, TrackedGroups

MAX_GROUPS = 10_000
MAX_GROUP_CANDIDATES = 1000
GROUP_POOL_FACTOR = 5  # a group's capacity / limit; pruning keeps at most four times the limit
GROUP_TABLE_WIDTH = 2**14  # part of the stored format

# A group displaces a tracked one only with this many times its volume. Otherwise groups of similar
# volume would take turns, and each would lose its candidates.
_DISPLACEMENT_FACTOR = 2
# New keys wait to be pruned until they are half as many as the others, and at least so many.
MIN_UNPRUNED_KEYS = 2**13
_MAX_PARTS = 32

GroupStatus: TypeAlias = Literal["tracked", "partly_tracked", "untracked", "unseen"]
_Name = Annotated[bytes, msgspec.Meta(max_length=MAX_GROUP_BYTES + 1)]
_RawKey = Annotated[bytes, msgspec.Meta(max_length=MAX_RAW_KEY_BYTES)]


class StoredGroups(serialization.Stored, frozen=True):
    """A `GroupLeaders` in a snapshot. The groups are sorted by hash, and so are the keys."""

    max_groups: Annotated[int, msgspec.Meta(ge=1, le=MAX_GROUPS)]
    limit: Annotated[int, msgspec.Meta(ge=1, le=MAX_GROUP_CANDIDATES)]
    table: StoredPoints
    any_untracked: bool
    tables_added: Count
    groups: list[_Name]
    evicted_bounds: StoredCounters = msgspec.field(name="ceilings")
    peak_volumes: StoredCounters
    was_untracked: list[bool]
    key_hashes: bytes = msgspec.field(name="codes")
    raw_keys: list[_RawKey] = msgspec.field(name="names")
    counted: StoredCounters


class GroupList(NamedTuple):
    """Groups with their volumes and totals, the most volume first."""

    groups: list[bytes]
    truncated: list[bool]  # whether the group is only the start of a long one
    volumes: list[int]  # never too low, and exact unless there are thousands of groups
    totals: Estimate[Int64s]


class GroupLeaders:
    """One sketch's groups and their candidates. The `table` that methods take is that sketch's."""

    def __init__(self, max_groups: int, limit: int, group_table: PointState) -> None:
        self.max_groups = max_groups
        self.limit = limit  # the largest k that `top` takes within a group
        self.group_table = group_table
        self.any_untracked = False  # whether a group has ever been beyond the limit
        self.tables_added = 0  # how many commits have added their updates as a table
        self._tracked = NO_GROUPS
        # A key can be in several parts. Only the first part has been pruned.
        self._parts = [NO_GROUP_KEYS]

    @classmethod
    def empty(cls, max_groups: int, limit: int, points: PointParameters) -> Self:
        """Start the groups of an empty sketch with these parameters."""
        parameters = msgspec.structs.replace(points, width=GROUP_TABLE_WIDTH)
        return cls(max_groups, limit, PointState.empty(parameters))

    @property
    def group_count(self) -> int:
        """The number of tracked groups."""
        return len(self._tracked.hashes)

    @property
    def used_bytes(self) -> int:
        """The memory that the table of groups and the candidates take now."""
        return self.group_table.counters.used_bytes + sum(part.nbytes for part in self._parts)

    def copy(self) -> Self:
        duplicate = copy(self)  # the other attributes are replaced, and never changed
        duplicate.group_table = self.group_table.copy()
        return duplicate

    def empty_copy(self) -> Self:
        return type(self)(self.max_groups, self.limit, self.group_table.empty_copy())

    # Updating and merging.

    def add(self, table: Table, updates: Updates) -> None:
        """Track a batch of updates that the table has already."""
        keys = GroupKeys.of_updates(updates)
        hashes, volumes = keys.counted_by_group()
        incumbents = self._tracked.hashes
        new = np.flatnonzero(find_sorted(incumbents, hashes) < 0)
        if len(new):
            names = group_names(raw_keys_at(keys.raw_keys, keys.group_starts[new]))
            self._tracked = self._tracked_with(hashes[new], names)
        deltas = np.concatenate([volumes[:, POSITIVE], -volumes[:, NEGATIVE]])
        self.group_table.add(
            Updates(np.tile(hashes, 2), deltas, reader_of([]), updates.sums, is_combined=True)
        )
        self._drop_surplus_groups(incumbents)
        self._parts = [*self._parts, keys.in_groups(self._tracked.hashes)]
        pruned_count, *unpruned_counts = (len(part.key_hashes) for part in self._parts)
        has_many_keys = sum(unpruned_counts) > max(pruned_count // 2, MIN_UNPRUNED_KEYS)
        if has_many_keys or len(self._parts) > _MAX_PARTS:
            self.compact(table)

    def merge(self, other: Self, *, negate: bool) -> None:
        """Add the other's stream, with its signs flipped if `negate`. Every key is kept."""
        theirs = other._tracked_with(self._tracked.hashes, self._tracked.names)
        ours = self._tracked_with(other._tracked.hashes, other._tracked.names)
        parts = other._parts
        if negate:
            theirs = theirs.negated()
            parts = [part._replace(counted=part.counted[:, ::-1]) for part in parts]
        self.group_table.merge(other.group_table, negate=negate)
        self._tracked = ours.plus(theirs)
        self._parts = self._parts + parts
        self.any_untracked |= other.any_untracked

    def add_commit(self, table: Table, changes: Self, unseen_gains: int | None) -> None:
        """Add the result of another bucket's `changes_since`. The table has the changes already.

        Adding the bounds up at every commit would soon make them useless. But the writer evicted
        each key at no more than the peak volume. Since then the key can have gained here, at most,
        the peak volume until it was evicted here too, and as much again from each table that did
        not list it. `unseen_gains` is the number of those gains, or None if it is unknown.
        """
        incumbents = self._tracked.hashes
        before = self._tracked_with(changes._tracked.hashes, changes._tracked.names).evicted_bounds
        parameters = self.group_table.parameters
        self.merge(changes, negate=False)
        self.group_table.parameters = parameters  # a merge takes the lower confidence
        tracked = self._tracked
        if unseen_gains is not None:
            factor = unseen_gains + 1
            peaks = tracked.peak_volumes
            is_known = find_sorted(changes._tracked.hashes, tracked.hashes)[:, np.newaxis] >= 0
            is_known = is_known & (peaks <= INT64_MAX // factor)
            if_updated = np.where(is_known, peaks * factor, INT64_MAX)
            bounds = np.minimum(tracked.evicted_bounds, np.maximum(before, if_updated))
            self._tracked = tracked._replace(evicted_bounds=bounds)
        self.tables_added += 1
        self._drop_surplus_groups(incumbents)
        self.compact(table)

    def changes_since(self, earlier: Self | None, table: Table, changed: PointState) -> Self:
        """Return the groups of the updates since these equalled `earlier`, or were empty for None.

        `changed` is the sketch of those updates.
        """
        earlier = earlier or self.empty_copy()
        group_table = self.group_table.changes_since(earlier.group_table)
        changes = type(self)(self.max_groups, self.limit, group_table)
        changes.any_untracked = self.any_untracked
        tracked, keys = self._pruned(table)
        volumes = changes._volumes(tracked.hashes)
        tracked = tracked._replace(evicted_bounds=np.minimum(tracked.peak_volumes, volumes))
        changes._tracked = tracked.select(np.flatnonzero(volumes.any(axis=1)))

        keys = keys.in_groups(changes._tracked.hashes)
        keys = keys.select(np.flatnonzero(changed.may_have_seen(keys.key_hashes)))
        counted_before, uncounted_before = earlier._counts(keys.group_hashes, keys.key_hashes)
        counted = np.maximum(keys.counted - counted_before - uncounted_before, 0)
        changes._parts = [keys._replace(counted=counted)]
        return changes

    def set_limits(self, table: Table, max_groups: int, limit: int) -> None:
        if (max_groups, limit) != (self.max_groups, self.limit):
            self.max_groups = max_groups
            self.limit = limit
            self._drop_surplus_groups(self._tracked.hashes)
            self.compact(table)

    def compact(self, table: Table) -> None:
        """Unite the parts, and prune each group that has outgrown its capacity."""
        self._tracked, keys = self._pruned(table)
        self._parts = [keys]

    def _pruned(self, table: Table) -> tuple[TrackedGroups, GroupKeys]:
        """Return the groups and the candidates as `compact` would leave them."""
        tracked = self._tracked
        keys = GroupKeys.union(self._parts).in_groups(tracked.hashes)
        starts = keys.group_hashes.searchsorted(tracked.hashes)
        counts = np.diff(starts, append=len(keys.key_hashes))
        is_kept = np.ones(len(keys.key_hashes), bool)
        evicted = np.zeros_like(tracked.evicted_bounds)
        for index in np.flatnonzero(counts > GROUP_POOL_FACTOR * self.limit).tolist():
            members = slice(starts[index], starts[index] + counts[index])
            measured = MeasuredKeys.of(table, keys.key_hashes[members])
            is_best, _ = measured.best(self.limit)
            is_kept[members] = is_best
            evicted[index] = measured.positive[~is_best].max(), measured.negative[~is_best].max()
        if len(self._parts) > 1 or not is_kept.all():
            keys = keys.select(np.flatnonzero(is_kept)).repacked()
        return tracked.after_evictions(evicted), keys

    def _tracked_with(self, hashes: Int64s, names: list[bytes]) -> TrackedGroups:
        """Return the tracked groups together with these. A new one has no candidate yet."""
        new = np.flatnonzero(find_sorted(self._tracked.hashes, hashes) < 0)
        if not len(new):
            return self._tracked
        new_names = list(map(names.__getitem__, new.tolist()))
        volumes = self._volumes_while_untracked(hashes[new])
        new_groups = TrackedGroups.starting_at(hashes[new], new_names, volumes)
        return TrackedGroups.concatenate([self._tracked, new_groups])

    def _drop_surplus_groups(self, incumbents: Int64s) -> None:
        """Keep tracking only `max_groups`. The others' candidates go at the next `compact`."""
        hashes = self._tracked.hashes
        if len(hashes) > self.max_groups:
            scores = self._volumes(hashes).sum(axis=1, dtype=float)
            scores[find_sorted(incumbents, hashes) >= 0] *= _DISPLACEMENT_FACTOR
            kept = np.argsort(-scores, kind="stable")[: self.max_groups]
            self._tracked = self._tracked.select(np.sort(kept))
            self.any_untracked = True

    def _volumes(self, group_hashes: Int64s) -> Int64s:
        """Return a (P, N) pair for each group, which its true volume is at most."""
        measured = MeasuredKeys.of(self.group_table.table, group_hashes)
        return np.stack([measured.positive, measured.negative], axis=-1)

    def _volumes_while_untracked(self, group_hashes: Int64s) -> Int64s:
        """As `_volumes`, for groups that are not tracked."""
        if not self.any_untracked:  # then they are new, and their cells hold only noise
            return np.zeros((len(group_hashes), 2), np.int64)
        return self._volumes(group_hashes)

    def _keys_in(self, group_hashes: Int64s) -> GroupKeys:
        return GroupKeys.union([part.in_groups(group_hashes) for part in self._parts])

    def _counts(self, group_hashes: Int64s, key_hashes: Int64s) -> tuple[Int64s, Int64s]:
        """Return each key's counted volume, and the uncounted volume of its group."""
        distinct_groups, group_indexes = np.unique(group_hashes, return_inverse=True)
        keys = self._keys_in(distinct_groups)
        hashes, counted = keys.counted_by_group()
        counted = rows_or_zeros(counted, find_sorted(hashes, distinct_groups))
        uncounted = self._volumes(distinct_groups) - counted
        return keys.counted_for(key_hashes), uncounted[group_indexes]

    # Queries. A `name` is a group's name, with its escapes.

    def status(self, name: bytes) -> GroupStatus:
        """Say whether the group was tracked for all of its updates, for some, or for none."""
        hashes = hash_names([name])
        (index,) = find_sorted(self._tracked.hashes, hashes)
        if index >= 0:
            return "partly_tracked" if self._tracked.was_untracked[index] else "tracked"
        return "untracked" if self._volumes_while_untracked(hashes).any() else "unseen"

    def candidates(self, name: bytes, sign_index: int) -> tuple[CandidateKeys, int | None]:
        """Return a group's candidates, and the most volume of one sign that another key can have.

        That bound is None if every key of the group is a candidate.
        """
        hashes = hash_names([name])
        keys = self._keys_in(hashes)
        (uncounted,) = self._volumes(hashes) - keys.counted.sum(axis=0)
        tracked = self._tracked_with(hashes, [name])
        (bounds,) = np.minimum(tracked.evicted_bounds[tracked.hashes == hashes], uncounted)
        return keys.as_candidates(), int(bounds[sign_index]) if bounds.any() else None

    def narrowed(self, keys: CandidateKeys, estimates: Estimate[Int64s]) -> Estimate[Int64s]:
        """Move the keys' estimates and intervals within what the counted volumes make certain."""
        counted, uncounted = self._counts(hash_names(group_names(keys.raw_keys)), keys.key_hashes)
        net = counted[:, POSITIVE] - counted[:, NEGATIVE]
        least = net - uncounted[:, NEGATIVE]
        most = net + uncounted[:, POSITIVE]
        return Estimate(
            estimates.estimate.clip(least, most),
            estimates.low.clip(least, most),
            estimates.high.clip(least, most),
            estimates.confidence,
        )

    def by_volume(self, k: int, estimator: Estimator, confidence: float | None) -> GroupList:
        """Return the k tracked groups with the most volume. Ties are in the order of the names."""
        tracked = self._tracked
        volumes = list(map(sum, self._volumes(tracked.hashes).tolist()))
        best = sorted(range(len(volumes)), key=lambda at: (-volumes[at], tracked.names[at]))[:k]
        names = [tracked.names[index] for index in best]
        return GroupList(
            groups=[split_key_parts(name)[0] for name in names],
            truncated=[len(name) > MAX_GROUP_BYTES for name in names],
            volumes=[volumes[index] for index in best],
            totals=self.group_table.query(tracked.hashes[best], estimator, confidence),
        )

    # The stored form.

    def store(self, table: Table) -> StoredGroups:
        tracked, keys = self._pruned(table)
        keys = keys.select(np.argsort(keys.key_hashes))
        return StoredGroups(
            max_groups=self.max_groups,
            limit=self.limit,
            table=self.group_table.store(),
            any_untracked=self.any_untracked,
            tables_added=self.tables_added,
            groups=tracked.names,
            evicted_bounds=serialization.pack_counters(tracked.evicted_bounds.ravel()),
            peak_volumes=serialization.pack_counters(tracked.peak_volumes.ravel()),
            was_untracked=tracked.was_untracked.tolist(),
            key_hashes=serialization.pack_key_hashes(keys.key_hashes),
            raw_keys=keys.as_candidates().raw_keys,
            counted=serialization.pack_counters(keys.counted.ravel()),
        )

    @classmethod
    def load(cls, stored: StoredGroups) -> Self:
        """Rebuild the groups, and check that no group's keys have more volume than the group."""
        leaders = cls(stored.max_groups, stored.limit, PointState.load(stored.table))
        leaders.any_untracked = stored.any_untracked
        leaders.tables_added = stored.tables_added
        hashes = hash_names(stored.groups)
        candidates = CandidateKeys(
            serialization.unpack_key_hashes(stored.key_hashes), stored.raw_keys
        )
        if not (
            keys_are_valid(CandidateKeys(hashes, stored.groups), "text")
            and keys_are_valid(candidates, "text")
            and len(stored.was_untracked) == len(hashes)
            and stored.table.candidates is None
            and stored.table.audit is None
        ):
            raise SnapshotError("the snapshot is invalid: its groups are malformed")
        leaders._tracked = TrackedGroups(
            hashes,
            stored.groups,
            _unpack_pairs(stored.evicted_bounds, len(hashes)),
            _unpack_pairs(stored.peak_volumes, len(hashes)),
            np.array(stored.was_untracked, bool),
        )
        keys = GroupKeys.of_keys(*candidates, _unpack_pairs(stored.counted, len(stored.raw_keys)))
        # As Python's integers, since the sums of a damaged snapshot could overflow.
        hashes, counted = keys._replace(counted=keys.counted.astype(object)).counted_by_group()
        if (counted > leaders._volumes(hashes)).any():
            raise SnapshotError("the snapshot is invalid: its groups' keys do not fit their groups")
        leaders._parts = [keys]
        return leaders


def _unpack_pairs(stored: StoredCounters, count: int) -> Int64s:
    return serialization.unpack_counters(stored, 2 * count).reshape(-1, 2)
