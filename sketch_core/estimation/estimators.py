"""The estimators with proved bounds: from a key's cells to an estimate and its interval.

A key's cell in one row holds the key's own deltas, plus noise from the keys that share its column.
Noise only adds to P and to N, so the true total always lies between -min N and min P over the rows.
These are the certain bounds, and every answer is clamped to them.

    dual      min P - min N
    median    the median over the rows of P - N
    min       the minimum over the rows of P - N; valid only if no key's total is negative

A row's noise has a mean of at most mass / width. The mass is the stream's volume, or for `min` its
total. By Markov's inequality, the noise exceeds k times that mean with a probability of at most
1 / k. `dual` and `min` miss their bound only if this happens in every row, and `median` only if it
happens in half of the rows. docs/accuracy.md has the full derivation.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Generic, Literal, NamedTuple, TypeAlias, TypeVar, get_args

import numpy as np

from ..errors import EstimatorError, EstimatorTypeError, excerpt
from ..hashing import NEGATIVE, POSITIVE
from ..integers import Integers

Estimator: TypeAlias = Literal["auto", "dual", "median", "min"]
ESTIMATORS: tuple[Estimator, ...] = get_args(Estimator)

# Arrays of Integers are int64 here, or hold Python's integers where a sum could pass 64 bits.
Interval: TypeAlias = tuple[Integers, Integers, Integers]  # estimate, low and high
T = TypeVar("T")

_E = Fraction(math.nextafter(math.e, 3))  # above e, so rounding never narrows a bound


@dataclass(frozen=True)
class Estimate(Generic[T]):
    """The answer to a query: estimates, and an interval around each.

    Each true value lies in its [low, high] with probability at least `confidence`. The first three
    fields are integers for one answer, and arrays or lists for many.
    """

    estimate: T
    low: T
    high: T
    confidence: float


class CellBounds(NamedTuple):
    """What the cells show about some totals, with one entry for each total."""

    positive: Integers  # min P: never below the sum of the total's positive deltas
    negative: Integers  # min N: never below the summed sizes of its negative deltas
    net_by_row: Integers  # P - N, with the rows on the last axis
    min_net: Integers  # min (P - N): never below the total, if no key's total is negative


def check_estimator(estimator: object) -> None:
    """Raise EstimatorError unless `estimator` is the name of one."""
    if isinstance(estimator, str) and estimator in ESTIMATORS:
        return
    error_class = EstimatorError if isinstance(estimator, str) else EstimatorTypeError
    raise error_class(f"unknown estimator {excerpt(estimator)}; use one of {', '.join(ESTIMATORS)}")


def cell_bounds(cells: Integers) -> CellBounds:
    """Reduce cells shaped (totals, depth, 2) to their bounds."""
    positive = cells[..., POSITIVE]
    negative = cells[..., NEGATIVE]
    net = positive - negative
    return CellBounds(positive.min(axis=-1), negative.min(axis=-1), net, net.min(axis=-1))


def error_bound(
    estimator: Estimator, depth: int, width: int, mass: int, confidence: float | None
) -> int:
    """Return the proved bound on the estimator's error: Markov's factor times mass / width.

    Without a `confidence` the factor is the textbook's, e or 3e, and the bound holds with
    `proved_confidence`. Errors are integers, so the bound may be rounded down.
    """
    if confidence is None:
        factor = 3 * _E if estimator == "median" else _E
    else:
        factor = 1 / Fraction(_max_row_failure(estimator, depth, 1 - confidence))
    return math.floor(factor * mass / width)


def proved_confidence(estimator: Estimator, depth: int) -> float:
    """Return the probability that the textbook's bound holds.

    The probability of failure is rounded up, to two significant digits or four decimal places,
    whichever is finer.
    """
    factor = 3 * math.e if estimator == "median" else math.e
    failure = _failure_probability(estimator, depth, 1 / factor)
    decimals = max(4, 1 - math.floor(math.log10(failure)))
    rounded_failure = Fraction(math.ceil(failure * 10**decimals), 10**decimals)
    return float(1 - rounded_failure)


def proved_interval(bounds: CellBounds, estimator: Estimator, max_error: int) -> Interval:
    """Return the estimator's value, give or take `max_error`. Here `auto` stands for `dual`."""
    if estimator == "min":
        centre = np.minimum(bounds.min_net, bounds.positive)
        # With no negative totals, the true one is certainly between 0 and this estimate.
        bounds = bounds._replace(positive=centre, negative=np.zeros_like(centre))
    elif estimator == "median":
        centre = _median(bounds.net_by_row)
    else:
        centre = bounds.positive - bounds.negative
    return clamped_interval(bounds, centre, max_error, max_error)


