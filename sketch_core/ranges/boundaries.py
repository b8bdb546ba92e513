"""Estimates the part of a range's total that the exact level cannot give.

The middle of a range is made of whole exact nodes, so its total is known. What is left, at the
range's two boundaries, is covered by hashed nodes, and all of the error comes from those. They lie
inside at most two exact nodes, their exact ancestors, whose P and N limit that error.
"""

from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..estimation import calibration, estimators
from ..estimation.calibration import MIN_DUMMY_KEYS, ErrorDistribution
from ..estimation.estimators import CellBounds, as_ints, clamp
from ..integers import Integers
from .dyadic import Levels, Node, cover


class _Volumes(NamedTuple):
    """A positive and a negative volume, or an upper bound on each."""

    positive: int
    negative: int


_NO_VOLUME = _Volumes(0, 0)


class RangeBoundaries:
    """The range of positions from `first` to `last`, split into an exact total and hashed nodes.

    The methods describe the hashed nodes alone: add `exact_total` to their results.
    """

    def __init__(self, levels: Levels, first: int, last: int) -> None:
        self._levels = levels
        self._first = first
        self._last = last
        self._exact_level = levels.exact_level
        self._nodes_by_ancestor: dict[int, list[Node]] = defaultdict(list)
        for node in cover(first, last):
            if node.level < self._exact_level:
                ancestor = node.number >> (self._exact_level - node.level)
                self._nodes_by_ancestor[ancestor].append(node)
        # The exact nodes that lie wholly inside the range.
        start = -(-first >> self._exact_level)
        stop = (last + 1) >> self._exact_level
        positive, negative = levels.exact_volumes(start, stop) if start < stop else _NO_VOLUME
        self.exact_total = positive - negative
        self.hashed_nodes = [node for nodes in self._nodes_by_ancestor.values() for node in nodes]

    def cell_bounds(self) -> CellBounds:
        """Sum the hashed nodes' cell bounds, capped at the P and N of their exact ancestors."""
        parts = []
        for ancestor, nodes in self._nodes_by_ancestor.items():
            bounds = estimators.cell_bounds(self._levels.cells(nodes).astype(object))
            positive, negative, net_by_row, min_net = (
                by_node.sum(axis=0, keepdims=True) for by_node in bounds
            )
            cap = self._exact_volumes(ancestor)
            positive = np.minimum(positive, cap.positive)
            negative = np.minimum(negative, cap.negative)
            parts.append(CellBounds(positive, negative, net_by_row, min_net))
        return CellBounds._make(sum(field) for field in zip(*parts, strict=True))

    def calibrated_interval(
        self,
        distribution_of_level: Callable[[int], ErrorDistribution],
        confidence: float,
        typical_total: int,
    ) -> tuple[int, int, int]:
        """Return `auto`'s estimate, low and high for the sum of the hashed nodes.

        Each node is estimated by its own level's rule. The error of the sum is sampled from dummy
        ranges, which have a dummy key in place of each node. `typical_total` is the mean size of an
        exact node's total.
        """
        width = self._levels.tables[0].width
        distributions = [distribution_of_level(node.level) for node in self.hashed_nodes]
        errors = _dummy_range_errors(distributions, calibration.dummy_keys_for(confidence))
        # The bias and the blend use only the errors that are sampled at every confidence.
        common_errors = errors[:MIN_DUMMY_KEYS]
        bias = calibration.median_error(common_errors)
        margins = calibration.margins_from_errors(errors - bias, confidence, width)

        centre = self._sum_of_estimates(distributions) - bias
        certain_low, certain_high = self._certain_bounds()
        ends = [centre, centre - margins.below, centre + margins.above, certain_low, certain_high]
        estimate, lower, upper, lowest, highest = np.array(ends, object)[:, np.newaxis]
        measured, low, high = as_ints(clamp((estimate, lower, upper), lowest, highest))

        # The blend moves only the estimate, so a poor blend cannot make the interval miss.
        interval_width = sum(calibration.margins_from_errors(common_errors - bias, 0.99, width))
        blended = self._blend_with_even_share(measured, interval_width // 4, typical_total)
        return _clamp(blended, low, high), low, high

    def _exact_volumes(self, ancestor: int) -> _Volumes:
        cells = self._levels.exact.cells_at(np.array([[ancestor]]))
        return _Volumes._make(cells.ravel().tolist())

    def _sum_of_estimates(self, distributions: list[ErrorDistribution]) -> int:
        """Sum the hashed nodes' estimates. `distributions` has one entry for each node."""
        cells = self._levels.cells(self.hashed_nodes).astype(object)
        rules = {distribution.rule for distribution in distributions}
        values_by_rule = {rule: calibration.apply_rule(rule, cells) for rule in rules}
        total = 0
        for index, distribution in enumerate(distributions):
            total += values_by_rule[distribution.rule][index] - distribution.bias
        return total

    def _certain_bounds(self) -> tuple[int, int]:
        """Return a lower and an upper bound that the hashed nodes' total cannot pass.

        Under each exact ancestor, find the most volume that can lie inside the range, and the most
        that can lie outside it. Whatever cannot be outside must be inside, which gives the least.
        """
        # The search visits only the nodes on the paths to the range's ends, and their siblings.
        path_nodes = [
            Node(level, (end >> level) ^ sibling_bit)
            for level in range(self._exact_level)
            for end in (self._first, self._last)
            for sibling_bit in (0, 1)
        ]
        minima = self._levels.cells(path_nodes).min(axis=1).tolist()
        caps = dict(zip(path_nodes, map(_Volumes._make, minima), strict=True))

        low = high = 0
        for ancestor in self._nodes_by_ancestor:
            exact = self._exact_volumes(ancestor)
            node = Node(self._exact_level, ancestor)
            max_inside, max_outside = self._max_inside_and_outside(node, exact, caps)
            min_positive = exact.positive - max_outside.positive
            min_negative = exact.negative - max_outside.negative
            low += min_positive - max_inside.negative
            high += max_inside.positive - min_negative
        return low, high

    def _max_inside_and_outside(
        self, node: Node, cap: _Volumes, caps: dict[Node, _Volumes]
    ) -> tuple[_Volumes, _Volumes]:
        """Return the most volume that a node can have inside the range, and outside it.

        `cap` bounds the node's own volume, and `caps` that of its descendants.
        """
        start = node.number << node.level
        end = ((node.number + 1) << node.level) - 1
        if end < self._first or start > self._last:
            return _NO_VOLUME, cap
        if self._first <= start and end <= self._last:
            return cap, _NO_VOLUME
        left = Node(node.level - 1, 2 * node.number)
        right = Node(node.level - 1, 2 * node.number + 1)
        left_inside, left_outside = self._max_inside_and_outside(left, caps[left], caps)
        right_inside, right_outside = self._max_inside_and_outside(right, caps[right], caps)
        inside = _capped_sum(left_inside, right_inside, cap)
        outside = _capped_sum(left_outside, right_outside, cap)
        return inside, outside

    def _blend_with_even_share(self, measured: int, deviation: int, typical_total: int) -> int:
        """Move a noisy estimate towards what the range would hold if totals were spread evenly.

        Where the noise outweighs an exact ancestor's total, the better guess is the range's even
        share of that total. The two guesses are weighted by their variances. The measured one has
        a standard deviation of about `deviation`. The share has the variance that a few keys at
        random positions would give it.
        """
        if not deviation:
            return measured
        even_share = variance = Fraction(0)
        for ancestor, nodes in self._nodes_by_ancestor.items():
            positive, negative = self._exact_volumes(ancestor)
            total = positive - negative
            positions_inside = sum(1 << node.level for node in nodes)
            fraction_inside = Fraction(positions_inside, 1 << self._exact_level)
            even_share += fraction_inside * total
            squared_sizes = total**2 + min(typical_total, positive + negative) ** 2
            variance += fraction_inside * (1 - fraction_inside) * squared_sizes
        weight_of_measured = variance / (variance + deviation**2)
        return round(even_share + (measured - even_share) * weight_of_measured)


def _dummy_range_errors(distributions: list[ErrorDistribution], count: int) -> Integers:
    """Return the errors of `count` dummy ranges. Each sums one dummy key's error for every node."""
    errors_by_node = [distribution.errors(count) for distribution in distributions]
    dtype = np.result_type(*{errors.dtype for errors in errors_by_node})
    sums: Integers = np.zeros(count, dtype)
    seen = set()
    for distribution, errors in zip(distributions, errors_by_node, strict=True):
        if distribution in seen:
            # A level's second node needs another dummy key than its first, so it takes the
            # neighbouring one. Rotating within blocks keeps the first block the same for any count.
            sums += np.roll(errors.reshape(-1, MIN_DUMMY_KEYS), 1, axis=1).ravel()
        else:
            sums += errors
        seen.add(distribution)
    return sums


def _capped_sum(left: _Volumes, right: _Volumes, cap: _Volumes) -> _Volumes:
    return _Volumes(
        min(cap.positive, left.positive + right.positive),
        min(cap.negative, left.negative + right.negative),
    )


def _clamp(value: int, low: int, high: int) -> int:
    return min(max(value, low), high)
