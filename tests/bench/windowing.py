"""Workers with 60 time buckets beside workers with none, on the same topics of Apache Kafka."""

import time

import numpy as np

from ksketch.query.view import view_of_export
from ksketch.settings.load import build_sketch_settings
from ksketch.settings.memory import estimate_memory
from tests.support.deployment import scrape
from tests.support.streams import signed_zipf
from tests.support.timed import MINUTE

from . import contestants, streams
from .figures import compare, memory_bytes, print_header, print_row, spread
from .grouping import timed, total
from .topics import PARTITIONS, Backlog, broker

KEEP = 60
WINDOWS = "--window", "1m", "--keep", KEEP
STEP = 10_000  # the default checkpoint interval, in milliseconds
STEPS = 18


class Hour(Backlog):
    """Its records' timestamps fill 60 one-minute buckets."""

    def __init__(self, kafka, folder, records, order):
        self.since = (int(time.time() * 1000) // MINUTE - 2 * KEEP) * MINUTE
        self.now = self.since + KEEP * MINUTE
        times = self.since + np.arange(records) * KEEP * MINUTE // records
        if order == "shuffled":
            times = np.random.default_rng(0).permutation(times)
        elif order == "burst":
            times = np.minimum(self.since + (times - self.since) * 20, self.now - 1)
        super().__init__(kafka, folder, "text")
        self.fill(streams.zipf(records), times)
        self.a_step = records * STEP // (KEEP * MINUTE)

    def windowed(self):
        rate = self.ours(*WINDOWS).rate
        view = view_of_export(self.export(), "default")
        assert len(view.buckets) == KEEP * PARTITIONS
        assert sum(bucket.sketch_pair.points.updates for _, bucket in view.buckets) == self.updates
        return rate

    def go_on(self, most_late=0):
        """Ten more seconds of the stream, by its timestamps. One record in a hundred is late."""
        rng, producer = np.random.default_rng(self.now), self.producer()
        keys, deltas = signed_zipf(self.now, self.a_step, 10**6)
        times = self.now + np.arange(self.a_step) * STEP // self.a_step
        times -= rng.integers(0, most_late + 1, self.a_step) * (rng.random(self.a_step) < 0.01)
        for key, delta, at in zip(keys.tolist(), deltas.tolist(), times.tolist(), strict=True):
            producer.produce(self.topic, b"%d" % delta, b"user-%d" % key, timestamp=at)
        assert producer.flush(60) == 0
        self.now += STEP

    def caught_up(self, name, *flags):
        worker = self.start("--name", name, "--checkpoint-interval", "1h", *flags)
        client = self.client(name=name, timeout_seconds=600)
        client.checkpoint(fresh=True)
        return worker, client


def report_ingest(title, topic, rounds):
    contestants.idle(topic)  # warms the broker up
    rates = [(topic.windowed(), topic.ours().rate) for _ in range(rounds)]
    print_row(title, *compare(*zip(*rates, strict=True)))


def report_checkpoints(topic, pairs):
    print_header("1% of records are late by", "with buckets, MB", "without, MB", "ratio")
    for title, most_late in ("nothing", 0), ("up to 10 s", STEP), ("up to 2 min", 2 * MINUTE):
        before = [total([worker], "ksketch_checkpoint_bytes_total") for worker, _ in pairs]
        for _ in range(STEPS):
            topic.go_on(most_late)
            for _, client in pairs:
                client.checkpoint(fresh=True)
        ours, theirs = (
            (total([worker], "ksketch_checkpoint_bytes_total") - earlier) / STEPS / PARTITIONS
            for (worker, _), earlier in zip(pairs, before, strict=True)
        )
        print_row(title, f"{ours / 1e6:.2f}", f"{theirs / 1e6:.2f}", f"{ours / theirs:.2f}")


def report_queries(topic, client, rounds):
    print_header("question", "a new span, ms", "the same span again, ms", "all time, ms")
    for op, fields in {"point": {"keys": ["user-7"]}, "top": {}, "info": {}, "movers": {}}.items():
        columns = [[], [], []]
        for _ in range(rounds):
            topic.now += -topic.now % MINUTE  # a new bucket, so no sum is remembered
            until = topic.now + MINUTE
            time_range = {
                "since": until - KEEP * MINUTE // (2 if op == "movers" else 1),
                "until": until,
            }
            for column, asked in zip(columns, (time_range, time_range, {}), strict=True):
                topic.go_on()
                client.checkpoint(fresh=True)
                if asked or op != "movers":
                    column.append(1000 * timed(lambda: client.request(op, **fields, **asked)))  # noqa: B023
            assert client.info(**time_range)["complete"]
        print_row(f"`{op}`", *(spread(column, 0) if column else "" for column in columns))


def report_size(topic, worker):
    peak = memory_bytes(worker.process.pid, "VmHWM")
    needed = estimate_memory(build_sketch_settings({"topics": ("any",), "window": "1m"})).in_all(
        PARTITIONS
    )
    assert worker.stop() == 0
    worker, _ = topic.caught_up("windows", *WINDOWS)
    (restoring,) = scrape(worker.metrics_url, "ksketch_restore_duration_seconds_sum")
    print_header("memory printed at the start, MB", "the worker's peak, MB", "restoring, s")
    print_row(f"{needed / 1e6:,.0f}", f"{peak / 1e6:,.0f}", f"{restoring / PARTITIONS:.1f}")


def report(rounds, records):
    with broker() as (kafka, folder):
        print_header(f"{records:,} records", "with buckets, M/s", "without, M/s", "ratio")
        with Hour(kafka, folder, records, "burst") as topic:
            report_ingest("95% in the newest minute", topic, rounds)
        with Hour(kafka, folder, records, "shuffled") as topic:
            report_ingest("shuffled over the hour", topic, rounds)
        with Hour(kafka, folder, records, "even") as topic:
            report_ingest("evenly over the hour, in order", topic, rounds)
            ours, theirs = topic.caught_up("windows", *WINDOWS), topic.caught_up("plain")
            report_checkpoints(topic, [ours, theirs])
            assert theirs[0].stop() == 0
            report_queries(topic, ours[1], rounds)
            report_size(topic, ours[0])
