"""The `auto` estimator, which measures a table's own noise to choose a rule and an interval.

A rule turns a key's cells into an estimate. Every rule here moves by exactly the key's total when
the key's own deltas are added to its cells. So a rule's error on a key is the value that it gives
to the noise alone.

A dummy key is a made-up key, with seeded random columns and a true total of 0. Its cells hold only
noise, so its estimate is one sample of the rule's error (after Ting, KDD 2018). `auto` then:

1. tries every rule on one group of dummy keys, and takes the rule whose errors spread least;
2. subtracts that rule's median error, its bias, from every estimate;
3. reads the interval from the errors of a second group. The groups are separate so that a rule
   which won by luck does not get a lucky interval too.

Rules work in integers, so that the same counters give the same answer on every machine.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from ..hashing import NEGATIVE, POSITIVE, hash_to_columns, row_constants
from ..integers import Int64s, Integers
from .estimators import middle_rows, sorted_rows

MIN_DUMMY_KEYS = 2**13
_MAX_DUMMY_KEYS = 2**16
_RULE_SELECTION_DUMMY_KEYS = 2**12
_RULE_SELECTION_GROUP = 0
_INTERVAL_GROUP = 1
_DUMMY_KEY_SALT = int.from_bytes(b"phantoms")  # another salt would change every answer
_MAX_CONFIDENCE = 0.9999
_MIN_WIDTH = 32
# From counters of this size on, a sum over a range's nodes or a key's rows could pass 64 bits.
LARGE_COUNTER = 2**53

Rule: TypeAlias = Callable[[Integers, Integers], Integers]  # from P and N, each (keys, depth)


class Margins(NamedTuple):
    """How far an interval extends below and above its estimate."""

    below: int
    above: int


class NoiseTable(Protocol):
    """What calibration reads of a table. `Table` documents each member."""

    @property
    def depth(self) -> int: ...
    @property
    def width(self) -> int: ...
    def cells_at(self, columns: Int64s) -> Int64s: ...
    def any_reaches(self, value: int) -> bool: ...
    def any_leans_to(self, sign_index: int) -> bool: ...


class ErrorDistribution:
    """The best rule for one table, with that rule's bias and a sample of its errors.

    This object is stale once the table changes.
    """

    def __init__(self, table: NoiseTable, seed: int) -> None:
        self._table = table
        self._seed = seed
        self._has_large_counters = table.any_reaches(LARGE_COUNTER)
        self._errors: Integers = np.empty(0, np.int64)
        self._cached_margins: tuple[float, Margins] | None = None  # with their confidence
        cells = self._dummy_key_cells(_RULE_SELECTION_GROUP, _RULE_SELECTION_DUMMY_KEYS)
        errors_by_rule = {rule: apply_rule(rule, cells) for rule in _rules_by_preference(table)}
        self.rule = min(errors_by_rule, key=lambda rule: _spread(errors_by_rule[rule]))
        self.bias = median_error(errors_by_rule[self.rule])

    def estimate(self, cells: Integers) -> Integers:
        """Estimate each key's total from its cells, which are shaped (keys, depth, 2)."""
        return apply_rule(self.rule, cells) - self.bias

    def errors(self, count: int) -> Integers:
        """Return the estimates of the first `count` dummy keys, which are samples of the error.

        With large counters they are floats, which add up and sort a hundred times as fast as
        Python's integers. Floats are exact up to 2**53, and beyond that the allowance in
        `margins_from_errors` covers their rounding.
        """
        errors = self._errors  # read once, because a query on another thread may replace it
        if count > len(errors):
            errors = self.estimate(self._dummy_key_cells(_INTERVAL_GROUP, count))
            if self._has_large_counters:
                errors = errors.astype(np.float64)
            self._errors = errors
        return errors[:count]

    def margins(self, confidence: float) -> Margins:
        """Return the margins of an interval at this confidence. The latest result is cached."""
        cached = self._cached_margins
        if cached is not None:
            cached_confidence, margins = cached
            if cached_confidence == confidence:
                return margins
        errors = self.errors(dummy_keys_for(confidence))
        margins = margins_from_errors(errors, confidence, width=self._table.width)
        self._cached_margins = (confidence, margins)
        return margins

    def _dummy_key_cells(self, group: int, count: int) -> Integers:
        """Return the cells of a group's first `count` dummy keys, shaped (count, depth, 2)."""
        table = self._table
        cells = table.cells_at(
            _dummy_key_columns(self._seed, table.depth, table.width, group, count)
        )
        return cells.astype(object) if self._has_large_counters else cells


def apply_rule(rule: Rule, cells: Integers) -> Integers:
    """Return the rule's value for each key, from cells shaped (keys, depth, 2)."""
    return rule(cells[..., POSITIVE], cells[..., NEGATIVE])


def can_calibrate(width: int, confidence: float) -> bool:
    """Return whether a table of this width shows enough of its noise for this confidence.

    A row holds only `width` samples of its noise, which say little about much rarer values.
    """
    return confidence <= _MAX_CONFIDENCE and width >= max(_MIN_WIDTH, 0.3 / (1 - confidence))


def dummy_keys_for(confidence: float) -> int:
    """Return how many dummy keys to use: enough to expect over 32 misses, within fixed limits."""
    count = 1 << math.ceil(32 / (1 - confidence)).bit_length()
    return min(max(count, MIN_DUMMY_KEYS), _MAX_DUMMY_KEYS)


