"""What fixes a sketch's size and hashing. An instance that exists has been checked."""

import math
from numbers import Integral, Real
from typing import get_args

import msgspec

from .errors import ParameterError, excerpt
from .inputs.arrays import KeyType
from .inputs.ipv4 import LAST_ADDRESS
from .integers import INT64_MAX, INT64_MIN

DEFAULT_CONFIDENCE = 0.99
CELL_BYTES = 16
MAX_CELLS = 2**28
MAX_DEPTH = 32
MAX_SCALE = 18


class Parameters(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    width: int
    depth: int
    seed: int
    scale: int
    confidence: float

    def __post_init__(self) -> None:
        check_int("width", self.width, 1, MAX_CELLS)
        check_int("depth", self.depth, 1, MAX_DEPTH)
        check_int("seed", self.seed, 0, 2**64 - 1)
        check_int("scale", self.scale, 0, MAX_SCALE)
        if _depth_for(self.confidence) > self.depth:
            raise ParameterError(f"depth {self.depth} cannot give confidence {self.confidence}")
        if self.cells > MAX_CELLS:
            raise ParameterError(
                f"the tables would take {self.cells * CELL_BYTES / 2**30:,.1f} GiB and the limit "
                f"is {MAX_CELLS * CELL_BYTES >> 30} GiB; raise epsilon or lower the confidence"
            )

    @property
    def rows(self) -> list[int]:
        """The number of cells in each stored row. An update adds to one cell of every row."""
        return [self.width] * self.depth

    @property
    def cells(self) -> int:
        return sum(self.rows)

    def difference(
        self, other: "Parameters", but_for: str = ""
    ) -> tuple[str, object, object] | None:
        """The first parameter that keeps the two from being merged, and both its values."""
        for name in self.__struct_fields__:
            ours, theirs = getattr(self, name), getattr(other, name)
            # The confidence shapes the counters only through the depth.
            if ours != theirs and name not in ("confidence", but_for):
                return name, ours, theirs
        return None


class PointParameters(Parameters, frozen=True, kw_only=True):
    key_type: KeyType

    def __post_init__(self) -> None:
        if self.key_type not in get_args(KeyType):
            raise ParameterError(
                f"key_type must be 'text', 'int' or 'ipv4', not {excerpt(self.key_type)}"
            )
        super().__post_init__()


class RangeParameters(Parameters, frozen=True, kw_only=True, omit_defaults=True):
    low: int
    high: int
    key_type: KeyType = "int"

    def __post_init__(self) -> None:
        if self.key_type not in ("int", "ipv4"):
            raise ParameterError(f"key_type must be 'int' or 'ipv4', not {excerpt(self.key_type)}")
        least, most = (0, LAST_ADDRESS) if self.key_type == "ipv4" else (INT64_MIN, INT64_MAX)
        check_int("low", self.low, least, most)
        check_int("high", self.high, self.low, most)
        super().__post_init__()

    @property
    def exact_level(self) -> int:
        """The lowest level with no more nodes than a table has cells. Those below are hashed."""
        span = self.high - self.low
        return next(level for level in range(65) if span >> level < self.width * self.depth)

    @property
    def rows(self) -> list[int]:
        level = self.exact_level
        return [self.width] * (self.depth * level) + [((self.high - self.low) >> level) + 1]


def check_int(name: str, value: object, least: int, most: int) -> int:
    """`value` as a plain int, if it is an integer from `least` to `most`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise ParameterError(f"{name} must be an integer from {least} to {most}, not {excerpt(value)}")


def width_for(epsilon: float) -> int:
    """w = ceil(e / epsilon) (Cormode and Muthukrishnan, 2005)."""
    return math.ceil(math.e / epsilon)


def choose_width(epsilon: float | None, width: int | None, default_epsilon: float) -> int:
    if width is not None:
        if epsilon is not None:
            raise ParameterError("give epsilon or width, not both")
        return check_int("width", width, 1, MAX_CELLS)
    epsilon = check_probability("epsilon", default_epsilon if epsilon is None else epsilon)
    if math.e / epsilon > MAX_CELLS:
        raise ParameterError(f"epsilon {epsilon} needs more than {MAX_CELLS} columns; raise it")
    return width_for(epsilon)


def choose_depth(confidence: float | None, depth: int | None) -> tuple[int, float]:
    """The depth, d = ceil(ln(1 / delta)), and the confidence that `auto` answers with."""
    if depth is None:
        confidence = DEFAULT_CONFIDENCE if confidence is None else confidence
        return _depth_for(confidence), float(confidence)
    if confidence is not None:
        raise ParameterError("give confidence or depth, not both")
    depth = check_int("depth", depth, 1, MAX_DEPTH)
    return depth, min(DEFAULT_CONFIDENCE, math.floor(-100 * math.expm1(-depth)) / 100)


def _depth_for(confidence: float) -> int:
    depth = math.ceil(-math.log1p(-check_probability("confidence", confidence)))
    if depth > MAX_DEPTH:
        raise ParameterError(f"confidence {confidence} needs more than {MAX_DEPTH} rows; lower it")
    return depth


def check_probability(name: str, value: object) -> float:
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise ParameterError(f"{name} must be above 0 and below 1, not {excerpt(value)}")
