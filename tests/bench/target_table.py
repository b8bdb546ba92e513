"""Compares ksketch's speed with each of its targets, in one run on one broker."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import NamedTuple

from . import peer_runner, sketch_update
from .backlog import broker, json_value
from .long_backlog import REPEATS, SHORT_REPEATS, LongBacklog, Sample
from .measuring import rates, ratios, run_rounds
from .tables import COST_HEADINGS, cost_cells, print_header, print_row
from .time_windows import time_windowed_worker

# A producer takes a request for each batch, so the sample with one record to a batch is smaller.
SINGLES_DIVISOR = 100

TEXT = "`text` records, large batches"
LZ4 = "`text` records, large lz4 batches"
HUNDREDS = "`text` records, 100 to a batch"
SINGLES = "`text` records, one to a batch"
JSON = "`json` records"
SASL_SSL = "`text` records over SASL_SSL"
BUCKETS = "`text` records, 60 buckets in time order"
PARTITIONS = "`text` records, 240 partitions"
LIBRDKAFKA = "`text` records, `--fetcher librdkafka`"
CONSUME = "a host's `consume` loop with the plugin"
POLL = "a host's `poll` loop with the plugin"

IDLE = "the idle consumer"
IDLE_LZ4 = "the idle consumer, lz4"
IDLE_HUNDREDS = "the idle consumer, 100 to a batch"
IDLE_JSON = "the idle consumer, `json`"
IDLE_SASL_SSL = "the idle consumer, SASL_SSL"
STREAMS = "Kafka Streams, in memory"
STREAMS_LZ4 = "Kafka Streams, in memory, lz4"
RELEASE = "release 0.1.0"
RELEASE_SINGLES = "release 0.1.0, one to a batch"
BARE_CONSUME = "the `consume` loop without it"
BARE_POLL = "the `poll` loop without it"


class Comparison(NamedTuple):
    """A row of the table: the least that our program's rate divided by theirs should be."""

    ours: str
    theirs: str
    at_least: float


# By the names that `--only` takes.
COMPARISONS = {
    "text": Comparison(TEXT, IDLE, 6),
    "lz4": Comparison(LZ4, IDLE_LZ4, 6),
    "streams": Comparison(TEXT, STREAMS, 10),
    "streams-lz4": Comparison(LZ4, STREAMS_LZ4, 10),
    "batch-100": Comparison(HUNDREDS, IDLE_HUNDREDS, 3),
    "batch-1": Comparison(SINGLES, RELEASE_SINGLES, 1),
    "json": Comparison(JSON, IDLE_JSON, 2),
    "sasl-ssl": Comparison(SASL_SSL, IDLE_SASL_SSL, 4),
    "buckets": Comparison(BUCKETS, TEXT, 0.7),
    "240-partitions": Comparison(PARTITIONS, TEXT, 0.8),
    "host-consume": Comparison(CONSUME, BARE_CONSUME, 0.8),
    "host-poll": Comparison(POLL, BARE_POLL, 0.7),
    "librdkafka": Comparison(LIBRDKAFKA, RELEASE, 0.85),
}
KEPT_KEYS = "kept-keys"  # the rows of `Sketch.update`, which need no broker
ROWS = [*COMPARISONS, KEPT_KEYS]


class Run(NamedTuple):
    """A program, and the backlog that it reads."""

    time: Callable  # is given the backlog, and returns a Measurement
    sample: Sample
    repeats: int
    sasl_ssl: bool = False


