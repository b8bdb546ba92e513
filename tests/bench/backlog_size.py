"""Measures how time and memory grow with records and keys, and what checkpoints cost."""

from functools import partial
from statistics import median

import numpy as np

from ksketch.settings.model import Settings

from . import query_latency, streams
from .backlog import Backlog, broker
from .long_backlog import REPEATS, LongBacklog, Sample
from .measuring import rates, ratios, run_rounds
from .tables import COST_HEADINGS, cost_cells, median_and_range, print_header, print_row

UPDATES_PER_BATCH = 10**6
DEFAULT_INTERVAL = Settings.checkpoint_interval


def report_records(short, long, rounds, targets):
    programs = {
        f"{short.updates:,}": partial(short.time_worker, checkpoint_seconds=DEFAULT_INTERVAL),
        f"{long.updates:,}": partial(long.time_worker, checkpoint_seconds=DEFAULT_INTERVAL),
        f"{long.updates:,}, with only its first commits": partial(
            long.time_worker, checkpoint_seconds=3600
        ),
    }
    results = run_rounds(rounds, programs)
    short_rates, long_rates, rates_without_checkpoints = map(rates, results.values())
    sizes = 1, long.updates / short.updates, long.updates / short.updates
    print_header("`text` records in the backlog", *COST_HEADINGS, "checkpoints", "relative time")
    for (title, measurements), size in zip(results.items(), sizes, strict=True):
        times = [size * ratio for ratio in ratios(short_rates, rates(measurements))]
        relative_time = median_and_range(times, 1) if size > 1 else 1
        checkpoints = median(each.checkpoints for each in measurements)
        print_row(title, *cost_cells(measurements), f"{checkpoints:g}", relative_time)
    if any(each.lacks_checkpoint for each in results[f"{long.updates:,}"]):
        print("\nThese runs ended before their first periodic checkpoint. Raise --records.")
        return
    targets.add(
        "a worker with default checkpoints",
        "a worker that writes only its first commits",
        streams.ZIPF,
        ratios(long_rates, rates_without_checkpoints),
        at_least=0.95,
    )


def cycling_batches(updates, distinct_keys):
    """Yield batches of keys and deltas. A sketch of text keys reads each integer as its digits."""
    for start in range(0, updates, UPDATES_PER_BATCH):
        keys = np.arange(start, min(start + UPDATES_PER_BATCH, updates)) % distinct_keys
        yield keys, keys % 7 - 3


def report_keys(kafka, folder, updates):
    print_header(f"distinct text keys, in {updates:,} `packed` updates", "peak memory, MB")
    for distinct_keys in 10**4, 10**6, 10**8:
        if distinct_keys > updates:
            break
        with Backlog(kafka, folder, "packed") as backlog:
            backlog.emit(cycling_batches(updates, distinct_keys))
            print_row(f"{distinct_keys:,}", f"{backlog.time_worker().peak_bytes / 1e6:,.0f}")


def report(rounds, records, targets):
    with broker() as (kafka, folder):
        sample = Sample("text", streams.zipf(records // REPEATS))
        with (
            LongBacklog(kafka, folder, sample, 10) as short,
            LongBacklog(kafka, folder, sample, 100) as long,
        ):
            short.time_worker()  # warms the broker up
            report_records(short, long, rounds, targets)
            query_latency.report(long, rounds, targets)
        report_keys(kafka, folder, records * 5 // 3)
