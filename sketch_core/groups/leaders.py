"""`GroupLeaders`: which groups of a sketch are tracked, and how their candidates reach the total.

The keys are counted in the sketch's one table, as any composite keys are. Beside that table are:

- a small table of the groups themselves, which bounds every group's volume from above;
- a `GroupPool` of the `max_groups` groups with the most volume;
- in a bucket that a shard updates, a second pool of only that shard's updates, for its commit.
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
from ..inputs.raw_keys import raw_keys_at, reader_of
from ..inputs.updates import Updates
from ..integers import INT64_MAX, Int64s
from ..parameters import PointParameters
from ..sketch_state.point_state import PointState, StoredPoints
from ..tracked.candidate_keys import CandidateKeys
from ..tracked.thresholds import MeasuredKeys
from .group_keys import MAX_GROUP_BYTES, GroupKeys, find_sorted, group_names, hash_names
from .pool import GROUP_POOL_FACTOR, GroupPool, TrackedGroups, combine_estimates
from .stored_pool import StoredPool, load_pool, store_pool

MAX_GROUPS = 10_000
MAX_GROUP_CANDIDATES = 1000
GROUP_TABLE_WIDTH = 2**14  # part of the stored format
# A few groups divide so many candidates, if that gives each of them more. A sketch has many time
# buckets, so those get fewer.
SHARED_CAPACITY = 2**16
TIME_BUCKET_SHARED_CAPACITY = 2**14
# New keys wait to be pruned until they are half as many as the others, and at least so many.
MIN_UNPRUNED_KEYS = 2**13
_MAX_PARTS = 32

# A group displaces a tracked one only with this many times its volume. Otherwise groups of similar
# volume would take turns, and each would lose its candidates.
_DISPLACEMENT_FACTOR = 2

GroupStatus: TypeAlias = Literal["tracked", "partly_tracked", "untracked", "unseen"]


class StoredGroups(serialization.Stored, frozen=True, omit_defaults=True):
    """A `GroupLeaders` in a snapshot."""

    max_groups: Annotated[int, msgspec.Meta(ge=1, le=MAX_GROUPS)]
    limit: Annotated[int, msgspec.Meta(ge=1, le=MAX_GROUP_CANDIDATES)]
    table: StoredPoints
    any_untracked: bool
    tables_added: Annotated[int, msgspec.Meta(ge=0, le=2**62)]
    pool: StoredPool
    is_time_bucket: bool = False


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
        self.is_time_bucket = False
        self.any_untracked = False  # whether a group has ever been beyond the limit
        self.tables_added = 0  # how many commits have added their updates as a table
        self._pool = GroupPool()
        self._uncommitted: GroupPool | None = None  # it tracks the same groups

    @classmethod
    def empty(cls, max_groups: int, limit: int, points: PointParameters) -> Self:
        """Start the groups of an empty sketch with these parameters."""
        parameters = msgspec.structs.replace(points, width=GROUP_TABLE_WIDTH)
        return cls(max_groups, limit, PointState.empty(parameters))

    @property
    def group_count(self) -> int:
        """The number of tracked groups."""
        return len(self._pool.groups.hashes)

    @property
    def used_bytes(self) -> int:
        """The memory that the table of groups and the candidates take now."""
        return self.group_table.counters.used_bytes + self._pool.nbytes

    def copy(self) -> Self:
        duplicate = copy(self)  # the other attributes are replaced, and never changed
        duplicate.group_table = self.group_table.copy()
        return duplicate

    def empty_copy(self) -> Self:
        empty = type(self)(self.max_groups, self.limit, self.group_table.empty_copy())
        empty.is_time_bucket = self.is_time_bucket
        return empty

    # Updating and merging.

    def add(self, table: Table, updates: Updates, *, uncommitted: bool) -> None:
        """Track a batch of updates that the table has already. `uncommitted` ones are a shard's."""
        keys = GroupKeys.of_updates(updates)
        starts = keys.group_starts
        hashes = keys.group_hashes[starts]
        unknown = starts[find_sorted(self._pool.groups.hashes, hashes) < 0]
        names = group_names(raw_keys_at(keys.raw_keys, unknown))
        new_groups = self._new_groups(keys.group_hashes[unknown], names)
        volumes = np.add.reduceat(keys.counted, starts)
        deltas = np.concatenate([volumes[:, POSITIVE], -volumes[:, NEGATIVE]])
        self.group_table.add(
            Updates(np.tile(hashes, 2), deltas, reader_of([]), updates.sums, is_combined=True)
        )
        self._track(new_groups)
        self._drop_surplus_groups(new_groups.hashes)

        keys = keys.in_groups(self._pool.groups.hashes)
        self._pool = self._pool.with_keys(keys)
        if uncommitted:
            assert self._uncommitted is not None
            self._uncommitted = self._uncommitted.with_keys(keys)
        pruned_count, *unpruned_counts = (len(part.key_hashes) for part in self._pool.parts)
        has_many_keys = sum(unpruned_counts) > max(pruned_count // 2, MIN_UNPRUNED_KEYS)
        if has_many_keys or len(unpruned_counts) >= _MAX_PARTS:
            self.compact(table)

    def merge(self, other: Self, *, negate: bool) -> None:
        """Add the other's stream, with its signs flipped if `negate`. Every key is kept."""
        theirs = other._pool_with(self._pool.groups.hashes, self._pool.groups.names)
        self._track(self._new_groups(theirs.groups.hashes, theirs.groups.names))
        self.group_table.merge(other.group_table, negate=negate)
        self._pool = self._pool.plus(theirs.negated() if negate else theirs)
        self.any_untracked |= other.any_untracked

    def set_limits(self, table: Table, max_groups: int, limit: int) -> None:
        if (max_groups, limit) != (self.max_groups, self.limit):
            self.max_groups = max_groups
            self.limit = limit
            self._drop_surplus_groups(np.empty(0, np.int64))
            self._prune(table)

    def compact(self, table: Table) -> None:
        """Prune the groups that are over their capacity, if any key has been added."""
        if len(self._pool.parts) > 1:
            self._prune(table)

    def _prune(self, table: Table) -> None:
        self._pool = self._pruned_pool(table)
        if self._uncommitted is not None:
            self._uncommitted = self._uncommitted.with_candidates_of(self._pool)

    def _pruned_pool(self, table: Table) -> GroupPool:
        capacity = TIME_BUCKET_SHARED_CAPACITY if self.is_time_bucket else SHARED_CAPACITY
        share = capacity // (GROUP_POOL_FACTOR * max(self.group_count, 1))
        return self._pool.pruned(table, max(self.limit, share))

    # Commits.

    def begin_shard(self) -> None:
        """Begin to keep a shard's updates apart, for `changes_since`."""
        groups = self._pool.groups
        zeros = np.zeros_like(groups.evicted_bounds)
        self._uncommitted = GroupPool(groups._replace(evicted_bounds=zeros))

    def end_shard(self) -> None:
        self._uncommitted = None

    def changes_since(self, earlier: Self | None, table: Table, changes_table: Table) -> Self:
        """Return the groups of the shard's updates, which are all that `earlier` does not have.

        None stands for an empty sketch. `changes_table` has just those updates.
        """
        assert self._uncommitted is not None
        group_table = self.group_table.changes_since(earlier.group_table if earlier else None)
        changes = type(self)(self.max_groups, self.limit, group_table)
        changes.any_untracked = self.any_untracked
        whole = self._pruned_pool(table)
        pool, _ = self._uncommitted.with_candidates_of(whole).tightened(changes_table)
        volumes = changes._volumes(pool.groups.hashes)
        bounds = np.min([pool.groups.evicted_bounds, whole.groups.peak_volumes, volumes], axis=0)
        pool = pool.with_bounds(bounds)
        (keys,) = pool.parts
        says_anything = keys.counted.any(axis=1) | keys.above_bound.any(axis=1)
        groups = whole.groups._replace(evicted_bounds=bounds)
        pool = GroupPool(groups, (keys.select(np.flatnonzero(says_anything)),))
        changes._pool = pool.only_groups(np.flatnonzero(volumes.any(axis=1)))
        return changes

    def add_commit(self, table: Table, changes: Self, unseen_gains: int | None) -> None:
        """Add the result of another bucket's `changes_since`. The table has the changes already.

        Adding the evicted bounds up at every commit would soon make them useless. But the writer
        evicted each key at no more than the peak volume. What the key has gained here unseen by the
        writer is at most the peak volume until it was evicted here too, and as much again from each
        table that did not list it. `unseen_gains` is the number of those, or None if it is unknown.
        """
        theirs = changes._pool.groups
        newcomers = np.setdiff1d(theirs.hashes, self._pool.groups.hashes)
        before = self._pool_with(theirs.hashes, theirs.names).groups.evicted_bounds
        parameters = self.group_table.parameters
        self.merge(changes, negate=False)
        self.group_table.parameters = parameters  # a merge takes the lower confidence
        if unseen_gains is not None:
            groups = self._pool.groups
            factor = unseen_gains + 1
            writer_tracks = find_sorted(theirs.hashes, groups.hashes)[:, np.newaxis] >= 0
            is_known = writer_tracks & (groups.peak_volumes <= INT64_MAX // factor)
            if_updated = np.where(is_known, groups.peak_volumes * factor, INT64_MAX)
            bounds = np.minimum(groups.evicted_bounds, np.maximum(before, if_updated))
            self._pool = self._pool.with_bounds(bounds)
        self.tables_added += 1
        self._drop_surplus_groups(newcomers)
        self._prune(table)

    # Which groups are tracked.

    def _volumes(self, group_hashes: Int64s) -> Int64s:
        """Return a (P, N) pair for each group, which its true volume is at most."""
        measured = MeasuredKeys.of(self.group_table.table, group_hashes)
        return np.stack([measured.positive, measured.negative], axis=-1)

    def _new_groups(self, hashes: Int64s, names: list[bytes]) -> TrackedGroups:
        """Return those of these distinct groups that are not tracked, as they would start now."""
        new = np.flatnonzero(find_sorted(self._pool.groups.hashes, hashes) < 0)
        # While every group is tracked, a new one has only noise in its cells.
        volumes = self._volumes(hashes[new]) * self.any_untracked
        new_names = list(map(names.__getitem__, new.tolist()))
        return TrackedGroups.starting_at(hashes[new], new_names, volumes)

    def _pool_with(self, hashes: Int64s, names: list[bytes]) -> GroupPool:
        """Return the pool as it would be if it tracked these distinct groups too."""
        return self._pool.with_groups(self._new_groups(hashes, names))

    def _track(self, new_groups: TrackedGroups) -> None:
        self._pool = self._pool.with_groups(new_groups)
        if self._uncommitted is not None:
            self._uncommitted = self._uncommitted.with_groups(new_groups)

    def _drop_surplus_groups(self, newcomers: Int64s) -> None:
        """Keep tracking only `max_groups`. `newcomers` are the sorted hashes of the new ones."""
        hashes = self._pool.groups.hashes
        if len(hashes) <= self.max_groups:
            return
        scores = self._volumes(hashes).sum(axis=1, dtype=float)
        scores[find_sorted(newcomers, hashes) < 0] *= _DISPLACEMENT_FACTOR
        kept = np.sort(np.argsort(-scores, kind="stable")[: self.max_groups])
        self._pool = self._pool.only_groups(kept)
        if self._uncommitted is not None:
            self._uncommitted = self._uncommitted.only_groups(kept)
        self.any_untracked = True

    # Queries. A `name` is a group's name, with its escapes.

    def status(self, name: bytes) -> GroupStatus:
        """Say whether the group was tracked for all of its updates, for some, or for none."""
        hashes = hash_names([name])
        (index,) = find_sorted(self._pool.groups.hashes, hashes)
        if index >= 0:
            return "partly_tracked" if self._pool.groups.was_untracked[index] else "tracked"
        return "untracked" if self._new_groups(hashes, [name]).was_untracked[0] else "unseen"

    def candidates(self, name: bytes, sign_index: int) -> tuple[CandidateKeys, int | None]:
        """Return a group's candidates, and the most volume of one sign that another key can have.

        That bound is None if every key of the group is a candidate.
        """
        hashes = hash_names([name])
        pool = self._pool_with(hashes, [name])
        (bounds,) = np.minimum(pool.bounds_of(hashes), self._volumes(hashes))
        keys = pool.keys_in(hashes).as_candidates()
        return keys, int(bounds[sign_index]) if bounds.any() else None

    def narrowed(self, keys: CandidateKeys, estimates: Estimate[Int64s]) -> Estimate[Int64s]:
        """Improve the table's estimates of these keys with what their groups have counted."""
        names = group_names(keys.raw_keys)
        distinct_names = list(set(names))
        pool = self._pool_with(hash_names(distinct_names), distinct_names)
        return combine_estimates(estimates, *pool.volume_bounds(hash_names(names), keys.key_hashes))

    def by_volume(self, k: int, estimator: Estimator, confidence: float | None) -> GroupList:
        """Return the k tracked groups with the most volume. Ties are in the order of the names."""
        groups = self._pool.groups
        volumes = list(map(sum, self._volumes(groups.hashes).tolist()))
        best = sorted(range(len(volumes)), key=lambda at: (-volumes[at], groups.names[at]))[:k]
        names = [groups.names[index] for index in best]
        return GroupList(
            groups=[split_key_parts(name)[0] for name in names],
            truncated=[len(name) > MAX_GROUP_BYTES for name in names],
            volumes=[volumes[index] for index in best],
            totals=self.group_table.query(groups.hashes[best], estimator, confidence),
        )

    # The stored form.

    def store(self, table: Table) -> StoredGroups:
        pool = self._pruned_pool(table) if len(self._pool.parts) > 1 else self._pool
        return StoredGroups(
            max_groups=self.max_groups,
            limit=self.limit,
            table=self.group_table.store(),
            any_untracked=self.any_untracked,
            tables_added=self.tables_added,
            pool=store_pool(pool),
            is_time_bucket=self.is_time_bucket,
        )

    @classmethod
    def load(cls, stored: StoredGroups) -> Self:
        table = stored.table
        shape = (table.parameters.width, table.parameters.key_type, table.candidates, table.audit)
        if shape != (GROUP_TABLE_WIDTH, "text", None, None):
            raise SnapshotError("the snapshot is invalid: its table of groups has another shape")
        leaders = cls(stored.max_groups, stored.limit, PointState.load(table))
        leaders.is_time_bucket = stored.is_time_bucket
        leaders.any_untracked = stored.any_untracked
        leaders.tables_added = stored.tables_added
        leaders._pool = load_pool(stored.pool, table.positive, table.negative)
        return leaders
