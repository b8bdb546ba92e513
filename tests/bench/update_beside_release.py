"""Compares `Sketch.update` with that of the last release, whose cells always take 16 bytes."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from . import streams
from .measuring import ratios, run_rounds
from .peers import install
from .sketch_update import KEPT_KEYS, UPDATES, scattered
from .tables import median_and_range, print_header, print_row

PROGRAM = Path(__file__).parent / "peers" / "update_rate.py"
NEW = "keys that never repeat"
# The epsilon, whether keys are kept, and the number of calls before the one that is timed.
CASES = [(1e-4, False, 1), (1e-5, False, 1), (1e-6, False, 1), (1e-6, False, 7)]
CASES += [(1e-4, True, 1), (1e-6, True, 7)]


def measure(environment, *arguments):
    """Return a new process's rate, and the bytes of its counters."""
    command = [sys.executable, "-P", PROGRAM, *map(str, arguments)]
    return list(map(float, subprocess.check_output(command, env=environment).split()))


def report(rounds):
    rng = np.random.default_rng(0)
    all_streams = dict(streams.real_and_zipf(UPDATES))
    all_streams[NEW] = streams.Stream(np.arange(UPDATES), rng.integers(-100, 101, UPDATES))
    print_header("ε", "keys kept", "call", "keys", "now, M/s", "release, M/s", "ratio", "now, MB")
    with tempfile.TemporaryDirectory() as folder:
        builds = {"now": None, "release": install.release_environment()}
        file = Path(folder, "updates.npy")
        for epsilon, is_kept, earlier_calls in CASES:
            for title, stream in all_streams.items():
                if title == streams.REAL and epsilon < 1e-4:
                    continue  # so few keys stay in the cache, whatever the table's size
                np.save(file, [scattered(stream.numbers), stream.deltas])
                settings = {"epsilon": epsilon, "fresh_keys": title == NEW}
                arguments = file, json.dumps(settings | KEPT_KEYS if is_kept else settings)
                programs = {
                    name: partial(measure, environment, *arguments, earlier_calls)
                    for name, environment in builds.items()
                }
                results = run_rounds(rounds, programs)
                ours, theirs = ([rate for rate, _ in each] for each in results.values())
                print_row(
                    f"{epsilon:g}",
                    "yes" if is_kept else "no",
                    earlier_calls + 1,
                    title,
                    f"{np.median(ours) / 1e6:.0f}",
                    f"{np.median(theirs) / 1e6:.0f}",
                    median_and_range(ratios(ours, theirs)),
                    f"{results['now'][0][1] / 1e6:.1f}",
                )
