"""Seeded streams of (key, delta), and exact counts of them."""

from collections import Counter

import numpy as np

from ksketch.settings.model import SketchSettings
from sketch_core import Sketch


def signed_zipf(seed, count, keys):
    """Skewed keys below `keys`; the odd ones lean negative."""
    rng = np.random.default_rng(seed)
    drawn = rng.permutation(keys)[(rng.zipf(1.2, count) - 1) % keys]
    return drawn, rng.integers(-20, 100, count) * np.where(drawn % 2, -1, 1)


def churning(seed, count, keys):
    """99% of what is added is taken away again, after the last addition. No total is negative."""
    rng = np.random.default_rng(seed)
    drawn, sizes = rng.integers(0, keys, count // 2), rng.integers(1, 100, count // 2)
    undone = rng.random(count // 2) < 0.99
    return np.concatenate([drawn, drawn[undone]]), np.concatenate([sizes, -sizes[undone]])


def short_lived(seed, count, keys):
    """As `churning`, but an addition is taken away after 1% of the stream, on average."""
    rng, added = np.random.default_rng(seed), count // 2
    drawn, sizes, times = (
        rng.integers(0, keys, added),
        rng.integers(1, 100, added),
        np.arange(added),
    )
    undone = rng.random(added) < 0.99
    ends = times + rng.exponential(added / 100, added)
    order = np.argsort(np.append(times, ends[undone]), kind="stable")
    return np.append(drawn, drawn[undone])[order], np.append(sizes, -sizes[undone])[order]


def exact_totals(keys, deltas):
    totals = Counter()
    for key, delta in zip(np.asarray(keys).tolist(), np.asarray(deltas).tolist(), strict=True):
        totals[key] += delta
    return totals


def totals_array(keys, deltas, count):
    """The exact total of each key from 0 to below `count`."""
    totals = np.zeros(count, np.int64)
    np.add.at(totals, keys, deltas)
    return totals


def text_records(seed, count, keys=5000):
    drawn, deltas = signed_zipf(seed, count, keys)
    return [
        (f"sku-{key}", delta) for key, delta in zip(drawn.tolist(), deltas.tolist(), strict=True)
    ]


def as_a_worker_would(pairs, **settings):
    """One pass at the default settings, with candidates and an audit sample."""
    return fed(SketchSettings(topics=("any",), **settings).new_sketch_pair().points, pairs)


def holding(pairs, **parameters):
    """A sketch of the rig's size."""
    return fed(Sketch(0.001, **parameters), pairs)


def fed(sketch, pairs):
    sketch.update([key for key, _ in pairs], [delta for _, delta in pairs])
    return sketch
