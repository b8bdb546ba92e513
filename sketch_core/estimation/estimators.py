"""From the cells that a question touches to an estimate and its interval.

docs/guarantees.md derives each bound. Throughout, epsilon is e / width.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from ..errors import EstimatorError, excerpt

Estimator: TypeAlias = Literal["auto", "dual", "median", "min"]
ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)

# int64, or Python integers (dtype object) where a sum could pass 64 bits.
Integers: TypeAlias = NDArray[Any]
Interval: TypeAlias = tuple[Integers, Integers, Integers]  # estimate, low and high
T = TypeVar("T")

_E = Fraction(math.nextafter(math.e, 3))  # above e, so rounding never narrows a bound


@dataclass(frozen=True)
class Estimate(Generic[T]):
    """Each true total lies in its [low, high] with probability at least `confidence`."""

    estimate: T
    low: T
    high: T
    confidence: float


class CellBounds(NamedTuple):
    """What the tables say about some totals, with one entry for each total."""

    positive: Integers  # never below the sum of the total's positive deltas
    negative: Integers  # never below the summed sizes of its negative deltas
    rows: Integers  # P - N as each row has it, on the last axis
    least: Integers  # never below the total, if no key's total is negative


def cell_bounds(cells: Integers) -> CellBounds:
    """The reading of cells shaped (totals, depth, 2)."""
    positive, negative = cells[..., 0], cells[..., 1]
    rows = positive - negative
    return CellBounds(positive.min(axis=-1), negative.min(axis=-1), rows, rows.min(axis=-1))


def check_name(estimator: object) -> None:
    if estimator not in ESTIMATORS:
        raise EstimatorError(
            f"unknown estimator {excerpt(estimator)}; use one of {', '.join(ESTIMATORS)}"
        )


def error_bound(
    estimator: Estimator, shape: tuple[int, int], mass: int, confidence: float | None
) -> int:
    """The most by which the estimator errs, where a row's noise has a mean of `mass` / width.

    `shape` is depth and width. Without a `confidence` it is the textbook's bound, which holds with
    `proved_confidence`. Errors are integers, so the bound may be rounded down.
    """
    depth, width = shape
    if confidence is None:
        factor = 3 * _E if estimator == "median" else _E
    else:
        factor = 1 / Fraction(_row_failure(estimator, depth, 1 - confidence))
    return math.floor(factor * mass / width)


def proved_confidence(estimator: Estimator, depth: int) -> float:
    """One minus the chance that the bound fails, with that chance rounded up to two digits."""
    failure = _failure(estimator, depth, 1 / (3 * math.e if estimator == "median" else math.e))
    places = max(4, 1 - math.floor(math.log10(failure)))
    return float(1 - Fraction(math.ceil(failure * 10**places), 10**places))


def interval(reading: CellBounds, estimator: Estimator, bound: int) -> Interval:
    """By a proved bound. Here `auto` stands for `dual`."""
    if estimator == "min":
        centre = np.minimum(reading.least, reading.positive)
        return clamped(reading._replace(positive=centre, negative=0 * centre), centre, bound, bound)
    centre = median(reading.rows) if estimator == "median" else reading.positive - reading.negative
    return clamped(reading, centre, bound, bound)


def clamped(reading: CellBounds, centre: Integers, below: int, above: int) -> Interval:
    """None of the three leaves the certain bounds, -negative and positive."""
    estimate, low, high = (
        np.minimum(np.maximum(values, -reading.negative), reading.positive)
        for values in (centre, centre - below, centre + above)
    )
    return estimate, low, high


def as_ints(found: Interval) -> tuple[int, int, int]:
    """The interval of one total, in Python's integers."""
    estimate, low, high = (int(values[0]) for values in found)
    return estimate, low, high


def median(rows: Integers) -> Integers:
    """At an even depth, the point nearest zero between the middle rows: it favours no sign."""
    lower, upper = middle_rows(rows)
    middle: Integers = np.minimum(np.maximum(lower, 0), upper)
    return middle


def middle_rows(rows: Integers) -> tuple[Integers, Integers]:
    """Each key's two middle values, which are the same one at an odd depth."""
    ordered, depth = sorted_rows(rows), rows.shape[-1]
    return ordered[(depth - 1) // 2], ordered[depth // 2]


def sorted_rows(rows: Integers) -> list[Integers]:
    """Each key's least value, then each key's next, and so on, from (keys, depth)."""
    keys, depth = rows.shape
    if keys < 16 * depth**2:
        return list(np.sort(rows, axis=-1).T)
    # An insertion sort on whole rows is several times as fast as many short sorts.
    ordered = list(rows.T)
    for end in range(1, depth):
        for at in range(end, 0, -1):
            pair = ordered[at - 1], ordered[at]
            ordered[at - 1], ordered[at] = np.minimum(*pair), np.maximum(*pair)
    return ordered


def _failure(estimator: Estimator, depth: int, row: float) -> float:
    """The chance that too many rows fail, if each does with the chance `row`."""
    too_many = (depth + 1) // 2 if estimator == "median" else depth
    return sum(
        math.comb(depth, bad) * row**bad * (1 - row) ** (depth - bad)
        for bad in range(too_many, depth + 1)
    )


@lru_cache(maxsize=64)
def _row_failure(estimator: Estimator, depth: int, failure: float) -> float:
    """The inverse of `_failure`, rounded down."""
    low, high = math.ldexp(failure, -depth), 1.0
    for _ in range(60):
        row = math.sqrt(low * high)
        low, high = (row, high) if _failure(estimator, depth, row) < failure else (low, row)
    return low
