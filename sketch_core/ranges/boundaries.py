"""A range's ragged ends: the hashed nodes of its cover, which lie in at most two exact nodes."""

from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ..estimation import calibration, estimators
from ..estimation.calibration import MIN_NULL_KEYS, ErrorDistribution
from ..estimation.estimators import CellBounds, Integers
from .dyadic import Levels, Node, cover

_Pair = tuple[int, int]  # of P and N


class RangeBoundaries:
    """For the positions from `first` to `last`. All but `known` is about the hashed nodes alone."""

    def __init__(self, levels: Levels, first: int, last: int) -> None:
        self._levels, self._first, self._last = levels, first, last
        self._height = len(levels.tables)
        self.known = 0  # the total of the exact nodes
        self._held: dict[int, list[Node]] = defaultdict(list)  # by the exact node that holds them
        for node in cover(first, last):
            rise = node.level - self._height
            if rise < 0:
                self._held[node.number >> -rise].append(node)
            else:
                sums = levels.exact[node.number << rise : (node.number + 1) << rise].sum(axis=0)
                self.known += int(sums[0]) - int(sums[1])
        self.nodes = [node for nodes in self._held.values() for node in nodes]

    def reading(self) -> CellBounds:
        """Summed over the nodes. No fringe has more of a plane than its holder."""
        readings = []
        for holder, nodes in self._held.items():
            each = estimators.cell_bounds(self._levels.cells(nodes).astype(object))
            positive, negative, rows, least = (part.sum(axis=0, keepdims=True) for part in each)
            most_positive, most_negative = self._levels.exact[holder].tolist()
            capped = np.minimum(positive, most_positive), np.minimum(negative, most_negative)
            readings.append(CellBounds(*capped, rows, least))
        return CellBounds._make(map(sum, zip(*readings, strict=True)))

    def calibrated(
        self, noise_of: Callable[[int], ErrorDistribution], confidence: float, typical: int
    ) -> tuple[int, int, int]:
        """Estimate, low and high. `typical` is the mean size of an exact node's total."""
        noises = [noise_of(node.level) for node in self.nodes]
        errors = self._phantom_errors(noises, calibration.null_keys_for(confidence))
        bias, width = calibration.middle(errors[:MIN_NULL_KEYS]), self._levels.tables.shape[2]
        below, above = calibration.margins(errors - bias, confidence, width)

        cells = self._levels.cells(self.nodes).astype(object)
        values = {rule: calibration.apply(rule, cells) for rule in {each.rule for each in noises}}
        centre = sum(values[each.rule][at] - each.bias for at, each in enumerate(noises)) - bias
        floor, ceiling = self._certain_bounds()
        measured, low, high = (
            min(max(value, floor), ceiling) for value in (centre, centre - below, centre + above)
        )
        # The blend is free to be wrong: the interval does not depend on it.
        spread = sum(calibration.margins(errors[:MIN_NULL_KEYS] - bias, 0.99, width))
        return min(max(self._blend(measured, spread // 4, typical), low), high), low, high

    def _phantom_errors(self, noises: list[ErrorDistribution], count: int) -> Integers:
        """A phantom range has a phantom in place of each node."""
        each, met = [noise.errors(count) for noise in noises], set()
        errors: Integers = np.zeros(count, np.result_type(*{more.dtype for more in each}))
        for noise, more in zip(noises, each, strict=True):
            if noise in met:  # a level's second node takes the next phantom in the block
                errors += np.roll(more.reshape(-1, MIN_NULL_KEYS), 1, axis=1).ravel()
            else:
                errors += more
            met.add(noise)
        return errors

    def _certain_bounds(self) -> tuple[int, int]:
        """A node caps all below it. And what the rest of a holder cannot hold is in the fringe."""
        beside = [
            Node(level, end >> level ^ side)
            for level in range(self._height)
            for end in (self._first, self._last)
            for side in (0, 1)
        ]
        caps = dict(zip(beside, self._levels.cells(beside).min(axis=1).tolist(), strict=True))

        def most(level: int, number: int, cap: _Pair) -> tuple[_Pair, _Pair]:
            """That the node can hold inside the range, and outside it."""
            start, end = number << level, ((number + 1) << level) - 1
            if end < self._first or start > self._last:
                return (0, 0), cap
            if self._first <= start and end <= self._last:
                return cap, (0, 0)
            children = (Node(level - 1, 2 * number + side) for side in (0, 1))
            left, right = (most(*child, caps[child]) for child in children)
            inside, outside = (
                (min(cap[0], one[0] + other[0]), min(cap[1], one[1] + other[1]))
                for one, other in zip(left, right, strict=True)
            )
            return inside, outside

        floor = ceiling = 0
        for holder in self._held:
            positive, negative = self._levels.exact[holder].tolist()
            inside, outside = most(self._height, holder, (positive, negative))
            floor += positive - outside[0] - inside[1]
            ceiling += inside[0] - (negative - outside[1])
        return floor, ceiling

    def _blend(self, measured: int, noise: int, typical: int) -> int:
        """Where noise outweighs a holder's total, the better guess is an even share of that total.

        The two are weighed by their variances. The share's is that of a few keys at random places.
        """
        share = variance = Fraction(0)
        for holder, nodes in self._held.items():
            positive, negative = self._levels.exact[holder].tolist()
            part = Fraction(sum(1 << node.level for node in nodes), 1 << self._height)
            share += part * (positive - negative)
            sizes = (positive - negative) ** 2 + min(typical, positive + negative) ** 2
            variance += part * (1 - part) * sizes
        if not noise:
            return measured
        return round(share + (measured - share) * variance / (variance + noise**2))
