"""Maps a key to one cell in each row of a table.

A key is first reduced to a 64-bit key hash: XXH64 of a text key or of an "ip" key's canonical text,
or the number of an "int" or "ipv4" key. Each row then has a hash function of its own, which picks a
column for the key hash.

A cell is a pair of counters. P sums the positive deltas that reach the cell, and N sums the sizes
of the negative ones. Cells are read as arrays whose last axis holds that pair, and an index into
that axis is called a sign index.

All of this is part of the stored format (docs/snapshot-format.md), and native/blocks.h must agree
with it bit for bit.
"""

from functools import lru_cache

import numpy as np
import xxhash

from .integers import UInt64s

# The sign indexes of P and N.
POSITIVE = 0
NEGATIVE = 1

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # the step between SplitMix64's states


def hash_text(text: bytes) -> int:
    """Return a text key's hash: XXH64 with seed 0, as a signed integer."""
    return int.from_bytes(xxhash.xxh64_digest(text), "big", signed=True)


def mix(values: UInt64s) -> UInt64s:
    """Apply SplitMix64's output function, a bijection that spreads every input bit."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def unmix(values: UInt64s) -> UInt64s:
    """Apply the inverse of `mix`."""
    values = values ^ (values >> np.uint64(31)) ^ (values >> np.uint64(62))
    values *= np.uint64(pow(0x94D049BB133111EB, -1, 2**64))
    values = values ^ (values >> np.uint64(27)) ^ (values >> np.uint64(54))
    values *= np.uint64(pow(0xBF58476D1CE4E5B9, -1, 2**64))
    original: UInt64s = values ^ (values >> np.uint64(30)) ^ (values >> np.uint64(60))
    return original


@lru_cache(maxsize=64)
def row_constants(seed: int, tables: int, depth: int) -> UInt64s:
    """Return the constants (a, b, c) of each row's hash function, shaped (tables, depth, 3).

    They are SplitMix64's outputs from `seed`, in order.
    """
    steps = np.arange(1, tables * depth * 3 + 1, dtype=np.uint64)
    constants = mix(np.uint64(seed) + steps * _GOLDEN_GAMMA).reshape(tables, depth, 3)
    constants.flags.writeable = False
    return constants


def hash_to_columns(key_hashes: UInt64s, constants: UInt64s, width: int) -> UInt64s:
    """Return each key's column in each row, shaped (..., depth).

    Vector multiply-add-shift over the mixed hash's 32-bit halves is pairwise independent
    (Dietzfelbinger, 1996). A second multiplication scales its 32 bits to the width.
    """
    half = np.uint64(32)
    mixed = mix(key_hashes)[..., np.newaxis]
    low_half = mixed & np.uint64(0xFFFFFFFF)
    high_half = mixed >> half
    a = constants[..., 0]
    b = constants[..., 1]
    c = constants[..., 2]
    row_hashes = (a * low_half + b * high_half + c) >> half
    columns: UInt64s = (row_hashes * np.uint64(width)) >> half
    return columns
