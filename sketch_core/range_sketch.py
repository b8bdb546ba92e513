"""Range totals over integer keys: a pair of tables for each dyadic level.

A key's position is its distance from the domain's low end. Levels below
`exact_level` are hashed. That level is an exact array, and a node above it is the sum
of a slice of that array, so the upper levels are exact without being stored.
"""

import math
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any, Self

import numpy as np

from . import kernel
from .base_sketch import BaseSketch, StoredSketch
from .errors import EstimatorError, InputError, ParameterError, excerpt
from .estimation import estimators
from .estimation.calibration import ErrorDistribution
from .estimation.estimators import Estimate, Estimator
from .hashing import row_constants
from .inputs.arrays import KeyType, key_from_hash
from .inputs.ipv4 import LAST_ADDRESS, parse_cidr, parse_ipv4
from .inputs.update_buffer import RawKeys
from .integers import INT64_MAX, INT64_MIN, Int64s
from .parameters import MAX_SCALE, RangeParameters, check_int, choose_depth, choose_width
from .ranges import dyadic
from .ranges.boundaries import RangeBoundaries
from .ranges.dyadic import Levels

DEFAULT_RANGE_EPSILON = 1e-3
_BEAM = 1024


class RangeSketch(BaseSketch[RangeParameters]):
    """Estimates the total of any range of the keys from `low` to `high`, ends included.

    Size each level with `epsilon` (default 0.001) and `confidence` (default 0.99), or
    with `width` and `depth`. With `key_type="ipv4"` the domain is by default every address.
    """

    _KIND = "range_sketch"
    _SCHEMA = StoredSketch[RangeParameters]

    def __init__(
        self,
        low: int | str | None = None,
        high: int | str | None = None,
        epsilon: float | None = None,
        confidence: float | None = None,
        *,
        key_type: KeyType = "int",
        seed: int = 0,
        scale: int = 0,
        width: int | None = None,
        depth: int | None = None,
    ) -> None:
        depth, confidence = choose_depth(confidence, depth)
        if key_type == "ipv4":
            low, high = _address_domain(low, high)
        super().__init__(
            RangeParameters(
                width=choose_width(epsilon, width, DEFAULT_RANGE_EPSILON),
                depth=depth,
                seed=check_int("seed", seed, 0, 2**64 - 1),
                scale=check_int("scale", scale, 0, MAX_SCALE),
                confidence=confidence,
                low=check_int("low", low, INT64_MIN, INT64_MAX),
                high=check_int("high", high, INT64_MIN, INT64_MAX),
                key_type=key_type,
            )
        )

    @property
    def low(self) -> int:
        return self._parameters.low

    @property
    def high(self) -> int:
        return self._parameters.high

    def range(
        self,
        low: object,
        high: object = None,
        estimator: Estimator = "auto",
        confidence: float | None = None,
    ) -> Estimate[int]:
        """The estimated total of the keys from `low` to `high`, clipped to the domain.

        Where keys are addresses, `low` alone may be a CIDR block.
        """
        level, is_calibrated = self._plan(estimator, confidence)
        fringes = RangeBoundaries(self._levels(), *self._positions(*self._ends(low, high)))
        if not fringes.nodes:
            found = 0, 0, 0
        elif is_calibrated:
            found = fringes.calibrated(self._noise, level, self._typical_total())
        else:
            bound = self._bound(estimator, confidence, len(fringes.nodes) * self._mass(estimator))
            found = estimators.as_ints(estimators.interval(fringes.reading(), estimator, bound))
        estimate, least, most = (fringes.known + value for value in found)
        return Estimate(estimate, least, most, level)

    def quantile(self, q: float) -> Any:
        """The least key at which the running total reaches the share `q` of the whole."""
        return self.quantiles([q]).estimate[0]

    def quantiles(self, shares: Iterable[float]) -> Estimate[list[Any]]:
        """Each share's `quantile`, and keys that the true one is neither below nor above."""
        if isinstance(shares, str | bytes) or not isinstance(shares, Iterable):
            raise InputError(f"the shares must be a list of numbers, not {excerpt(shares)}")
        ranks = [max(1, math.ceil(_share(q) * self.total)) for q in shares]
        if self._shows_negative_total():
            raise negative_totals_error()
        if not self.total:
            raise EstimatorError("there is no quantile yet: the keys' totals add up to 0")
        estimate, low, high = (
            [self._key(self.low + position) for position in positions.tolist()]
            for positions in dyadic.at_ranks(self._levels(), ranks)
        )
        return Estimate(estimate, low, high, 1.0)

    def error_bound(self, estimator: Estimator = "auto", confidence: float | None = None) -> int:
        """The proved bound on any one range's error. For `auto` it is the bound of `dual`."""
        self._plan(estimator, confidence)
        nodes = 2 * self._parameters.exact_level
        return self._bound(estimator, confidence, nodes * self._mass(estimator))

    def _heaviest(self, k: int, plane: int, *, by_net: bool) -> tuple[Int64s, int | None]:
        """Keys that may have the most of a plane, and the most that any other can have."""
        positions, ceiling = dyadic.heaviest(self._levels(), plane, _BEAM + k, by_net=by_net)
        return positions.view(np.int64) + np.int64(self.low), ceiling

    def _typical_total(self) -> int:
        """The mean size of an exact node's total."""

        def work_out() -> int:
            exact = self._levels().exact
            return sum(kernel.sum_by_sign(exact[:, 0] - exact[:, 1])) // len(exact)

        return self._memo("typical", work_out)

    def _noise(self, level: int) -> ErrorDistribution:
        return self._memo(level, lambda: ErrorDistribution(self._levels().tables[level], self.seed))

    def _key(self, code: int) -> int | str:
        return key_from_hash(code, self.key_type)

    def _ends(self, low: object, high: object) -> tuple[int, int]:
        if self.key_type == "ipv4":
            ends = parse_cidr(low) if high is None else (parse_ipv4(low), parse_ipv4(high))
        else:
            ends = _end(low), _end(high)
        if ends[0] > ends[1]:
            first, last = (
                excerpt(end) if self.key_type == "int" else self._key(end) for end in ends
            )
            raise InputError(f"the range {first}..{last} runs backwards")
        return ends

    def _positions(self, low: int, high: int) -> tuple[int, int]:
        """The first and the last. The first is the greater if the range misses the domain."""
        first, last = max(low, self.low) - self.low, high - self.low
        if high >= self.high >= low:
            # No key lies beyond the domain, so the range may run on to the end of the last
            # exact node, which spares it a fringe of hashed nodes.
            last = (self.high - self.low) | ((1 << self._parameters.exact_level) - 1)
        return (first, last) if low <= self.high else (1, 0)

    def _levels(self) -> Levels:
        levels = self._parameters.exact_level
        hashed, exact = np.split(self._cells, [levels * self.depth * self.width])
        tables = hashed.reshape(levels, self.depth, self.width, 2)
        return Levels(
            tables, row_constants(self.seed, levels, self.depth), exact, self.high - self.low
        )

    def _join(self, other: Self, *, negate: bool) -> None:
        """Nothing is kept beside the counters."""

    def _scatter(self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys) -> None:
        if len(key_hashes) and (key_hashes.min() < self.low or key_hashes.max() > self.high):
            index = int(np.argmax((key_hashes < self.low) | (key_hashes > self.high)))
            key, (low, high) = self._key(int(key_hashes[index])), domain_keys(self)
            raise InputError(
                f"keys[{index}]: {key} is outside the domain {low}..{high}", "key_out_of_range"
            )
        tables, constants, exact, _ = self._levels()
        for start in range(0, len(key_hashes), dyadic.COMBINE_BLOCK):
            block = slice(start, start + dyadic.COMBINE_BLOCK)
            climb = dyadic.by_level(key_hashes[block], deltas[block], self.low, len(tables) + 1)
            for level, nodes, sums in climb:
                if level < len(tables):
                    kernel.scatter(tables[level], constants[level], nodes, sums, self.low, level)
                else:
                    kernel.scatter_exact(exact, nodes, sums, self.low, level)


