"""From a key's 64-bit code to its column in each row.

All of this is part of the stored format (docs/snapshot-format.md), and
native/blocks.h must agree with it bit for bit.
"""

from functools import lru_cache

import numpy as np
import xxhash

from .integers import Int64s, UInt64s

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def hash_text(text: bytes) -> int:
    """XXH64 with seed 0, as a signed integer. An integer key is its own code."""
    return int.from_bytes(xxhash.xxh64_digest(text), "big", signed=True)


def mix(words: UInt64s) -> UInt64s:
    """SplitMix64's output function: a bijection that spreads every input bit."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


@lru_cache(maxsize=64)
def row_constants(seed: int, tables: int, depth: int) -> UInt64s:
    """(a, b, c) for each row of each table: SplitMix64's outputs from `seed`, in order."""
    steps = np.arange(1, tables * depth * 3 + 1, dtype=np.uint64)
    constants = mix(np.uint64(seed) + steps * _GOLDEN_GAMMA).reshape(tables, depth, 3)
    constants.flags.writeable = False
    return constants


def columns(words: UInt64s, constants: UInt64s, width: int) -> UInt64s:
    """The column of each word in each row, shaped (..., depth).

    Vector multiply-add-shift over the mixed word's 32-bit halves is pairwise independent
    (Dietzfelbinger, 1996). A second multiplication scales its 32 bits to the width.
    """
    half = np.uint64(32)
    mixed = mix(words)[..., np.newaxis]
    a, b, c = constants[..., 0], constants[..., 1], constants[..., 2]
    hashed = (a * (mixed & np.uint64(0xFFFFFFFF)) + b * (mixed >> half) + c) >> half
    scaled: UInt64s = (hashed * np.uint64(width)) >> half
    return scaled


def cells_of(table: Int64s, constants: UInt64s, key_hashes: Int64s) -> Int64s:
    """A copy of each code's cell in each row, shaped (codes, depth, 2)."""
    depth, width, _ = table.shape
    places = columns(key_hashes.view(np.uint64), constants, width).view(np.int64)
    return gather(table, (places + np.arange(depth) * width).T)


def gather(table: Int64s, places: Int64s) -> Int64s:
    """The cells at `places`, which is shaped (depth, keys), as (keys, depth, 2).

    Rows stay outermost in memory, because numpy is slow to reduce over a short inner axis.
    """
    cells: Int64s = table.reshape(-1, 2).take(places, axis=0)
    return cells.transpose(1, 0, 2)
