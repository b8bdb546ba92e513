"""The public methods that `Sketch` and `RangeSketch` share: updating, merging and snapshots.

A sketch keeps all of its data in one state object (see sketch_state/). `state_of` and
`from_state` are how the rest of sketch_core gets from one to the other.
"""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Generic, Self, TypeVar

import msgspec

from . import serialization
from .errors import InputError, MismatchError
from .estimation.estimators import Estimator
from .inputs.arrays import KeyType, to_hashes_and_raw_keys, to_int64_array
from .inputs.updates import Updates
from .parameters import CELL_BYTES, PointParameters, RangeParameters
from .sketch_state.base_state import SketchState

StateT = TypeVar("StateT", bound=SketchState[Any])
SketchT = TypeVar("SketchT", bound="BaseSketch[Any]")


class BaseSketch(Generic[StateT]):
    """The base of both kinds of sketch. Do not change a sketch while another thread uses it."""

    _STATE_CLASS: ClassVar[type[SketchState[Any]]]

    def __init__(self, state: StateT) -> None:
        self._state = state

    @property
    def _parameters(self) -> PointParameters | RangeParameters:
        parameters: PointParameters | RangeParameters = self._state.parameters
        return parameters

    @property
    def key_type(self) -> KeyType:
        """How keys are read: as "text", "int" or "ipv4"."""
        return self._parameters.key_type

    @property
    def width(self) -> int:
        """The number of columns in a table. More columns give smaller errors."""
        return self._parameters.width

    @property
    def depth(self) -> int:
        """The number of rows in a table. More rows give a higher confidence."""
        return self._parameters.depth

    @property
    def seed(self) -> int:
        """The number that picks the hash functions. To be merged, sketches need the same seed."""
        return self._parameters.seed

    @property
    def scale(self) -> int:
        """The number of decimal places. Deltas and answers count units of 10**-scale."""
        return self._parameters.scale

    @property
    def nbytes(self) -> int:
        """The most memory that the counters can take, in bytes. It never changes."""
        return CELL_BYTES * self._parameters.cell_count

    @property
    def used_bytes(self) -> int:
        """The memory that the counters take now, in bytes. It grows as their values do."""
        return self._state.counters.used_bytes

    @property
    def updates(self) -> int:
        """The exact number of (key, delta) pairs that have been counted."""
        return self._state.updates

    @property
    def total(self) -> int:
        """The exact sum of all deltas."""
        return self._state.total

    @property
    def volume(self) -> int:
        """The exact sum of all deltas' sizes."""
        return self._state.volume

    def update(self, keys: Iterable[object], deltas: Iterable[object]) -> None:
        """Add each delta to its key's total: all of them or, after an error, none.

        Args:
            keys: A list or an array of keys of this sketch's `key_type`. 42, "42" and b"42" are
                one key.
            deltas: A whole number for each key, positive or negative.

        Raises:
            InputError: A key or a delta cannot be read, their counts differ, or a key is outside a
                `RangeSketch`'s domain.
            CounterOverflowError: The positive deltas, or the negative ones, would add up to more
                than 2**63 - 1.
            CounterMemoryError: The counters had to grow, and could not get the memory.
        """
        key_hashes, raw_keys = to_hashes_and_raw_keys(keys, self.key_type, "keys")
        delta_array = to_int64_array(deltas, "int", "deltas")
        if len(key_hashes) != len(delta_array):
            raise InputError(f"there are {len(key_hashes)} keys and {len(delta_array)} deltas")
        self._state.add(Updates.of(key_hashes, delta_array, raw_keys))

    def confidence(self, estimator: Estimator = "auto") -> float:
        """Return how often the estimator's intervals hold, when a query names no confidence.

        For "auto" it is the sketch's own confidence. For the others it is what the depth proves.

        Raises:
            EstimatorError: The estimator is unknown.
        """
        return self._state.default_confidence(estimator)

    def copy(self) -> Self:
        """Return an independent copy: a change to either sketch does not affect the other."""
        return from_state(type(self), self._state.copy())

    def to_bytes(self) -> bytes:
        """Return a snapshot, which `from_bytes` can load in any process or later release."""
        self._state.compact()
        return serialization.encode_snapshot(self._state.SNAPSHOT_KIND, self._state.store())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Load a sketch from the snapshot that `to_bytes` returned.

        Raises:
            SnapshotError: The data is not bytes, is damaged, or holds another kind of snapshot.
            SnapshotVersionError: A newer release wrote the snapshot.
        """
        state_class = cls._STATE_CLASS
        stored: Any = serialization.decode_snapshot(
            data, state_class.SNAPSHOT_KIND, state_class.SNAPSHOT_SCHEMA
        )
        return from_state(cls, state_class.load(stored))

    def __add__(self, other: Self) -> Self:
        """Return the sketch of both streams. It has the lower of the two confidences.

        Raises:
            MismatchError: The two differ in kind, width, depth, seed, scale, key type or domain.
            CounterOverflowError: A sum would pass 2**63 - 1.
            CounterMemoryError: The sum's counters could not get their memory.
        """
        return self.copy()._merge(other, negate=False)

    def __sub__(self, other: Self) -> Self:
        """Return the sketch of this stream and of the other's with its signs flipped.

        The volumes add, so the proved bounds widen. It raises the same errors as `+`.
        """
        return self.copy()._merge(other, negate=True)

    def __iadd__(self, other: Self) -> Self:
        """Add the other's stream in place. After an error this sketch is unchanged."""
        return self._merge(other, negate=False)

    def __isub__(self, other: Self) -> Self:
        """Subtract the other's stream in place. After an error this sketch is unchanged."""
        return self._merge(other, negate=True)

    def __eq__(self, other: object) -> bool:
        """Compare the hashing, the update count and the counters, but not the tracked keys."""
        if not isinstance(other, type(self)):
            return NotImplemented
        return (
            self._parameters.difference(other._parameters) is None
            and self.updates == other.updates
            and self._state.counters == other._state.counters
        )

    __hash__ = None  # type: ignore[assignment]

    def __copy__(self) -> Self:
        return self.copy()

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        """Pickle a sketch as its snapshot. The pickle also holds the class's module path."""
        return self.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        fields = msgspec.structs.asdict(self._parameters)
        fields["updates"] = self.updates
        text = " ".join(f"{name}={value!r}" for name, value in fields.items())
        return f"<{type(self).__name__} {text}>"

    def _merge(self, other: Self, *, negate: bool) -> Self:
        self._check_same_kind(other)
        self._state.merge(other._state, negate=negate)
        self._state.compact()
        return self

    def _check_same_kind(self, other: object) -> None:
        if not (isinstance(other, BaseSketch) and other._STATE_CLASS is self._STATE_CLASS):
            raise MismatchError(
                f"cannot combine a {type(self).__name__} with a {type(other).__name__}"
            )


def state_of(sketch: BaseSketch[StateT]) -> StateT:
    """Return a sketch's state object. This is for sketch_core's own modules."""
    return sketch._state


def from_state(sketch_class: type[SketchT], state: SketchState[Any]) -> SketchT:
    """Wrap a state object in a new sketch, which takes ownership of it."""
    sketch = sketch_class.__new__(sketch_class)
    BaseSketch.__init__(sketch, state)
    return sketch
