"""The keys that `top` ranks: a bounded pool, kept beside a table as it is updated.

A key joins if, just after one of its updates, it passes any of four marks. When the pool is full,
or deletions have worn away half of either end, it is pruned to the `limit` best by each of the four
measures, and the marks move to the last of those. All this happens update by update, so the pool
depends on the stream alone, and not on its batches.

Invariant: a key outside the pool has positive deltas of at most `ceilings[0]` in all, and negative
ones of at most `ceilings[1]`. It was turned away or dropped on the word of min P and min N, which
never undercount, and has had no update since.
"""

from collections.abc import Sequence
from itertools import chain
from typing import Annotated, NamedTuple, Self

import msgspec
import numpy as np

from .. import kernel, serialization
from ..errors import SnapshotError
from ..estimation.estimators import sorted_rows
from ..hashing import cells_of
from ..inputs.arrays import KeyType
from ..inputs.ipv4 import LAST_ADDRESS
from ..inputs.update_buffer import MAX_RAW_KEY_BYTES, RawKeys, raw_keys_at
from ..integers import INT64_MAX, INT64_MIN, Int64s, UInt64s
from ..serialization import Count

MAX_CANDIDATES = 4096
POOL_FACTOR = 8  # pruning leaves at most half of this, so it is rare
_GENEROUS_LIMIT = 2 * MAX_CANDIDATES
_BLOCK = 2**13  # keys measured at a time, which bounds the memory that it takes

_Mark = Annotated[int, msgspec.Meta(ge=INT64_MIN, le=INT64_MAX)]
_Standing = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class AdmissionThresholds(NamedTuple):
    """In the order that the kernel reads them. The defaults let every key in."""

    positive: _Mark = -1  # passed by a greater min P
    negative: _Mark = -1  # by a greater min N
    high: _Mark = INT64_MIN  # by a greater median of P - N
    low: _Mark = INT64_MAX  # by a lesser one
    at_high: _Standing = 0  # how many in the pool have reached `high`, by their own updates
    at_low: _Standing = 0


class StoredCandidates(serialization.Stored, frozen=True):
    limit: Annotated[int, msgspec.Meta(ge=1, le=MAX_CANDIDATES)]
    key_hashes: bytes = msgspec.field(name="codes")
    names: list[Annotated[bytes, msgspec.Meta(max_length=MAX_RAW_KEY_BYTES)]]
    marks: AdmissionThresholds
    ceilings: tuple[Count, Count] | None


class CandidateKeys(NamedTuple):
    key_hashes: Int64s
    names: list[bytes]  # one for each code, where keys are text

    def pick(self, places: Int64s) -> "CandidateKeys":
        names = list(map(self.names.__getitem__, places.tolist())) if self.names else []
        return CandidateKeys(self.key_hashes[places], names)

    def distinct(self) -> Int64s:
        """Each key's first place, in the order of the codes."""
        order = np.argsort(self.key_hashes)
        ordered = self.key_hashes[order]
        firsts = np.flatnonzero(np.diff(ordered, prepend=~ordered[:1]))
        return np.minimum.reduceat(order, firsts)

    @staticmethod
    def chained(pools: Sequence["CandidateKeys"]) -> "CandidateKeys":
        names = list(chain.from_iterable(pool.names for pool in pools))
        return CandidateKeys(np.concatenate([pool.key_hashes for pool in pools]), names)

    @staticmethod
    def union(pools: Sequence["CandidateKeys"]) -> "CandidateKeys":
        every = CandidateKeys.chained(pools)
        return every.pick(every.distinct())


_NO_KEYS = CandidateKeys(np.empty(0, np.int64), [])


