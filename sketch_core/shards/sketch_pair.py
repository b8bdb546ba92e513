"""A `Sketch` with its optional `RangeSketch` or groups, and the queries that draw on them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from .. import serialization
from ..base_sketch import from_state, state_of
from ..counters.table import Table
from ..errors import EstimatorError, SnapshotError
from ..estimation.estimators import Estimate, Estimator
from ..groups.leaders import (
    MAX_GROUP_CANDIDATES,
    MAX_GROUPS,
    GroupLeaders,
    GroupStatus,
    StoredGroups,
)
from ..groups.queries import GroupQueries
from ..inputs.raw_keys import RawKeys
from ..inputs.updates import Updates
from ..integers import INT64_MAX, Int64s
from ..parameters import CELL_BYTES, RangeParameters, check_int
from ..range_sketch import RangeSketch, domain_keys, negative_totals_error
from ..sketch import Sketch
from ..sketch_state.base_state import SketchState, StoredSketch
from ..sketch_state.point_state import PointState, StoredPoints
from ..sketch_state.range_state import RangeState
from ..tracked import ranking
from ..tracked.candidate_keys import CandidateKeys
from ..tracked.ranking import ORDERS, Order, Ranking


class StoredSketchPair(serialization.Stored, frozen=True, omit_defaults=True):
    """A `SketchPair` in a snapshot."""

    points: StoredPoints
    ranges: StoredSketch[RangeParameters] | None
    groups: StoredGroups | None = None


@dataclass
class SketchPair:
    """The sketches that one stream of updates feeds. Each has seen every update."""

    points: Sketch
    ranges: RangeSketch | None = None
    groups: GroupLeaders | None = None  # only for composite keys, which have no ranges

    @classmethod
    def with_groups(cls, points: Sketch, max_groups: int, group_candidates: int) -> Self:
        """Pair an empty sketch with candidates for each group, which is a key's first part."""
        groups = GroupLeaders.empty(
            check_int("max_groups", max_groups, 1, MAX_GROUPS),
            check_int("group_candidates", group_candidates, 1, MAX_GROUP_CANDIDATES),
            state_of(points).parameters,
        )
        return cls(points, groups=groups)

    @property
    def nbytes(self) -> int:
        """The most memory that the counters can take, in bytes."""
        return self.points.nbytes + (0 if self.ranges is None else self.ranges.nbytes)

    @property
    def used_bytes(self) -> int:
        """The memory that the counters take now, in bytes."""
        return sum(state.counters.used_bytes for state in self._states())

    @property
    def sums(self) -> tuple[int, int, int]:
        """The number of updates, the positive volume, and the negative volume."""
        points = state_of(self.points)
        return points.updates, points.positive, points.negative

    @property
    def headroom(self) -> tuple[int, int]:
        """How much more positive and negative volume the counters can take."""
        points = state_of(self.points)
        return INT64_MAX - points.positive, INT64_MAX - points.negative

    def describe(self) -> dict[str, object]:
        """Return every setting that two pairs must share to be merged."""
        points = self.points
        ranges = self.ranges
        return {
            "width": points.width,
            "depth": points.depth,
            "seed": points.seed,
            "scale": points.scale,
            "key_type": points.key_type,
            "range": None if ranges is None else ":".join(map(str, domain_keys(ranges))),
            "range_width": None if ranges is None else ranges.width,
            # A commit stores a checksum of the result, so a pair without groups adds no key.
            **({} if self.groups is None else {"has_groups": True}),
        }

    def copy(self) -> Self:
        ranges = None if self.ranges is None else self.ranges.copy()
        groups = None if self.groups is None else self.groups.copy()
        return replace(self, points=self.points.copy(), ranges=ranges, groups=groups)

    def empty_copy(self, width: int | None = None, range_width: int | None = None) -> Self:
        """Return a pair with no updates and the same settings, optionally at other widths."""
        ranges = None
        if self.ranges is not None:
            ranges = from_state(RangeSketch, state_of(self.ranges).empty_copy(range_width))
        points = from_state(Sketch, state_of(self.points).empty_copy(width))
        groups = None if self.groups is None else self.groups.empty_copy()
        return replace(self, points=points, ranges=ranges, groups=groups)

    def nbytes_at(self, width: int | None, range_width: int | None) -> int:
        """Return the `nbytes` of an `empty_copy` at these widths, without allocating one."""
        cell_count = state_of(self.points).parameters_at(width).cell_count
        if self.ranges is not None:
            cell_count += state_of(self.ranges).parameters_at(range_width).cell_count
        return CELL_BYTES * cell_count

    # Updating and merging.

    def add(self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys) -> None:
        """As `add_updates`, for parallel arrays."""
        self.add_updates(Updates.of(key_hashes, deltas, raw_keys))

    def add_updates(self, updates: Updates, *, uncommitted: bool = False) -> None:
        """Add a batch of updates to both sketches, or to neither if it is invalid.

        `uncommitted` updates are a shard's own, which the groups keep apart for its commit.
        After a CounterMemoryError, only one may have the batch, so the pair must be discarded.
        """
        # The range sketch goes first, because the point sketch accepts any batch that it accepts.
        if self.ranges is not None:
            state_of(self.ranges).add(updates)
        state_of(self.points).add(updates)
        if self.groups is not None:
            self.groups.add(self._table, updates, uncommitted=uncommitted)

    def merge(self, other: Self, *, negate: bool = False, tracked: bool = True) -> None:
        """Add the other pair's stream to this one, with its signs flipped if `negate`.

        Every candidate of both is kept, so that `top` ranks them all on the merged table. Unless
        `tracked`, only the counters are added, and not the candidates or the audit sample. The
        groups are added in any case, because they narrow the intervals.
        """
        if self.ranges is not None and other.ranges is not None:
            state_of(self.ranges).merge(state_of(other.ranges), negate=negate)
        state_of(self.points).merge(state_of(other.points), negate=negate, tracked=tracked)
        if self.groups is not None and other.groups is not None:
            self.groups.merge(other.groups, negate=negate)

    def merge_all(self, others: Iterable[Self], *, tracked: bool) -> Self:
        """Merge the others into this pair, and return it. It keeps its own confidence."""
        own_parameters = [(state, state.parameters) for state in self._all_states()]
        for other in others:
            self.merge(other, tracked=tracked)
        for state, parameters in own_parameters:
            state.parameters = parameters
        return self

    def changes_since(self, earlier: Self | None) -> Self:
        """Return the updates since this pair equalled `earlier`, or since it was empty for None."""
        earlier_points = state_of(earlier.points) if earlier else None
        points = state_of(self.points).changes_since(earlier_points)
        ranges = None
        if self.ranges is not None:
            earlier_ranges = state_of(earlier.ranges) if earlier and earlier.ranges else None
            ranges = from_state(RangeSketch, state_of(self.ranges).changes_since(earlier_ranges))
        groups = None
        if self.groups is not None:
            earlier_groups = earlier.groups if earlier else None
            groups = self.groups.changes_since(earlier_groups, self._table, points.table)
        return replace(self, points=from_state(Sketch, points), ranges=ranges, groups=groups)

    def expect_many_updates(self, *, any_negative: bool) -> None:
        """Trade memory for the speed of an empty pair's first updates, until `shrink`."""
        state_of(self.points).counters.expect_many_updates(any_negative=any_negative)

    def count_more_updates(self, count: int) -> None:
        """Count updates that were added to others of their key before they reached this pair."""
        for state in self._all_states():
            state.updates += count

    def shrink(self) -> None:
        """Free the memory that only updates need, and prune the groups. Updates may follow."""
        for state in self._all_states():
            state.shrink()
        if self.groups is not None:
            self.groups.compact(self._table)

    def deduplicate_candidates(self) -> None:
        """Shrink the candidates of a pair that has had many merges, and will be merged again."""
        state_of(self.points).deduplicate_candidates()

    def apply_settings(self, other: Self) -> bool:
        """Take the other's confidence, audit size and limits on candidates. None affects a counter.

        Return whether any has changed. The two pairs must have the same `describe()`.
        """
        points = state_of(self.points)
        before = self._tracking_settings()
        points.set_tracking(other.points.candidates, other.points.audit_size)
        points.parameters = state_of(other.points).parameters
        if self.ranges is not None and other.ranges is not None:
            state_of(self.ranges).parameters = state_of(other.ranges).parameters
        if self.groups is not None and other.groups is not None:
            self.groups.set_limits(self._table, other.groups.max_groups, other.groups.limit)
            self.groups.group_table.parameters = other.groups.group_table.parameters
        return before != self._tracking_settings()

    # Queries.

    def query(
        self, keys: Sequence[object], estimator: Estimator, confidence: float | None
    ) -> Estimate[Int64s]:
        """Estimate each key's total, as `Sketch.query` does. Groups can narrow the intervals."""
        if self.groups is None:
            return self.points.query(keys, estimator, confidence)
        return self._group_queries.query(keys, estimator, confidence)

    def top(
        self,
        k: int,
        order: Order,
        estimator: Estimator,
        confidence: float | None,
        group: bytes | None = None,
    ) -> Ranking:
        """Rank the candidates, together with the keys that a descent of the ranges finds.

        With `group`, rank only that group's keys. The pair must then have groups.
        """
        ranking.check_top_arguments(k, order)
        if self.groups is not None:
            return self._group_queries.top(k, order, estimator, confidence, group)
        assert group is None
        if self.ranges is None:
            return self.points.top(k, order, estimator, confidence)

        # Each source of keys comes with a bound on the keys that it does not have.
        points = state_of(self.points)
        sources = []
        volume_bounds = []
        if points.candidate_limit:
            candidates, volume_bound = points.candidates_for_top(k, order)
            if volume_bound is None:  # every key is a candidate, so a descent would add none
                return points.rank(candidates, None, k, order, estimator, confidence)
            sources.append(candidates)
            volume_bounds.append(volume_bound)
        has_negative_total = self._shows_negative_total()
        # With no negative total, the most negative volume says nothing of the smallest totals.
        if has_negative_total or order == "largest":
            key_hashes, volume_bound = state_of(self.ranges).heaviest_keys(
                k, ranking.sign_index_for(order), by_net=not has_negative_total
            )
            sources.append(CandidateKeys(key_hashes[points.may_have_seen(key_hashes)], []))
            volume_bounds.append(volume_bound or 0)
        if not sources:
            return self.points.top(k, order, estimator, confidence)  # raises: it has no candidates
        candidates = CandidateKeys.union(sources)
        return points.rank(candidates, min(volume_bounds), k, order, estimator, confidence)

    def top_by_magnitude(
        self, k: int, estimator: Estimator, confidence: float | None, group: bytes | None = None
    ) -> Ranking:
        """Rank the keys that are furthest from zero. The unranked bound is on a total's size."""
        rankings = [self.top(k, order, estimator, confidence, group) for order in ORDERS]
        return ranking.merge_by_magnitude(rankings, k)

    def group_status(self, group: bytes) -> GroupStatus:
        """Say for how many of its updates a group was tracked. The pair must have groups."""
        return self._group_queries.status(group)

    def quantiles(self, shares: Iterable[float]) -> Estimate[list[Any]]:
        """Return the ranges' quantiles, unless either sketch shows a negative total.

        The point sketch is usually wider, so it may show a negative total that the ranges hide.
        """
        if self.ranges is None:
            raise EstimatorError("a quantile needs ranges")
        quantiles = self.ranges.quantiles(shares)
        if self._shows_negative_total():
            raise negative_totals_error()
        return quantiles

    def mean_sampled_magnitude(self) -> float:
        """Return the mean size of the exact totals in the audit sample, which must have a key."""
        sample = state_of(self.points).sample
        assert sample is not None
        totals = sample.flushed_copy().totals.tolist()
        return math.fsum(map(abs, totals)) / len(totals)

    # The stored form.

    def store(self) -> StoredSketchPair:
        """Return the stored form."""
        ranges = None if self.ranges is None else state_of(self.ranges).store()
        groups = None if self.groups is None else self.groups.store(self._table)
        return StoredSketchPair(state_of(self.points).store(), ranges, groups)

    @classmethod
    def load(cls, stored: StoredSketchPair) -> Self:
        """Rebuild a pair, and check that its parts can be of one stream."""
        ranges = None
        if stored.ranges is not None:
            if _shared_fields(stored.ranges) != _shared_fields(stored.points):
                raise SnapshotError("the snapshot is invalid: its ranges do not fit its points")
            ranges = from_state(RangeSketch, RangeState.load(stored.ranges))
        groups = None
        if stored.groups is not None:
            if _shared_fields(stored.groups.table) != _shared_fields(stored.points):
                raise SnapshotError("the snapshot is invalid: its groups do not fit its points")
            groups = GroupLeaders.load(stored.groups)
        return cls(from_state(Sketch, PointState.load(stored.points)), ranges, groups)

    @property
    def _table(self) -> Table:
        return state_of(self.points).table

    @property
    def _group_queries(self) -> GroupQueries:
        assert self.groups is not None
        return GroupQueries(state_of(self.points), self.groups)

    def _tracking_settings(self) -> tuple[object, ...]:
        points = state_of(self.points)
        group_limits = self.groups and (self.groups.max_groups, self.groups.limit)
        return points.parameters, points.candidate_limit, points.audit_size, group_limits

    def _all_states(self) -> list[SketchState[Any]]:
        """Return the states of the two sketches, and that of the table of groups."""
        return self._states() + ([] if self.groups is None else [self.groups.group_table])

    def _states(self) -> list[SketchState[Any]]:
        if self.ranges is None:
            return [state_of(self.points)]
        return [state_of(self.points), state_of(self.ranges)]

    def _shows_negative_total(self) -> bool:
        return any(state.shows_negative_total() for state in self._states())


def _shared_fields(stored: StoredSketch[Any]) -> tuple[object, ...]:
    """Return the fields that are equal in two sketches of the same settings and the same stream."""
    parameters = stored.parameters
    return (
        parameters.depth,
        parameters.seed,
        parameters.scale,
        parameters.key_type,
        stored.updates,
        stored.positive,
        stored.negative,
    )
