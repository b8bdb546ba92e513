"""A point question's round trip during full-speed ingest, beside a bare request and reply."""

import json
import subprocess
import sys
import time
import zlib
from collections import Counter
from contextlib import closing, contextmanager

import numpy as np

from ksketch.query.view_builder import MAX_STALE_SECONDS

from .figures import print_header, print_row, ratios, spread
from .peers import echo
from .streams import ZIPF
from .topics import PARTITIONS

PAUSE_SECONDS = 0.005
LONG_PAUSE_SECONDS = 1.1 * MAX_STALE_SECONDS  # after which only a scrape leaves a recent view


@contextmanager
def bare_exchange(kafka):
    for topic in (topics := ["echo.requests", "echo.replies"]):
        kafka.create_topic(topic, 1)
    producer, consumer = echo.connect(kafka.address, topics[1])

    def exchange(key):
        request = json.dumps({"id": time.time_ns(), "op": "point", "keys": [key]}).encode()
        producer.produce(topics[0], request)
        assert consumer.poll(60).value() == request
        producer.poll(0)

    command = [sys.executable, "-m", echo.__name__, kafka.address, *topics]
    with subprocess.Popen(command, stdin=subprocess.PIPE), closing(consumer):
        yield exchange


def milliseconds(action, *arguments, pause=PAUSE_SECONDS):
    time.sleep(pause)
    started = time.perf_counter()
    result = action(*arguments)
    return 1000 * (time.perf_counter() - started), result


class Witness:
    """The exact total of the heaviest key, at each offset of its partition."""

    def __init__(self, topic):
        stream, (numbers, totals) = topic.stream, topic.stream.totals
        names = stream.texts(numbers)
        # As librdkafka's default partitioner has them.
        partitions = np.array([zlib.crc32(name.encode()) % PARTITIONS for name in names])
        heaviest = totals.argmax()
        self.key, self._partition = names[heaviest], partitions[heaviest]
        beside = np.isin(stream.numbers, numbers[partitions == self._partition])
        own = stream.deltas[beside] * (stream.numbers[beside] == numbers[heaviest])
        self._totals, self._topic = np.append(0, own.cumsum()), topic

    def check(self, replies):
        """Each is right for the positions that it states, and those rise as time passes."""
        bound, covered = self._topic.one_pass.error_bound(), []
        for reply in replies:
            positions, (result,) = reply["positions"][self._topic.topic], reply["results"]
            exact = self._totals[positions.get(str(self._partition), 0)]
            assert abs(result["estimate"] - exact) <= bound
            covered.append(sum(positions.values()))
        assert covered == sorted(covered)
        assert max(Counter(covered).values()) <= MAX_STALE_SECONDS / (2 * PAUSE_SECONDS)


def one_pass(topic, exchange, witness):
    """The two take turns for as long as the backlog lasts."""
    ours, theirs, first, replies, key = [], [], [], [], witness.key
    with topic.draining() as (_, client):
        client.point([key], at_least={topic.topic: {"0": 1}})  # its listener has joined
        while not replies or sum(replies[-1]["positions"][topic.topic].values()) < topic.updates:
            is_first = len(first) < 3 and len(ours) > 100 * len(first)
            pause = LONG_PAUSE_SECONDS if is_first else PAUSE_SECONDS
            taken, reply = milliseconds(client.point, [key], pause=pause)
            (first if is_first else ours).append(taken)
            replies.append(reply)
            theirs.append(milliseconds(exchange, key)[0])
    witness.check(replies)
    return ours, theirs, first


def report(topic, rounds, targets):
    key = (witness := Witness(topic)).key
    with bare_exchange(topic.kafka) as exchange:
        resting = [[milliseconds(exchange, key)[0] for _ in range(300)] for _ in range(rounds + 1)]
        passes = [one_pass(topic, exchange, witness) for _ in range(rounds)]
    ours, theirs, first = zip(*passes, strict=True)

    def percentiles(each_round, share):
        return [np.percentile(times, share) for times in each_round if times] or [np.nan]

    print_header("round trip", "in each round", "median, ms", "p99, ms")
    for title, each_round in {
        "`point`, during ingest": ours,
        "bare, during the same ingest": theirs,
        "bare, with no ingest": resting[1:],  # the first round warms the broker up
        "`point`, during ingest, after a second with no question": first,
    }.items():
        count = min(map(len, each_round))
        tail = spread(percentiles(each_round, 99), 1) if count >= 100 else ""
        print_row(title, f"≥ {count:,}", spread(percentiles(each_round, 50), 1), tail)
    slower = ratios(percentiles(ours, 99), percentiles(theirs, 99))
    targets.note("p99 of `point` during ingest", "a bare round trip's", ZIPF, slower, most=5)