def clamped_interval(bounds: CellBounds, centre: Integers, below: int, above: int) -> Interval:
    """Return `centre`, `centre - below` and `centre + above`, clamped to the certain bounds."""
    return clamp((centre, centre - below, centre + above), -bounds.negative, bounds.positive)


def clamp(interval: Interval, lowest: Integers, highest: Integers) -> Interval:
    """Move an estimate and its interval within certain bounds on the total.

    An interval that lies outside the bounds would shrink to one value, which would look exact
    although the interval has missed. The bounds themselves then take its place.
    """
    estimate, low, high = (np.minimum(np.maximum(each, lowest), highest) for each in interval)
    _, unclamped_low, unclamped_high = interval
    has_collapsed = (low == high) & ((low != unclamped_low) | (high != unclamped_high))
    return estimate, np.where(has_collapsed, lowest, low), np.where(has_collapsed, highest, high)


def as_ints(interval: Interval) -> tuple[int, int, int]:
    """Convert the interval of a single total to Python integers."""
    estimate, low, high = interval
    return int(estimate[0]), int(low[0]), int(high[0])


def middle_rows(rows: Integers) -> tuple[Integers, Integers]:
    """Return each key's two middle values, which are the same one at an odd depth."""
    depth = rows.shape[-1]
    ordered = sorted_rows(rows)
    return ordered[(depth - 1) // 2], ordered[depth // 2]


def sorted_rows(rows: Integers) -> list[Integers]:
    """Sort values shaped (keys, depth). Entry i of the result has each key's i-th smallest."""
    keys, depth = rows.shape
    if keys < 16 * depth**2:
        return list(np.sort(rows, axis=-1).T)
    # An insertion sort on whole rows is several times as fast as many short sorts.
    ordered = list(rows.T)
    for end in range(1, depth):
        for index in range(end, 0, -1):
            left = ordered[index - 1]
            right = ordered[index]
            ordered[index - 1] = np.minimum(left, right)
            ordered[index] = np.maximum(left, right)
    return ordered


def _median(rows: Integers) -> Integers:
    """Return each key's median over the rows.

    At an even depth it is the point nearest zero between the middle rows, which favours no sign.
    """
    lower, upper = middle_rows(rows)
    median: Integers = np.minimum(np.maximum(lower, 0), upper)
    return median


def _failure_probability(estimator: Estimator, depth: int, row_failure: float) -> float:
    """Return the probability that too many rows fail, if each fails with `row_failure`."""
    too_many = (depth + 1) // 2 if estimator == "median" else depth
    return sum(
        math.comb(depth, failed) * row_failure**failed * (1 - row_failure) ** (depth - failed)
        for failed in range(too_many, depth + 1)
    )


@lru_cache(maxsize=64)
def _max_row_failure(estimator: Estimator, depth: int, failure: float) -> float:
    """Invert `_failure_probability` by bisection on a log scale, rounding down."""
    low = math.ldexp(failure, -depth)
    high = 1.0
    for _ in range(60):
        middle = math.sqrt(low * high)
        if _failure_probability(estimator, depth, middle) < failure:
            low = middle
        else:
            high = middle
    return low
