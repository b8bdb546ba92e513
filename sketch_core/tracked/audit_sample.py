"""The audit sample: exact totals for the keys with the smallest sampling hashes.

Invariant: it holds every key ever seen whose hash is at most `last`, and `last` never rises. So a
key in it has been there since its first update. The hash is a bijection, apart from the columns'.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Annotated, Any, Self

import msgspec
import numpy as np

from .. import kernel, serialization
from ..errors import SnapshotError
from ..hashing import mix
from ..integers import Int64s, UInt64s

MAX_AUDIT_SIZE = 2**16
_EVERY_HASH = 2**64 - 1
_SALT = int.from_bytes(b"sampling")
_BLOCK = 2**12  # after the first block of a long batch, few keys are still let in
_MANY_NEWCOMERS, _MOST_WAITING = 256, 32


class StoredAuditSample(serialization.Stored, frozen=True):
    size: Annotated[int, msgspec.Meta(ge=1, le=MAX_AUDIT_SIZE)]
    last: Annotated[int, msgspec.Meta(ge=0)]
    key_hashes: bytes = msgspec.field(name="codes")
    totals: serialization.StoredCounters


@dataclass(eq=False)
class AuditSample:
    size: int
    seed: int
    last: int = _EVERY_HASH
    # In the order of the hashes. Only `totals` is changed in place.
    hashes: UInt64s = field(default_factory=lambda: np.empty(0, np.uint64))
    key_hashes: Int64s = field(default_factory=lambda: np.empty(0, np.int64))
    totals: Int64s = field(default_factory=lambda: np.empty(0, np.int64))
    # Codes and deltas of newcomers. To sort them in takes as long for one as for a thousand.
    waiting: list[tuple[Int64s, Int64s]] = field(default_factory=list)

    @property
    def distinct_keys(self) -> int:
        """Exact until a key has been left out; then unbiased (Beyer and others, 2007)."""
        return ((len(self.key_hashes) << 64) + self.last // 2) // (self.last + 1)

    def add(self, key_hashes: Int64s, deltas: Int64s) -> None:
        newcomers = np.empty(min(len(key_hashes), _BLOCK), np.int64)
        for start in range(0, len(key_hashes), _BLOCK):
            some, amounts = key_hashes[start : start + _BLOCK], deltas[start : start + _BLOCK]
            if count := kernel.sample(
                self.hashes, self.totals, some, amounts, _salt(self.seed), self.last, newcomers
            ):
                self.waiting.append((some[newcomers[:count]], amounts[newcomers[:count]]))
                if count >= _MANY_NEWCOMERS or len(self.waiting) >= _MOST_WAITING:
                    self._take_in()

    def settled(self) -> Self:
        """A copy with no one waiting, which is what the invariant speaks of."""
        return self._with()

    def joined(self, other: Self, *, negate: bool) -> Self:
        """The sample of both streams, with the other's signs flipped if `negate`."""
        ours, theirs = (each.settled() if each.waiting else each for each in (self, other))
        return ours._with(
            size=max(ours.size, theirs.size),
            last=min(ours.last, theirs.last),
            waiting=[(theirs.key_hashes, -theirs.totals if negate else theirs.totals)],
        )

    def resized(self, size: int) -> Self:
        """A larger one fills as new keys come: those left out cannot be had back."""
        return self.settled()._with(size=size)

    def store(self) -> StoredAuditSample:
        whole = self.settled()
        pairs = np.maximum(np.stack([whole.totals, -whole.totals], axis=-1), 0)
        totals = serialization.pack_counters(pairs.reshape(-1))
        return StoredAuditSample(
            whole.size, whole.last, serialization.pack_codes(whole.key_hashes), totals
        )

    @classmethod
    def load(cls, stored: StoredAuditSample, seed: int, sums: tuple[int, int]) -> Self:
        """`sums` are the sketch's positive and negative volume."""
        key_hashes = serialization.unpack_codes(stored.key_hashes, stored.size)
        pairs = serialization.unpack_counters(stored.totals, 2 * len(key_hashes)).reshape(-1, 2)
        totals = pairs[:, 0] - pairs[:, 1]
        hashes = _hashes(key_hashes, seed)
        positive, negative = kernel.sum_by_sign(totals)
        ordered = (hashes[:-1] < hashes[1:]).all() and int(hashes.max(initial=0)) <= stored.last
        if not ordered or positive > sums[0] or negative > sums[1]:
            raise SnapshotError("the snapshot is invalid: its audit sample does not fit its sketch")
        return cls(stored.size, seed, stored.last, hashes, key_hashes, totals)

    def _with(self, **changes: Any) -> Self:
        changed = replace(self, **changes)
        changed._take_in()
        return changed

    def _take_in(self) -> None:
        """Those who wait. Every array is replaced, so that none is shared with another sample."""
        parts = zip((self.key_hashes, self.totals), *self.waiting, strict=True)
        key_hashes, amounts = map(np.concatenate, parts)
        hashes = _hashes(key_hashes, self.seed)
        order = np.argsort(hashes, kind="stable")  # which is quick on runs that are in order
        hashes = hashes[order]
        is_first = np.ones(len(hashes), bool)
        is_first[1:] = hashes[1:] != hashes[:-1]
        firsts = np.flatnonzero(is_first)
        if len(firsts) > self.size:
            self.last = min(self.last, int(hashes[firsts[self.size]]) - 1)
        end = np.searchsorted(hashes, np.uint64(self.last), side="right")
        firsts = firsts[: np.searchsorted(firsts, end)]
        self.hashes, self.key_hashes = hashes[firsts], key_hashes[order[firsts]]
        self.totals, self.waiting = np.add.reduceat(amounts[order[:end]], firsts), []


@lru_cache(maxsize=64)
def _salt(seed: int) -> int:
    return int(mix(np.array([seed ^ _SALT], np.uint64))[0])


def _hashes(key_hashes: Int64s, seed: int) -> UInt64s:
    return mix(key_hashes.view(np.uint64) ^ np.uint64(_salt(seed)))
