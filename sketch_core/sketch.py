"""Point totals: two Count-Min tables, P and N, under the same hash functions."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from . import estimators, kernel
from .columns import KeyType, as_array
from .estimators import Estimate, Estimator, Integers
from .hashing import columns, row_constants
from .integers import INT64_MAX, Int64s, UInt64s
from .linear import LinearSketch, StoredSketch
from .parameters import MAX_SCALE, PointParameters, choose_depth, choose_width, whole

DEFAULT_EPSILON = 1e-4


class Sketch(LinearSketch[PointParameters]):
    """Estimates each key's total in a stream of signed deltas, in fixed memory.

    Size it with `epsilon` (default 0.0001) and `confidence` (default 0.99), or with
    `width` and `depth`. Estimates then err by at most epsilon times the volume.
    """

    _KIND = "sketch"
    _SCHEMA = StoredSketch[PointParameters]

    def __init__(
        self,
        epsilon: float | None = None,
        confidence: float | None = None,
        *,
        key_type: KeyType = "text",
        seed: int = 0,
        scale: int = 0,
        width: int | None = None,
        depth: int | None = None,
    ) -> None:
        depth, confidence = choose_depth(confidence, depth)
        super().__init__(
            PointParameters(
                width=choose_width(epsilon, width, DEFAULT_EPSILON),
                depth=depth,
                seed=whole("seed", seed, 0, 2**64 - 1),
                scale=whole("scale", scale, 0, MAX_SCALE),
                confidence=confidence,
                key_type=key_type,
            )
        )

    @property
    def key_type(self) -> KeyType:
        return self._parameters.key_type

    def query(self, keys: Iterable[object], estimator: Estimator = "auto") -> Estimate[Int64s]:
        """Each key's estimated total and its interval, as arrays."""
        bound = self.error_bound(estimator)
        codes = as_array(keys, self.key_type, "keys")
        found = columns(codes.view(np.uint64), self._constants, self.width)
        cells: Integers = self._table[np.arange(self.depth), found.view(np.int64)]
        if self.volume + bound > INT64_MAX:
            cells = cells.astype(object)
        estimate, low, high = estimators.interval(estimators.read(cells), estimator, bound)
        return Estimate(estimate, low, high, self.confidence(estimator))

    def error_bound(self, estimator: Estimator = "auto") -> int:
        """The most by which the estimator errs on any one key, at its confidence."""
        return self._bound(estimator, nodes=1)

    @cached_property
    def _table(self) -> Int64s:
        return self._cells.reshape(self.depth, self.width, 2)

    @cached_property
    def _constants(self) -> UInt64s:
        constants: UInt64s = row_constants(self.seed, 1, self.depth)[0]
        return constants

    def _scatter(self, codes: Int64s, deltas: Int64s) -> None:
        kernel.scatter(self._table, self._constants, codes, deltas, 0, 0)
