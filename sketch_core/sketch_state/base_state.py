"""The state that both kinds of sketch have: counters that can be updated, merged and stored.

Invariant: in every row the P counters sum to `positive` and the N counters to `negative`, and
neither sum exceeds 2**63 - 1. So one check of those two sums, made before any write, rules out
overflow in every counter and in every P - N.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import msgspec

from .. import kernel, serialization
from ..counters.compact import BLOCK_CELLS, Counters
from ..errors import CounterOverflowError, EstimatorError, MismatchError, SnapshotError
from ..estimation import calibration, estimators
from ..estimation.estimators import Estimator
from ..hashing import NEGATIVE, POSITIVE
from ..inputs.updates import Updates
from ..integers import INT64_MAX, Int64s
from ..parameters import PointParameters, RangeParameters, check_probability
from ..serialization import Count

P = TypeVar("P", bound=PointParameters | RangeParameters)
T = TypeVar("T")

_SUM_NAMES = ("updates", "positive deltas", "negative deltas")
_MISMATCH_HINTS = {"width": " (set by epsilon)", "depth": " (set by confidence)"}


class StoredSketch(serialization.Stored, Generic[P], frozen=True):
    """A sketch's parameters, sums and counters in a snapshot."""

    parameters: P
    updates: Count
    positive: Count
    negative: Count
    counters: serialization.StoredCounters


class QueryPlan(NamedTuple):
    """How a query will be answered."""

    confidence: float
    is_calibrated: bool  # otherwise the interval comes from the proved bound


