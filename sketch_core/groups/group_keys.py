"""`GroupKeys`: candidates by group, each with the volume that was counted while it was one.

A group's name is the first part of a composite key, with its escapes (see inputs/key_parts.py). Its
hash is that of a text key with the same bytes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..inputs.arrays import hash_keys
from ..inputs.key_parts import SEPARATOR
from ..inputs.raw_keys import PackedKeys, pack_keys, raw_keys_at
from ..inputs.updates import Updates
from ..integers import Int64s
from ..tracked.candidate_keys import CandidateKeys

# A longer name is cut to one byte more than this, so that a truncated raw key still gives it.
MAX_GROUP_BYTES = 256


def group_names(raw_keys: Sequence[bytes]) -> list[bytes]:
    """Return the name of each key's group."""
    names = [raw_key.partition(SEPARATOR)[0] for raw_key in raw_keys]
    if max(map(len, names), default=0) > MAX_GROUP_BYTES:
        return [name[: MAX_GROUP_BYTES + 1] for name in names]
    return names


def hash_names(names: Sequence[bytes]) -> Int64s:
    return hash_keys(list(names), "text").values


def find_sorted(sorted_hashes: Int64s, hashes: Int64s) -> Int64s:
    """Return the index of each hash in `sorted_hashes`, or -1 where it is not there."""
    if not len(sorted_hashes):
        return np.full(len(hashes), -1)
    indexes = sorted_hashes.searchsorted(hashes).clip(max=len(sorted_hashes) - 1)
    return np.where(sorted_hashes[indexes] == hashes, indexes, -1)


def rows_or_zeros(rows: Int64s, indexes: Int64s) -> Int64s:
    """Return the (P, N) pairs at `indexes`, and zeros for an index of -1."""
    return np.concatenate([rows, np.zeros((1, 2), np.int64)])[indexes]


class GroupKeys(NamedTuple):
    """Distinct keys as parallel arrays, sorted by group hash. The arrays never change."""

    group_hashes: Int64s
    key_hashes: Int64s
    raw_keys: PackedKeys
    counted: Int64s  # a (P, N) pair for each key, which its true volume is at least

    @classmethod
    def of_updates(cls, updates: Updates) -> "GroupKeys":
        """Return each key of a batch once, with its volume in the batch."""
        deltas = updates.deltas
        volumes = np.maximum(np.stack([deltas, -deltas], axis=-1), 0)
        order = np.argsort(updates.key_hashes)
        starts = _run_starts(updates.key_hashes[order])
        indexes = order[starts]
        counted = np.add.reduceat(volumes.take(order, axis=0), starts)
        return cls.of_keys(updates.key_hashes[indexes], updates.read_keys(indexes), counted)

    @classmethod
    def of_keys(cls, key_hashes: Int64s, raw_keys: list[bytes], counted: Int64s) -> "GroupKeys":
        """Sort distinct keys into their groups."""
        group_hashes = hash_names(group_names(raw_keys))
        keys = cls(group_hashes, key_hashes, pack_keys(list(raw_keys)), counted)
        return keys.select(np.argsort(group_hashes))

    @classmethod
    def union(cls, parts: Sequence["GroupKeys"]) -> "GroupKeys":
        """Return each key of the parts once, with the sum of its counted volumes."""
        parts = [part for part in parts if len(part.key_hashes)] or [NO_GROUP_KEYS]
        if len(parts) == 1:
            return parts[0]
        group_hashes, key_hashes, raw_keys, counted = zip(*parts, strict=True)
        all_keys = cls(
            np.concatenate(group_hashes),
            np.concatenate(key_hashes),
            PackedKeys.concatenate(raw_keys),
            np.concatenate(counted),
        )
        by_key = all_keys.select(np.argsort(all_keys.key_hashes))
        starts = _run_starts(by_key.key_hashes)
        groups = by_key.group_hashes[starts]
        # If keys of two groups have the same hash, neither group may count the other's volume.
        run_lengths = np.diff(starts, append=len(by_key.key_hashes))
        by_key.counted[by_key.group_hashes != groups.repeat(run_lengths)] = 0
        sums = np.add.reduceat(by_key.counted, starts)
        order = np.argsort(groups)
        return by_key.select(starts[order])._replace(counted=sums.take(order, axis=0))

    @property
    def nbytes(self) -> int:
        raw_keys = self.raw_keys
        arrays = (self.group_hashes, self.key_hashes, self.counted, raw_keys.ends, raw_keys.lengths)
        return sum(array.nbytes for array in arrays) + len(raw_keys.data)

    @property
    def group_starts(self) -> Int64s:
        """The index of each group's first key."""
        return _run_starts(self.group_hashes)

    def select(self, indexes: Int64s) -> "GroupKeys":
        """Return the keys at `indexes`. They share the bytes of all raw keys until `repacked`."""
        return GroupKeys(
            self.group_hashes[indexes],
            self.key_hashes[indexes],
            self.raw_keys.select(indexes),
            self.counted.take(indexes, axis=0),
        )

    def in_groups(self, group_hashes: Int64s) -> "GroupKeys":
        """Return the keys of these groups, which must be sorted and distinct."""
        starts = self.group_hashes.searchsorted(group_hashes, "left")
        counts = self.group_hashes.searchsorted(group_hashes, "right") - starts
        count = int(counts.sum())
        if count == len(self.key_hashes):
            return self
        indexes = np.arange(count) + (starts - counts.cumsum() + counts).repeat(counts)
        return self.select(indexes).repacked()

    def repacked(self) -> "GroupKeys":
        """Return the same keys, without the bytes of raw keys that are no longer among them."""
        return self._replace(raw_keys=pack_keys(list(self.as_candidates().raw_keys)))

    def as_candidates(self) -> CandidateKeys:
        all_indexes = np.arange(len(self.key_hashes))
        return CandidateKeys(self.key_hashes, raw_keys_at(self.raw_keys, all_indexes))

    def counted_for(self, key_hashes: Int64s) -> Int64s:
        """Return the counted volume of each of these keys, which is 0 for one that is not here."""
        order = np.argsort(self.key_hashes)
        return rows_or_zeros(self.counted[order], find_sorted(self.key_hashes[order], key_hashes))

    def counted_by_group(self) -> tuple[Int64s, Int64s]:
        """Return each group's hash, and the sum of its keys' counted volumes."""
        starts = self.group_starts
        return self.group_hashes[starts], np.add.reduceat(self.counted, starts)


NO_GROUP_KEYS = GroupKeys(
    np.empty(0, np.int64), np.empty(0, np.int64), pack_keys([]), np.empty((0, 2), np.int64)
)


def _run_starts(sorted_hashes: Int64s) -> Int64s:
    return np.flatnonzero(np.diff(sorted_hashes, prepend=~sorted_hashes[:1]))
