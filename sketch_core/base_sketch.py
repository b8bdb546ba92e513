"""What both kinds of sketch share: counters that add, subtract and serialise.

Invariant: in every row the P counters sum to `_positive` and the N counters to
`_negative`, and neither sum exceeds 2**63 - 1. So one check of those two sums,
made before any write, rules out overflow in every counter and in every P - N.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, Self, TypeVar

import msgspec
import numpy as np

from . import kernel, serialization
from .errors import CounterOverflowError, EstimatorError, InputError, MismatchError, SnapshotError
from .estimation import calibration, estimators
from .estimation.estimators import Estimator
from .inputs.arrays import KeyType, to_int64_array, with_texts
from .inputs.update_buffer import RawKeys
from .integers import INT64_MAX, Int64s
from .parameters import PointParameters, RangeParameters, check_probability
from .serialization import Count

P = TypeVar("P", bound=PointParameters | RangeParameters)
T = TypeVar("T")


class StoredSketch(serialization.Stored, Generic[P], frozen=True):
    parameters: P
    updates: Count
    positive: Count
    negative: Count
    counters: serialization.StoredCounters


class BaseSketch(ABC, Generic[P]):
    """Not safe to change from one thread while another uses it."""

    _KIND: ClassVar[str]
    _SCHEMA: ClassVar[type]
    _memos: tuple[int, dict[object, Any]] = -1, {}

    def __init__(self, parameters: P) -> None:
        self._parameters = parameters
        self._cells: Int64s = np.zeros((parameters.cells, 2), np.int64)
        self._updates = self._positive = self._negative = 0

    @abstractmethod
    def _scatter(self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys) -> None:
        """Add to one cell of every row, or raise before changing any."""

    @abstractmethod
    def _join(self, other: Self, *, negate: bool) -> None:
        """Merge what is kept beside the counters. Those are added next, without fail."""

    @property
    def key_type(self) -> KeyType:
        return self._parameters.key_type

    @property
    def width(self) -> int:
        return self._parameters.width

    @property
    def depth(self) -> int:
        return self._parameters.depth

    @property
    def seed(self) -> int:
        return self._parameters.seed

    @property
    def scale(self) -> int:
        """Deltas and answers are whole numbers of 10**-scale units: cents, at scale 2."""
        return self._parameters.scale

    @property
    def nbytes(self) -> int:
        """The memory that the counters take. It never changes."""
        return self._cells.nbytes

    @property
    def updates(self) -> int:
        return self._updates

    @property
    def total(self) -> int:
        """The exact sum of all deltas."""
        return self._positive - self._negative

    @property
    def volume(self) -> int:
        """The exact sum of all deltas' sizes."""
        return self._positive + self._negative

    def update(self, keys: Iterable[object], deltas: Iterable[object]) -> None:
        """Add each delta to its key's total: all of them or, after an error, none."""
        key_hashes, raw_keys = with_texts(keys, self.key_type, "keys")
        numbers = to_int64_array(deltas, "int", "deltas")
        if len(key_hashes) != len(numbers):
            raise InputError(f"there are {len(key_hashes)} keys and {len(numbers)} deltas")
        self._add(key_hashes, numbers, raw_keys)

    def confidence(self, estimator: Estimator = "auto") -> float:
        """How often the estimator's intervals hold, unless a question asks for another figure."""
        estimators.check_name(estimator)
        if estimator == "auto":
            return self._parameters.confidence
        return estimators.proved_confidence(estimator, self.depth)

    def copy(self) -> Self:
        return self._assemble(
            self._parameters, self._cells.copy(), self._updates, self._positive, self._negative
        )

    def to_bytes(self) -> bytes:
        return serialization.encode_snapshot(self._KIND, self._store())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return cls._load(serialization.decode_snapshot(data, cls._KIND, cls._SCHEMA))

    def __iadd__(self, other: Self) -> Self:
        return self._merge(other, negate=False)

    def __isub__(self, other: Self) -> Self:
        return self._merge(other, negate=True)

    def __add__(self, other: Self) -> Self:
        """The sketch of both streams."""
        return self.copy()._merge(other, negate=False)

    def __sub__(self, other: Self) -> Self:
        """The sketch of this stream and the other's with its signs flipped. Volumes add."""
        return self.copy()._merge(other, negate=True)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return NotImplemented
        return (
            self._parameters.difference(other._parameters) is None
            and self._updates == other._updates
            and np.array_equal(self._cells, other._cells)
        )

    __hash__ = None  # type: ignore[assignment]

    def __copy__(self) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return self.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        shown = {**msgspec.structs.asdict(self._parameters), "updates": self._updates}
        return f"<{type(self).__name__} {' '.join(f'{k}={v!r}' for k, v in shown.items())}>"

    def _blank(self, width: int | None = None) -> Self:
        parameters = self._parameters_at(width)
        # A fresh page that is first read and then written, as by an addition, faults twice.
        return self._assemble(parameters, np.full((parameters.cells, 2), 0, np.int64), 0, 0, 0)

    def _parameters_at(self, width: int | None) -> P:
        return msgspec.structs.replace(self._parameters, width=width or self.width)

    def _add(self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys) -> None:
        sums = self._sums_after(len(deltas), *kernel.sum_by_sign(deltas))
        self._scatter(key_hashes, deltas, raw_keys)
        self._updates, self._positive, self._negative = sums

    def _merge(self, other: Self, *, negate: bool) -> Self:
        return self._gather(other, negate=negate)

    def _gather(self, other: Self, *, negate: bool = False, tracked: bool = True) -> Self:
        """Unless `tracked`, only the counters are added, and the result can only be asked."""
        self._check_match(other)
        cells, positive, negative = other._cells, other._positive, other._negative
        if negate:
            cells, positive, negative = cells[:, ::-1], negative, positive
        sums = self._sums_after(other._updates, positive, negative)
        if tracked:
            self._join(other, negate=negate)
        self._cells += cells
        self._updates, self._positive, self._negative = sums
        self._parameters = min(self._parameters, other._parameters, key=lambda p: p.confidence)
        return self

    def _check_match(self, other: Self, but_for: str = "") -> None:
        if getattr(other, "_KIND", None) != self._KIND:
            raise MismatchError(
                f"cannot combine a {type(self).__name__} with a {type(other).__name__}"
            )
        if difference := self._parameters.difference(other._parameters, but_for):
            name, ours, theirs = difference
            cause = {"width": " (set by epsilon)", "depth": " (set by confidence)"}.get(name, "")
            raise MismatchError(
                f"cannot combine sketches that differ in {name}: {ours!r} and {theirs!r}{cause}"
            )

    def _sums_after(self, updates: int, positive: int, negative: int) -> tuple[int, int, int]:
        sums = self._updates + updates, self._positive + positive, self._negative + negative
        if max(sums) > INT64_MAX:
            what = ("updates", "positive deltas", "negative deltas")[sums.index(max(sums))]
            raise CounterOverflowError(
                f"the {what} would add up to {max(sums)}, above the limit of 2**63 - 1; "
                "count in larger units"
            )
        return sums

    def _plan(self, estimator: Estimator, confidence: float | None) -> tuple[float, bool]:
        """The confidence of the answer, and whether its interval is calibrated."""
        level = self.confidence(estimator)
        if confidence is not None:
            level = check_probability("confidence", confidence)
        if estimator == "min" and self._shows_negative_total():
            raise EstimatorError(
                "estimator 'min' holds only where no total is negative, and here one is; "
                "use 'auto', 'dual' or 'median'"
            )
        return level, estimator == "auto" and calibration.can_calibrate(self.width, level)

    def _bound(self, estimator: Estimator, confidence: float | None, mass: int) -> int:
        """The proved bound, where a row's noise has a mean of `mass` / width."""
        wanted = None if confidence is None else float(confidence)
        return estimators.error_bound(estimator, (self.depth, self.width), mass, wanted)

    def _mass(self, estimator: Estimator) -> int:
        return self.total if estimator == "min" else self.volume

    def _shows_negative_total(self) -> bool:
        return self._memo("negative", lambda: bool((self._cells[:, 0] < self._cells[:, 1]).any()))

    def _memo(self, name: object, work_out: Callable[[], T]) -> T:
        """Every change raises the count of updates, so that count dates what is remembered."""
        updates, memos = self._memos
        if updates != self._updates:
            _, memos = self._memos = self._updates, {}
        if name not in memos:
            memos[name] = work_out()
        found: T = memos[name]
        return found

    def _store(self) -> StoredSketch[P]:
        counters = serialization.pack_counters(self._cells.reshape(-1))
        return StoredSketch(
            self._parameters, self._updates, self._positive, self._negative, counters
        )

    @classmethod
    def _load(cls, stored: StoredSketch[P]) -> Self:
        parameters = stored.parameters
        if bool(stored.positive) + bool(stored.negative) > stored.updates:
            raise SnapshotError("the snapshot is invalid: it has too few updates for its totals")
        cells = serialization.unpack_counters(stored.counters, 2 * parameters.cells).reshape(-1, 2)
        for row in np.split(cells, np.cumsum(parameters.rows[:-1], dtype=np.int64)):
            sums = [kernel.sum_by_sign(np.ascontiguousarray(plane))[0] for plane in row.T]
            if sums != [stored.positive, stored.negative]:
                raise SnapshotError("the snapshot is invalid: a row does not add up to its totals")
        return cls._assemble(parameters, cells, stored.updates, stored.positive, stored.negative)

    @classmethod
    def _assemble(
        cls, parameters: P, cells: Int64s, updates: int, positive: int, negative: int
    ) -> Self:
        sketch = cls.__new__(cls)
        sketch._parameters, sketch._cells = parameters, cells
        sketch._updates, sketch._positive, sketch._negative = updates, positive, negative
        return sketch
