"""The state of a `Sketch`: one table, and the keys that are tracked beside it.

The tracked keys are the candidates for `top`, and the audit sample. Both are optional. Neither
affects a counter, so sketches that differ in them can still be merged.
"""

from contextlib import nullcontext
from functools import cached_property
from typing import Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..counters.table import UPDATE_BLOCK, Table, UpdateCombiner
from ..errors import EstimatorError
from ..estimation import estimators
from ..estimation.calibration import LARGE_COUNTER, ErrorDistribution, Margins
from ..estimation.estimators import Estimate, Estimator
from ..hashing import row_constants
from ..inputs.raw_keys import selecting
from ..inputs.updates import Updates
from ..integers import Int64s, Integers
from ..parameters import PointParameters
from ..tracked import ranking
from ..tracked.audit_sample import AuditSample, StoredAuditSample
from ..tracked.candidate_keys import CandidateKeys
from ..tracked.heavy_hitters import CandidatePool, StoredCandidates
from ..tracked.ranking import Order, Ranking
from .base_state import SketchState, StoredSketch

_QUERY_BLOCK = 2**15  # keys estimated at a time, which bounds the memory of a long query
# From this many updates on, a batch is combined and added before its keys are judged as candidates.
# That is several times as fast for each update, but it also reads the cells of every candidate.
LARGE_BATCH = 2**13


class StoredPoints(StoredSketch[PointParameters], frozen=True, omit_defaults=True):
    """A `Sketch` in a snapshot."""

    candidates: StoredCandidates | None = None
    audit: StoredAuditSample | None = None


