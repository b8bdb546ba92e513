"""The sketches' `update` beside DataSketches, bounter and a bare loop of C, at the same shape."""

import ctypes
import time
from collections import deque
from functools import partial

import numpy as np
from bounter import CountMinSketch

from ksketch.settings.model import DEFAULT_AUDIT_SIZE, DEFAULT_CANDIDATES
from sketch_core import RangeSketch, Sketch

from . import streams
from .figures import in_turn, millions, print_header, print_row, ratios
from .peers.installing import bare_loops
from .peers.loops import new_count_min

UPDATES = 2_000_000
DOMAIN = 2**32
KEPT = {"candidates": DEFAULT_CANDIDATES, "audit_size": DEFAULT_AUDIT_SIZE}

INTEGERS, TEXTS = "`Sketch.update`, integer arrays", "`Sketch.update`, a list of text keys"
RANGES = "`RangeSketch.update`, 32-bit domain"
DATASKETCHES, BARE, BOUNTER = (
    "DataSketches, through `map`",
    "a bare loop of C",
    "bounter's `update`",
)
AIMS = [
    (INTEGERS, DATASKETCHES, 30),
    (INTEGERS, BARE, 0.6),
    (TEXTS, BOUNTER, 5),
    (RANGES, INTEGERS, 0.05),
]


def scattered(numbers):
    """All over the domain, which leaves the fewest equal nodes to be summed."""
    return numbers * 0x9E3779B1 % DOMAIN


def second_pass(update):
    """The rate of the second of two, so that every contestant's pages are mapped."""
    update()
    started = time.perf_counter()
    update()
    return UPDATES / (time.perf_counter() - started)


def points(keys, deltas, asked, totals, **kept):
    sketch = Sketch(key_type="text" if isinstance(keys, list) else "int", **kept)
    rate = second_pass(partial(sketch.update, keys, deltas))
    found = sketch.query(asked, "dual")
    assert np.mean((found.low <= 2 * totals) & (2 * totals <= found.high)) >= found.confidence
    return rate


def ranges(keys, deltas):
    sketch = RangeSketch(0, DOMAIN - 1)
    rate = second_pass(partial(sketch.update, keys, deltas))
    for low, high in np.sort(np.random.default_rng(0).integers(0, DOMAIN, (10, 2))).tolist():
        found = sketch.range(low, high, "dual")
        assert found.low <= 2 * deltas[(low <= keys) & (keys <= high)].sum() <= found.high
    return rate


def datasketches(feed, asked, totals):
    """It is linear, so it must answer as one that was given the exact totals."""
    sketch, expected = new_count_min(), new_count_min()
    rate = second_pass(partial(feed, sketch.update))
    deque(map(expected.update, asked.tolist(), (2.0 * totals).tolist()), maxlen=0)
    some = asked[:1000].tolist()
    assert list(map(sketch.get_estimate, some)) == list(map(expected.get_estimate, some))
    return rate


def bounter(texts, asked, counts):
    """It takes no deltas, so it only counts. Its width must be a power of two."""
    sketch = CountMinSketch(width=2**15, depth=5)
    rate = second_pass(partial(sketch.update, texts))
    excess = np.array([sketch[key] for key in asked]) - 2 * counts
    assert excess.min() >= 0
    assert np.mean(excess <= np.e / 2**15 * 2 * UPDATES) >= 0.99
    return rate


def bare(keys, deltas, bits):
    width, loop = Sketch().width, bare_loops()[f"add_{bits}"]
    table = np.zeros((5, width, 2), f"uint{bits}")
    odd = np.random.default_rng(0).integers(0, 2**64, 5, np.uint64) | np.uint64(1)
    loop.argtypes = [ctypes.c_void_p, ctypes.c_uint64, *[ctypes.c_void_p] * 3, ctypes.c_size_t]
    addresses = (each.ctypes.data for each in (odd, keys, deltas))
    rate = second_pass(partial(loop, table.ctypes.data, width, *addresses, UPDATES))
    sums = [2 * deltas[deltas > 0].sum(), -2 * deltas[deltas < 0].sum()]
    assert table.sum(axis=1).tolist() == [sums] * 5
    return rate


def contestants(stream):
    (numbers, totals), deltas = stream.totals, stream.deltas
    keys, asked = scattered(stream.numbers), scattered(numbers)
    texts, names = stream.texts(), stream.texts(numbers)
    lists = keys.tolist(), deltas.astype(float).tolist()

    def through_map(update):
        deque(map(update, *lists), maxlen=0)

    def from_arrays(update):
        for key, delta in zip(keys.tolist(), deltas.tolist(), strict=True):
            update(key, delta)

    integers = partial(points, keys, deltas, asked, totals)
    return {
        RANGES: partial(ranges, keys, deltas),
        INTEGERS: integers,
        BARE: partial(bare, keys, deltas, 64),
        f"{BARE}, 32-bit counters": partial(bare, keys, deltas, 32),
        f"{INTEGERS}, keys kept": partial(integers, **KEPT),
        DATASKETCHES: partial(datasketches, through_map, asked, totals),
        "DataSketches, a loop over the arrays": partial(datasketches, from_arrays, asked, totals),
        TEXTS: partial(points, texts, deltas, names, totals),
        BOUNTER: partial(bounter, texts, names, np.bincount(stream.numbers)[numbers]),
    }


def report(rounds, targets):
    found = {title: in_turn(rounds, contestants(each)) for title, each in streams.both(UPDATES)}
    print_header("updates", *(f"{title}, M/s" for title in found))
    for name in sorted(found[streams.ZIPF], key=str.lower):
        print_row(name, *(millions(each[name], 1) for each in found.values()))
    for title, each in found.items():
        for ours, theirs, least in AIMS:
            targets.note(ours, theirs, title, ratios(each[ours], each[theirs]), least=least)
