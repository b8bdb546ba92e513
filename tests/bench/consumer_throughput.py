"""Compares `ksketch run` with the programs that the table of targets leaves out."""

from contextlib import contextmanager
from functools import partial

from . import peer_runner, streams
from .backlog import Backlog, broker, json_value
from .long_backlog import REPEATS, SHORT_REPEATS, LongBacklog, Sample
from .measuring import rates, ratios, run_rounds
from .tables import COST_HEADINGS, cost_cells, print_header, print_row

# These scale the other backlogs from the `text` sample, so that each run takes several seconds.
QUIX_DIVISOR = 7
JSON_REPEATS = 12
INTEGER_REPEATS = 90
TEXT_REPEATS = 40

TEXT = "`text` records"
JSON = "`json` records"
PACKED = "`packed` updates, integer keys"
PACKED_TEXT = "`packed` updates, text keys"
IDLE = "the idle consumer"
DATASKETCHES = "a loop that feeds DataSketches"
QUIX = "Quix Streams"
STREAMS_ROCKSDB = "Kafka Streams, RocksDB"
TARGETS = [
    (TEXT, DATASKETCHES, 3),
    (TEXT, QUIX, 20),
    (TEXT, STREAMS_ROCKSDB, 1),
    (PACKED, IDLE, 15),
    (PACKED_TEXT, IDLE, 15),
]


@contextmanager
def backlog_in_each_format(kafka, folder, stream):
    """Repeat the stream in each record format, and yield the backlogs by their titles."""
    with (
        LongBacklog(kafka, folder, Sample("text", stream)) as text,
        LongBacklog(
            kafka, folder, Sample("json", stream, "json", json_value), JSON_REPEATS
        ) as json,
        Backlog(kafka, folder, "packed", "int") as packed,
        Backlog(kafka, folder, "packed") as packed_text,
    ):
        yield {
            TEXT: text,
            JSON: json,
            PACKED: packed.emit([(stream.numbers, stream.deltas)] * INTEGER_REPEATS),
            PACKED_TEXT: packed_text.emit([(stream.texts(), stream.deltas)] * TEXT_REPEATS),
        }


def measure_programs(stream, rounds):
    quix_sample = Sample("quix", stream.part(0, len(stream) // QUIX_DIVISOR))
    with (
        broker() as (kafka, folder),
        backlog_in_each_format(kafka, folder, stream) as backlogs,
        LongBacklog(kafka, folder, backlogs[TEXT].sample, SHORT_REPEATS) as short,
        LongBacklog(kafka, folder, quix_sample, 1) as shortest,
        peer_runner.KafkaStreams("rocksdb") as kafka_streams,
    ):
        kafka_streams.warm_up([short])  # and the broker
        programs = {
            PACKED_TEXT: backlogs[PACKED_TEXT].time_worker,
            PACKED: backlogs[PACKED].time_worker,
            IDLE: partial(peer_runner.idle_consumer, short),
            DATASKETCHES: partial(peer_runner.datasketches, short),
            TEXT: backlogs[TEXT].time_worker,
            STREAMS_ROCKSDB: partial(kafka_streams.time, short),
            QUIX: partial(peer_runner.quix_streams, shortest),
        }
        return run_rounds(rounds, programs)


def report(rounds, records, targets):
    for title, stream in streams.real_and_zipf(records // REPEATS):
        results = measure_programs(stream, rounds)
        print_header(title, *COST_HEADINGS)
        for name, measurements in results.items():
            print_row(name, *cost_cells(measurements))
        for ours, theirs, at_least in TARGETS:
            each_round = ratios(rates(results[ours]), rates(results[theirs]))
            targets.add(ours, theirs, title, each_round, at_least=at_least)
