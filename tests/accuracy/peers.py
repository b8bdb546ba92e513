"""The peers' mean errors. Both are linear, so each key's total goes in as one update.

Each has one 8-byte counter a cell, so at twice the width it has ksketch's bytes.
"""

import numpy as np
from datasketches import count_min_sketch

from tests.support.streams import totals_array

from .trials import DEPTH


def count_min(stream, width, seed):
    sketch = count_min_sketch(DEPTH, width, seed)
    for name, total in zip(stream.raw_keys, stream.totals.tolist(), strict=True):
        sketch.update(name, float(total))  # with an integer weight, "39" would be read as 39
    estimates = np.array(list(map(sketch.get_estimate, stream.raw_keys)))
    assert stream.totals.min() < 0 or (estimates >= stream.totals).all()
    return estimates


def count_sketch(stream, width, seed):
    """Charikar, Chen and Farach-Colton's, with fully random columns and signs."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(DEPTH):
        columns = rng.integers(0, width, len(stream.totals))
        signs = rng.choice([-1, 1], len(stream.totals))
        rows.append(signs * totals_array(columns, signs * stream.totals, width)[columns])
    return np.median(rows, axis=0)


def errors(stream, load, seed):
    width = len(stream.raw_keys) // load
    return {
        f"{name}, equal {basis}": np.abs(peer(stream, times * width, seed) - stream.totals).mean()
        for name, peer in [("DataSketches", count_min), ("Count Sketch", count_sketch)]
        for basis, times in [("shape", 1), ("bytes", 2)]
    }
