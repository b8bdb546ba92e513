"""Compares the cost of a JSON record under expressions, under field flags, and in the release."""

import shlex
import time
from functools import partial
from statistics import median

from ksketch.decoding.decoder import Decoder
from sketch_core import Sketch
from sketch_core.worker_api import join_key_parts
from tests.support.decoded import batch_of, settings_of

from . import peer_runner, streams
from .backlog import broker
from .long_backlog import REPEATS, LongBacklog, Sample
from .measuring import rates, ratios, run_rounds
from .tables import COST_HEADINGS, cost_cells, median_and_range, print_header, print_row

DECODING_RECORDS = 10_000
DECODING_REPEATS = 10
WORKER_REPEATS = 5

PLAIN = "--key-field key --delta-field delta"
WHERE = f"{PLAIN} --where status=200"
COMPOSITE = '--key "(shop, key)" --delta delta'
# Each gives the deltas of PLAIN, so one sketch checks them all.
EXPRESSIONS = [
    "--key key --delta \"quantity if side == 'BUY' else -quantity\"",
    '--key key --delta "delta * (rate or 1)"',
    '--key key --delta "delta * price"',
    '--key key --delta delta --filter "status < 500"',
    COMPOSITE,
    "--each lines --key key --delta item.n",
]
_VALUE = (
    b'{"key":"%s","delta":%d,"side":"%s","quantity":%d,"rate":1,"price":1.00,"status":200,'
    b'"shop":"s","lines":[{"n":%d}]}'
)


def value_of(key, delta):
    return _VALUE % (key, delta, b"BUY" if delta > 0 else b"SELL", abs(delta), delta)


def time_worker(backlog, flags, expected):
    backlog.expected = expected
    return backlog.time_worker(*shlex.split(flags))


def decoding_ns(stream, flags):
    """Return the median time of the decoder alone for one record. The stream is one batch."""
    deltas = stream.deltas.tolist()
    batch = batch_of(list(map(value_of, map(str.encode, stream.texts()), deltas)))
    decoder = Decoder(settings_of(f"--format json {flags}"))
    times = []
    for _ in range(DECODING_REPEATS):
        started = time.perf_counter_ns()
        result = decoder.decode(batch)
        times.append(time.perf_counter_ns() - started)
        assert result.deltas.tolist() == deltas
    return median(times) / len(stream)


def report_decoder(rounds):
    stream = streams.zipf(DECODING_RECORDS)
    programs = {flags: partial(decoding_ns, stream, flags) for flags in (PLAIN, *EXPRESSIONS)}
    results = run_rounds(rounds, programs)
    print_header("flags", "the decoder alone, ns", "times that of the field flags")
    for flags, times in results.items():
        ratio = median_and_range(ratios(times, results[PLAIN]))
        print_row(f"`{flags}`", f"{median(times):,.0f}", ratio)


def report(rounds, records, targets):
    report_decoder(rounds)
    stream = streams.zipf(records // REPEATS)
    sample = Sample("orders", stream, "json", value_of)
    pairs = [join_key_parts([b"s", key.encode()]) for key in stream.texts()]
    by_pair = Sketch()
    for _ in range(WORKER_REPEATS):
        by_pair.update(pairs, stream.deltas)
    with (
        broker() as (kafka, folder),
        LongBacklog(kafka, folder, sample, WORKER_REPEATS) as backlog,
        LongBacklog(kafka, folder, sample, 1) as short,
    ):
        by_key = backlog.expected
        peer_runner.idle_consumer(short)  # warms the broker up
        programs = {}
        for flags in WHERE, PLAIN:
            programs[flags, "release"] = partial(short.time_release, *shlex.split(flags))
            programs[flags, "now"] = partial(time_worker, backlog, flags, by_key)
        for flags in EXPRESSIONS:
            expected = by_pair if flags == COMPOSITE else by_key
            programs[flags, "now"] = partial(time_worker, backlog, flags, expected)
        results = run_rounds(rounds, programs)

    print_header("flags", *COST_HEADINGS)
    for (flags, build), measurements in results.items():
        suffix = ", in 0.1.0" if build == "release" else ""
        print_row(f"`{flags}`{suffix}", *cost_cells(measurements))
    for flags in PLAIN, WHERE:
        each_round = ratios(rates(results[flags, "now"]), rates(results[flags, "release"]))
        targets.add(f"`{flags}`", "release 0.1.0", streams.ZIPF, each_round, at_least=1)
    for flags in EXPRESSIONS:
        each_round = ratios(rates(results[flags, "now"]), rates(results[PLAIN, "now"]))
        targets.add(f"`{flags}`", "the field flags", streams.ZIPF, each_round, at_least=0.5)