def sampled_columns(seed: int, depth: int, width: int, confidence: float) -> Int64s:
    """Return the columns that margins at this confidence depend on, shaped (depth, columns)."""
    counts = {
        _RULE_SELECTION_GROUP: _RULE_SELECTION_DUMMY_KEYS,
        _INTERVAL_GROUP: dummy_keys_for(confidence),
    }
    groups = [_dummy_key_columns(seed, depth, width, *group) for group in counts.items()]
    return np.concatenate(groups, axis=1)


def median_error(errors: Integers) -> int:
    middle = len(errors) // 2
    return int(np.partition(errors, middle)[middle])


def margins_from_errors(errors: Integers, confidence: float, width: int) -> Margins:
    """Return the margins of an interval that covers the share `confidence` of these errors.

    Some errors may fall outside the interval. Five ways to divide these misses between its two ends
    are tried, and the shortest interval wins.
    """
    expected_misses = (1 - confidence) * len(errors)
    # Allow one standard deviation fewer misses than expected. This makes up for sampling error,
    # and for taking the shortest of five intervals.
    misses = max(0, math.floor(expected_misses - math.sqrt(expected_misses)))
    ordered = np.sort(errors)
    ends_by_length: dict[int, tuple[int, int]] = {}
    for quarters in (2, 1, 3, 0, 4):  # of equally short intervals, the first is taken
        low_misses = misses * quarters // 4
        high_misses = misses - low_misses
        min_error = int(ordered[low_misses])
        max_error = int(ordered[-1 - high_misses])
        ends_by_length.setdefault(max_error - min_error, (min_error, max_error))
    min_error, max_error = ends_by_length[min(ends_by_length)]

    # An estimate that is too high has its true total below it, and the other way round.
    below = max(max_error, 0)
    above = max(-min_error, 0)
    # Widen the margins, because no dummy key can sample the noise in a real key's own cells. One
    # time in `width`, that noise is the most extreme in its row.
    allowance = 0.3 / ((1 - confidence) * width)
    return Margins(below + round(below * allowance), above + round(above * allowance))


def _spread(errors: Integers) -> float:
    """Return the sum of the errors' distances from their median."""
    return float(np.abs(errors - median_error(errors)).astype(np.float64).sum())


@lru_cache(maxsize=16)
def _dummy_key_columns(seed: int, depth: int, width: int, group: int, count: int) -> Int64s:
    """Return each dummy key's column in each row, shaped (depth, count)."""
    constants = row_constants(seed ^ _DUMMY_KEY_SALT, 2, depth)[group]
    columns = hash_to_columns(np.arange(count, dtype=np.uint64), constants, width).view(np.int64)
    return np.ascontiguousarray(columns.T)


# The rules. A "net" is one row's P - N.


def _dual(positive: Integers, negative: Integers) -> Integers:
    estimates: Integers = positive.min(axis=-1) - negative.min(axis=-1)
    return estimates


def _median_net(positive: Integers, negative: Integers) -> Integers:
    """Return the point halfway between the two middle rows.

    The `median` estimator leans to zero at an even depth, which would flatter it on dummy keys.
    """
    lower, upper = middle_rows(positive - negative)
    halfway: Integers = (lower + upper) >> 1
    return halfway


def _min_net(positive: Integers, negative: Integers) -> Integers:
    estimates: Integers = (positive - negative).min(axis=-1)
    return estimates


def _max_net(positive: Integers, negative: Integers) -> Integers:
    return -_min_net(negative, positive)


def _soft_dual(positive: Integers, negative: Integers) -> Integers:
    estimates: Integers = _soft_min(positive) - _soft_min(negative)
    return estimates


def _soft_min_net(positive: Integers, negative: Integers) -> Integers:
    return _soft_min(positive - negative)


def _soft_max_net(positive: Integers, negative: Integers) -> Integers:
    return -_soft_min(negative - positive)


def _mean_net(positive: Integers, negative: Integers) -> Integers:
    depth = positive.shape[-1]
    estimates: Integers = (positive - negative).sum(axis=-1) // depth
    return estimates


def _soft_min(rows: Integers) -> Integers:
    """Blend the rows: half of the smallest, a quarter of the next, and so on."""
    *smaller_rows, blend = sorted_rows(rows)
    for row in reversed(smaller_rows):
        blend = (blend + row) >> 1
    return blend


# Minima win while some row is nearly free of noise, and averages once every row is crowded.
# Rules on P - N win under churn, where deltas cancel.
_RULES: tuple[Rule, ...] = (
    _dual,
    _median_net,
    _min_net,
    _max_net,
    _soft_dual,
    _soft_min_net,
    _soft_max_net,
    _mean_net,
)


def _rules_by_preference(table: NoiseTable) -> list[Rule]:
    """Order the rules for breaking ties: in a sparse table, several are right on every dummy key.

    Where no cell's P - N is negative, the minimum is wrong only if every row is, so it goes first.
    The same holds for the maximum where none is positive.
    """
    first: Rule
    if not table.any_leans_to(NEGATIVE):
        first = _min_net
    elif not table.any_leans_to(POSITIVE):
        first = _max_net
    else:
        first = _dual
    return [first] + [rule for rule in _RULES if rule is not first]
