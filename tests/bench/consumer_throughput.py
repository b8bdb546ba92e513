"""Compares how fast `ksketch run`, the plugin and other programs read a backlog."""

from contextlib import contextmanager
from functools import partial

from . import peer_runner, streams
from .backlog import Backlog, broker
from .measuring import rates, ratios, run_rounds
from .tables import COST_HEADINGS, cost_cells, print_comparison, print_header, print_row

# With the default interval, most runs would end before their first periodic checkpoint.
CHECKPOINT_FLAGS = "--checkpoint-interval", "4s"
# These scale the other backlogs from the `text` backlog, so that each run takes several seconds.
QUIX_DIVISOR = 20
INTEGER_REPEATS = 20
TEXT_REPEATS = 6

TEXT = "`text` records"
JSON = "`json` records"
PACKED = "`packed` updates, integer keys"
PACKED_TEXT = "`packed` updates, text keys"
IDLE = "an idle consumer"
IDLE_JSON = "an idle consumer of `json`"
DATASKETCHES = "a loop that feeds DataSketches"
QUIX = "Quix Streams"
STREAMS_ROCKSDB = "Kafka Streams, RocksDB"
STREAMS_MEMORY = "Kafka Streams, in memory"
TARGETS = [
    (TEXT, IDLE, 0.8),
    (TEXT, DATASKETCHES, 3),
    (TEXT, QUIX, 20),
    (TEXT, STREAMS_ROCKSDB, 1),
    (TEXT, STREAMS_MEMORY, 1),
    (JSON, IDLE_JSON, 0.5),
    (PACKED, IDLE, 15),
    (PACKED_TEXT, IDLE, 15),
]


@contextmanager
def backlog_in_each_format(kafka, folder, stream):
    """Produce the stream in each record format, and yield the backlogs by their titles."""
    with (
        Backlog(kafka, folder, "text") as text,
        Backlog(kafka, folder, "json") as json,
        Backlog(kafka, folder, "packed", "int") as packed,
        Backlog(kafka, folder, "packed") as packed_text,
    ):
        yield {
            TEXT: text.fill(stream),
            JSON: json.fill(stream),
            PACKED: packed.emit([(stream.numbers, stream.deltas)] * INTEGER_REPEATS),
            PACKED_TEXT: packed_text.emit([(stream.texts(), stream.deltas)] * TEXT_REPEATS),
        }


def programs(backlogs, quix_backlog):
    """Return a function that times each program, by the program's title.

    Two programs whose ratio is close to its target are neighbors, so they run close in time.
    """
    text = backlogs[TEXT]
    json = backlogs[JSON]
    return {
        PACKED_TEXT: partial(backlogs[PACKED_TEXT].time_worker, *CHECKPOINT_FLAGS),
        PACKED: partial(backlogs[PACKED].time_worker, *CHECKPOINT_FLAGS),
        IDLE: partial(peer_runner.idle_consumer, text),
        TEXT: partial(text.time_worker, *CHECKPOINT_FLAGS),
        STREAMS_MEMORY: partial(peer_runner.kafka_streams, text, "memory"),
        STREAMS_ROCKSDB: partial(peer_runner.kafka_streams, text, "rocksdb"),
        DATASKETCHES: partial(peer_runner.datasketches, text),
        QUIX: partial(peer_runner.quix_streams, quix_backlog),
        JSON: partial(json.time_worker, *CHECKPOINT_FLAGS),
        IDLE_JSON: partial(peer_runner.idle_consumer, json),
    }


def measure_programs(kafka, folder, stream, rounds):
    with (
        backlog_in_each_format(kafka, folder, stream) as backlogs,
        Backlog(kafka, folder, "text") as quix_backlog,
    ):
        quix_backlog.fill(stream.part(0, len(stream) // QUIX_DIVISOR))
        peer_runner.idle_consumer(backlogs[TEXT])  # warms the broker up
        return run_rounds(rounds, programs(backlogs, quix_backlog))


def report(rounds, records, targets):
    our_names, their_names, _ = zip(*TARGETS, strict=True)
    with broker() as (kafka, folder):
        for title, stream in streams.real_and_zipf(records):
            results = measure_programs(kafka, folder, stream, rounds)
            print_header(title, *COST_HEADINGS)
            for name in dict.fromkeys(our_names + their_names):
                print_row(name, *cost_cells(results[name]))
            for ours, theirs, at_least in TARGETS:
                each_round = ratios(rates(results[ours]), rates(results[theirs]))
                targets.add(ours, theirs, title, each_round, at_least=at_least)


def report_plugin(rounds, records):
    with broker() as (kafka, folder), Backlog(kafka, folder, "text") as backlog:
        backlog.fill(streams.zipf(records // 2))
        peer_runner.idle_consumer(backlog)  # warms the broker up
        print_header("the host application calls", "with the plugin, M/s", "without, M/s", "ratio")
        for method in "consume", "poll":
            pair = {
                "with": partial(peer_runner.consumer_with_plugin, backlog, method),
                "without": partial(peer_runner.idle_consumer, backlog, method),
            }
            print_comparison(f"`{method}`", run_rounds(rounds, pair))
