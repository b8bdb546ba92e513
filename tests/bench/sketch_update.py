"""Compares the speed of `update` with DataSketches, bounter and a bare loop of C."""

import ctypes
import time
from collections import deque
from functools import partial
from statistics import median

import numpy as np
from bounter import CountMinSketch

from ksketch.settings.model import DEFAULT_AUDIT_SIZE, DEFAULT_CANDIDATES
from sketch_core import RangeSketch, Sketch

from . import streams
from .measuring import ratios, run_rounds
from .peers.consumer_loops import new_count_min
from .peers.install import bare_loops
from .tables import millions, print_header, print_row

UPDATES = 2_000_000
CALLS_PER_ROUND = 5
DOMAIN = 2**32
KEPT_KEYS = {"candidates": DEFAULT_CANDIDATES, "audit_size": DEFAULT_AUDIT_SIZE}

INTEGERS = "`Sketch.update`, integer arrays"
TEXTS = "`Sketch.update`, a list of text keys"
RANGES = "`RangeSketch.update`, 32-bit domain"
DATASKETCHES = "DataSketches, through `map`"
BARE = "a bare loop of C"
BOUNTER = "bounter's `update`"
TARGETS = [
    (INTEGERS, DATASKETCHES, 30),
    (INTEGERS, BARE, 0.6),
    (TEXTS, BOUNTER, 5),
    (RANGES, INTEGERS, 0.05),
]


def scattered(numbers):
    """Spread keys over the whole domain, so that `RangeSketch` can combine the fewest updates."""
    return numbers * 0x9E3779B1 % DOMAIN


def second_call_rate(update):
    """Call `update` twice, and return the second call's rate. The first call maps the memory."""
    update()
    started = time.perf_counter()
    update()
    return UPDATES / (time.perf_counter() - started)


def time_sketch(keys, deltas, checked_keys, totals, **kept):
    sketch = Sketch(key_type="text" if isinstance(keys, list) else "int", **kept)
    rate = second_call_rate(partial(sketch.update, keys, deltas))
    found = sketch.query(checked_keys, "dual")
    assert np.mean((found.low <= 2 * totals) & (2 * totals <= found.high)) >= found.confidence
    return rate


def time_range_sketch(keys, deltas):
    sketch = RangeSketch(0, DOMAIN - 1)
    rate = second_call_rate(partial(sketch.update, keys, deltas))
    for low, high in np.sort(np.random.default_rng(0).integers(0, DOMAIN, (10, 2))).tolist():
        found = sketch.range(low, high, "dual")
        assert found.low <= 2 * deltas[(low <= keys) & (keys <= high)].sum() <= found.high
    return rate


def time_datasketches(feed, checked_keys, totals):
    """Time DataSketches, and check its estimates against a sketch of the exact totals."""
    sketch = new_count_min()
    expected = new_count_min()
    rate = second_call_rate(partial(feed, sketch.update))
    deque(map(expected.update, checked_keys.tolist(), (2.0 * totals).tolist()), maxlen=0)
    some = checked_keys[:1000].tolist()
    assert list(map(sketch.get_estimate, some)) == list(map(expected.get_estimate, some))
    return rate


def time_bounter(texts, checked_keys, counts):
    """Time bounter, which takes no deltas, and needs a width that is a power of two."""
    sketch = CountMinSketch(width=2**15, depth=5)
    rate = second_call_rate(partial(sketch.update, texts))
    excess = np.array([sketch[key] for key in checked_keys]) - 2 * counts
    assert excess.min() >= 0
    assert np.mean(excess <= np.e / 2**15 * 2 * UPDATES) >= 0.99
    return rate


def time_bare_loop(keys, deltas, bits):
    width = Sketch().width
    loop = bare_loops()[f"add_{bits}"]
    table = np.zeros((5, width, 2), f"uint{bits}")
    multipliers = np.random.default_rng(0).integers(0, 2**64, 5, np.uint64) | np.uint64(1)
    loop.argtypes = [ctypes.c_void_p, ctypes.c_uint64, *[ctypes.c_void_p] * 3, ctypes.c_size_t]
    addresses = (each.ctypes.data for each in (multipliers, keys, deltas))
    rate = second_call_rate(partial(loop, table.ctypes.data, width, *addresses, UPDATES))
    sums = [2 * deltas[deltas > 0].sum(), -2 * deltas[deltas < 0].sum()]
    assert table.sum(axis=1).tolist() == [sums] * 5
    return rate


def programs(stream):
    """Return a function that times each way to count the stream, and checks its result."""
    numbers, totals = stream.totals
    deltas = stream.deltas
    keys = scattered(stream.numbers)
    checked_keys = scattered(numbers)
    texts = stream.texts()
    checked_texts = stream.texts(numbers)
    lists = keys.tolist(), deltas.astype(float).tolist()

    def through_map(update):
        deque(map(update, *lists), maxlen=0)

    def from_arrays(update):
        for key, delta in zip(keys.tolist(), deltas.tolist(), strict=True):
            update(key, delta)

    integers = partial(time_sketch, keys, deltas, checked_keys, totals)
    return {
        RANGES: partial(time_range_sketch, keys, deltas),
        INTEGERS: integers,
        BARE: partial(time_bare_loop, keys, deltas, 64),
        f"{BARE}, 32-bit counters": partial(time_bare_loop, keys, deltas, 32),
        f"{INTEGERS}, keys kept": partial(integers, **KEPT_KEYS),
        DATASKETCHES: partial(time_datasketches, through_map, checked_keys, totals),
        "DataSketches, a loop over the arrays": partial(
            time_datasketches, from_arrays, checked_keys, totals
        ),
        TEXTS: partial(time_sketch, texts, deltas, checked_texts, totals),
        BOUNTER: partial(time_bounter, texts, checked_texts, np.bincount(stream.numbers)[numbers]),
    }


def report_kept_keys(rounds, new_stream, targets):
    """Compare `update` with and without a worker's default candidates and audit sample."""
    stream = new_stream(UPDATES)
    numbers, totals = stream.totals
    print_header("updates", "with candidates and audit, M/s", "without, M/s", "ns with", "without")
    for title, keys, checked_keys in (
        (INTEGERS, scattered(stream.numbers), scattered(numbers)),
        (TEXTS, stream.texts(), stream.texts(numbers)),
    ):
        bare = partial(time_sketch, keys, stream.deltas, checked_keys, totals)
        pair = {"with": partial(bare, **KEPT_KEYS), "without": bare}
        # One call takes only milliseconds, so each round is the median of several.
        each_round = [run_rounds(CALLS_PER_ROUND, pair) for _ in range(rounds)]
        ours, theirs = ([median(each[name]) for each in each_round] for name in pair)
        nanoseconds = (f"{1e9 / median(each):.1f}" for each in (ours, theirs))
        print_row(title, millions(ours, 1), millions(theirs, 1), *nanoseconds)
        kept = f"{title}, with candidates and audit"
        targets.add(kept, "without them", stream.title, ratios(ours, theirs), at_least=0.7)


def report(rounds, targets):
    found = {
        title: run_rounds(rounds, programs(stream))
        for title, stream in streams.real_and_zipf(UPDATES)
    }
    print_header("updates", *(f"{title}, M/s" for title in found))
    for name in sorted(found[streams.ZIPF], key=str.lower):
        print_row(name, *(millions(each[name], 1) for each in found.values()))
    for title, each in found.items():
        for ours, theirs, at_least in TARGETS:
            targets.add(ours, theirs, title, ratios(each[ours], each[theirs]), at_least=at_least)
