"""`CandidateKeys`, a list of key hashes together with the raw keys that `top` shows."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..inputs.arrays import HASHED_KEY_TYPES, KeyType
from ..inputs.ipv4 import LAST_ADDRESS
from ..inputs.raw_keys import FrozenKeys
from ..integers import Int64s, run_starts


class CandidateKeys(NamedTuple):
    """A list of keys, which may have duplicates."""

    key_hashes: Int64s
    raw_keys: list[bytes]  # one for each key hash where keys are text, and otherwise empty

    def select(self, indexes: Int64s) -> "CandidateKeys":
        raw_keys = list(map(self.raw_keys.__getitem__, indexes.tolist())) if self.raw_keys else []
        return CandidateKeys(self.key_hashes[indexes], raw_keys)

    def copy(self) -> "CandidateKeys":
        """Return the keys in a list that does not grow with this one."""
        return CandidateKeys(self.key_hashes, list(self.raw_keys))

    def frozen(self) -> "FrozenCandidateKeys":
        return FrozenCandidateKeys(self.key_hashes, FrozenKeys(self.raw_keys))

    def distinct_indexes(self) -> Int64s:
        """Return the index of each key's first occurrence, in the order of the key hashes."""
        order = np.argsort(self.key_hashes)
        sorted_hashes = self.key_hashes[order]
        key_starts = run_starts(sorted_hashes)
        return np.minimum.reduceat(order, key_starts)

    @staticmethod
    def concatenate(parts: Sequence["CandidateKeys"]) -> "CandidateKeys":
        raw_keys = list(chain.from_iterable(part.raw_keys for part in parts))
        return CandidateKeys(np.concatenate([part.key_hashes for part in parts]), raw_keys)

    @staticmethod
    def union(parts: Sequence["CandidateKeys"]) -> "CandidateKeys":
        """Return each key of the parts once, sorted by key hash."""
        keys = CandidateKeys.concatenate(parts)
        return keys.select(keys.distinct_indexes())


class FrozenCandidateKeys(NamedTuple):
    """`CandidateKeys` in less memory. They never change, so pools can share them."""

    key_hashes: Int64s
    raw_keys: FrozenKeys

    def copy(self) -> "FrozenCandidateKeys":
        return self

    def frozen(self) -> "FrozenCandidateKeys":
        return self


NO_KEYS = CandidateKeys(np.empty(0, np.int64), [])


def keys_are_valid(keys: CandidateKeys, key_type: KeyType) -> bool:
    """Return whether stored keys are sorted, distinct, and of this type."""
    key_hashes, raw_keys = keys
    if not (key_hashes[:-1] < key_hashes[1:]).all():
        return False
    if key_type == "ipv4" and not ((key_hashes >= 0) & (key_hashes <= LAST_ADDRESS)).all():
        return False
    expected_raw_keys = len(key_hashes) if key_type in HASHED_KEY_TYPES else 0
    return len(raw_keys) == expected_raw_keys
