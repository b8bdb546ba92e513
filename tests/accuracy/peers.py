"""The peers' mean errors. Both are linear, so each key's total goes in as one update.

Each has one counter a cell. A width is counted in cells of two 64-bit counters, so the same bytes
buy twice the width with 64-bit counters, and four times the width with 32-bit ones.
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


PEERS = {"Count-Min": count_min, "Count Sketch": count_sketch}


def errors_at_equal_shape(stream, load, seed):
    width = len(stream.raw_keys) // load
    return {name: _mean_error(peer, stream, width, seed) for name, peer in PEERS.items()}


def errors_at_equal_bytes(stream, load, seed):
    """Neither peer has 32-bit counters, so that error is of a 64-bit table of the same width.

    It is infinite if a total overflows 32 bits. An overflow by collisions alone is overlooked.
    """
    width, errors = len(stream.raw_keys) // load, {}
    for bits in 64, 32:
        for name, peer in PEERS.items():
            fits = int(np.abs(stream.totals).max()) < 2 ** (bits - 1)
            error = _mean_error(peer, stream, width * 128 // bits, seed) if fits else np.inf
            errors[f"{name}, {bits}-bit"] = error
    return errors


def _mean_error(peer, stream, width, seed):
    return np.abs(peer(stream, width, seed) - stream.totals).mean()
