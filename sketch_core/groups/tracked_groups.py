"""`TrackedGroups`: the groups that keep candidates, with bounds on each one's other keys."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..integers import INT64_MAX, Int64s


class TrackedGroups(NamedTuple):
    """Groups as parallel arrays, sorted by hash. The arrays never change."""

    hashes: Int64s
    names: list[bytes]
    # A (P, N) pair for each group: the most volume that a key which is no candidate can have.
    evicted_bounds: Int64s
    # Likewise, the most volume that a key had at the moment when any worker evicted it.
    peak_volumes: Int64s
    was_untracked: NDArray[np.bool_]  # whether some updates came while it was beyond the limit

    @classmethod
    def starting_at(cls, hashes: Int64s, names: list[bytes], volumes: Int64s) -> "TrackedGroups":
        """Begin to track groups that have these volumes already, from keys that are unknown."""
        return cls(hashes, names, volumes, volumes, np.asarray(volumes.any(axis=1)))

    @classmethod
    def concatenate(cls, parts: Sequence["TrackedGroups"]) -> "TrackedGroups":
        """Join parts that have no group in common."""
        hashes, names, evicted_bounds, peak_volumes, was_untracked = zip(*parts, strict=True)
        groups = cls(
            np.concatenate(hashes),
            list(chain.from_iterable(names)),
            np.concatenate(evicted_bounds),
            np.concatenate(peak_volumes),
            np.concatenate(was_untracked),
        )
        return groups.select(np.argsort(groups.hashes))

    def select(self, indexes: Int64s) -> "TrackedGroups":
        return TrackedGroups(
            self.hashes[indexes],
            list(map(self.names.__getitem__, indexes.tolist())),
            self.evicted_bounds[indexes],
            self.peak_volumes[indexes],
            self.was_untracked[indexes],
        )

    def negated(self) -> "TrackedGroups":
        """Return the groups of the same stream with its signs flipped."""
        return self._replace(
            evicted_bounds=self.evicted_bounds[:, ::-1], peak_volumes=self.peak_volumes[:, ::-1]
        )

    def plus(self, other: "TrackedGroups") -> "TrackedGroups":
        """Return the groups of both streams together. The two must have the same groups."""
        room = INT64_MAX - self.evicted_bounds
        return self._replace(
            evicted_bounds=self.evicted_bounds + np.minimum(other.evicted_bounds, room),
            peak_volumes=np.maximum(self.peak_volumes, other.peak_volumes),
            was_untracked=self.was_untracked | other.was_untracked,
        )

    def after_evictions(self, volumes: Int64s) -> "TrackedGroups":
        """Return the groups after each has evicted keys of at most these volumes."""
        return self._replace(
            evicted_bounds=np.maximum(self.evicted_bounds, volumes),
            peak_volumes=np.maximum(self.peak_volumes, volumes),
        )


NO_GROUPS = TrackedGroups.starting_at(np.empty(0, np.int64), [], np.empty((0, 2), np.int64))
