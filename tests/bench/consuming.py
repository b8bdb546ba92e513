"""`ksketch run` and its peers, draining backlogs from Apache Kafka."""

from contextlib import ExitStack
from functools import partial

from . import contestants as peers
from . import streams
from .figures import COSTS, compare, costs, in_turn, print_header, print_row, rates, ratios
from .topics import Backlog, broker

SAVING = "--checkpoint-interval", "4s"  # the default would leave most runs with no round of them
# Sizes beside that of the `text` backlog, so that each run takes several seconds.
QUIX_SHARE, INTEGER_REPEATS, TEXT_REPEATS = 20, 20, 6

TEXT, JSON = "`text` records", "`json` records"
PACKED, PACKED_TEXT = "`packed` updates, integer keys", "`packed` updates, text keys"
IDLE, IDLE_JSON = "an idle consumer", "an idle consumer of `json`"
DATASKETCHES, QUIX = "a loop that feeds DataSketches", "Quix Streams"
ROCKS, MEMORY = "Kafka Streams, RocksDB", "Kafka Streams, in memory"
AIMS = [
    (TEXT, IDLE, 0.8),
    (TEXT, DATASKETCHES, 3),
    (TEXT, QUIX, 20),
    (TEXT, ROCKS, 1),
    (TEXT, MEMORY, 1),
    (JSON, IDLE_JSON, 0.5),
    (PACKED, IDLE, 15),
    (PACKED_TEXT, IDLE, 15),
]


def contestants(backlog, stream):
    """In an order that sets those whose ratio is close to its aim side by side."""
    text, json = backlog("text").fill(stream), backlog("json").fill(stream)
    short = backlog("text").fill(stream.part(0, len(stream) // QUIX_SHARE))
    packed = backlog("packed", "int").emit([(stream.numbers, stream.deltas)] * INTEGER_REPEATS)
    packed_text = backlog("packed").emit([(stream.texts(), stream.deltas)] * TEXT_REPEATS)
    peers.idle(text)  # warms the broker up
    return {
        PACKED_TEXT: partial(packed_text.ours, *SAVING),
        PACKED: partial(packed.ours, *SAVING),
        IDLE: partial(peers.idle, text),
        TEXT: partial(text.ours, *SAVING),
        MEMORY: partial(peers.kafka_streams, text, "memory"),
        ROCKS: partial(peers.kafka_streams, text, "rocksdb"),
        DATASKETCHES: partial(peers.datasketches, text),
        QUIX: partial(peers.quix, short),
        JSON: partial(json.ours, *SAVING),
        IDLE_JSON: partial(peers.idle, json),
    }


def race(kafka, folder, stream, rounds):
    with ExitStack() as stack:

        def backlog(*kinds):
            return stack.enter_context(Backlog(kafka, folder, *kinds))

        return in_turn(rounds, contestants(backlog, stream))


def report(rounds, records, targets):
    with broker() as (kafka, folder):
        for title, stream in streams.both(records):
            found = race(kafka, folder, stream, rounds)
            print_header(title, *COSTS)
            for name in dict.fromkeys(aim[side] for side in (0, 1) for aim in AIMS):
                print_row(name, *costs(found[name]))
            for ours, theirs, least in AIMS:
                each_round = ratios(rates(found[ours]), rates(found[theirs]))
                targets.note(ours, theirs, title, each_round, least=least)


def report_plugin(rounds, records):
    with broker() as (kafka, folder), Backlog(kafka, folder, "text") as topic:
        peers.idle(topic.fill(streams.zipf(records // 2)))
        print_header("the host's loop", "with the plugin, M/s", "without, M/s", "ratio")
        for style in "consume", "poll":
            pair = {run: partial(run, topic, style) for run in (peers.with_plugin, peers.idle)}
            print_row(f"`{style}`", *compare(*map(rates, in_turn(rounds, pair).values())))
