"""From a wanted error to the epsilon that should reach it."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from ..errors import EstimatorError
from ..integers import Int64s
from ..parameters import MAX_CELLS, width_for
from .calibration import ErrorDistribution, can_calibrate

COARSEST_EPSILON = 0.05
_HEADROOM = 1.25  # another width has other collisions


def round_epsilon(epsilon: float, *, up: bool = False) -> float:
    """To two digits. Rounded down it keeps an error, and rounded up a budget."""
    digits = Context(prec=2, rounding=ROUND_CEILING if up else ROUND_FLOOR)
    return float(digits.create_decimal(f"{epsilon:.12g}"))


def epsilon_for(
    table: Int64s, seed: int, proved: int, confidence: float, error: int, keys: int | None
) -> float:
    """At which this table's stream would have intervals that reach at most `error` each way.

    The proved bound at any width is `proved` over that width, rounded down.
    """
    depth, width, _ = table.shape
    widths = [max(proved / (error or 0.99), math.e / COARSEST_EPSILON)]
    if keys is not None:
        # Where all but a few keys have a row to themselves, the intervals have no width.
        crowded = ((1 - confidence) / 4) ** (1 / depth)
        widths.append(keys / -math.log1p(-crowded))
    if can_calibrate(width, confidence):
        widths.append(_HEADROOM * _measured_width(table, seed, confidence, error))
    wanted = min(widths)
    while wanted < widths[0] and not can_calibrate(math.floor(wanted), confidence):
        wanted = min(max(2 * wanted, 1), widths[0])
    epsilon = round_epsilon(min(math.e / wanted, COARSEST_EPSILON))
    if width_for(epsilon) * depth > MAX_CELLS:
        raise EstimatorError(
            f"that error would need an epsilon of about {epsilon:g}, which is past the limit on "
            "a sketch's size; allow a larger error, or split the keys among sketches"
        )
    return epsilon


def _measured_width(table: Int64s, seed: int, confidence: float, error: int) -> float:
    """Adding a table's columns in pairs gives a table of half the width, which can be measured."""

    def reach(of: Int64s) -> int:
        return max(ErrorDistribution(of, seed).margins(confidence))

    width, now = int(table.shape[1]), reach(table)
    if now <= error:
        while can_calibrate(width // 2, confidence) and reach(table := _halved(table)) <= error:
            width = table.shape[1]
        return width
    if not error:
        return math.inf
    # The reach falls as the root of the width in a crowded table, and faster as it thins out.
    # So the slope up to this width errs on the wide side beyond it.
    slope = 0.5
    if can_calibrate(width // 4, confidence):
        slope = math.log(max(reach(_halved(_halved(table))) / now, 2), 4)
    return width * math.pow(now / error, 1 / min(slope, 1))


def _halved(table: Int64s) -> Int64s:
    """An odd column is left out."""
    half = table.shape[1] // 2
    return table[:, :half] + table[:, half : 2 * half]
