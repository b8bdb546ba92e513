"""The state of a `RangeSketch`: the counters of its dyadic levels (see ranges/dyadic.py).

Its keys are integers or addresses, so a key hash here is the key's own number.
"""

from functools import cached_property
from typing import Self

import numpy as np

from .. import kernel
from ..counters.table import NO_HASHING, Table
from ..errors import InputError
from ..estimation import estimators
from ..estimation.calibration import ErrorDistribution
from ..estimation.estimators import Estimate, Estimator
from ..hashing import NEGATIVE, POSITIVE, row_constants
from ..inputs.arrays import key_from_hash
from ..inputs.updates import Updates
from ..integers import Int64s
from ..parameters import RangeParameters
from ..ranges import descent
from ..ranges.blocks import BlockSearch
from ..ranges.boundaries import RangeBoundaries
from ..ranges.dyadic import Levels
from .base_state import QueryPlan, SketchState, StoredSketch

_BEAM_WIDTH = 1024  # the nodes, beyond k, that a search for the top k keeps at each level
_SPARE_BLOCKS = 32  # the blocks, beyond k, that are estimated in case the rough ranking was wrong
_CACHED_RANGES = 32


class RangeState(SketchState[RangeParameters]):
    """A table for each hashed level, followed by the exact level, in one run of cells."""

    SNAPSHOT_KIND = "range_sketch"
    SNAPSHOT_SCHEMA = StoredSketch[RangeParameters]

    @cached_property
    def levels(self) -> Levels:
        """Views of the counters, level by level."""
        parameters = self.parameters
        table_cells = parameters.depth * parameters.width
        all_constants = row_constants(parameters.seed, parameters.exact_level, parameters.depth)
        tables = [
            Table(self.counters, level * table_cells, parameters.width, constants)
            for level, constants in enumerate(all_constants)
        ]
        hashed_cells = len(tables) * table_cells
        exact = Table(self.counters, hashed_cells, self.counters.length - hashed_cells, NO_HASHING)
        return Levels(tables, all_constants, exact, parameters.last_position)

    def format_key(self, number: int) -> int | str:
        """Return a key as users write it: an integer, or an address like 10.0.0.1."""
        return key_from_hash(number, self.parameters.key_type)

    def compact(self) -> None:
        """Do nothing: no keys are kept beside the counters."""

    def _merge_cells(self, other: Self, *, negate: bool, tracked: bool) -> None:
        self.counters.merge(other.counters, swap_signs=negate)

    def _update_cells(self, updates: Updates) -> None:
        key_hashes = updates.key_hashes
        low = self.parameters.low
        high = self.parameters.high
        if len(key_hashes) and (key_hashes.min() < low or key_hashes.max() > high):
            index = int(np.argmax((key_hashes < low) | (key_hashes > high)))
            key = self.format_key(int(key_hashes[index]))
            domain = f"{self.format_key(low)}..{self.format_key(high)}"
            raise InputError(
                f"keys[{index}]: {key} is outside the domain {domain}", "key_out_of_range"
            )
        self.levels.add(key_hashes, updates.deltas, origin=low)

    # Queries.

    def query_range(
        self, low: int, high: int, estimator: Estimator, confidence: float | None, plan: QueryPlan
    ) -> Estimate[int]:
        """Estimate the total of the keys from `low` to `high`, clipped to the domain.

        `plan` is the result of `plan_query` for this estimator and confidence. Recent results are
        cached, so repeating a query needs no calibration, even after `forget_calibration`.
        """
        recent: dict[object, Estimate[int]] = self._cached("recent_ranges", dict)
        query = (low, high, estimator, confidence is None, plan)
        total = recent.get(query)
        if total is None:
            if len(recent) >= _CACHED_RANGES:
                recent.clear()
            total = recent[query] = self._estimate_range(low, high, estimator, confidence, plan)
        return total

    def forget_calibration(self) -> None:
        """Free each level's sample of errors. No answer changes, but a new one takes longer."""
        self._error_distributions().clear()

    def _estimate_range(
        self, low: int, high: int, estimator: Estimator, confidence: float | None, plan: QueryPlan
    ) -> Estimate[int]:
        first, last = self._clip_to_positions(low, high)
        boundaries = RangeBoundaries(self.levels, first, last)
        if not boundaries.hashed_nodes:
            hashed_part = (0, 0, 0)
        elif plan.is_calibrated:
            hashed_part = boundaries.calibrated_interval(
                self._error_distribution, plan.confidence, self._typical_total()
            )
        else:
            mass = len(boundaries.hashed_nodes) * self.noise_mass(estimator)
            max_error = self.proved_bound(estimator, confidence, mass)
            interval = estimators.proved_interval(boundaries.cell_bounds(), estimator, max_error)
            hashed_part = estimators.as_ints(interval)
        estimate, lower, upper = (boundaries.exact_total + value for value in hashed_part)
        return Estimate(estimate, lower, upper, plan.confidence)

    def keys_at_ranks(self, ranks: list[int]) -> Estimate[list[int | str]]:
        """Find the first key at which the running total reaches each rank, with certain bounds."""
        origin = self.parameters.low
        estimate, low, high = (
            [self.format_key(origin + position) for position in positions.tolist()]
            for positions in descent.positions_at_ranks(self.levels, ranks)
        )
        return Estimate(estimate, low, high, 1.0)

    def heaviest_keys(self, k: int, sign_index: int, *, by_net: bool) -> tuple[Int64s, int | None]:
        """Find candidates for the k keys with the most volume of one sign.

        Also return the most that any other key can have. See `descent.heaviest_nodes`.
        """
        positions, volume_bound = descent.heaviest_nodes(
            self.levels, 0, sign_index, _BEAM_WIDTH + k, by_net=by_net
        )
        return positions.view(np.int64) + np.int64(self.parameters.low), volume_bound

    def heaviest_blocks(
        self, block_level: int, k: int, sign_index: int
    ) -> tuple[Int64s, int | None]:
        """Find candidates for the k blocks of 2**block_level addresses that lean most to one sign.

        Return each one's first address, and a bound on the other blocks. See `blocks.Shortlist`.
        """
        origin = self.parameters.low
        shortlist = BlockSearch(self.levels, origin, block_level, sign_index).shortlist(
            k + _SPARE_BLOCKS, k + _BEAM_WIDTH, has_negative_total=self.shows_negative_total()
        )
        return shortlist.firsts + origin, shortlist.bound

    def _clip_to_positions(self, low: int, high: int) -> tuple[int, int]:
        """Return the first and last position of a range of keys, clipped to the domain.

        The first is the greater if the range misses the domain.
        """
        domain = self.parameters
        if low > domain.high:
            return 1, 0
        first = max(low, domain.low) - domain.low
        if high < domain.high:
            return first, high - domain.low
        # No key lies beyond the domain, so the range may run on to the end of the last exact node.
        # It then needs no hashed nodes at this end.
        return first, domain.last_position | ((1 << domain.exact_level) - 1)

    def _typical_total(self) -> int:
        """Return the mean size of an exact node's total."""

        def compute() -> int:
            exact = self.levels.exact
            totals = (cells[:, POSITIVE] - cells[:, NEGATIVE] for cells in exact.row_blocks(0))
            return sum(sum(kernel.sum_by_sign(block)) for block in totals) // exact.width

        return self._cached("typical_total", compute)

    def _error_distribution(self, level: int) -> ErrorDistribution:
        by_level = self._error_distributions()
        distribution = by_level.get(level)  # read once, because another thread may clear them
        if distribution is None:
            distribution = ErrorDistribution(self.levels.tables[level], self.parameters.seed)
            by_level[level] = distribution
        return distribution

    def _error_distributions(self) -> dict[int, ErrorDistribution]:
        return self._cached("error_distributions", dict)
