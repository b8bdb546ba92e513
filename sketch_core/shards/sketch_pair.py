"""A sketch of points and its optional ranges, and the questions that draw on both."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from .. import serialization
from ..base_sketch import StoredSketch
from ..errors import EstimatorError, SnapshotError
from ..estimation.estimators import Estimate, Estimator
from ..inputs.update_buffer import RawKeys
from ..integers import INT64_MAX, Int64s
from ..parameters import RangeParameters
from ..range_sketch import RangeSketch, domain_keys, negative_totals_error
from ..sketch import Sketch, StoredPoints
from ..tracked import ranking
from ..tracked.heavy_hitters import CandidateKeys
from ..tracked.ranking import ORDERS, Order, Ranking


class StoredSketchPair(serialization.Stored, frozen=True):
    points: StoredPoints
    ranges: StoredSketch[RangeParameters] | None


@dataclass
class SketchPair:
    """The structures that one stream of updates feeds. Each has seen every update."""

    points: Sketch
    ranges: RangeSketch | None = None

    def add(self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys) -> None:
        # Ranges go first: whatever they accept, the points accept.
        if self.ranges is not None:
            self.ranges._add(key_hashes, deltas, raw_keys)
        self.points._add(key_hashes, deltas, raw_keys)

    def mean_sampled_size(self) -> float:
        """Of the exact totals in the audit sample, which must have a key."""
        assert self.points._sample is not None
        totals = self.points._sample.settled().totals.tolist()
        return math.fsum(map(abs, totals)) / len(totals)

    def merge(self, other: Self, *, negate: bool = False, tracked: bool = True) -> None:
        """Every candidate of both is kept, so that `top` ranks them all on the merged table."""
        if self.ranges is not None and other.ranges is not None:
            self.ranges._gather(other.ranges, negate=negate)
        self.points._gather(other.points, negate=negate, tracked=tracked)

    def merge_all(self, others: Iterable[Self], *, tracked: bool) -> Self:
        """Merge them all, and keep the confidence that these answer with."""
        own: list[tuple[Any, object]] = [
            (part, part._parameters) for part in (self.points, self.ranges) if part
        ]
        for other in others:
            self.merge(other, tracked=tracked)
        for part, parameters in own:
            part._parameters = parameters
        return self

    def copy(self) -> Self:
        ranges = None if self.ranges is None else self.ranges.copy()
        return replace(self, points=self.points.copy(), ranges=ranges)

    def empty_copy(self, width: int | None = None, range_width: int | None = None) -> Self:
        """With no updates, and the same parameters but for these."""
        ranges = None if self.ranges is None else self.ranges._blank(range_width)
        return replace(self, points=self.points._blank(width), ranges=ranges)

    def store(self) -> StoredSketchPair:
        ranges = None if self.ranges is None else self.ranges._store()
        return StoredSketchPair(self.points._store(), ranges)

    @classmethod
    def load(cls, stored: StoredSketchPair) -> Self:
        points, ranges = stored.points, stored.ranges
        if ranges is not None and _in_common(ranges) != _in_common(points):
            raise SnapshotError("the snapshot is invalid: its ranges do not fit its points")
        return cls(Sketch._load(points), None if ranges is None else RangeSketch._load(ranges))

    def apply_settings(self, other: Self) -> None:
        """From summaries with the same `describe()`, take the settings that shape no counter."""
        self.points._keep(other.points.candidates, other.points.audit_size)
        self.points._parameters = other.points._parameters
        if self.ranges is not None and other.ranges is not None:
            self.ranges._parameters = other.ranges._parameters

    @property
    def nbytes(self) -> int:
        return self.points.nbytes + (0 if self.ranges is None else self.ranges.nbytes)

    @property
    def sums(self) -> tuple[int, int, int]:
        """Of the updates, the positive deltas, and the negative ones' sizes."""
        return self.points.updates, self.points._positive, self.points._negative

    @property
    def headroom(self) -> tuple[int, int]:
        """How much more positive and negative volume the counters can take."""
        return INT64_MAX - self.points._positive, INT64_MAX - self.points._negative

    def describe(self) -> dict[str, object]:
        """Everything that two summaries must share to be merged."""
        points, ranges = self.points, self.ranges
        return {
            "width": points.width,
            "depth": points.depth,
            "seed": points.seed,
            "scale": points.scale,
            "key_type": points.key_type,
            "range": None if ranges is None else ":".join(map(str, domain_keys(ranges))),
            "range_width": None if ranges is None else ranges.width,
        }

    def top(self, k: int, order: Order, estimator: Estimator, confidence: float | None) -> Ranking:
        """Ranks the candidates, and what a descent of the ranges finds."""
        points, plane = self.points, ranking.plane_of(k, order)
        if self.ranges is None:
            return points.top(k, order, estimator, confidence)
        pools, ceilings = [], []
        if points.candidates:
            pool, ceiling = points._pool(k, plane)
            pools, ceilings = [pool], [ceiling]
        signed = self._shows_negative_total()
        # With no negative total, the most negative volume says nothing of the smallest totals.
        if ceilings != [None] and (signed or not plane):
            key_hashes, ceiling = self.ranges._heaviest(k, plane, by_net=not signed)
            pools.append(CandidateKeys(points._that_may_exist(key_hashes), []))
            ceilings.append(ceiling or 0)
        if not pools:
            return points.top(k, order, estimator, confidence)
        least = None if None in ceilings else min(each or 0 for each in ceilings)
        return points._rank(CandidateKeys.union(pools), least, k, plane, estimator, confidence)

    def top_by_magnitude(self, k: int, estimator: Estimator, confidence: float | None) -> Ranking:
        """The keys that are furthest from zero. The unranked bound is on a total's size."""
        return ranking.by_size([self.top(k, end, estimator, confidence) for end in ORDERS], k)

    def quantiles(self, shares: Iterable[float]) -> Estimate[list[Any]]:
        """The points' table is the wider, and may show a negative total that the ranges hide."""
        if self.ranges is None:
            raise EstimatorError("a quantile needs ranges")
        found = self.ranges.quantiles(shares)
        if self._shows_negative_total():
            raise negative_totals_error()
        return found

    def _shows_negative_total(self) -> bool:
        return any(each and each._shows_negative_total() for each in (self.points, self.ranges))


def _in_common(stored: StoredSketch[Any]) -> tuple[object, ...]:
    """The sketches are made from the same settings, and each has seen every update."""
    given = stored.parameters
    sums = stored.updates, stored.positive, stored.negative
    return given.depth, given.seed, given.scale, given.key_type, *sums
