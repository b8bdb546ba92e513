"""Time and memory as the records and the keys grow, and what checkpoints cost in a long run."""

from functools import partial

import numpy as np

from . import answering, streams
from .figures import COSTS, costs, in_turn, print_header, print_row, rates, ratios, spread
from .topics import Backlog, broker

STEP = 10**6


def report_records(short, long, rounds, targets):
    found = in_turn(
        rounds,
        {
            f"{short.updates:,}": short.ours,
            f"{long.updates:,}": long.ours,
            f"{long.updates:,}, no checkpoints": partial(long.ours, "--checkpoint-interval", "1h"),
        },
    )
    few, many, unsaved = map(rates, found.values())
    print_header("`text` records in the backlog", *COSTS, "time, as a multiple of the first")
    for title, measures in found.items():
        size = 1 if measures is next(iter(found.values())) else long.updates / short.updates
        longer = [size * each for each in ratios(few, rates(measures))]
        print_row(title, *costs(measures), spread(longer, 1) if size > 1 else 1)
    targets.note("default checkpoints", "none", streams.ZIPF, ratios(many, unsaved), least=0.95)


def report_keys(kafka, folder, updates):
    """Integers, which a sketch of text keys reads as their digits."""
    print_header(f"distinct text keys, in {updates:,} `packed` updates", "peak memory, MB")
    for distinct in (count for count in (10**4, 10**6, 10**8) if count <= updates):
        starts = range(0, updates, STEP)
        keys = (np.arange(start, min(start + STEP, updates)) % distinct for start in starts)
        with Backlog(kafka, folder, "packed") as topic:
            topic.emit((each, each % 7 - 3) for each in keys)
            print_row(f"{distinct:,}", f"{topic.ours().peak_bytes / 1e6:,.0f}")


def report(rounds, records, targets):
    with broker() as (kafka, folder):
        stream = streams.zipf(10 * (records // 3))
        with Backlog(kafka, folder, "text") as short, Backlog(kafka, folder, "text") as long:
            short.fill(stream.part(0, records // 3)).ours()  # warms the broker up
            report_records(short, long.fill(stream), rounds, targets)
            answering.report(long, rounds, targets)
        report_keys(kafka, folder, records * 50 // 3)
