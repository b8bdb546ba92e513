"""How a key is judged as a candidate for `top`: its four measures, and a threshold for each.

positive    min P over the rows, which bounds the key's positive volume
negative    min N, which bounds its negative volume
high, low   the median of P - N, which estimates its total, for each end of the ranking
"""

from typing import Annotated, NamedTuple, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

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


class MeasuredKeys(NamedTuple):
    """Distinct keys with their measures, as parallel arrays."""

    key_hashes: Int64s
    positive: Int64s
    negative: Int64s
    net: Int64s

    @classmethod
    def of(cls, table: Table, key_hashes: Int64s) -> Self:
        measures = np.empty((3, len(key_hashes)), np.int64)
        kernel.measure(table.arrays, key_hashes, measures)
        return cls(key_hashes, *measures)

    def best(self, limit: int) -> tuple[NDArray[np.bool_], AdmissionThresholds]:
        """Return which keys are among the `limit` best by some measure, and new thresholds.

        Each threshold is that of the worst of those keys.
        """
        positive, most_positive = self.largest(self.positive, limit)
        negative, most_negative = self.largest(self.negative, limit)
        high, highest = self.largest(self.net, limit)
        minus_low, lowest = self.largest(-self.net, limit)
        is_best = highest | lowest
        # A key with no volume of one sign is not kept for that sign's sake.
        is_best |= most_positive & (self.positive > 0)
        is_best |= most_negative & (self.negative > 0)
        at_high = int(np.count_nonzero(is_best & (self.net >= high)))
        at_low = int(np.count_nonzero(is_best & (self.net <= -minus_low)))
        thresholds = AdmissionThresholds(positive, negative, high, -minus_low, at_high, at_low)
        return is_best, thresholds

    def largest(self, values: Int64s, count: int) -> tuple[int, NDArray[np.bool_]]:
        """Return the least of the `count` largest values, and which keys have those values."""
        left_out = max(0, len(values) - count)
        cutoff = int(np.partition(values, left_out)[left_out])
        is_largest = values >= cutoff
        surplus = np.count_nonzero(is_largest) - count
        if surplus > 0:  # ties go by key hash, whatever the order of admission
            tied = np.flatnonzero(values == cutoff)
            tied_hashes = self.key_hashes[tied]
            first_loser = np.partition(tied_hashes, -surplus)[-surplus]
            is_largest[tied] = tied_hashes < first_loser
        return cutoff, is_largest
