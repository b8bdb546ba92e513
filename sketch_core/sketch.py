"""Point totals: two Count-Min tables, P and N, under the same hash functions.

A table of points, with the keys that are followed beside it: candidates, and the audit sample.

Both are optional. Neither shapes a counter, so tables that differ in them can be merged.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import msgspec
import numpy as np

from . import kernel
from .base_sketch import BaseSketch, StoredSketch
from .errors import EstimatorError
from .estimation import estimators, inner_product, sizing
from .estimation.calibration import WIDE, ErrorDistribution, Margins
from .estimation.estimators import Estimate, Estimator, Integers
from .hashing import cells_of, hash_text, row_constants
from .inputs.arrays import KeyType, key_from_hash, to_int64_array
from .inputs.update_buffer import RawKeys
from .integers import INT64_MAX, Int64s, UInt64s
from .parameters import MAX_SCALE, PointParameters, check_int, choose_depth, choose_width
from .tracked import ranking
from .tracked.audit_sample import MAX_AUDIT_SIZE, AuditSample, StoredAuditSample
from .tracked.heavy_hitters import MAX_CANDIDATES, CandidateKeys, CandidatePool, StoredCandidates
from .tracked.ranking import DEFAULT_K, Key, Order, Ranking


class StoredPoints(StoredSketch[PointParameters], frozen=True, omit_defaults=True):
    candidates: StoredCandidates | None = None
    audit: StoredAuditSample | None = None


class TrackedTable(BaseSketch[PointParameters]):
    _KIND = "sketch"
    _SCHEMA = StoredPoints
    _candidates: CandidatePool | None = None
    _sample: AuditSample | None = None

    @property
    def candidates(self) -> int:
        """The largest k that `top` takes."""
        return 0 if self._candidates is None else self._candidates.limit

    @property
    def audit_size(self) -> int:
        return 0 if self._sample is None else self._sample.size

    def copy(self) -> Self:
        twin = super().copy()
        twin._candidates = self._candidates and self._candidates.copy()
        twin._sample = self._sample and self._sample.settled()
        return twin

    @cached_property
    def _table(self) -> Int64s:
        return self._cells.reshape(self.depth, self.width, 2)

    @cached_property
    def _constants(self) -> UInt64s:
        constants: UInt64s = row_constants(self.seed, 1, self.depth)[0]
        return constants

    def _scatter(self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys) -> None:
        if self._candidates is None:
            kernel.scatter(self._table, self._constants, key_hashes, deltas, 0, 0)
        else:
            self._candidates.scatter(self._table, self._constants, key_hashes, deltas, raw_keys)
        if self._sample is not None:
            self._sample.add(key_hashes, deltas)

    def _keep(self, candidates: int, audit_size: int) -> None:
        """Keep so many of each from now on."""
        if candidates != self.candidates:
            self._candidates = self._candidates_or_new(candidates) if candidates else None
            self._candidates = self._candidates and self._candidates.resized(candidates)
            self._settle()
        if audit_size != self.audit_size:
            sample = self._sample_or_new(audit_size) if audit_size else None
            self._sample = sample and sample.resized(audit_size)

    def _candidates_or_new(self, limit: int) -> CandidatePool:
        if self._candidates is not None:
            return self._candidates
        return (
            CandidatePool.joining_late(limit, self._table) if self.updates else CandidatePool(limit)
        )

    def _sample_or_new(self, size: int) -> AuditSample | None:
        """Totals are exact only in a sample that has seen every update."""
        return self._sample or (None if self.updates else AuditSample(size, self.seed))

    def _join(self, other: Self, *, negate: bool) -> None:
        if limit := max(self.candidates, other.candidates):
            theirs = other._candidates_or_new(limit)
            self._candidates = self._candidates_or_new(limit).joined(theirs, negate=negate)
        if size := max(self.audit_size, other.audit_size):
            one, another = self._sample_or_new(size), other._sample_or_new(size)
            self._sample = one and another and one.joined(another, negate=negate)

    def _merge(self, other: Self, *, negate: bool) -> Self:
        """`_gather` alone keeps every candidate, until the next update or snapshot."""
        return self._gather(other, negate=negate)._settle()

    def _thin_out(self) -> None:
        if self._candidates is not None:
            self._candidates.thin_out(self._table, self._constants)

    def _settle(self) -> Self:
        if self._candidates is not None:
            self._candidates.settle(self._table, self._constants)
        return self

    def _blank(self, width: int | None = None) -> Self:
        blank = super()._blank(width)
        blank._keep(self.candidates, self.audit_size)
        return blank

    def _store(self) -> StoredPoints:
        self._settle()
        candidates = None if self._candidates is None else self._candidates.store()
        audit = None if self._sample is None else self._sample.store()
        counted = msgspec.structs.asdict(super()._store())
        return StoredPoints(**counted, candidates=candidates, audit=audit)

    @classmethod
    def _load(cls, stored: StoredSketch[PointParameters]) -> Self:
        loaded, sums = super()._load(stored), (stored.positive, stored.negative)
        assert isinstance(stored, StoredPoints)
        if stored.candidates is not None:
            loaded._candidates = CandidatePool.load(
                stored.candidates, loaded.key_type, stored.updates, sums
            )
        if stored.audit is not None:
            loaded._sample = AuditSample.load(stored.audit, loaded.seed, sums)
        return loaded


DEFAULT_EPSILON = 1e-4
_BLOCK = 2**15  # keys estimated at a time, which bounds the memory of a long question


@dataclass(frozen=True)
class Audit:
    """An estimator's answers for a uniform sample of the keys, against their exact totals."""

    keys: int
    mean_absolute_error: float
    coverage: float  # the share of the totals that lie in their intervals


