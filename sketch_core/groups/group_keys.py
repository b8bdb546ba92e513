"""`GroupKeys`: candidates by group, each with certain bounds on its volume.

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
from ..integers import Int64s, run_starts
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


class GroupKeys(NamedTuple):
    """Distinct keys as parallel arrays, sorted by group hash. The arrays never change.

    The last two have a (P, N) pair for each key. As in a Misra-Gries summary, both are 0 for a key
    that is not listed, and both add up over the parts of a stream.
    """

    group_hashes: Int64s
    key_hashes: Int64s
    raw_keys: PackedKeys
    counted: Int64s  # the key's volume is at least this
    above_bound: Int64s  # it is at most its group's evicted bound plus this, which may be negative

    @classmethod
    def of_updates(cls, updates: Updates) -> "GroupKeys":
        """Return each key of a batch once, with its exact volume in the batch."""
        order = np.argsort(updates.key_hashes)
        starts = run_starts(updates.key_hashes[order])
        deltas = updates.deltas[order]
        volumes = np.add.reduceat(np.maximum(np.stack([deltas, -deltas], axis=-1), 0), starts)
        indexes = order[starts]
        keys = CandidateKeys(updates.key_hashes[indexes], updates.read_keys(indexes))
        return cls.of_keys(keys, volumes, volumes)

    @classmethod
    def of_keys(cls, keys: CandidateKeys, counted: Int64s, above_bound: Int64s) -> "GroupKeys":
        """Sort distinct keys into their groups."""
        group_hashes = hash_names(group_names(keys.raw_keys))
        raw_keys = pack_keys(list(keys.raw_keys))
        unsorted = cls(group_hashes, keys.key_hashes, raw_keys, counted, above_bound)
        return unsorted.select(np.argsort(group_hashes))

    @classmethod
    def union(cls, parts: Sequence["GroupKeys"]) -> "GroupKeys":
        """Return each key of the parts once, with the sums of its pairs."""
        parts = [part for part in parts if len(part.key_hashes)] or [NO_GROUP_KEYS]
        if len(parts) == 1:
            return parts[0]
        group_hashes, key_hashes, raw_keys, counted, above_bound = zip(*parts, strict=True)
        keys = cls(
            np.concatenate(group_hashes),
            np.concatenate(key_hashes),
            PackedKeys.concatenate(raw_keys),
            np.concatenate(counted),
            np.concatenate(above_bound),
        )
        keys = keys.select(np.argsort(keys.key_hashes))
        starts = run_starts(keys.key_hashes)
        distinct = keys.select(starts)._replace(
            counted=np.add.reduceat(keys.counted, starts),
            above_bound=np.add.reduceat(keys.above_bound, starts),
        )
        return distinct.select(np.argsort(distinct.group_hashes))

    @property
    def nbytes(self) -> int:
        raw_keys = self.raw_keys
        hashes = self.group_hashes.nbytes + self.key_hashes.nbytes
        pairs = self.counted.nbytes + self.above_bound.nbytes
        return hashes + pairs + raw_keys.ends.nbytes + raw_keys.lengths.nbytes + len(raw_keys.data)

    @property
    def group_starts(self) -> Int64s:
        """The index of each group's first key."""
        return run_starts(self.group_hashes)

    def select(self, indexes: Int64s) -> "GroupKeys":
        """Return the keys at `indexes`. They share the bytes of all raw keys until `repacked`."""
        return GroupKeys(
            self.group_hashes[indexes],
            self.key_hashes[indexes],
            self.raw_keys.select(indexes),
            self.counted.take(indexes, axis=0),
            self.above_bound.take(indexes, axis=0),
        )

    def indexes_in(self, group_hashes: Int64s) -> Int64s:
        """Return the indexes of the keys of these groups, which must be sorted and distinct."""
        starts = self.group_hashes.searchsorted(group_hashes, "left")
        counts = self.group_hashes.searchsorted(group_hashes, "right") - starts
        earlier_counts = counts.cumsum() - counts
        indexes: Int64s = np.arange(counts.sum()) + (starts - earlier_counts).repeat(counts)
        return indexes

    def in_groups(self, group_hashes: Int64s) -> "GroupKeys":
        """Return the keys of these groups, which must be sorted and distinct."""
        indexes = self.indexes_in(group_hashes)
        return self if len(indexes) == len(self.key_hashes) else self.select(indexes).repacked()

    def repacked(self) -> "GroupKeys":
        """Return the same keys, without the bytes of raw keys that are no longer among them."""
        return self._replace(raw_keys=pack_keys(list(self.as_candidates().raw_keys)))

    def negated(self) -> "GroupKeys":
        """Return the keys of the same stream with its signs flipped."""
        return self._replace(counted=self.counted[:, ::-1], above_bound=self.above_bound[:, ::-1])

    def as_candidates(self) -> CandidateKeys:
        all_indexes = np.arange(len(self.key_hashes))
        return CandidateKeys(self.key_hashes, raw_keys_at(self.raw_keys, all_indexes))


NO_PAIRS = np.empty((0, 2), np.int64)
NO_GROUP_KEYS = GroupKeys(
    np.empty(0, np.int64), np.empty(0, np.int64), pack_keys([]), NO_PAIRS, NO_PAIRS
)