def all_runs(stream, kafka_streams):
    """Return every run by its title, in an order that puts each near those it is compared with."""
    text = Sample("text", stream, times="rising")
    lz4 = Sample("lz4", stream, codec="lz4")
    hundreds = Sample("hundreds", stream, batch_records=100)
    singles = Sample("singles", stream.part(0, len(stream) // SINGLES_DIVISOR), batch_records=1)
    json = Sample("json", stream, "json", json_value)
    wide = Sample("wide", stream, partitions=240)
    worker = LongBacklog.time_worker
    release = LongBacklog.time_release
    idle = peer_runner.idle_consumer
    host = peer_runner.consumer_with_plugin
    return {
        STREAMS: Run(kafka_streams, text, SHORT_REPEATS),
        BUCKETS: Run(time_windowed_worker, text, REPEATS),
        IDLE: Run(idle, text, SHORT_REPEATS),
        TEXT: Run(worker, text, REPEATS),
        PARTITIONS: Run(worker, wide, REPEATS),
        IDLE_LZ4: Run(idle, lz4, SHORT_REPEATS),
        LZ4: Run(worker, lz4, REPEATS),
        STREAMS_LZ4: Run(kafka_streams, lz4, SHORT_REPEATS),
        IDLE_HUNDREDS: Run(idle, hundreds, SHORT_REPEATS),
        HUNDREDS: Run(worker, hundreds, 25),
        RELEASE_SINGLES: Run(release, singles, SINGLES_DIVISOR),
        # A broker takes long to load so many batches, so this run is shorter than the others.
        SINGLES: Run(partial(worker, checkpoint_seconds=1), singles, 4 * SINGLES_DIVISOR),
        IDLE_JSON: Run(idle, json, SHORT_REPEATS),
        JSON: Run(worker, json, 12),
        IDLE_SASL_SSL: Run(idle, text, SHORT_REPEATS, sasl_ssl=True),
        SASL_SSL: Run(worker, text, REPEATS, sasl_ssl=True),
        BARE_CONSUME: Run(idle, text, SHORT_REPEATS),
        CONSUME: Run(host, text, SHORT_REPEATS),
        BARE_POLL: Run(partial(idle, method="poll"), text, SHORT_REPEATS),
        POLL: Run(partial(host, method="poll"), text, SHORT_REPEATS),
        RELEASE: Run(release, text, SHORT_REPEATS),
        LIBRDKAFKA: Run(partial(worker, fetcher="librdkafka"), text, SHORT_REPEATS),
    }


def with_progress(title, program):
    """Run the program, and print its rate on the standard error."""
    started = time.perf_counter()
    result = program()
    print(
        f"{title}: {result.rate / 1e6:.2f} M/s, {result.cpu_ns:,.0f} ns of CPU; "
        f"timed {result.seconds:.1f} s of {time.perf_counter() - started:.1f} s",
        file=sys.stderr,
    )
    return result


def warm_up(programs, backlogs, kafka_streams):
    """Let the broker's JVM and that of Kafka Streams compile the code that the runs will use."""
    first_backlog = next(iter(backlogs.values()))
    peer_runner.idle_consumer(first_backlog)
    if SASL_SSL in programs:
        programs[SASL_SSL]()
    streams_backlogs = [backlogs[title] for title in (STREAMS, STREAMS_LZ4) if title in backlogs]
    if streams_backlogs:
        kafka_streams.warm_up(streams_backlogs)


def measure(titles, rounds, stream):
    """Return the measurements of the programs with these titles, and their batches' sizes."""
    with ExitStack() as stack:
        kafka, folder = stack.enter_context(broker(secured=SASL_SSL in titles))
        kafka_streams = stack.enter_context(peer_runner.KafkaStreams("memory"))
        backlogs = {}
        programs = {}
        for title, run in all_runs(stream, kafka_streams.time).items():
            if title in titles:
                backlog = LongBacklog(kafka, folder, run.sample, run.repeats, sasl_ssl=run.sasl_ssl)
                backlogs[title] = stack.enter_context(backlog)
                programs[title] = partial(with_progress, title, partial(run.time, backlog))
        batches = {
            title: (backlog.updates, *backlog.measure_batches())
            for title, backlog in backlogs.items()
        }
        warm_up(programs, backlogs, kafka_streams)
        return run_rounds(rounds, programs), batches


def print_costs(results, batches):
    print_header(
        "program",
        "records, millions",
        "records to a batch",
        "bytes to a record",
        *COST_HEADINGS,
        "CPU of the whole machine, ns",
        "timed, s",
        "checkpoints in that time",
    )
    for title, measurements in results.items():
        records, batch_records, record_bytes = batches[title]
        checkpoints = [each.checkpoints for each in measurements]
        print_row(
            title,
            f"{records / 1e6:g}",
            f"{batch_records:,.0f}",
            f"{record_bytes:.0f}",
            *cost_cells(measurements),
            f"{median(each.machine_cpu_ns for each in measurements):,.0f}",
            f"{median(each.seconds for each in measurements):.1f}",
            "" if None in checkpoints else f"{min(checkpoints)} to {max(checkpoints)}",
        )


def report(rows, rounds, records, new_stream, targets):
    """Measure the rows with these names. `new_stream` makes a stream of a given length."""
    chosen = [comparison for row, comparison in COMPARISONS.items() if row in rows]
    if chosen:
        stream = new_stream(records // REPEATS)
        titles = {title for each in chosen for title in (each.ours, each.theirs)}
        results, batches = measure(titles, rounds, stream)
        print_costs(results, batches)
        for ours, theirs, at_least in chosen:
            each_round = ratios(rates(results[ours]), rates(results[theirs]))
            measurements = results[ours] + results[theirs]
            is_too_short = any(each.lacks_checkpoint for each in measurements)
            remark = "**too short to include a checkpoint**" if is_too_short else ""
            targets.add(ours, theirs, stream.title, each_round, at_least=at_least, remark=remark)
    if KEPT_KEYS in rows:
        sketch_update.report_kept_keys(rounds, new_stream, targets)
