"""Measures the error that some memory buys for so many keys, and what exact stores take."""

import math
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from sketch_core import Sketch
from sketch_core.worker_api import MAX_CELLS, round_epsilon
from tests.accuracy.trials import DEPTH, cell_bytes, is_covered, widest_within

from .peers import exact_store_size, install
from .tables import print_header, print_row

KEY_COUNTS = 10**6, 10**7, 10**8
BUDGETS = {"16 MB": 16 * 10**6, "256 MB": 256 * 10**6, "1 GB": 10**9}
CHUNK = 10**5  # keys that are generated at a time. The first chunk is the one that is queried
MODEL_KEYS = 10**5  # of a smaller sketch with the same bytes for each key, to search for the width
# How to draw what is added to each key, and what is taken from it.
AMOUNTS = {
    "even": lambda rng, shape: rng.integers(0, 501, shape),
    "skewed": lambda rng, shape: (10 * (1 + rng.pareto(1.2, shape))).astype(np.int64),
}


def chunk_of(stream, start):
    """Return a chunk's keys, and what is added to and taken from each."""
    added, taken = AMOUNTS[stream](np.random.default_rng(start), (2, CHUNK))
    return np.arange(start, start + CHUNK), added, taken


def filled(stream, key_count, width):
    """Sketches are linear, so two updates for each key give the counters of any longer stream."""
    epsilon = round_epsilon(math.e / min(width, MAX_CELLS // DEPTH), up=True)
    sketch = Sketch(epsilon, key_type="int")
    for start in range(0, key_count, CHUNK):
        keys, added, taken = chunk_of(stream, start)
        sketch.update(np.tile(keys, 2), np.concatenate([added, -taken]))
    return sketch


def report_errors(stream):
    keys, added, taken = chunk_of(stream, 0)
    totals = added - taken
    median, top = np.quantile(np.abs(totals), [0.5, 0.999])
    print(f"\n{stream}: a total's median size is {median:,.0f}; one in 1,000 is over {top:,.0f}")
    print_header(
        "keys",
        "memory",
        "`--epsilon`",
        "used, MB",
        "bytes a cell",
        "mean error",
        "99% interval",
        "coverage",
    )
    for key_count in KEY_COUNTS:
        scale = key_count // MODEL_KEYS
        for title, budget in BUDGETS.items():
            start = min(budget, MAX_CELLS) // DEPTH // scale
            model = widest_within(budget // scale, partial(filled, stream, MODEL_KEYS), start)
            sketch = widest_within(budget, partial(filled, stream, key_count), model.width * scale)
            found = sketch.query(keys)
            print_row(
                f"{key_count:,}",
                title,
                f"{math.e / sketch.width:.2g}",
                f"{sketch.used_bytes / 1e6:,.0f}",
                f"{cell_bytes(sketch):.1f}",
                f"{np.abs(found.estimate - totals).mean():,.3g}",
                f"±{(found.high - found.low).mean() / 2:,.0f}",
                f"{is_covered(found, totals).mean():.1%}",
            )
            del sketch


def report_exact_stores():
    python = [sys.executable, "-m", exact_store_size.__name__]
    java = install.streams_command("StreamsStoreSize", heap="21g")
    commands = {
        "a packed hash table": [*python, "packed"],
        "a Python dict": [*python, "dict"],
        "Kafka Streams, in memory": [*java, "memory"],
        "Kafka Streams, RocksDB, on disk": [*java, "rocksdb"],
    }
    print_header("exact store", *(f"{count:,} keys, MB" for count in KEY_COUNTS))
    for title, command in commands.items():
        sizes = []
        for count in KEY_COUNTS:
            with tempfile.TemporaryDirectory() as folder:
                sizes.append(int(subprocess.check_output([*command, str(count), folder])))
        print_row(title, *(f"{size / 1e6:,.0f}" for size in sizes))


def report():
    for stream in AMOUNTS:
        report_errors(stream)
    report_exact_stores()