class CandidatePool:
    """A method's `table` and `constants` are those of the sketch that it belongs to."""

    def __init__(self, limit: int, ceilings: tuple[int, int] | None = None) -> None:
        self.limit = limit
        self.ceilings = ceilings  # None while every key ever seen is in the pool
        self._marks = AdmissionThresholds()
        self._pools = [_NO_KEYS]  # several, between a join and `settle`
        # The kernel's own notes on the pool. While there are any, its names grow in place.
        self._index: Int64s | None = None

    @classmethod
    def joining_late(cls, limit: int, table: Int64s) -> Self:
        """For a table whose keys so far are not known. No key exceeds a row's largest cell."""
        positive, negative = table.max(axis=1).min(axis=0).tolist()
        return cls(limit, (positive, negative))

    @property
    def pool(self) -> CandidateKeys:
        return CandidateKeys.union(self._pools)

    def scatter(
        self,
        table: Int64s,
        constants: UInt64s,
        key_hashes: Int64s,
        deltas: Int64s,
        raw_keys: RawKeys,
    ) -> None:
        """Add the updates to the table."""
        self.settle(table, constants)
        done, capacity, standing = 0, POOL_FACTOR * self.limit, (self.limit + 1) // 2
        while done < len(key_hashes):
            if self._index is None:
                self._index = np.zeros(2 + (2 << (capacity - 1).bit_length()), np.int64)
                self._pools = self._lend()
            (pool,) = self._pools
            marks = np.array(self._marks, np.int64)
            joined = np.empty(capacity - len(pool.key_hashes), np.int64)
            floor = 0 if self._marks.positive < 0 else standing
            added, count = kernel.scatter_and_watch(
                table,
                constants,
                key_hashes[done:],
                deltas[done:],
                pool.key_hashes,
                self._index,
                marks,
                floor,
                joined,
            )
            self._marks = AdmissionThresholds(*marks.tolist())
            if count:
                places = joined[:count] + done
                if raw_keys:
                    pool.names.extend(raw_keys_at(raw_keys, places))
                self._pools = [
                    CandidateKeys(np.concatenate((pool.key_hashes, key_hashes[places])), pool.names)
                ]
            if count == len(joined) or min(self._marks.at_high, self._marks.at_low) < floor:
                self._prune(table, constants)
            done += added

    def joined(self, other: Self, *, negate: bool) -> Self:
        """For both streams. It holds every key of both until it is settled on their sum."""
        theirs = other.ceilings[::-1] if negate and other.ceilings else other.ceilings
        joined = type(self)(max(self.limit, other.limit), self.ceilings or theirs)
        if self.ceilings and theirs:
            joined.ceilings = self.ceilings[0] + theirs[0], self.ceilings[1] + theirs[1]
        joined._pools = self._lend() + other._lend()
        return joined

    def copy(self) -> Self:
        twin = type(self)(self.limit, self.ceilings)
        twin._marks, twin._pools = self._marks, self._lend()
        return twin

    def resized(self, limit: int) -> Self:
        resized = type(self)(limit, self.ceilings)
        resized._pools = [*self._lend(), _NO_KEYS]
        return resized

    def thin_out(self, table: Int64s, constants: UInt64s) -> None:
        """After many joins, and before more: hold each key once, and only so many."""
        every = CandidateKeys.chained(self._pools)
        if len(places := every.distinct()) > POOL_FACTOR * _GENEROUS_LIMIT:
            places = places[
                self._choose(table, constants, every.key_hashes[places], _GENEROUS_LIMIT)
            ]
        self._pools, self._index = [every.pick(places), _NO_KEYS], None

    def settle(self, table: Int64s, constants: UInt64s) -> None:
        """Come back inside the bound on memory."""
        if len(self._pools) > 1:
            self._pools = [self.pool]
            if len(self._pools[0].key_hashes) >= POOL_FACTOR * self.limit:
                self._prune(table, constants)

    def store(self) -> StoredCandidates:
        """Once it is settled."""
        key_hashes, names = self.pool
        packed = serialization.pack_codes(key_hashes)
        return StoredCandidates(self.limit, packed, names, self._marks, self.ceilings)

    @classmethod
    def load(
        cls, stored: StoredCandidates, key_type: KeyType, updates: int, sums: tuple[int, int]
    ) -> Self:
        """`sums` are the sketch's positive and negative volume."""
        key_hashes = serialization.unpack_codes(stored.key_hashes, POOL_FACTOR * stored.limit - 1)
        positive, negative = stored.ceilings or (0, 0)
        marks = stored.marks
        if not (
            (key_hashes[:-1] < key_hashes[1:]).all()
            and len(stored.names) == (len(key_hashes) if key_type == "text" else 0)
            and (key_type != "ipv4" or ((key_hashes >= 0) & (key_hashes <= LAST_ADDRESS)).all())
            # Only pruning moves the marks. It moves all four, and leaves at least `limit` keys.
            and (
                marks[:4] == AdmissionThresholds()[:4]
                if marks.positive < 0
                else len(key_hashes) >= stored.limit
            )
            and max(marks.at_high, marks.at_low) <= updates
            and positive <= sums[0]
            and negative <= sums[1]
        ):
            raise SnapshotError("the snapshot is invalid: its candidates do not fit its sketch")
        loaded = cls(stored.limit, stored.ceilings)
        loaded._marks, loaded._pools = marks, [CandidateKeys(key_hashes, stored.names)]
        return loaded

    def _lend(self) -> list[CandidateKeys]:
        """The pools, in a form that nothing else will change."""
        if self._index is None:
            return self._pools
        return [CandidateKeys(key_hashes, names.copy()) for key_hashes, names in self._pools]

    def _prune(self, table: Int64s, constants: UInt64s) -> None:
        (pool,) = self._pools
        order = np.argsort(pool.key_hashes)  # ties go by code, whatever the order of joining
        kept = self._choose(table, constants, pool.key_hashes[order], self.limit)
        self._pools, self._index = [pool.pick(order[kept])], None

    def _choose(self, table: Int64s, constants: UInt64s, key_hashes: Int64s, limit: int) -> Int64s:
        """The places of the keys to keep. The marks and ceilings move as if the rest had gone."""
        positive, negative, net = measures = np.empty((3, len(key_hashes)), np.int64)
        for block in (slice(start, start + _BLOCK) for start in range(0, len(key_hashes), _BLOCK)):
            cells = cells_of(table, constants, key_hashes[block])
            measures[:2, block] = cells.min(axis=1).T
            net[block] = sorted_rows(cells[..., 0] - cells[..., 1])[len(constants) // 2]
        kept, last = np.zeros(len(net), bool), []
        for measure, is_volume in (positive, True), (negative, True), (net, False), (-net, False):
            best = _greatest(measure, limit)
            kept[best[measure[best] > 0] if is_volume else best] = True
            last.append(int(measure[best].min()))
        high, low = last[2], -last[3]
        standing = int((net[kept] >= high).sum()), int((net[kept] <= low).sum())
        self._marks = AdmissionThresholds(last[0], last[1], high, low, *standing)
        earlier = self.ceilings or (0, 0)
        self.ceilings = max(earlier[0], last[0]), max(earlier[1], last[1])
        return np.flatnonzero(kept)


def _greatest(values: Int64s, count: int) -> Int64s:
    """The places of so many, in no order. Of equal values, the earlier are taken."""
    beyond = max(0, len(values) - count)
    least = np.partition(values, beyond)[beyond]
    above = np.flatnonzero(values > least)
    return np.concatenate((above, np.flatnonzero(values == least)[: count - len(above)]))
