"""Estimates an inner product: the sum over the keys of one sketch's total times another's.

The two tables have the same hashing, so a key has the same columns in both. Multiply a row of one
by the same row of the other, column by column. The products of like signs (P P' + N N') add to the
inner product, and those of unlike signs (P N' + N P') subtract from it. Each of the two sums holds
its true value, plus noise that is never negative. So the pair is just like one key's (P, N) cell,
and the usual estimators apply to it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..counters.table import Table
from ..hashing import NEGATIVE, POSITIVE
from ..integers import INT64_MAX, Int64s, Integers
from . import calibration, estimators
from .calibration import ErrorDistribution
from .estimators import Interval

# Sums up to this size come out of a transform in 53-bit floats with an error far below one half.
_EXACT_BITS = 44
_ROUNDING_ALLOWANCE = 4  # added to each margin, in the units of a convolution that was scaled down


def product_cells(ours: Table, theirs: Table, volume_product: int) -> Integers:
    """Return each row's sums of like and unlike signs, as Python integers shaped (1, depth, 2).

    `volume_product` is the product of the two sketches' volumes, which no sum can exceed.
    """
    dtype = object if volume_product > INT64_MAX else np.int64
    cells = []
    for row in range(ours.depth):
        products = np.zeros((2, 2), dtype)
        for our_cells, their_cells in zip(
            ours.row_blocks(row), theirs.row_blocks(row), strict=True
        ):
            used = our_cells.any(axis=1) & their_cells.any(axis=1)
            products += our_cells[used].T.astype(dtype) @ their_cells[used].astype(dtype)
        (p_times_p, p_times_n), (n_times_p, n_times_n) = products.tolist()
        cells.append((p_times_p + n_times_n, p_times_n + n_times_p))
    return np.array([cells], object)


def calibrated_interval(
    ours: Table, theirs: Table, cells: Integers, seed: int, confidence: float
) -> Interval:
    """Return `auto`'s estimate and interval, for the `product_cells` of these two tables.

    The noise comes from the pairs of different keys whose columns are equal. Two columns are just
    as likely to add up to any given s, modulo the width, and that relation is symmetric too. The
    circular convolution of two rows has the sum over such pairs for every s. So it is a table of
    samples of the noise, which can be calibrated like any other table.
    """
    columns = calibration.sampled_columns(seed, ours.depth, ours.width, confidence)
    convolution = _Convolution(ours, theirs, columns)
    shift = convolution.shift
    distribution = ErrorDistribution(convolution, seed)
    margins = distribution.margins(confidence)
    rounding = _ROUNDING_ALLOWANCE if shift else 0
    below = (margins.below + rounding) << shift
    above = (margins.above + rounding) << shift
    centre = calibration.apply_rule(distribution.rule, cells) - (distribution.bias << shift)
    return estimators.clamped_interval(estimators.cell_bounds(cells), centre, below, above)


class _Convolution:
    """Each row of one table, convolved with the same row of the other, as a `NoiseTable`.

    One row is computed at a time, and only its cells in `columns` are kept. They are in units of
    2**shift, which keeps them exact in floats.
    """

    def __init__(self, ours: Table, theirs: Table, columns: Int64s) -> None:
        self.depth = ours.depth
        self.width = ours.width
        # No entry exceeds the product of the rows' Euclidean lengths (Cauchy and Schwarz).
        max_entry = int((_max_squared_length(ours) * _max_squared_length(theirs)) ** 0.5)
        self.shift = max(0, max_entry.bit_length() - _EXACT_BITS)
        self._columns = np.sort(columns, axis=1)
        self._cells = np.empty((*columns.shape, 2), np.int64)
        self._leans_to = [False, False]  # by sign index
        for row in range(self.depth):
            self._add_row(row, _convolve_row(ours, theirs, row))

    def cells_at(self, columns: Int64s) -> Int64s:
        rows = zip(self._cells, self._columns, columns, strict=True)
        cells = np.stack([cells[kept.searchsorted(wanted)] for cells, kept, wanted in rows])
        return cells.transpose(1, 0, 2)

    def any_reaches(self, value: int) -> bool:
        return bool(self._cells.max() >= value)

    def any_leans_to(self, sign_index: int) -> bool:
        return self._leans_to[sign_index]

    def _add_row(self, row: int, sums: list[NDArray[np.float64]]) -> None:
        for sign_index, values in enumerate(sums):
            np.rint(np.ldexp(values, -self.shift, out=values), out=values)
            self._cells[row, :, sign_index] = values[self._columns[row]]
        self._leans_to[POSITIVE] |= bool((sums[POSITIVE] > sums[NEGATIVE]).any())
        self._leans_to[NEGATIVE] |= bool((sums[NEGATIVE] > sums[POSITIVE]).any())


def _convolve_row(ours: Table, theirs: Table, row: int) -> list[NDArray[np.float64]]:
    """Return one row's convolution for like signs, and for unlike signs, by Fourier transform."""
    our_p, our_n = (_transform(ours, row, sign_index) for sign_index in (POSITIVE, NEGATIVE))
    their_p = _transform(theirs, row, POSITIVE)
    like_signs = our_p * their_p
    unlike_signs = np.multiply(our_n, their_p, out=their_p)
    their_n = _transform(theirs, row, NEGATIVE)
    like_signs += np.multiply(our_n, their_n, out=our_n)
    unlike_signs += np.multiply(our_p, their_n, out=our_p)
    del our_p, our_n, their_n
    return [np.fft.irfft(like_signs, ours.width), np.fft.irfft(unlike_signs, ours.width)]


def _transform(table: Table, row: int, sign_index: int) -> NDArray[Any]:
    """Return the Fourier transform of one row's P counters, or of its N counters."""
    values = np.empty(table.width)
    first = 0
    for cells in table.row_blocks(row):
        values[first : first + len(cells)] = cells[:, sign_index]
        first += len(cells)
    return np.fft.rfft(values)


def _max_squared_length(table: Table) -> float:
    return max(
        sum(float(np.square(cells, dtype=np.float64).sum()) for cells in table.row_blocks(row))
        for row in range(table.depth)
    )
