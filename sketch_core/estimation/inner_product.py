"""The inner product, the sum over keys of F times G, of two tables under the same hashing.

A row's like-signed products (P P' + N N') and unlike-signed ones (P N' + N P') each hold their true
sum, and noise that is never negative. So they are read as one key's (P, N) cell would be.
"""

import numpy as np

from ..integers import INT64_MAX, Int64s
from . import calibration, estimators
from .calibration import ErrorDistribution, Margins
from .estimators import Integers, Interval

# Sums up to this size come out of a transform in 53-bit floats with an error far below one half.
_EXACT_BITS = 44


def product_cells(ours: Int64s, theirs: Int64s, volumes: int) -> Integers:
    """Shaped (1, depth, 2), in Python integers. `volumes` is the product of both volumes."""
    rows = []
    for one, other in zip(ours, theirs, strict=True):
        shared = one.any(axis=1) & other.any(axis=1)
        kind = object if volumes > INT64_MAX else np.int64
        (pp, pn), (np_, nn) = (one[shared].T.astype(kind) @ other[shared].astype(kind)).tolist()
        rows.append((pp + nn, pn + np_))
    return np.array([rows], object)


def calibrated(
    ours: Int64s, theirs: Int64s, cells: Integers, seed: int, confidence: float
) -> Interval:
    """`auto`, for the `product_cells` of these tables.

    The noise is the sum of F[i] G[j] over the pairs of keys whose columns are equal. Two columns
    are just as likely to add up to any given s, and that relation is symmetric too. So the rows'
    circular convolution, which has that sum for every s, is a table of phantom noise.
    """
    table, shift = _convolution(ours, theirs)
    noise = ErrorDistribution(table, seed)
    below, above = noise.margins(confidence)
    rounding = 4 * bool(shift)
    margins = Margins((below + rounding) << shift, (above + rounding) << shift)
    centre = calibration.apply(noise.rule, cells) - (noise.bias << shift)
    return estimators.clamped(estimators.cell_bounds(cells), centre, *margins)


def _convolution(ours: Int64s, theirs: Int64s) -> tuple[Int64s, int]:
    """Of each row with its like, in units of 2**shift; and that shift."""
    width = ours.shape[1]
    one, other = (
        max(float(np.square(row, dtype=np.float64).sum()) for row in table)
        for table in (ours, theirs)
    )
    # No entry exceeds the product of the rows' lengths (Cauchy and Schwarz).
    shift = max(0, int((one * other) ** 0.5).bit_length() - _EXACT_BITS)
    table = np.empty_like(ours)
    for row in range(len(table)):
        (p, n), (p2, n2) = np.fft.rfft(ours[row].T), np.fft.rfft(theirs[row].T)
        sums = np.fft.irfft([p * p2 + n * n2, p * n2 + n * p2], width)
        table[row] = np.rint(np.ldexp(sums, -shift)).T
    return table, shift
