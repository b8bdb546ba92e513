"""A `Sketch` with its optional `RangeSketch`, and the queries that draw on both."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from .. import serialization
from ..base_sketch import from_state, state_of
from ..errors import EstimatorError, SnapshotError
from ..estimation.estimators import Estimate, Estimator
from ..inputs.raw_keys import RawKeys
from ..inputs.updates import Updates
from ..integers import INT64_MAX, Int64s
from ..parameters import CELL_BYTES, RangeParameters
from ..range_sketch import RangeSketch, domain_keys, negative_totals_error
from ..sketch import Sketch
from ..sketch_state.base_state import SketchState, StoredSketch
from ..sketch_state.point_state import PointState, StoredPoints
from ..sketch_state.range_state import RangeState
from ..tracked import ranking
from ..tracked.candidate_keys import CandidateKeys
from ..tracked.ranking import ORDERS, Order, Ranking


class StoredSketchPair(serialization.Stored, frozen=True):
    """A `SketchPair` in a snapshot."""

    points: StoredPoints
    ranges: StoredSketch[RangeParameters] | None


@dataclass
class SketchPair:
    """The sketches that one stream of updates feeds. Each has seen every update."""

    points: Sketch
    ranges: RangeSketch | None = None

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
        }

    def copy(self) -> Self:
        ranges = None if self.ranges is None else self.ranges.copy()
        return replace(self, points=self.points.copy(), ranges=ranges)

    def empty_copy(self, width: int | None = None, range_width: int | None = None) -> Self:
        """Return a pair with no updates and the same settings, optionally at other widths."""
        ranges = None
        if self.ranges is not None:
            ranges = from_state(RangeSketch, state_of(self.ranges).empty_copy(range_width))
        points = from_state(Sketch, state_of(self.points).empty_copy(width))
        return replace(self, points=points, ranges=ranges)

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

    def add_updates(self, updates: Updates) -> None:
        """Add a batch of updates to both sketches, or to neither if it is invalid.

        After a CounterMemoryError, only one may have the batch, so the pair must be discarded.
        """
        # The range sketch goes first, because the point sketch accepts any batch that it accepts.
        if self.ranges is not None:
            state_of(self.ranges).add(updates)
        state_of(self.points).add(updates)

    def merge(self, other: Self, *, negate: bool = False, tracked: bool = True) -> None:
        """Add the other pair's stream to this one, with its signs flipped if `negate`.

        Every candidate of both is kept, so that `top` ranks them all on the merged table. Unless
        `tracked`, only the counters are added, and not the candidates or the audit sample.
        """
        if self.ranges is not None and other.ranges is not None:
            state_of(self.ranges).merge(state_of(other.ranges), negate=negate)
        state_of(self.points).merge(state_of(other.points), negate=negate, tracked=tracked)

    def merge_all(self, others: Iterable[Self], *, tracked: bool) -> Self:
        """Merge the others into this pair, and return it. It keeps its own confidence."""
        own_parameters = [(state, state.parameters) for state in self._states()]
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
        return replace(self, points=from_state(Sketch, points), ranges=ranges)

    def expect_many_updates(self, *, any_negative: bool) -> None:
        """Trade memory for the speed of an empty pair's first updates, until `shrink`."""
        state_of(self.points).counters.expect_many_updates(any_negative=any_negative)

    def count_more_updates(self, count: int) -> None:
        """Count updates that were added to others of their key before they reached this pair."""
        for state in self._states():
            state.updates += count

    def shrink(self) -> None:
        """Free the memory that only updates need. No answer changes, and updates may follow."""
        for state in self._states():
            state.shrink()

    def deduplicate_candidates(self) -> None:
        """Shrink the candidates of a pair that has had many merges, and will be merged again."""
        state_of(self.points).deduplicate_candidates()

    def apply_settings(self, other: Self) -> bool:
        """Take the other's confidence, candidate limit and audit size, which affect no counter.

        Return whether any has changed. The two pairs must have the same `describe()`.
        """
        points = state_of(self.points)
        before = (points.parameters, points.candidate_limit, points.audit_size)
        points.set_tracking(other.points.candidates, other.points.audit_size)
        points.parameters = state_of(other.points).parameters
        if self.ranges is not None and other.ranges is not None:
            state_of(self.ranges).parameters = state_of(other.ranges).parameters
        return before != (points.parameters, points.candidate_limit, points.audit_size)

    # Queries.

    def top(self, k: int, order: Order, estimator: Estimator, confidence: float | None) -> Ranking:
        """Rank the candidates, together with the keys that a descent of the ranges finds."""
        ranking.check_top_arguments(k, order)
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
            sources.append(CandidateKeys(points.without_unseen_keys(key_hashes), []))
            volume_bounds.append(volume_bound or 0)
        if not sources:
            return self.points.top(k, order, estimator, confidence)  # raises: it has no candidates
        candidates = CandidateKeys.union(sources)
        return points.rank(candidates, min(volume_bounds), k, order, estimator, confidence)

    def top_by_magnitude(self, k: int, estimator: Estimator, confidence: float | None) -> Ranking:
        """Rank the keys that are furthest from zero. The unranked bound is on a total's size."""
        rankings = [self.top(k, order, estimator, confidence) for order in ORDERS]
        return ranking.merge_by_magnitude(rankings, k)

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
        return StoredSketchPair(state_of(self.points).store(), ranges)

    @classmethod
    def load(cls, stored: StoredSketchPair) -> Self:
        """Rebuild a pair, and check that its two sketches can be of one stream."""
        ranges = None
        if stored.ranges is not None:
            if _shared_fields(stored.ranges) != _shared_fields(stored.points):
                raise SnapshotError("the snapshot is invalid: its ranges do not fit its points")
            ranges = from_state(RangeSketch, RangeState.load(stored.ranges))
        return cls(from_state(Sketch, PointState.load(stored.points)), ranges)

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
