"""Sums the updates of equal nodes on the way up the dyadic levels, wherever that pays."""

from collections.abc import Iterator

import numpy as np

from . import kernel
from .integers import Int64s

COMBINE_BLOCK = 2**17  # updates that go up together, which bounds the memory that it takes
_FEWEST = 2**10
_CACHE_WORDS = 2**15
# A try takes about as long as one level's additions.
_WORTHWHILE, _LEVELS_BETWEEN_TRIES = 0.8, 3


def by_level(
    key_hashes: Int64s, deltas: Int64s, origin: int, levels: int
) -> Iterator[tuple[int, Int64s, Int64s]]:
    """Each level from the lowest, with updates that give each of its nodes the same P and N."""
    next_try, pause = 0, _LEVELS_BETWEEN_TRIES
    for level in range(levels):
        if next_try <= level < levels - 2 and len(key_hashes) >= _FEWEST:
            cache = np.empty(min(_CACHE_WORDS, 1 << len(key_hashes).bit_length()), np.int64)
            fewer_codes, sums = np.empty((2, len(key_hashes) + 1), np.int64)
            count = kernel.combine(key_hashes, deltas, origin, level, cache, fewer_codes, sums)
            pause = _LEVELS_BETWEEN_TRIES if count < _WORTHWHILE * len(key_hashes) else 2 * pause
            next_try = level + pause
            key_hashes, deltas = fewer_codes[:count], sums[:count]
        yield level, key_hashes, deltas
