"""Point totals: two Count-Min tables, P and N, under the same hash functions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from . import estimators, products, ranking, sizing
from .calibration import WIDE, ErrorDistribution, Margins
from .candidates import MAX_CANDIDATES, CandidateKeys
from .columns import KeyType, key_from_hash, to_int64_array
from .errors import EstimatorError
from .estimators import Estimate, Estimator, Integers
from .hashing import cells_of, hash_text
from .integers import INT64_MAX, Int64s
from .parameters import MAX_SCALE, PointParameters, check_int, choose_depth, choose_width
from .ranking import DEFAULT_K, Key, Order, Ranking
from .sample import MAX_AUDIT_SIZE
from .tracking import TrackedTable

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
        cells = products.product_cells(self._table, other._table, self.volume * other.volume)
        if is_calibrated:
            found = products.calibrated(self._table, other._table, cells, self.seed, level)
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
