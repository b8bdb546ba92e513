"""Estimates an inner product: the sum over the keys of one sketch's total times another's.

The two tables have the same hashing, so a key has the same columns in both. Multiply a row of one
by the same row of the other, column by column. The products of like signs (P P' + N N') add to the
inner product, and those of unlike signs (P N' + N P') subtract from it. Each of the two sums holds
its true value, plus noise that is never negative. So the pair is just like one key's (P, N) cell,
and the usual estimators apply to it.
"""

import numpy as np

from ..integers import INT64_MAX, Int64s
from . import calibration, estimators
from .calibration import ErrorDistribution
from .estimators import Integers, Interval

# Sums up to this size come out of a transform in 53-bit floats with an error far below one half.
_EXACT_BITS = 44
_ROUNDING_ALLOWANCE = 4  # added to each margin, in the units of a convolution that was scaled down


def product_cells(ours: Int64s, theirs: Int64s, volume_product: int) -> Integers:
    """Return each row's sums of like and unlike signs, as Python integers shaped (1, depth, 2).

    `volume_product` is the product of the two sketches' volumes, which no sum can exceed.
    """
    dtype = object if volume_product > INT64_MAX else np.int64
    cells = []
    for our_row, their_row in zip(ours, theirs, strict=True):
        used_by_both = our_row.any(axis=1) & their_row.any(axis=1)
        products = our_row[used_by_both].T.astype(dtype) @ their_row[used_by_both].astype(dtype)
        (p_times_p, p_times_n), (n_times_p, n_times_n) = products.tolist()
        cells.append((p_times_p + n_times_n, p_times_n + n_times_p))
    return np.array([cells], object)


def calibrated_interval(
    ours: Int64s, theirs: Int64s, cells: Integers, seed: int, confidence: float
) -> Interval:
    """Return `auto`'s estimate and interval, for the `product_cells` of these two tables.

    The noise comes from the pairs of different keys whose columns are equal. Two columns are just
    as likely to add up to any given s, modulo the width, and that relation is symmetric too. The
    circular convolution of two rows has the sum over such pairs for every s. So it is a table of
    samples of the noise, which can be calibrated like any other table.
    """
    noise_table, shift = _convolve_rows(ours, theirs)
    distribution = ErrorDistribution(noise_table, seed)
    margins = distribution.margins(confidence)
    rounding = _ROUNDING_ALLOWANCE if shift else 0
    below = (margins.below + rounding) << shift
    above = (margins.above + rounding) << shift
    centre = calibration.apply_rule(distribution.rule, cells) - (distribution.bias << shift)
    return estimators.clamped_interval(estimators.cell_bounds(cells), centre, below, above)


def _convolve_rows(ours: Int64s, theirs: Int64s) -> tuple[Int64s, int]:
    """Convolve each row of one table with the same row of the other, by Fourier transform.

    Return the result in units of 2**shift, and that shift, which keeps the entries exact in floats.
    """
    depth, width, _ = ours.shape
    # No entry exceeds the product of the rows' Euclidean lengths (Cauchy and Schwarz).
    max_entry = int((_max_squared_length(ours) * _max_squared_length(theirs)) ** 0.5)
    shift = max(0, max_entry.bit_length() - _EXACT_BITS)
    table = np.empty_like(ours)
    for row in range(depth):
        our_p, our_n = np.fft.rfft(ours[row].T)
        their_p, their_n = np.fft.rfft(theirs[row].T)
        like_signs = our_p * their_p + our_n * their_n
        unlike_signs = our_p * their_n + our_n * their_p
        sums = np.fft.irfft([like_signs, unlike_signs], width)
        table[row] = np.rint(np.ldexp(sums, -shift)).T
    return table, shift


def _max_squared_length(table: Int64s) -> float:
    return max(float(np.square(row, dtype=np.float64).sum()) for row in table)