def negative_totals_error() -> EstimatorError:
    return EstimatorError(
        "a quantile needs every total to be 0 or more, and here one is negative, so the running "
        "total goes down as well as up; ask for ranges instead"
    )


def _end(value: object) -> int:
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return int(value)
    hint = "; addresses need the key type ipv4" if isinstance(value, str) and "." in value else ""
    raise InputError(f"a range's ends must be integers, not {excerpt(value)}{hint}")


def _share(q: object) -> Fraction:
    """As it was written: the float 0.1 is a little more than a tenth."""
    if isinstance(q, Real | Decimal) and not isinstance(q, bool) and q == q and 0 <= q <= 1:  # type: ignore[operator]
        return q if isinstance(q, Fraction) else Fraction(repr(float(q)))
    raise InputError(f"q must be a number from 0 to 1, not {excerpt(q)}")


def domain_keys(ranges: RangeSketch) -> tuple[int | str, int | str]:
    """Its first and last key, as users write them."""
    return ranges._key(ranges.low), ranges._key(ranges.high)


def _address_domain(low: object, high: object) -> tuple[int, int]:
    try:
        if high is None:
            return (0, LAST_ADDRESS) if low is None else parse_cidr(low)
        return parse_ipv4(low), parse_ipv4(high)
    except InputError as error:
        raise ParameterError(str(error)) from None
