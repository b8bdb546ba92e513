"""How a key is judged as a candidate for `top`: its four measures, and a threshold for each.

positive    min P over the rows, which bounds the key's positive volume
negative    min N, which bounds its negative volume
high, low   the median of P - N, which estimates its total, for each end of the ranking
"""

from typing import Annotated, NamedTuple

import msgspec
import numpy as np

from .. import kernel
from ..counters.table import Table
from ..integers import INT64_MAX, INT64_MIN, Int64s
from ..serialization import Count

_Threshold = Annotated[int, msgspec.Meta(ge=INT64_MIN, le=INT64_MAX)]
_KeyCount = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


class AdmissionThresholds(NamedTuple):
    """The four thresholds, and how many candidates are at two of them. The defaults admit any key.

    The kernel and the snapshots both depend on the order of the fields.
    """

    positive: _Threshold = -1  # passed by a greater min P
    negative: _Threshold = -1  # passed by a greater min N
    high: _Threshold = INT64_MIN  # passed by a greater median of P - N
    low: _Threshold = INT64_MAX  # passed by a smaller median
    at_high: _KeyCount = 0  # candidates at or above `high`, recounted only at their own updates
    at_low: _KeyCount = 0  # candidates at or below `low`, likewise

    @property
    def have_moved(self) -> bool:
        """Whether pruning has set the thresholds."""
        return self.positive >= 0


class VolumeBounds(NamedTuple):
    """Upper bounds on one key's positive and negative volume. A sign index selects one."""

    positive: Count = 0
    negative: Count = 0

    def plus(self, other: "VolumeBounds") -> "VolumeBounds":
        """Add two bounds. The sum stops at the greatest volume that a sketch can have."""
        positive = min(self.positive + other.positive, INT64_MAX)
        negative = min(self.negative + other.negative, INT64_MAX)
        return VolumeBounds(positive, negative)

    def minus(self, other: "VolumeBounds") -> "VolumeBounds":
        """Subtract another bound. The difference stops at 0."""
        positive = max(self.positive - other.positive, 0)
        negative = max(self.negative - other.negative, 0)
        return VolumeBounds(positive, negative)

    def at_most(self, other: "VolumeBounds") -> "VolumeBounds":
        return VolumeBounds(min(self.positive, other.positive), min(self.negative, other.negative))

    def at_least(self, other: "VolumeBounds") -> "VolumeBounds":
        return VolumeBounds(max(self.positive, other.positive), max(self.negative, other.negative))


def best_keys(table: Table, key_hashes: Int64s, limit: int) -> tuple[Int64s, AdmissionThresholds]:
    """Return the rising indexes of the `limit` best keys by each measure, and their thresholds.

    Each threshold is that of the worst of those keys. The keys must be distinct.
    """
    measures = np.empty((3, len(key_hashes)), np.int64)
    kernel.measure(table.arrays, key_hashes, measures)
    positive, negative, net = measures
    is_best = np.zeros(len(key_hashes), bool)

    def keep_largest(values: Int64s, *, keeps_zero: bool) -> int:
        """Mark the keys with the largest values, and return the least of those values."""
        left_out = max(0, len(values) - limit)
        cutoff = int(np.partition(values, left_out)[left_out])
        is_above = values > cutoff
        np.logical_or(is_best, is_above, out=is_best)
        if cutoff or keeps_zero:
            tied = np.flatnonzero(values == cutoff)
            places = limit - np.count_nonzero(is_above)
            if len(tied) > places:  # ties go by key hash, whatever the order of admission
                tied = tied[np.argpartition(key_hashes[tied], places)[:places]]
            is_best[tied] = True
        return cutoff

    # A key with no volume of one sign is not kept for that sign's sake.
    min_positive = keep_largest(positive, keeps_zero=False)
    min_negative = keep_largest(negative, keeps_zero=False)
    high = keep_largest(net, keeps_zero=True)
    low = -keep_largest(-net, keeps_zero=True)
    best = np.flatnonzero(is_best)
    best_nets = net[best]
    at_high = int(np.count_nonzero(best_nets >= high))
    at_low = int(np.count_nonzero(best_nets <= low))
    return best, AdmissionThresholds(min_positive, min_negative, high, low, at_high, at_low)
