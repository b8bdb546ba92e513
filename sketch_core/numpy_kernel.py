"""The hot loops in numpy: the statement of what native/ computes, and its stand-in.

Arrays are one-dimensional, contiguous int64 unless said otherwise. A cell is a
(P, N) pair. Callers have already ruled out overflow.
"""

from collections.abc import Iterator

import numpy as np

from .hashing import columns, text_code
from .integers import INT64_MAX, Int64s, UInt64s

_BLOCK = 1 << 15  # keeps temporaries small, whatever the size of the batch


def hash_texts(keys: list[object], out: Int64s) -> list[int]:
    """Write the code of each plain key. Return the indexes left for the caller to judge."""
    left = []
    for index, key in enumerate(keys):
        if type(key) is bytes:
            out[index] = text_code(key)
        elif type(key) is str and key.isascii():
            out[index] = text_code(key.encode())
        else:
            left.append(index)
    return left


def parse_numbers(values: list[object], scale: int, out: Int64s) -> list[int]:
    """Write each plain number times 10**scale. Return the indexes left for the caller."""
    left = []
    factor = 10**scale
    for index, value in enumerate(values):
        plain = type(value) is bytes and len(value) < 20 and value.removeprefix(b"-").isdigit()
        number = int(value) if plain and isinstance(value, bytes) else value
        if type(number) is int and abs(number) * factor <= INT64_MAX:
            out[index] = number * factor
        else:
            left.append(index)
    return left


def sum_by_sign(deltas: Int64s) -> tuple[int, int]:
    """The exact sum of the positive deltas, and of the negative ones' sizes."""
    positive = negative = 0
    for block in _blocks(len(deltas)):
        positive += _exact_sum(np.maximum(deltas[block], 0))
        negative -= _exact_sum(np.minimum(deltas[block], 0))
    return positive, negative


def scatter(
    table: Int64s, constants: UInt64s, codes: Int64s, deltas: Int64s, origin: int, shift: int
) -> None:
    """Add each delta to its node's cell in every row of `table`, shaped (depth, width, 2)."""
    depth, width, _ = table.shape
    row_starts = np.arange(depth) * width
    for block in _blocks(len(codes)):
        found = columns(_nodes(codes[block], origin, shift), constants, width)
        _add(table, found.view(np.int64) + row_starts, deltas[block, np.newaxis])


def scatter_exact(cells: Int64s, codes: Int64s, deltas: Int64s, origin: int, shift: int) -> None:
    """Add each delta to its node's own cell in `cells`, shaped (nodes, 2)."""
    for block in _blocks(len(codes)):
        _add(cells, _nodes(codes[block], origin, shift).view(np.int64), deltas[block])


def _nodes(codes: Int64s, origin: int, shift: int) -> UInt64s:
    return (codes - np.int64(origin)).view(np.uint64) >> np.uint64(shift)


def _add(cells: Int64s, places: Int64s, deltas: Int64s) -> None:
    counters = 2 * places + (deltas < 0)
    sizes = np.broadcast_to(np.abs(deltas), counters.shape)
    np.add.at(cells.reshape(-1), counters.ravel(), sizes.ravel())


def _exact_sum(values: Int64s) -> int:
    return (int((values >> 32).sum()) << 32) + int((values & 0xFFFFFFFF).sum())


def _blocks(count: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))
