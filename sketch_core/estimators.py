"""From the cells that a question touches to an estimate and its interval.

docs/guarantees.md derives each bound. Throughout, epsilon is e / width.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Generic, Literal, NamedTuple, TypeAlias, TypeVar, get_args

import numpy as np
from numpy.typing import NDArray

from .errors import EstimatorError
from .integers import Int64s, excerpt

Estimator: TypeAlias = Literal["auto", "dual", "median", "min"]
ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)

# int64, or Python integers (dtype object) where a sum could pass 64 bits.
Integers: TypeAlias = NDArray[Any]
T = TypeVar("T")

_E = Fraction(math.nextafter(math.e, 3))  # above e, so rounding never narrows a bound


@dataclass(frozen=True)
class Estimate(Generic[T]):
    """Each true total lies in its [low, high] with probability at least `confidence`."""

    estimate: T
    low: T
    high: T
    confidence: float


class Reading(NamedTuple):
    """What the tables say about some totals, with one entry for each total."""

    positive: Integers  # never below the sum of the total's positive deltas
    negative: Integers  # never below the summed sizes of its negative deltas
    rows: Integers  # P - N as each row has it, on the last axis
    least: Integers  # never below the total, if no key's total is negative


def read(cells: Integers) -> Reading:
    """The reading of cells shaped (totals, depth, 2)."""
    positive, negative = cells[..., 0], cells[..., 1]
    rows = positive - negative
    return Reading(positive.min(axis=-1), negative.min(axis=-1), rows, rows.min(axis=-1))


def check_name(estimator: object) -> None:
    if estimator not in ESTIMATORS:
        raise EstimatorError(
            f"unknown estimator {excerpt(estimator)}; use one of {', '.join(ESTIMATORS)}"
        )


def error_bound(estimator: Estimator, width: int, volume: int, total: int, nodes: int) -> int:
    """The most by which a sum over `nodes` hashed nodes errs, at the estimator's confidence.

    Errors are integers, so the bound may be rounded down.
    """
    mass = {"median": 3 * volume, "min": total}.get(estimator, volume)
    return math.floor(_E * nodes * mass / width)


def proved_confidence(estimator: Estimator, depth: int) -> float:
    """One minus the chance that the bound fails, with that chance rounded up to two digits."""
    if estimator == "median":
        row = 1 / (3 * math.e)
        failure = sum(
            math.comb(depth, bad) * row**bad * (1 - row) ** (depth - bad)
            for bad in range((depth + 1) // 2, depth + 1)
        )
    else:
        failure = math.exp(-depth)
    places = max(4, 1 - math.floor(math.log10(failure)))
    return float(1 - Fraction(math.ceil(failure * 10**places), 10**places))


def interval(reading: Reading, estimator: Estimator, bound: int) -> tuple[Int64s, Int64s, Int64s]:
    """Estimate, low and high. None leaves the certain bounds, -negative and positive."""
    floor, ceiling = -reading.negative, reading.positive
    if estimator == "min":
        centre = np.minimum(reading.least, ceiling)
        floor, ceiling = np.zeros_like(floor), centre
    elif estimator == "median":
        centre = _median(reading.rows)
    else:
        centre = reading.positive - reading.negative
    estimate, low, high = (
        np.minimum(np.maximum(values, floor), ceiling).astype(np.int64)
        for values in (centre, centre - bound, centre + bound)
    )
    return estimate, low, high


def _median(rows: Integers) -> Integers:
    """At an even depth, the point nearest zero between the middle rows: it favours no sign."""
    depth = rows.shape[-1]
    ordered = np.sort(rows, axis=-1)
    lower, upper = ordered[..., (depth - 1) // 2], ordered[..., depth // 2]
    middle: Integers = np.minimum(np.maximum(lower, 0), upper)
    return middle
