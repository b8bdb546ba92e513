"""The producer and the query client that run in the background while faults are injected."""

import itertools
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ksketch import ClusterError, QueryError
from tests.support.waiting import wait_until


class Background:
    """Calls `step` on a thread during a `with` block, and raises any error when the block ends."""

    def __enter__(self):
        self._done, self._pool = threading.Event(), ThreadPoolExecutor(1)
        self._running = self._pool.submit(self._run)
        return self

    def __exit__(self, *_):
        self._done.set()
        self._pool.shutdown()
        self._running.result()

    def _run(self):
        while not self._done.wait(self.pause):
            self.step()


class Traffic(Background):
    """Produces records to random partitions, so that each key is spread over all of them.

    Timestamps advance by half a millisecond per record. A few are late, some by minutes.
    """

    pause = 0.05

    def __init__(self, deployment, partitions, seed, per_step=100):
        self._topic, self._rng = deployment.topic, np.random.default_rng(seed)
        self._producer = deployment.producer(
            **{"message.timeout.ms": 0, "queue.buffering.max.messages": 2_000_000}
        )
        self._per_step = per_step
        self.sent, self._began = 0, int(time.time()) * 1000
        self.acknowledged = [0] * partitions  # next offsets

    def step(self):
        count = self._per_step
        keys = np.where(self._rng.random(count) < 0.5, 7, self._rng.integers(0, 10**6, count))
        deltas = self._rng.integers(-(10**6), 10**6, count)
        places = self._rng.integers(0, len(self.acknowledged), count)
        times = self.now - np.minimum(20 * self._rng.pareto(1, count), 10**6).astype(int)
        for key, delta, place, at in np.stack([keys, deltas, places, times], axis=1).tolist():
            self._producer.produce(
                self._topic, str(delta), f"k{key}", place, self._delivered, timestamp=at
            )
        self.sent += count
        self._producer.poll(0)

    @property
    def now(self):
        return self._began + self.sent // 2

    def wait_for_more(self):
        """Wait until every partition has a record that was sent after this call."""
        goal = self.sent + 200
        wait_until(lambda: self.sent >= goal, "more has been sent")
        before = list(self.acknowledged)
        wait_until(lambda: all(map(int.__gt__, self.acknowledged, before)), "it is acknowledged")

    def flush(self):
        assert self._producer.flush(120) == 0

    def _delivered(self, error, message):
        assert error is None, error
        place = message.partition()
        self.acknowledged[place] = max(self.acknowledged[place], (message.offset() or 0) + 1)


class Answer(NamedTuple):
    reply: dict
    must_cover: list  # next offsets; empty unless the request was fresh


class QueryLoop(Background):
    """Sends `info` queries, every other one `fresh`, and keeps the replies and errors."""

    pause = 0.3

    def __init__(self, deployment, traffic, windows, timeout_seconds=20):
        self._client, self._traffic = deployment.client(timeout_seconds=timeout_seconds), traffic
        self._fresh = itertools.cycle([False, True])
        self._lengths = itertools.cycle([0, 3000, 5000, 9000, 60_000] if windows else [0])
        self.answers, self.errors = [], Counter()

    def step(self):
        fresh, before = next(self._fresh), list(self._traffic.acknowledged)
        length, now = next(self._lengths), self._traffic.now
        time_range = {"since": now - length, "until": now} if length else {}
        try:
            self.answers.append(
                Answer(self._client.info(fresh=fresh, **time_range), before * fresh)
            )
        except QueryError as error:
            self.errors[error.code] += 1
        except ClusterError:
            self.errors["not sent"] += 1
