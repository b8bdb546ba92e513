"""A table of points, with the keys that are followed beside it: candidates, and the audit sample.

Both are optional. Neither shapes a counter, so tables that differ in them can be merged.
"""

from functools import cached_property
from typing import Self

import msgspec

from . import kernel
from .candidates import CandidatePool, StoredCandidates
from .hashing import row_constants
from .integers import Int64s, UInt64s
from .linear import BaseSketch, StoredSketch
from .names import RawKeys
from .parameters import PointParameters
from .sample import AuditSample, StoredAuditSample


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
