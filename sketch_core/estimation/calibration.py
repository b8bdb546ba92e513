"""`auto`: an estimator, its bias and its interval, all read from a table's own noise.

Each rule below moves by exactly F when a key's own deltas are added to its cells. So its error on
a key is the value that it gives the noise alone, and a phantom key (seeded random columns, true
total 0) shows one such error (after Ting, KDD 2018). Rules work in integers, so that the same
counters give the same answer on every machine.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ..hashing import columns, gather, row_constants
from ..integers import Int64s
from .estimators import Integers, middle_rows, sorted_rows

MIN_NULL_KEYS, _MAX_NULL_KEYS = 2**13, 2**16
_RULE_SELECTION_NULL_KEYS = (
    2**12
)  # apart from the rest, so that a lucky rule gets no lucky interval
_NULL_KEY_SALT = int.from_bytes(b"phantoms")
_MAX_CONFIDENCE = 0.9999
_MIN_WIDTH = 32
# From counters of this size on, a sum over a range's nodes or a key's rows could pass 64 bits.
WIDE = 2**53

Rule: TypeAlias = Callable[[Integers, Integers], Integers]  # from P and N, each (keys, depth)


def _soft_least(rows: Integers) -> Integers:
    """Half of the least, a quarter of the next, and so on."""
    *others, blend = sorted_rows(rows)
    for lesser in reversed(others):
        blend = (blend + lesser) >> 1
    return blend


def _median_net(positive: Integers, negative: Integers) -> Integers:
    """At an even depth the `median` estimator leans to zero, which would flatter it on phantoms."""
    lower, upper = middle_rows(positive - negative)
    halfway: Integers = (lower + upper) >> 1
    return halfway


def _least_net(positive: Integers, negative: Integers) -> Integers:
    least: Integers = (positive - negative).min(axis=-1)
    return least


def _greatest_net(positive: Integers, negative: Integers) -> Integers:
    return -_least_net(negative, positive)


# Minima win while some row is nearly free of noise, and averages once every row is crowded.
# Rules on P - N win under churn.
_RULES: tuple[Rule, ...] = (
    lambda p, n: p.min(axis=-1) - n.min(axis=-1),
    _median_net,
    _least_net,
    _greatest_net,
    lambda p, n: _soft_least(p) - _soft_least(n),
    lambda p, n: _soft_least(p - n),
    lambda p, n: -_soft_least(n - p),
    lambda p, n: (p - n).sum(axis=-1) // p.shape[-1],
)


class Margins(NamedTuple):
    """How far an interval reaches from its estimate."""

    below: int
    above: int


class ErrorDistribution:
    """Of a table shaped (depth, width, 2). It is stale once the table changes."""

    def __init__(self, table: Int64s, seed: int) -> None:
        self._table, self._seed, self._wide = table, seed, table.max() >= WIDE
        self._errors: Integers = np.empty(0, np.int64)
        self._latest: tuple[float, Margins] | None = None
        phantoms = self._phantoms(0, _RULE_SELECTION_NULL_KEYS)
        trials = [(rule, apply(rule, phantoms)) for rule in _by_preference(table)]
        self.rule, errors = min(trials, key=lambda trial: _spread(trial[1]))
        self.bias = middle(errors)

    def estimate(self, cells: Integers) -> Integers:
        """For cells shaped (keys, depth, 2)."""
        return apply(self.rule, cells) - self.bias

    def errors(self, count: int) -> Integers:
        """The estimates of so many phantoms. A larger count only adds to them.

        Those of a wide table are floats, which add up and sort a hundred times as fast as Python's
        integers. They are exact up to 2**53, and beyond it the margins' allowance covers rounding.
        """
        if count > len(self._errors):
            errors = self.estimate(self._phantoms(1, count))
            self._errors = errors.astype(np.float64) if self._wide else errors
        return self._errors[:count]

    def margins(self, confidence: float) -> Margins:
        latest = self._latest
        if latest is None or latest[0] != confidence:
            errors = self.errors(null_keys_for(confidence))
            latest = self._latest = confidence, margins(errors, confidence, self._table.shape[1])
        return latest[1]

    def _phantoms(self, group: int, count: int) -> Integers:
        depth, width, _ = self._table.shape
        cells = gather(self._table, _places(self._seed, depth, width, group, count))
        return cells.astype(object) if self._wide else cells


def apply(rule: Rule, cells: Integers) -> Integers:
    return rule(cells[..., 0], cells[..., 1])


def can_calibrate(width: int, confidence: float) -> bool:
    """A row shows `width` values of its noise, which say little of much rarer ones."""
    return confidence <= _MAX_CONFIDENCE and width >= max(_MIN_WIDTH, 0.3 / (1 - confidence))


def null_keys_for(confidence: float) -> int:
    wanted = 1 << math.ceil(32 / (1 - confidence)).bit_length()
    return min(max(wanted, MIN_NULL_KEYS), _MAX_NULL_KEYS)


def middle(errors: Integers) -> int:
    return int(np.partition(errors, len(errors) // 2)[len(errors) // 2])


def margins(errors: Integers, confidence: float, width: int) -> Margins:
    """The shortest of five intervals that share the allowed misses differently between the ends."""
    expected = (1 - confidence) * len(errors)
    # One standard deviation fewer than expected pays for the sampling, and for that choice.
    misses = max(0, math.floor(expected - math.sqrt(expected)))
    ordered = np.sort(errors)
    shares = (misses * quarters // 4 for quarters in (2, 1, 3, 0, 4))
    ends = ((int(ordered[share]), int(ordered[share - misses - 1])) for share in shares)
    least, most = min(ends, key=lambda pair: pair[1] - pair[0])
    # A key hides the noise in its own cells, and one time in `width` that is the most extreme.
    allowance = 0.3 / ((1 - confidence) * width)
    return Margins(*(reach + round(reach * allowance) for reach in (max(most, 0), max(-least, 0))))


def _by_preference(table: Int64s) -> list[Rule]:
    """In a thin table several rules may be right on every phantom, and the first is taken.

    Where no cell's P - N is negative, the least is wrong only if every row is.
    """
    net = table[..., 0] - table[..., 1]
    first = _least_net if net.min() >= 0 else _greatest_net if net.max() <= 0 else _RULES[0]
    return sorted(_RULES, key=lambda rule: rule is not first)


def _spread(errors: Integers) -> float:
    return float(np.abs(errors - middle(errors)).astype(np.float64).sum())


@lru_cache(maxsize=16)
def _places(seed: int, depth: int, width: int, group: int, count: int) -> Int64s:
    """Each phantom's cell in each row, shaped (depth, count)."""
    constants = row_constants(seed ^ _NULL_KEY_SALT, 2, depth)[group]
    found = columns(np.arange(count, dtype=np.uint64), constants, width).view(np.int64)
    return np.ascontiguousarray((found + np.arange(depth) * width).T)
