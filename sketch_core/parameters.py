"""The parameters that fix a sketch's size and hashing, and the checks on them.

A `Parameters` checks itself when it is built or loaded, so every instance is valid.
"""

import math
from numbers import Integral, Real
from typing import get_args

import msgspec

from .errors import ParameterError, ParameterTypeError, excerpt
from .inputs.arrays import KeyType
from .inputs.ipv4 import LAST_ADDRESS
from .integers import INT64_MAX, INT64_MIN

DEFAULT_CONFIDENCE = 0.99
CELL_BYTES = 16
MAX_CELLS = 2**28
MAX_DEPTH = 32
MAX_SCALE = 18
MAX_SEED = 2**64 - 1


class Parameters(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The parameters that both kinds of sketch have. The field names are stored in snapshots."""

    width: int
    depth: int
    seed: int
    scale: int
    confidence: float

    def __post_init__(self) -> None:
        check_int("width", self.width, 1, MAX_CELLS)
        check_int("depth", self.depth, 1, MAX_DEPTH)
        check_int("seed", self.seed, 0, MAX_SEED)
        check_int("scale", self.scale, 0, MAX_SCALE)
        if _depth_for(self.confidence) > self.depth:
            raise ParameterError(f"depth {self.depth} cannot give confidence {self.confidence}")
        if self.cell_count > MAX_CELLS:
            gibibytes = self.cell_count * CELL_BYTES / 2**30
            raise ParameterError(
                f"the tables would take {gibibytes:,.1f} GiB and the limit "
                f"is {MAX_CELLS * CELL_BYTES >> 30} GiB; raise epsilon or lower the confidence"
            )

    @property
    def row_lengths(self) -> list[int]:
        """The number of cells in each stored row. An update adds to one cell of every row."""
        return [self.width] * self.depth

    @property
    def cell_count(self) -> int:
        return sum(self.row_lengths)

    def difference(
        self, other: "Parameters", ignore: str = ""
    ) -> tuple[str, object, object] | None:
        """Return the first parameter that prevents a merge, with our value and the other's.

        The parameter named by `ignore` is not compared.
        """
        for name in self.__struct_fields__:
            ours = getattr(self, name)
            theirs = getattr(other, name)
            # The confidence affects the counters only through the depth.
            if ours != theirs and name not in ("confidence", ignore):
                return name, ours, theirs
        return None


class PointParameters(Parameters, frozen=True, kw_only=True):
    """The parameters of a `Sketch`."""

    key_type: KeyType

    def __post_init__(self) -> None:
        _check_key_type(self.key_type, get_args(KeyType), "'text', 'int', 'ipv4' or 'ip'")
        super().__post_init__()


class RangeParameters(Parameters, frozen=True, kw_only=True, omit_defaults=True):
    """The parameters of a `RangeSketch`, whose domain runs from `low` to `high`, ends included."""

    low: int
    high: int
    key_type: KeyType = "int"

    def __post_init__(self) -> None:
        _check_key_type(self.key_type, ("int", "ipv4"), "'int' or 'ipv4'")
        min_key = 0 if self.key_type == "ipv4" else INT64_MIN
        max_key = LAST_ADDRESS if self.key_type == "ipv4" else INT64_MAX
        check_int("low", self.low, min_key, max_key)
        check_int("high", self.high, self.low, max_key)
        super().__post_init__()

    @property
    def last_position(self) -> int:
        """The position of `high`. A key's position is its distance from `low`."""
        return self.high - self.low

    @property
    def exact_level(self) -> int:
        """The lowest level with no more nodes than a table has cells. Those below are hashed."""
        last_position = self.last_position
        table_cells = self.width * self.depth
        return next(level for level in range(65) if (last_position >> level) < table_cells)

    @property
    def row_lengths(self) -> list[int]:
        """The rows of every hashed level, and then the exact level as one row."""
        exact_level = self.exact_level
        hashed_rows = [self.width] * (self.depth * exact_level)
        exact_nodes = (self.last_position >> exact_level) + 1
        return [*hashed_rows, exact_nodes]


def check_int(name: str, value: object, minimum: int, maximum: int) -> int:
    """Return `value` as a plain int. It must be an integer from `minimum` to `maximum`."""
    error_class = ParameterError
    if isinstance(value, Integral) and not isinstance(value, bool):
        try:
            if minimum <= int(value) <= maximum:
                return int(value)
        except TypeError:  # numpy's timedelta64 claims to be an integer
            error_class = ParameterTypeError
    raise error_class(
        f"{name} must be an integer from {minimum} to {maximum}, not {excerpt(value)}"
    )


def check_probability(name: str, value: object) -> float:
    """Return `value` as a plain float. It must be a number above 0 and below 1."""
    error_class = ParameterError
    if isinstance(value, Real):
        try:
            if 0 < float(value) < 1:
                return float(value)
        except OverflowError:  # too large for a float, and so out of range
            pass
        except TypeError:  # numpy's timedelta64 claims to be a real number
            error_class = ParameterTypeError
    raise error_class(f"{name} must be above 0 and below 1, not {excerpt(value)}")


def width_for(epsilon: float) -> int:
    """Return the width that gives `epsilon`: ceil(e / epsilon) (Cormode and Muthukrishnan 2005)."""
    return math.ceil(math.e / epsilon)


def choose_width(epsilon: float | None, width: int | None, default_epsilon: float) -> int:
    """Return the width for a caller who gave an epsilon, a width, or neither."""
    if width is not None:
        if epsilon is not None:
            raise ParameterError("give epsilon or width, not both")
        return check_int("width", width, 1, MAX_CELLS)
    if epsilon is None:
        epsilon = default_epsilon
    epsilon = check_probability("epsilon", epsilon)
    if math.e / epsilon > MAX_CELLS:
        raise ParameterError(f"epsilon {epsilon} needs more than {MAX_CELLS} columns; raise it")
    return width_for(epsilon)


def choose_depth(confidence: float | None, depth: int | None) -> tuple[int, float]:
    """Return the depth and `auto`'s confidence, for a caller who gave either one, or neither."""
    if depth is None:
        if confidence is None:
            confidence = DEFAULT_CONFIDENCE
        return _depth_for(confidence), float(confidence)
    if confidence is not None:
        raise ParameterError("give confidence or depth, not both")
    depth = check_int("depth", depth, 1, MAX_DEPTH)
    # 1 - exp(-depth), rounded down to a whole percent.
    confidence_of_depth = math.floor(-100 * math.expm1(-depth)) / 100
    return depth, min(DEFAULT_CONFIDENCE, confidence_of_depth)


def _depth_for(confidence: float) -> int:
    """Return the depth that gives `confidence`: ceil(ln(1 / (1 - confidence)))."""
    probability = check_probability("confidence", confidence)
    depth = math.ceil(-math.log1p(-probability))
    if depth > MAX_DEPTH:
        raise ParameterError(f"confidence {confidence} needs more than {MAX_DEPTH} rows; lower it")
    return depth


def _check_key_type(key_type: object, allowed: tuple[str, ...], allowed_text: str) -> None:
    if isinstance(key_type, str) and key_type in allowed:
        return
    error_class = ParameterError if isinstance(key_type, str) else ParameterTypeError
    raise error_class(f"key_type must be {allowed_text}, not {excerpt(key_type)}")
