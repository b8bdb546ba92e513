"""Time and memory as the records and the keys grow, and what checkpoints cost in a long run."""

from functools import partial
from statistics import median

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
            f"{long.updates:,}, with only each shard's first snapshot": partial(
                long.ours, "--checkpoint-interval", "1h"
            ),
        },
    )
    few, many, unsaved = map(rates, found.values())
    sizes = 1, *[long.updates / short.updates] * 2
    saved = short.snapshots[-rounds:], long.snapshots[0::2], long.snapshots[1::2]
    print_header("`text` records in the backlog", *COSTS, "snapshots", "time, as a multiple")
    for (title, measures), size, snapshots in zip(found.items(), sizes, saved, strict=True):
        longer = spread([size * each for each in ratios(few, rates(measures))], 1)
        print_row(title, *costs(measures), f"{median(snapshots):g}", longer if size > 1 else 1)
    if median(saved[1]) <= median(saved[2]):
        print("\nThese runs were too short for a round of checkpoints; raise --records.")
        return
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
