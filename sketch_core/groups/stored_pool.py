"""The stored form of a `GroupPool` (docs/snapshot-format.md), and the checks when one is loaded."""

from typing import Annotated

import msgspec
import numpy as np

from .. import serialization
from ..errors import SnapshotError
from ..inputs.raw_keys import MAX_RAW_KEY_BYTES
from ..integers import Int64s
from ..serialization import StoredCounters, pack_counters
from ..tracked.candidate_keys import CandidateKeys, keys_are_valid
from .group_keys import MAX_GROUP_BYTES, GroupKeys, hash_names
from .pool import GroupPool, TrackedGroups

_Name = Annotated[bytes, msgspec.Meta(max_length=MAX_GROUP_BYTES + 1)]
_RawKey = Annotated[bytes, msgspec.Meta(max_length=MAX_RAW_KEY_BYTES)]


class StoredPool(serialization.Stored, frozen=True):
    """The groups, sorted by hash, and then their candidates, sorted by key hash."""

    groups: list[_Name]
    evicted_bounds: StoredCounters = msgspec.field(name="ceilings")
    peak_volumes: StoredCounters
    was_untracked: list[bool]
    key_hashes: bytes = msgspec.field(name="codes")
    raw_keys: list[_RawKey] = msgspec.field(name="names")
    counted: StoredCounters
    uncounted: StoredCounters  # the most that each key can have besides


def store_pool(pool: GroupPool) -> StoredPool:
    """Return the stored form of a pool that has one part."""
    groups, (keys,) = pool
    keys = keys.select(np.argsort(keys.key_hashes))
    most = pool.bounds_of(keys.group_hashes) + keys.above_bound
    # Only keys of two groups that have the same hash can make this difference negative.
    uncounted = np.maximum(most - keys.counted, 0)
    return StoredPool(
        groups=groups.names,
        evicted_bounds=pack_counters(groups.evicted_bounds.ravel()),
        peak_volumes=pack_counters(groups.peak_volumes.ravel()),
        was_untracked=groups.was_untracked.tolist(),
        key_hashes=serialization.pack_key_hashes(keys.key_hashes),
        raw_keys=keys.as_candidates().raw_keys,
        counted=pack_counters(keys.counted.ravel()),
        uncounted=pack_counters(uncounted.ravel()),
    )


def load_pool(stored: StoredPool, positive_volume: int, negative_volume: int) -> GroupPool:
    """Rebuild a pool, and check that no bound in it exceeds its sketch's volumes."""
    group_count = len(stored.groups)
    groups = TrackedGroups(
        hash_names(stored.groups),
        stored.groups,
        _unpack_pairs(stored.evicted_bounds, group_count),
        _unpack_pairs(stored.peak_volumes, group_count),
        np.array(stored.was_untracked, bool),
    )
    candidates = CandidateKeys(serialization.unpack_key_hashes(stored.key_hashes), stored.raw_keys)
    counted = _unpack_pairs(stored.counted, len(stored.raw_keys))
    uncounted = _unpack_pairs(stored.uncounted, len(stored.raw_keys))
    volumes = np.array([positive_volume, negative_volume], np.int64)
    if not (
        keys_are_valid(CandidateKeys(groups.hashes, groups.names), "text")
        and keys_are_valid(candidates, "text")
        and len(groups.was_untracked) == group_count
        and (groups.evicted_bounds <= volumes).all()
        and (uncounted <= volumes - counted).all()
    ):
        raise SnapshotError("the snapshot is invalid: its groups do not fit its sketch")
    keys = GroupKeys.of_keys(candidates, counted, counted + uncounted)
    if not np.isin(keys.group_hashes, groups.hashes).all():
        raise SnapshotError("the snapshot is invalid: a candidate's group is not tracked")
    bounds = GroupPool(groups).bounds_of(keys.group_hashes)
    return GroupPool(groups, (keys._replace(above_bound=keys.above_bound - bounds),))


def _unpack_pairs(stored: StoredCounters, count: int) -> Int64s:
    return serialization.unpack_counters(stored, 2 * count).reshape(-1, 2)
