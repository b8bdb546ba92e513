"""The audit sample: exact totals for a uniform sample of the keys, to measure a sketch's error.

It is a bottom-k (KMV) sample. Each key has a sampling hash, and the sample keeps the `size` keys
whose sampling hashes are smallest. That hash is a bijection of the key hash, and is independent of
the hashes that pick the key's columns.

Invariant: once flushed, the sample holds every key ever seen whose sampling hash is at most
`threshold`, and `threshold` never rises. So a sampled key has been in the sample since its first
update, and its total is exact.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Annotated, Any, NamedTuple, Self

import msgspec
import numpy as np

from .. import kernel, serialization
from ..errors import SnapshotError
from ..hashing import NEGATIVE, POSITIVE, mix, unmix
from ..integers import Int64s, UInt64s, joined

MAX_AUDIT_SIZE = 2**16

_MAX_HASH = 2**64 - 1
_SALT = int.from_bytes(b"sampling")
# Pending updates are flushed at twice the sample's size or at this many, whichever is more, or when
# they are in this many arrays.
_FLUSH_AT_UPDATES = 256
_FLUSH_AT_ARRAYS = 32


class StoredAuditSample(serialization.Stored, frozen=True):
    """An audit sample in a snapshot. Each total is stored as a (P, N) pair, one of them 0."""

    size: Annotated[int, msgspec.Meta(ge=1, le=MAX_AUDIT_SIZE)]
    threshold: Annotated[int, msgspec.Meta(ge=0)] = msgspec.field(name="last")
    key_hashes: bytes = msgspec.field(name="codes")
    totals: serialization.StoredCounters


class _Updates(NamedTuple):
    """Updates as parallel arrays."""

    key_hashes: Int64s
    deltas: Int64s


@dataclass(eq=False)
class AuditSample:
    """Up to `size` keys with their exact totals. To read it, take a `flushed_copy`."""

    size: int
    seed: int
    threshold: int = _MAX_HASH
    # Parallel arrays, sorted by sampling hash. Only `totals` is changed in place.
    sampling_hashes: UInt64s | None = None  # computed when updates need them
    key_hashes: Int64s = field(default_factory=lambda: np.empty(0, np.int64))
    totals: Int64s = field(default_factory=lambda: np.empty(0, np.int64))
    # Updates of keys that are not in the arrays yet. They are buffered, because inserting one key
    # takes as long as inserting a thousand.
    pending: list[_Updates] = field(default_factory=list)

    @property
    def distinct_keys(self) -> int:
        """The number of sampled keys, divided by the share of all hashes that the threshold admits.

        It is exact until a key has been left out, and then unbiased (Beyer and others, 2007).
        """
        rounding = self.threshold // 2
        return (len(self.key_hashes) * 2**64 + rounding) // (self.threshold + 1)

    def add(self, key_hashes: Int64s, deltas: Int64s) -> None:
        """Add to the sampled keys' totals, and buffer the updates of new keys that qualify."""
        if self.sampling_hashes is None:
            self.sampling_hashes = _sampling_hashes(self.key_hashes, self.seed)
        max_pending = max(2 * self.size, _FLUSH_AT_UPDATES)
        # The kernel returns when it has filled this. A flush then lowers the threshold.
        new_indexes = np.empty(min(len(key_hashes), max_pending), np.int64)
        while len(key_hashes):
            done, new_count = kernel.update_sample(
                self.sampling_hashes,
                self.totals,
                key_hashes,
                deltas,
                _salt(self.seed),
                self.threshold,
                new_indexes,
            )
            if new_count:
                new = new_indexes[:new_count]
                self.pending.append(_Updates(key_hashes[new], deltas[new]))
                pending_count = sum(len(part.deltas) for part in self.pending)
                if pending_count >= max_pending or len(self.pending) >= _FLUSH_AT_ARRAYS:
                    self._flush()
            key_hashes = key_hashes[done:]
            deltas = deltas[done:]

    def flushed_copy(self, **changes: Any) -> Self:
        """Return an independent copy with no pending updates, after replacing these fields."""
        if not self.pending and not changes:
            return replace(self, totals=self.totals.copy(), pending=[])
        copy = replace(self, **changes)
        copy._flush()
        return copy

    def merged(self, other: Self, *, negate: bool) -> Self:
        """Return the sample of both streams, with the other's signs flipped if `negate`."""
        ours = self.flushed_copy() if self.pending else self
        theirs = other.flushed_copy() if other.pending else other
        if not negate and ours.threshold == _MAX_HASH and not len(ours.key_hashes):
            return theirs.resized(max(ours.size, theirs.size))
        their_totals = -theirs.totals if negate else theirs.totals
        return ours.flushed_copy(
            size=max(ours.size, theirs.size),
            threshold=min(ours.threshold, theirs.threshold),
            pending=[_Updates(theirs.key_hashes, their_totals)],
        )

    def resized(self, size: int) -> Self:
        """Return a copy of another size. Evicted keys do not come back to a larger one."""
        flushed = self.flushed_copy()
        return flushed if size == self.size else flushed.flushed_copy(size=size)

    def shrunk(self) -> Self:
        """Return a copy without what only updates need."""
        return replace(self.flushed_copy(), sampling_hashes=None)

    def store(self) -> StoredAuditSample:
        """Return the stored form, which includes the pending updates."""
        flushed = self.flushed_copy()
        pairs = np.maximum(np.stack([flushed.totals, -flushed.totals], axis=-1), 0)
        return StoredAuditSample(
            size=flushed.size,
            threshold=flushed.threshold,
            key_hashes=serialization.pack_key_hashes(flushed.key_hashes),
            totals=serialization.pack_counters(pairs.reshape(-1)),
        )

    @classmethod
    def load(
        cls, stored: StoredAuditSample, seed: int, positive_volume: int, negative_volume: int
    ) -> Self:
        """Rebuild a sample, and check it against its sketch's seed and volumes."""
        key_hashes = serialization.unpack_key_hashes(stored.key_hashes, stored.size)
        pairs = serialization.unpack_counters(stored.totals, 2 * len(key_hashes)).reshape(-1, 2)
        totals = pairs[:, POSITIVE] - pairs[:, NEGATIVE]
        hashes = _sampling_hashes(key_hashes, seed)
        positive, negative = kernel.sum_by_sign(totals)
        is_sorted = (hashes[:-1] < hashes[1:]).all()
        is_within_threshold = int(hashes.max(initial=0)) <= stored.threshold
        is_within_volumes = positive <= positive_volume and negative <= negative_volume
        if not (is_sorted and is_within_threshold and is_within_volumes):
            raise SnapshotError("the snapshot is invalid: its audit sample does not fit its sketch")
        return cls(stored.size, seed, stored.threshold, hashes, key_hashes, totals)

    def _flush(self) -> None:
        """Insert the pending updates, and lower the threshold until at most `size` keys remain.

        Every array is replaced, so that none is shared with another sample.
        """
        parts = [_Updates(self.key_hashes, self.totals), *self.pending]
        key_hashes = joined([part.key_hashes for part in parts])
        deltas = joined([part.deltas for part in parts])
        hashes = np.sort(_sampling_hashes(key_hashes, self.seed))
        starts_a_key = np.ones(len(hashes), bool)
        starts_a_key[1:] = hashes[1:] != hashes[:-1]
        hashes = hashes.compress(starts_a_key)
        if len(hashes) > self.size:
            self.threshold = min(self.threshold, int(hashes[self.size]) - 1)
        hashes = hashes[: hashes.searchsorted(np.uint64(self.threshold), side="right")].copy()

        # Sorting the keys and deltas too would take several times as long as adding them again.
        self.sampling_hashes = hashes
        self.key_hashes = (unmix(hashes) ^ np.uint64(_salt(self.seed))).view(np.int64)
        self.totals = np.zeros(len(hashes), np.int64)
        self.pending = []
        self.add(key_hashes, deltas)


@lru_cache(maxsize=64)
def _salt(seed: int) -> int:
    return int(mix(np.array([seed ^ _SALT], np.uint64))[0])


def _sampling_hashes(key_hashes: Int64s, seed: int) -> UInt64s:
    return mix(key_hashes.view(np.uint64) ^ np.uint64(_salt(seed)))
