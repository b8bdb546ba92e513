"""Suggests the epsilon at which a stream's intervals would be as narrow as a caller wants.

There are up to three ways to find a width that is enough, and the narrowest result wins:

- The proved bound falls in proportion to the width. This width is always enough.
- If the number of keys is known, there is a width at which nearly no key collides in every row.
- The present table's intervals can be measured, and extrapolated to other widths.
"""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from ..counters.compact import Counters
from ..counters.table import Table
from ..errors import EstimatorError
from ..parameters import MAX_CELLS, width_for
from .calibration import ErrorDistribution, can_calibrate

_MAX_EPSILON = 0.05
_SAFETY_FACTOR = 1.25  # on a measured width, because another width has other collisions


def round_epsilon(epsilon: float, *, up: bool = False) -> float:
    """Round to two digits: down to stay within an error, or up to stay within a memory budget."""
    two_digits = Context(prec=2, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return float(two_digits.create_decimal(f"{epsilon:.12g}"))


def epsilon_for(
    table: Table,
    seed: int,
    bound_at_width_one: int,
    confidence: float,
    error: int,
    distinct_keys: int | None,
) -> float:
    """Return an epsilon at which this table's stream would have margins of at most `error`.

    The proved bound at any width is `bound_at_width_one` divided by that width, rounded down.
    """
    depth = table.depth
    # A bound below 1 is rounded down to an error of 0.
    proved_width = max(bound_at_width_one / max(error, 0.99), math.e / _MAX_EPSILON)
    width = proved_width
    if distinct_keys is not None:
        width = min(width, _collision_free_width(distinct_keys, depth, confidence))
    if can_calibrate(table.width, confidence):
        width = min(width, _SAFETY_FACTOR * _measured_width(table, seed, confidence, error))
    # A table that is too narrow to calibrate would answer with the proved bound.
    while width < proved_width and not can_calibrate(math.floor(width), confidence):
        width = min(max(2 * width, 1), proved_width)

    epsilon = round_epsilon(min(math.e / width, _MAX_EPSILON))
    if width_for(epsilon) * depth > MAX_CELLS:
        raise EstimatorError(
            f"that error would need an epsilon of about {epsilon:g}, which is past the limit on "
            "a sketch's size; allow a larger error, or split the keys among sketches"
        )
    return epsilon


def _collision_free_width(distinct_keys: int, depth: int, confidence: float) -> float:
    """Return the width at which all but a few keys have their cell to themselves in some row.

    The margins are then 0. A key collides in one row with probability 1 - exp(-keys / width).
    """
    collides_in_every_row = (1 - confidence) / 4
    collides_in_one_row = collides_in_every_row ** (1 / depth)
    return distinct_keys / -math.log1p(-collides_in_one_row)


def _measured_width(table: Table, seed: int, confidence: float, error: int) -> float:
    """Estimate the width that gives margins of `error`, from this table and narrower ones."""

    def max_margin(of_table: Table) -> int:
        return max(ErrorDistribution(of_table, seed).margins(confidence))

    width = table.width
    current_margin = max_margin(table)
    if current_margin <= error:
        # The table is wide enough. Halve it for as long as that stays true.
        while can_calibrate(width // 2, confidence):
            table = _halve(table)
            if max_margin(table) > error:
                break
            width = table.width
        return width
    if not error:
        return math.inf
    # The margin falls as width**-exponent. The exponent is 0.5 in a crowded table, and grows as the
    # table gets sparser. So the exponent measured up to this width errs on the wide side beyond it.
    exponent = 0.5
    if can_calibrate(width // 4, confidence):
        growth_at_quarter_width = max_margin(_halve(_halve(table))) / current_margin
        exponent = math.log(max(growth_at_quarter_width, 2), 4)
    return width * math.pow(current_margin / error, 1 / min(exponent, 1))


def _halve(table: Table) -> Table:
    """Add the columns in pairs, to get a table of half the width, with the noise of that width.

    If the width is odd, the last column is left out.
    """
    half = table.width // 2
    blocks = (
        left + right
        for row in range(table.depth)
        for left, right in zip(
            table.row_blocks(row, 0, half), table.row_blocks(row, half, 2 * half), strict=True
        )
    )
    return Table(Counters.from_blocks(table.depth * half, blocks), 0, half, table.constants)
