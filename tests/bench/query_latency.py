"""Compares the latency of a `point` query during ingest with a bare round trip through Kafka."""

import json
import subprocess
import sys
import time
import zlib
from contextlib import closing, contextmanager

import numpy as np

from .backlog import PARTITIONS
from .measuring import ratios, time_call
from .peers import echo
from .streams import ZIPF
from .tables import median_and_range, print_header, print_row

PAUSE_SECONDS = 0.005


@contextmanager
def echo_server(kafka):
    """Start the echo peer, and yield a function that makes one round trip to it."""
    requests = "echo.requests"
    replies = "echo.replies"
    kafka.create_topic(requests, 1)
    kafka.create_topic(replies, 1)
    producer, consumer = echo.connect(kafka.address, replies)

    def round_trip(key):
        request = json.dumps({"id": time.time_ns(), "op": "point", "keys": [key]}).encode()
        producer.produce(requests, request)
        assert consumer.poll(60).value() == request
        producer.poll(0)

    command = [sys.executable, "-m", echo.__name__, kafka.address, requests, replies]
    with subprocess.Popen(command, stdin=subprocess.PIPE), closing(consumer):
        yield round_trip


def time_round_trip(round_trip, key):
    time.sleep(PAUSE_SECONDS)
    milliseconds, _ = time_call(round_trip, key)
    return milliseconds


class ReplyChecker:
    """Checks replies about the heaviest key against its exact total at each offset."""

    def __init__(self, backlog):
        stream = backlog.sample.stream
        numbers, totals = stream.totals
        keys = stream.texts(numbers)
        # This is the rule of librdkafka's default partitioner.
        partitions = np.array([zlib.crc32(key.encode()) % PARTITIONS for key in keys])
        heaviest = totals.argmax()
        self.key = keys[heaviest]
        self._partition = partitions[heaviest]
        in_partition = np.isin(stream.numbers, numbers[partitions == self._partition])
        is_key = stream.numbers[in_partition] == numbers[heaviest]
        key_deltas = np.where(is_key, stream.deltas[in_partition], 0)
        self._total_at_offset = np.append(0, key_deltas.cumsum())
        self._backlog = backlog

    def check(self, replies):
        """Check that each reply is right for its positions, and that the positions keep rising."""
        bound = self._backlog.expected.error_bound()
        records_counted = []
        for reply in replies:
            positions = reply["positions"][self._backlog.topic]
            (result,) = reply["results"]
            position = positions.get(str(self._partition), 0)
            repeats, offset = divmod(position, len(self._total_at_offset) - 1)
            exact = repeats * self._total_at_offset[-1] + self._total_at_offset[offset]
            assert abs(result["estimate"] - exact) <= bound
            records_counted.append(sum(positions.values()))
        assert records_counted == sorted(records_counted)


def measure_during_ingest(backlog, round_trip, checker):
    """Alternate queries and bare round trips until a worker has read the backlog.

    Return the milliseconds of the queries, and those of the round trips.
    """
    queries = []
    round_trips = []
    replies = []
    records_counted = 0
    with backlog.running_worker() as (_, client):
        # This waits until the worker reads the control topic.
        client.point([checker.key], at_least={backlog.topic: {"0": 1}})
        while records_counted < backlog.updates:
            time.sleep(PAUSE_SECONDS)
            milliseconds, reply = time_call(client.point, [checker.key])
            queries.append(milliseconds)
            replies.append(reply)
            records_counted = sum(reply["positions"][backlog.topic].values())
            round_trips.append(time_round_trip(round_trip, checker.key))
    checker.check(replies)
    return queries, round_trips


def percentiles(each_round, percent):
    return [np.percentile(times, percent) for times in each_round if times] or [np.nan]


def report(backlog, rounds, targets):
    checker = ReplyChecker(backlog)
    with echo_server(backlog.kafka) as round_trip:
        without_ingest = [
            [time_round_trip(round_trip, checker.key) for _ in range(300)]
            for _ in range(rounds + 1)
        ]
        results = [measure_during_ingest(backlog, round_trip, checker) for _ in range(rounds)]
    queries, round_trips = zip(*results, strict=True)

    print_header("round trip", "requests in each round", "median, ms", "p99, ms")
    for title, each_round in {
        "`point`, during ingest": queries,
        "bare, during the same ingest": round_trips,
        "bare, with no ingest": without_ingest[1:],  # the first round warms the broker up
    }.items():
        count = min(map(len, each_round))
        p99 = median_and_range(percentiles(each_round, 99), 1) if count >= 100 else ""
        print_row(title, f"≥ {count:,}", median_and_range(percentiles(each_round, 50), 1), p99)
    slowdown = ratios(percentiles(queries, 99), percentiles(round_trips, 99))
    targets.add("p99 of `point` during ingest", "a bare round trip's", ZIPF, slowdown, at_most=5)
