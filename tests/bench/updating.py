"""`Sketch.update` beside DataSketches' Count-Min, at the same shape."""

import time
from collections import deque

import numpy as np
from datasketches import count_min_sketch

from ksketch.demo.flights import load_flights
from ksketch.settings.model import DEFAULT_AUDIT_SIZE, DEFAULT_CANDIDATES
from sketch_core import Sketch
from tests.support.streams import exact_totals, signed_zipf

from .figures import compare, print_header, print_row

UPDATES = 2_000_000


def streams():
    flights = load_flights()
    tails = np.resize([flight.tail for flight in flights], UPDATES)
    delays = np.resize([flight.delay for flight in flights], UPDATES)
    yield "integer arrays, the flights' aircraft", np.unique(tails, return_inverse=True)[1], delays
    yield "integer arrays, Zipf 1.2 over 10^6 keys", *signed_zipf(0, UPDATES, 10**6)
    yield (
        "integer arrays, uniform keys",
        np.random.default_rng(0).integers(0, 2**62, UPDATES),
        delays,
    )
    yield "a list of text keys, the flights' aircraft", tails.tolist(), delays


def ours(keys, deltas, totals, **kept):
    sketch = Sketch(key_type="text" if isinstance(keys, list) else "int", **kept)
    sketch.update(keys[:100_000], np.zeros(100_000, np.int64))  # the peer's pages are mapped too
    started = time.perf_counter()
    sketch.update(keys, deltas)
    seconds = time.perf_counter() - started
    found, truth = sketch.query(list(totals), "dual"), np.array(list(totals.values()))
    assert np.mean((found.low <= truth) & (truth <= found.high)) >= found.confidence
    return UPDATES / seconds


def theirs(keys, weights):
    """Its fastest use: ready-made lists, and no Python loop."""
    shape = Sketch()
    sketch = count_min_sketch(shape.depth, shape.width)
    started = time.perf_counter()
    deque(map(sketch.update, keys, weights), maxlen=0)
    seconds = time.perf_counter() - started
    assert sketch.total_weight == sum(map(abs, weights))
    return UPDATES / seconds


def report(rounds):
    print_header("updates", "ksketch, M/s", "DataSketches, M/s", "ratio", "ratio, with keys kept")
    kept = {"candidates": DEFAULT_CANDIDATES, "audit_size": DEFAULT_AUDIT_SIZE}
    for name, keys, deltas in streams():
        totals = exact_totals(keys, deltas)
        lists = keys if isinstance(keys, list) else keys.tolist(), deltas.astype(float).tolist()
        rates = [
            (ours(keys, deltas, totals), theirs(*lists), ours(keys, deltas, totals, **kept))
            for _ in range(rounds)
        ]
        plain, peer, keeping = zip(*rates, strict=True)
        print_row(name, *compare(plain, peer, places=1), compare(keeping, peer, places=1)[-1])
