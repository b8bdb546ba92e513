"""Range totals over integer keys: a pair of tables for each dyadic level.

A key's position is its distance from the domain's low end. Levels below
`exact_level` are hashed. That level is an exact array, and a node above it is the sum
of a slice of that array, so the upper levels are exact without being stored.
"""

from collections import defaultdict
from typing import SupportsIndex

import numpy as np

from . import estimators, kernel
from .columns import KeyType
from .dyadic import Node, cover
from .errors import InputError
from .estimators import Estimate, Estimator, Integers, Reading
from .hashing import columns, row_constants
from .integers import INT64_MAX, INT64_MIN, Int64s, UInt64s, excerpt
from .linear import LinearSketch, StoredSketch
from .parameters import MAX_SCALE, RangeParameters, choose_depth, choose_width, whole

DEFAULT_RANGE_EPSILON = 1e-3


class RangeSketch(LinearSketch[RangeParameters]):
    """Estimates the total of any range of the keys from `low` to `high`, ends included.

    Size each level with `epsilon` (default 0.001) and `confidence` (default 0.99), or
    with `width` and `depth`.
    """

    _KIND = "range_sketch"
    _SCHEMA = StoredSketch[RangeParameters]

    def __init__(
        self,
        low: int,
        high: int,
        epsilon: float | None = None,
        confidence: float | None = None,
        *,
        seed: int = 0,
        scale: int = 0,
        width: int | None = None,
        depth: int | None = None,
    ) -> None:
        depth, confidence = choose_depth(confidence, depth)
        super().__init__(
            RangeParameters(
                width=choose_width(epsilon, width, DEFAULT_RANGE_EPSILON),
                depth=depth,
                seed=whole("seed", seed, 0, 2**64 - 1),
                scale=whole("scale", scale, 0, MAX_SCALE),
                confidence=confidence,
                low=whole("low", low, INT64_MIN, INT64_MAX),
                high=whole("high", high, INT64_MIN, INT64_MAX),
            )
        )

    @property
    def key_type(self) -> KeyType:
        return "int"

    @property
    def low(self) -> int:
        return self._parameters.low

    @property
    def high(self) -> int:
        return self._parameters.high

    def range(
        self, low: SupportsIndex, high: SupportsIndex, estimator: Estimator = "auto"
    ) -> Estimate[int]:
        """The estimated total of the keys from `low` to `high`, clipped to the domain."""
        tables, constants, exact = self._levels()
        exact_level = len(tables)
        known = 0
        fringes: dict[int, list[Node]] = defaultdict(list)  # by the exact node that holds them
        for node in self._cover(_end(low), _end(high)):
            rise = node.level - exact_level
            if rise < 0:
                fringes[node.number >> -rise].append(node)
            else:
                sums = exact[node.number << rise : (node.number + 1) << rise].sum(axis=0)
                known += int(sums[0]) - int(sums[1])

        reading = estimators.read(np.zeros((1, self.depth, 2), object))
        for holder, nodes in fringes.items():
            fringe = _read_fringe(tables, constants, nodes, exact[holder])
            reading = Reading(*(ours + more for ours, more in zip(reading, fringe, strict=True)))
        bound = self._bound(estimator, sum(map(len, fringes.values())))
        estimate, least, most = (
            known + int(value[0]) for value in estimators.interval(reading, estimator, bound)
        )
        return Estimate(estimate, least, most, self.confidence(estimator))

    def error_bound(self, estimator: Estimator = "auto") -> int:
        """The most by which the estimator errs on any one range, at its confidence."""
        return self._bound(estimator, nodes=2 * self._parameters.exact_level)

    def _cover(self, low: int, high: int) -> list[Node]:
        if low > high:
            raise InputError(f"the range {excerpt(low)}..{excerpt(high)} runs backwards")
        first, last = max(low, self.low) - self.low, high - self.low
        if high >= self.high >= low:
            # No key lies beyond the domain, so the range may run on to the end of the last
            # exact node, which spares it a fringe of hashed nodes.
            last = (self.high - self.low) | ((1 << self._parameters.exact_level) - 1)
        return cover(first, last) if low <= self.high else []

    def _levels(self) -> tuple[Int64s, UInt64s, Int64s]:
        """The hashed levels' tables, their rows' constants, and the exact level."""
        levels = self._parameters.exact_level
        hashed, exact = np.split(self._cells, [levels * self.depth * self.width])
        tables = hashed.reshape(levels, self.depth, self.width, 2)
        return tables, row_constants(self.seed, levels, self.depth), exact

    def _scatter(self, codes: Int64s, deltas: Int64s) -> None:
        if len(codes) and (codes.min() < self.low or codes.max() > self.high):
            index = int(np.argmax((codes < self.low) | (codes > self.high)))
            raise InputError(
                f"keys[{index}]: {codes[index]} is outside the domain {self.low}..{self.high}",
                "key_out_of_range",
            )
        tables, constants, exact = self._levels()
        for level, table in enumerate(tables):
            kernel.scatter(table, constants[level], codes, deltas, self.low, level)
        kernel.scatter_exact(exact, codes, deltas, self.low, len(tables))


def _end(value: object) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    raise InputError(f"a range's ends must be integers, not {excerpt(value)}")


def _read_fringe(tables: Int64s, constants: UInt64s, nodes: list[Node], holder: Int64s) -> Reading:
    """The summed reading of hashed nodes that all lie inside the exact node `holder`."""
    levels = np.array([node.level for node in nodes])
    numbers = np.array([node.number for node in nodes], np.uint64)
    _, depth, width, _ = tables.shape
    found = columns(numbers, constants[levels], width).view(np.int64)
    cells: Integers = tables[levels[:, np.newaxis], np.arange(depth), found].astype(object)
    positive, negative, rows, least = (
        part.sum(axis=0, keepdims=True) for part in estimators.read(cells)
    )
    return Reading(
        np.minimum(positive, int(holder[0])), np.minimum(negative, int(holder[1])), rows, least
    )