class PointState(SketchState[PointParameters]):
    """A table of counters, with an optional candidate pool and an optional audit sample."""

    SNAPSHOT_KIND = "sketch"
    SNAPSHOT_SCHEMA = StoredPoints

    pool: CandidatePool | None = None
    sample: AuditSample | None = None

    @cached_property
    def table(self) -> Table:
        """A view of the counters, with the rows' hash functions."""
        (constants,) = row_constants(self.parameters.seed, 1, self.parameters.depth)
        return Table(self.counters, 0, self.parameters.width, constants)

    @cached_property
    def _combiner(self) -> UpdateCombiner:
        return UpdateCombiner(interval=1)

    @property
    def candidate_limit(self) -> int:
        return 0 if self.pool is None else self.pool.limit

    @property
    def audit_size(self) -> int:
        return 0 if self.sample is None else self.sample.size

    def copy(self) -> Self:
        copy = super().copy()
        if self.pool is not None:
            copy.pool = self.pool.copy()
        if self.sample is not None:
            copy.sample = self.sample.flushed_copy()
        return copy

    def empty_copy(self, width: int | None = None) -> Self:
        empty = super().empty_copy(width)
        if self.pool is not None:
            empty.pool = CandidatePool(self.pool.limit)
        if self.sample is not None:
            empty.sample = AuditSample(self.sample.size, self.sample.seed)
        return empty

    def changes_since(self, earlier: Self | None) -> Self:
        changes = super().changes_since(earlier)
        if self.pool is not None:
            changes.pool = self.pool.for_part_of_stream(changes.positive, changes.negative)
        if self.sample is not None:
            if earlier is None:
                changes.sample = self.sample.flushed_copy()
            elif earlier.sample is not None:
                changes.sample = self.sample.merged(earlier.sample, negate=True)
        return changes

    # The tracked keys.

    def set_tracking(self, candidate_limit: int, audit_size: int) -> None:
        """Resize the candidate pool and the audit sample. A size of 0 turns that one off."""
        if candidate_limit != self.candidate_limit:
            if candidate_limit:
                self.pool = self.pool_or_new(candidate_limit).resized(candidate_limit)
                self.compact()
            else:
                self.pool = None
        if audit_size != self.audit_size:
            sample = self._sample_or_new(audit_size) if audit_size else None
            self.sample = None if sample is None else sample.resized(audit_size)

    def compact(self) -> None:
        if self.pool is not None:
            self.pool.compact(self.table)

    def shrink(self) -> None:
        super().shrink()
        if self.pool is not None:
            self.pool.shrink()
        if self.sample is not None:
            self.sample = self.sample.shrunk()

    def deduplicate_candidates(self) -> None:
        """Shrink the pool between merges, keeping far more candidates than `compact` would."""
        if self.pool is not None:
            self.pool.deduplicate(self.table)

    def pool_or_new(self, limit: int) -> CandidatePool:
        """Return the candidate pool, or an empty one with this limit if there is none."""
        if self.pool is not None:
            return self.pool
        if self.updates:
            return CandidatePool.for_used_table(limit, self.table)
        return CandidatePool(limit)

    def _sample_or_new(self, size: int) -> AuditSample | None:
        """Return the audit sample, or an empty one of this size, or None if it is too late for one.

        Totals are exact only in a sample that has seen every update.
        """
        if self.sample is not None:
            return self.sample
        if self.updates:
            return None
        return AuditSample(size, self.parameters.seed)

    def _update_cells(self, updates: Updates) -> None:
        pool = self.pool
        with nullcontext() if pool is None else pool.restored_on_error(self.table):
            if pool is not None and updates.count < LARGE_BATCH:
                pool.update_and_track(self.table, updates)
                if self.sample is not None:
                    self.sample.add(updates.key_hashes, updates.deltas)
            elif updates.is_combined:
                self._add_combined(updates)
            else:
                self._add_in_blocks(updates)

    def _add_in_blocks(self, updates: Updates) -> None:
        """Combine and add a block of updates at a time. After an error, undo the earlier blocks."""
        sample_before = self.sample
        if self.sample is not None and updates.count > UPDATE_BLOCK:
            self.sample = self.sample.flushed_copy()
        for start in range(0, updates.count, UPDATE_BLOCK):
            block = updates
            if updates.count > UPDATE_BLOCK:
                block = updates.select(slice(start, start + UPDATE_BLOCK))
            try:
                self._add_combined(_combined(block, self._combiner))
            except MemoryError:
                self.table.undo_update(updates.key_hashes[:start], updates.deltas[:start])
                self.sample = sample_before
                raise

    def _add_combined(self, updates: Updates) -> None:
        """Add the updates and then track their keys. After an error, the table is as it was."""
        self.table.update(updates.key_hashes, updates.deltas)
        try:
            if self.pool is not None:
                self.pool.track(self.table, updates)
        except MemoryError:
            self.table.undo_update(updates.key_hashes, updates.deltas)
            raise
        if self.sample is not None:
            self.sample.add(updates.key_hashes, updates.deltas)

    def _merge_cells(self, other: Self, *, negate: bool, tracked: bool) -> None:
        # These read the counters as they are before the merge, and are kept only if it succeeds.
        pool = self._merged_pool(other, negate=negate) if tracked else self.pool
        sample = self._merged_sample(other, negate=negate) if tracked else self.sample
        self.counters.merge(other.counters, swap_signs=negate)
        self.pool = pool
        self.sample = sample

    def _merged_pool(self, other: Self, *, negate: bool) -> CandidatePool | None:
        limit = max(self.candidate_limit, other.candidate_limit)
        if not limit:
            return None
        return self.pool_or_new(limit).merged(other.pool_or_new(limit), negate=negate)

    def _merged_sample(self, other: Self, *, negate: bool) -> AuditSample | None:
        size = max(self.audit_size, other.audit_size)
        if not size:
            return None
        ours = self._sample_or_new(size)
        theirs = other._sample_or_new(size)
        if ours is None or theirs is None:
            return None
        return ours.merged(theirs, negate=negate)

    # Queries.

    def query(
        self, key_hashes: Int64s, estimator: Estimator, confidence: float | None
    ) -> Estimate[Int64s]:
        """Estimate each key's total, with its interval."""
        plan = self.plan_query(estimator, confidence)
        margins = self.margins(estimator, confidence)
        answers = np.empty((3, len(key_hashes)), np.int64)
        for start in range(0, len(key_hashes), _QUERY_BLOCK):
            block = slice(start, start + _QUERY_BLOCK)
            cells: Integers = self.table.cells_of(key_hashes[block])
            if self.volume + max(margins) >= LARGE_COUNTER:
                cells = cells.astype(object)  # Python's integers cannot overflow
            bounds = estimators.cell_bounds(cells)
            if plan.is_calibrated:
                centre = self._error_distribution().estimate(cells)
                interval = estimators.clamped_interval(bounds, centre, margins.below, margins.above)
            else:
                interval = estimators.proved_interval(bounds, estimator, margins.below)
            answers[:, block] = interval
        estimate, low, high = answers
        return Estimate(estimate, low, high, plan.confidence)

    def margins(self, estimator: Estimator, confidence: float | None) -> Margins:
        """Return the margins of any key's interval, before it is clamped to the certain bounds."""
        plan = self.plan_query(estimator, confidence)
        if plan.is_calibrated:
            return self._error_distribution().margins(plan.confidence)
        bound = self.proved_bound(estimator, confidence, self.noise_mass(estimator))
        return Margins(bound, bound)

    def candidates_for_top(self, k: int, order: Order) -> tuple[CandidateKeys, int | None]:
        """Return the candidates, and the most volume of the order's sign that another key can have.

        That bound is None if every key is a candidate.
        """
        if self.pool is None or k > self.pool.limit:
            raise EstimatorError(
                f"the top {k} needs at least {k} candidates, and this sketch keeps "
                f"{self.candidate_limit}; set candidates higher, like {max(k, 1024)}, and count "
                "again or wait for the keys' next updates"
            )
        bounds = self.pool.evicted_bounds
        volume_bound = None if bounds is None else bounds[ranking.sign_index_for(order)]
        return self.pool.keys, volume_bound

    def rank(
        self,
        candidates: CandidateKeys,
        volume_bound: int | None,
        k: int,
        order: Order,
        estimator: Estimator,
        confidence: float | None,
    ) -> Ranking:
        """Estimate these candidates and rank the k best. `volume_bound` bounds all other keys."""
        estimates = self.query(candidates.key_hashes, estimator, confidence)
        return ranking.rank(candidates, estimates, self.parameters.key_type, k, order, volume_bound)

    def may_have_seen(self, key_hashes: Int64s) -> NDArray[np.bool_]:
        """Return False for each key that has an empty cell in some row, and so has had no delta."""
        is_used = self.table.cells_of(key_hashes).max(axis=2) > 0
        return np.asarray(is_used.all(axis=1))

    def _error_distribution(self) -> ErrorDistribution:
        return self._cached(
            "error_distribution", lambda: ErrorDistribution(self.table, self.parameters.seed)
        )

    # The stored form.

    def store(self) -> StoredPoints:
        """Return the stored form. Unless `compact` came first, it may have many candidates."""
        candidates = None if self.pool is None else self.pool.store()
        audit = None if self.sample is None else self.sample.store()
        common_fields = msgspec.structs.asdict(super().store())
        return StoredPoints(**common_fields, candidates=candidates, audit=audit)

    @classmethod
    def load(cls, stored: StoredSketch[PointParameters]) -> Self:
        """Rebuild the counters, the candidates and the audit sample from their stored form."""
        assert isinstance(stored, StoredPoints)
        state = super().load(stored)
        parameters = stored.parameters
        if stored.candidates is not None:
            state.pool = CandidatePool.load(
                stored.candidates,
                parameters.key_type,
                state.updates,
                state.positive,
                state.negative,
            )
        if stored.audit is not None:
            state.sample = AuditSample.load(
                stored.audit, parameters.seed, state.positive, state.negative
            )
        return state


def combined_if_large(updates: Updates, combiner: UpdateCombiner) -> Updates:
    """Combine a large batch ahead, so that several sketches can take it without doing so again."""
    return _combined(updates, combiner) if LARGE_BATCH <= updates.count <= UPDATE_BLOCK else updates


def _combined(updates: Updates, combiner: UpdateCombiner) -> Updates:
    key_hashes, deltas, indexes = combiner.combine(updates.key_hashes, updates.deltas)
    read_keys = selecting(updates.read_keys, indexes)
    return Updates(key_hashes, deltas, read_keys, updates.sums, is_combined=True)
