"""Measures what 60 time buckets cost: ingest out of order, checkpoints, queries and memory."""

import time
from functools import partial

import numpy as np

from ksketch.settings.load import build_sketch_settings
from ksketch.settings.memory import estimate_memory
from tests.support.streams import signed_zipf
from tests.support.timed import MINUTE, points_by_bucket

from . import streams
from .backlog import Backlog, broker, metric_sum
from .long_backlog import REPEATS, LongBacklog, Sample
from .measuring import memory_bytes, run_rounds, time_call
from .tables import median_and_range, print_comparison, print_header, print_row

KEEP = 60
WINDOW_FLAGS = "--window", "1m", "--keep", KEEP
CHECKPOINT_INTERVAL_MS = 10_000  # the default
CHECKPOINTS = 18


class HourBacklog(Backlog):
    """A backlog whose timestamps fill 60 one-minute buckets in order, and which can go on."""

    def __init__(self, kafka, folder, records):
        since = (int(time.time() * 1000) // MINUTE - 2 * KEEP) * MINUTE
        self.now = since + KEEP * MINUTE
        super().__init__(kafka, folder, "text")
        self.fill(streams.zipf(records), since + np.arange(records) * KEEP * MINUTE // records)
        self._records_per_interval = records * CHECKPOINT_INTERVAL_MS // (KEEP * MINUTE)

    def produce_next_interval(self, max_late_ms=0):
        """Continue the stream for one checkpoint interval of record time, with 1% of it late."""
        rng = np.random.default_rng(self.now)
        producer = self.producer()
        count = self._records_per_interval
        keys, deltas = signed_zipf(self.now, count, 10**6)
        times = self.now + np.arange(count) * CHECKPOINT_INTERVAL_MS // count
        times -= rng.integers(0, max_late_ms + 1, count) * (rng.random(count) < 0.01)
        for key, delta, at in zip(keys.tolist(), deltas.tolist(), times.tolist(), strict=True):
            producer.produce(self.topic, b"%d" % delta, b"user-%d" % key, timestamp=at)
        assert producer.flush(60) == 0
        self.now += CHECKPOINT_INTERVAL_MS

    def start_and_catch_up(self, name, *flags):
        """Return a worker that has read the topic and checkpoints only on request, and a client."""
        worker = self.start("--name", name, "--checkpoint-interval", "1h", *flags)
        client = self.client(name=name, timeout_seconds=600)
        client.checkpoint(fresh=True)
        return worker, client


def time_windowed_worker(backlog):
    """Time a worker with buckets, and check that its buckets hold every update."""
    measurement = backlog.time_worker(*WINDOW_FLAGS)
    (total,) = backlog.last_export.totals["default"]
    buckets = points_by_bucket(total).values()
    assert (len(buckets), sum(bucket.updates for bucket in buckets)) == (KEEP, backlog.updates)
    return measurement


def report_shuffled_ingest(kafka, folder, rounds, records):
    """The table of targets has the same for timestamps that are in order."""
    sample = Sample("shuffled", streams.zipf(records // REPEATS), times="shuffled")
    print_header(
        f"timestamps of the {records:,} records", "with buckets, M/s", "without, M/s", "ratio"
    )
    with LongBacklog(kafka, folder, sample) as backlog:
        backlog.time_worker()  # warms the broker up
        pair = {"with": partial(time_windowed_worker, backlog), "without": backlog.time_worker}
        print_comparison("shuffled over the hour", run_rounds(rounds, pair))


def bytes_written(workers):
    return np.array([metric_sum([worker], "ksketch_checkpoint_bytes_total") for worker in workers])


def report_checkpoints(backlog, workers, clients):
    """Compare the mean size of a checkpoint, with bases. The worker with buckets is the first."""
    print_header("1% of records are late by", "with buckets, MB", "without, MB", "ratio")
    for title, max_late_ms in ("nothing", 0), ("up to 10 s", 10_000), ("up to 2 min", 2 * MINUTE):
        before = bytes_written(workers)
        for _ in range(CHECKPOINTS):
            backlog.produce_next_interval(max_late_ms)
            for client in clients:
                client.checkpoint(fresh=True)
        with_buckets, without = (bytes_written(workers) - before) / CHECKPOINTS / 1e6
        print_row(title, f"{with_buckets:.2f}", f"{without:.2f}", f"{with_buckets / without:.2f}")


def report_queries(backlog, client, rounds):
    print_header("query", "a new time range, ms", "the same time range again, ms", "all time, ms")
    for op, fields in {"point": {"keys": ["user-7"]}, "top": {}, "info": {}, "movers": {}}.items():
        columns = [[], [], []]
        for _ in range(rounds):
            backlog.now += -backlog.now % MINUTE  # starts a new bucket, so no cached sum applies
            until = backlog.now + MINUTE
            buckets = KEEP // 2 if op == "movers" else KEEP
            time_range = {"since": until - buckets * MINUTE, "until": until}
            for column, range_fields in zip(columns, (time_range, time_range, {}), strict=True):
                backlog.produce_next_interval()
                client.checkpoint(fresh=True)
                if range_fields or op != "movers":
                    milliseconds, _ = time_call(client.request, op, **fields, **range_fields)
                    column.append(milliseconds)
            assert client.info(**time_range)["complete"]
        print_row(f"`{op}`", *(median_and_range(column, 0) if column else "" for column in columns))


def report_memory_and_restore(backlog, worker):
    peak = memory_bytes(worker.process.pid, "VmHWM")
    settings = build_sketch_settings({"topics": ("any",), "window": "1m"})
    needed = estimate_memory(settings).in_all
    assert worker.stop() == 0
    milliseconds, _ = time_call(backlog.start, "--name", "windows", *WINDOW_FLAGS)
    print_header(
        "memory need logged at startup, MB", "the worker's peak, MB", "time to start again, s"
    )
    print_row(f"{needed / 1e6:,.0f}", f"{peak / 1e6:,.0f}", f"{milliseconds / 1000:.1f}")


def report(rounds, records):
    with broker() as (kafka, folder):
        report_shuffled_ingest(kafka, folder, rounds, records)
        with HourBacklog(kafka, folder, records // 10) as backlog:
            windowed, windowed_client = backlog.start_and_catch_up("windows", *WINDOW_FLAGS)
            plain, plain_client = backlog.start_and_catch_up("plain")
            report_checkpoints(backlog, [windowed, plain], [windowed_client, plain_client])
            assert plain.stop() == 0
            report_queries(backlog, windowed_client, rounds)
            report_memory_and_restore(backlog, windowed)