class SketchState(ABC, Generic[P]):
    """A sketch's counters and sums. It is not safe to change while another thread uses it."""

    SNAPSHOT_KIND: ClassVar[str]
    SNAPSHOT_SCHEMA: ClassVar[type]

    def __init__(
        self,
        parameters: P,
        counters: Counters,
        updates: int = 0,
        positive: int = 0,
        negative: int = 0,
    ) -> None:
        self.parameters = parameters
        self.counters = counters  # every row, end to end
        self.updates = updates
        self.positive = positive  # the sum of the positive deltas
        self.negative = negative  # the sum of the negative deltas' sizes
        # Results, with the update count that they are valid for. Readers on several threads may
        # share the cache, so the pair is replaced whole.
        self._cache: tuple[int, dict[object, Any]] = (-1, {})

    @classmethod
    def empty(cls, parameters: P) -> Self:
        return cls(parameters, Counters(parameters.cell_count))

    @property
    def total(self) -> int:
        return self.positive - self.negative

    @property
    def volume(self) -> int:
        return self.positive + self.negative

    def copy(self) -> Self:
        counters = self.counters.copy()
        return type(self)(self.parameters, counters, self.updates, self.positive, self.negative)

    def empty_copy(self, width: int | None = None) -> Self:
        """Return a state with no updates and the same settings, optionally at another width."""
        return self.empty(self.parameters_at(width))

    def parameters_at(self, width: int | None) -> P:
        """Return the parameters with another width, or with the same one for None."""
        return msgspec.structs.replace(self.parameters, width=width or self.parameters.width)

    # Updating and merging.

    def add(self, updates: Updates) -> None:
        """Add a batch of updates: all of them or, after an error, none."""
        sums = self._sums_after(*updates.sums)
        try:
            self._update_cells(updates)
        except MemoryError:
            self.counters.shrink()  # the updates have been undone, which frees their slots
            raise
        self.updates, self.positive, self.negative = sums
        self.counters.release_spare_slots()

    def merge(self, other: Self, *, negate: bool = False, tracked: bool = True) -> None:
        """Add the other's stream to this one, with its signs flipped if `negate`.

        The candidates of both are all kept until `compact`, the next update or the next snapshot.
        Unless `tracked`, only the counters are added. The candidates and the audit sample then no
        longer match them, so the result is good only for queries that read the counters alone.
        """
        self.check_compatible(other)
        if negate:
            sums = self._sums_after(other.updates, other.negative, other.positive)
        else:
            sums = self._sums_after(other.updates, other.positive, other.negative)
        self._merge_cells(other, negate=negate, tracked=tracked)
        self.updates, self.positive, self.negative = sums
        if other.parameters.confidence < self.parameters.confidence:
            self.parameters = other.parameters

    def changes_since(self, earlier: Self | None) -> Self:
        """Return the sketch of the updates that this state has had since it equalled `earlier`.

        None stands for an empty state.
        """
        if earlier is None:
            earlier = self.empty_copy()
        return type(self)(
            self.parameters,
            self.counters.minus(earlier.counters),
            self.updates - earlier.updates,
            self.positive - earlier.positive,
            self.negative - earlier.negative,
        )

    def check_compatible(self, other: Self, ignore: str = "") -> None:
        """Raise MismatchError if the two differ in a parameter other than `ignore`."""
        difference = self.parameters.difference(other.parameters, ignore)
        if difference is not None:
            name, ours, theirs = difference
            hint = _MISMATCH_HINTS.get(name, "")
            raise MismatchError(
                f"cannot combine sketches that differ in {name}: {ours!r} and {theirs!r}{hint}"
            )

    def shrink(self) -> None:
        """Free the memory that only updates need. No answer changes, and updates may follow."""
        self.counters.shrink()

    @abstractmethod
    def compact(self) -> None:
        """Bring the keys that are kept beside the counters back within their bound on memory."""

    @abstractmethod
    def _update_cells(self, updates: Updates) -> None:
        """Add each delta to one cell of every row, or raise and leave the state as it was."""

    @abstractmethod
    def _merge_cells(self, other: Self, *, negate: bool, tracked: bool) -> None:
        """Do all of `merge` but the checks and the sums, or raise and leave the state as it was."""

    def _sums_after(self, updates: int, positive: int, negative: int) -> tuple[int, int, int]:
        """Return the three sums with these amounts added, or raise if one would overflow."""
        sums = (self.updates + updates, self.positive + positive, self.negative + negative)
        largest = max(sums)
        if largest > INT64_MAX:
            name = _SUM_NAMES[sums.index(largest)]
            raise CounterOverflowError(
                f"the {name} would add up to {largest}, above the limit of 2**63 - 1; "
                "count in larger units"
            )
        return sums

    # What every query needs.

    def default_confidence(self, estimator: Estimator) -> float:
        """Return the confidence of the estimator's intervals when a query names none."""
        estimators.check_estimator(estimator)
        if estimator == "auto":
            return self.parameters.confidence
        return estimators.proved_confidence(estimator, self.parameters.depth)

    def plan_query(self, estimator: Estimator, confidence: float | None) -> QueryPlan:
        """Check a query's estimator and confidence, and decide how to answer it."""
        default_confidence = self.default_confidence(estimator)
        if confidence is None:
            confidence = default_confidence
        else:
            confidence = check_probability("confidence", confidence)
        if estimator == "min" and self.shows_negative_total():
            raise EstimatorError(
                "estimator 'min' holds only where no total is negative, and here one is; "
                "use 'auto', 'dual' or 'median'"
            )
        width = self.parameters.width
        is_calibrated = estimator == "auto" and calibration.can_calibrate(width, confidence)
        return QueryPlan(confidence, is_calibrated)

    def noise_mass(self, estimator: Estimator) -> int:
        """Return the amount that, divided by the width, bounds the mean noise in a key's cell."""
        return self.total if estimator == "min" else self.volume

    def proved_bound(self, estimator: Estimator, confidence: float | None, mass: int) -> int:
        """Return the proved bound on the error, where a row's noise has a mean of mass / width."""
        if confidence is not None:
            confidence = float(confidence)
        parameters = self.parameters
        return estimators.error_bound(
            estimator, parameters.depth, parameters.width, mass, confidence
        )

    def shows_negative_total(self) -> bool:
        """Return whether some cell has P < N, which proves that some key's total is negative."""
        if self.total < 0 or not self.negative:
            return self.total < 0
        return self._cached("shows_negative_total", lambda: self.counters.any_leans_to(NEGATIVE))

    def _cached(self, key: object, compute: Callable[[], T]) -> T:
        """Return `compute()`, and reuse that result until the counters change.

        Every change increases the update count, so that count shows when the cache is stale.
        """
        cached_at, results = self._cache
        if cached_at != self.updates:
            results = {}
            self._cache = (self.updates, results)
        if key not in results:
            results[key] = compute()
        result: T = results[key]
        return result

    # The stored form.

    def store(self) -> StoredSketch[P]:
        """Return the stored form."""
        counters = serialization.pack_counter_blocks(
            self.counters.blocks(), max(self.counters.max())
        )
        return StoredSketch(self.parameters, self.updates, self.positive, self.negative, counters)

    @classmethod
    def load(cls, stored: StoredSketch[P]) -> Self:
        """Rebuild a state from its stored form, and check this module's invariant."""
        parameters = stored.parameters
        min_updates = int(stored.positive > 0) + int(stored.negative > 0)
        if stored.updates < min_updates:
            raise SnapshotError("the snapshot is invalid: it has too few updates for its totals")
        counters = Counters.from_blocks(parameters.cell_count, _checked_blocks(stored))
        return cls(parameters, counters, stored.updates, stored.positive, stored.negative)


def _checked_blocks(stored: StoredSketch[Any]) -> Iterator[Int64s]:
    """Yield the stored cells in blocks. Then raise SnapshotError if a row's sums are wrong."""
    block_lengths_by_row = [
        [min(BLOCK_CELLS, length - start) for start in range(0, length, BLOCK_CELLS)]
        for length in stored.parameters.row_lengths
    ]
    counts = [2 * length for lengths in block_lengths_by_row for length in lengths]
    blocks = serialization.unpack_counter_blocks(stored.counters, counts)
    rows_add_up = True
    for lengths in block_lengths_by_row:
        positive = negative = 0
        for block in islice(blocks, len(lengths)):
            cells = block.reshape(-1, 2)
            yield cells
            positive += _exact_sum(cells[:, POSITIVE])
            negative += _exact_sum(cells[:, NEGATIVE])
        rows_add_up &= (positive, negative) == (stored.positive, stored.negative)
    next(blocks, None)  # checks that no counter follows
    if not rows_add_up:
        raise SnapshotError("the snapshot is invalid: a row does not add up to its totals")


def _exact_sum(counters: Int64s) -> int:
    """Sum counters, none of them negative, without overflow."""
    total, _ = kernel.sum_by_sign(counters.copy())
    return total