class Sketch(TrackedTable):
    """Estimates each key's total in a stream of signed deltas, in fixed memory.

    Size it with `epsilon` (default 0.0001) and `confidence` (default 0.99), or with
    `width` and `depth`. Estimates then err by at most epsilon times the volume.
    `top` needs `candidates`; `audit` and `distinct_keys` need an `audit_size`.
    """

    def __init__(
        self,
        epsilon: float | None = None,
        confidence: float | None = None,
        *,
        key_type: KeyType = "text",
        seed: int = 0,
        scale: int = 0,
        width: int | None = None,
        depth: int | None = None,
        candidates: int = 0,
        audit_size: int = 0,
    ) -> None:
        depth, confidence = choose_depth(confidence, depth)
        super().__init__(
            PointParameters(
                width=choose_width(epsilon, width, DEFAULT_EPSILON),
                depth=depth,
                seed=check_int("seed", seed, 0, 2**64 - 1),
                scale=check_int("scale", scale, 0, MAX_SCALE),
                confidence=confidence,
                key_type=key_type,
            )
        )
        self._keep(
            check_int("candidates", candidates, 0, MAX_CANDIDATES),
            check_int("audit_size", audit_size, 0, MAX_AUDIT_SIZE),
        )

    @property
    def distinct_keys(self) -> int | None:
        """How many keys have had an update: exact up to `audit_size`. None without a sample."""
        return None if self._sample is None else self._sample.settled().distinct_keys

    def query(
        self,
        keys: Iterable[object],
        estimator: Estimator = "auto",
        confidence: float | None = None,
    ) -> Estimate[Int64s]:
        """Each key's estimated total and its interval, as arrays."""
        return self._query(to_int64_array(keys, self.key_type, "keys"), estimator, confidence)

    def top(
        self,
        k: int = DEFAULT_K,
        order: Order = "largest",
        estimator: Estimator = "auto",
        confidence: float | None = None,
    ) -> Ranking:
        """The k candidates with the largest or the smallest estimates."""
        plane = ranking.plane_of(k, order)
        return self._rank(*self._pool(k, plane), k, plane, estimator, confidence)

    def inner_product(
        self, other: Self, estimator: Estimator = "auto", confidence: float | None = None
    ) -> Estimate[int]:
        """The sum, over the keys, of this sketch's total times the other's. Their scales add."""
        self._check_match(other, but_for="scale")
        other._plan(estimator, confidence)
        level, is_calibrated = self._plan(estimator, confidence)
        cells = inner_product.product_cells(self._table, other._table, self.volume * other.volume)
        if is_calibrated:
            found = inner_product.calibrated(self._table, other._table, cells, self.seed, level)
        else:
            mass = self._mass(estimator) * other._mass(estimator)
            bound = self._bound(estimator, confidence, mass)
            found = estimators.interval(estimators.cell_bounds(cells), estimator, bound)
        return Estimate(*estimators.as_ints(found), level)

    def audit(self, estimator: Estimator = "auto", confidence: float | None = None) -> Audit | None:
        """None while the sample has no key."""
        sample = None if self._sample is None else self._sample.settled()
        if sample is None or not len(totals := sample.totals):
            return None
        found = self._query(sample.key_hashes, estimator, confidence)
        error = np.abs(found.estimate.astype(object) - totals).sum() / len(totals)
        covered = (found.low <= totals) & (totals <= found.high)
        return Audit(len(totals), error, float(covered.mean()))

    def error_bound(self, estimator: Estimator = "auto", confidence: float | None = None) -> int:
        """The most by which the estimator errs on any one key, at its confidence.

        For `auto` it is the bound of `dual`, unless its own interval should reach further.
        """
        margins = self._margins(estimator, confidence)
        return max(self._bound(estimator, confidence, self._mass(estimator)), *margins)

    def interval_width(self, confidence: float | None = None) -> int:
        """The width of `auto`'s intervals, before each is cut to what is certain of its key."""
        return sum(self._margins("auto", confidence))

    def epsilon_for(self, error: int, confidence: float | None = None) -> float:
        """An epsilon at which this stream's intervals should end within `error` of the estimate."""
        level, _ = self._plan("auto", confidence)
        wanted = check_int("error", error, 0, INT64_MAX)
        if not self.volume:
            raise EstimatorError("nothing has been counted yet, so there is no error to go by")
        proved = estimators.error_bound("auto", (self.depth, 1), self.volume, confidence and level)
        return sizing.epsilon_for(
            self._table, self.seed, proved + 1, level, wanted, self.distinct_keys
        )

    def _noise(self) -> ErrorDistribution:
        return self._memo("noise", lambda: ErrorDistribution(self._table, self.seed))

    def _margins(self, estimator: Estimator, confidence: float | None) -> Margins:
        level, is_calibrated = self._plan(estimator, confidence)
        if is_calibrated:
            return self._noise().margins(level)
        bound = self._bound(estimator, confidence, self._mass(estimator))
        return Margins(bound, bound)

    def _query(
        self, key_hashes: Int64s, estimator: Estimator, confidence: float | None
    ) -> Estimate[Int64s]:
        level, is_calibrated = self._plan(estimator, confidence)
        margins = self._margins(estimator, confidence)
        estimate, low, high = answers = np.empty((3, len(key_hashes)), np.int64)
        for start in range(0, len(key_hashes), _BLOCK):
            block = slice(start, start + _BLOCK)
            cells: Integers = cells_of(self._table, self._constants, key_hashes[block])
            if self.volume + max(margins) >= WIDE:
                cells = cells.astype(object)
            reading = estimators.cell_bounds(cells)
            if is_calibrated:
                found = estimators.clamped(reading, self._noise().estimate(cells), *margins)
            else:
                found = estimators.interval(reading, estimator, margins.below)
            answers[:, block] = found
        return Estimate(estimate, low, high, level)

    def _pool(self, k: int, plane: int) -> tuple[CandidateKeys, int | None]:
        """The candidates, and the most that another key can have in this plane."""
        if self._candidates is None or k > self._candidates.limit:
            raise EstimatorError(
                f"the top {k} needs at least {k} candidates, and this sketch keeps "
                f"{self.candidates}; set candidates higher, like {max(k, 1024)}, and count again "
                "or wait for the keys' next updates"
            )
        ceilings = self._candidates.ceilings
        return self._candidates.pool, ceilings and ceilings[plane]

    def _that_may_exist(self, key_hashes: Int64s) -> Int64s:
        """A key with an empty cell has never had a delta."""
        emptiest = cells_of(self._table, self._constants, key_hashes).max(axis=2).min(axis=1)
        return key_hashes.compress(emptiest > 0)

    def _rank(
        self,
        pool: CandidateKeys,
        ceiling: int | None,
        k: int,
        plane: int,
        estimator: Estimator,
        confidence: float | None,
    ) -> Ranking:
        found = self._query(pool.key_hashes, estimator, confidence)
        names = pool.names or pool.key_hashes.tolist()
        places = ranking.top_k_indices(found.estimate, k, plane, names.__getitem__)
        keys = [self._key(int(pool.key_hashes[place]), names[place]) for place in places]
        return ranking.ranking(found, places, keys, plane, ceiling)

    def _key(self, code: int, name: int | bytes) -> tuple[Key, bool]:
        if isinstance(name, int):
            return key_from_hash(code, self.key_type), False
        try:
            return name.decode(), hash_text(name) != code
        except UnicodeDecodeError:
            return name, hash_text(name) != code
