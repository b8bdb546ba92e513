"""Times other programs while they read a backlog, and checks their results.

Each peer runs in its own process, and follows this protocol. It reads a line from its standard
input, with a topic, the topic's number of records, and some keys. Once it has started up, it prints
`started` and the number of records that it has counted by then. It prints `done` once it has
counted the last record, and then its totals for those keys as JSON. It exits when its standard
input closes.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from itertools import cycle

import numpy as np

from .backlog import CHECKPOINT_SECONDS, MetricsText, with_checkpoints
from .measuring import Stopwatch
from .peers import consumer_loops, install

HEAVIEST_KEYS_CHECKED = 500
TIMEOUT_SECONDS = 900
WARM_UP_SECONDS = 30


def idle_consumer(backlog, method="consume"):
    """Time a loop that calls `consume` or `poll`, and does nothing with the records."""
    measurement, result = _run_loop(backlog, method)
    assert result["read"] == backlog.updates
    return measurement


def consumer_with_plugin(backlog, method="consume"):
    """Time the same loop with the plugin, until the sketches have caught up too."""
    with backlog.new_deployment():
        settings = {"name": backlog.name, "checkpoint_interval": f"{CHECKPOINT_SECONDS}s"}
        measurement, result = _run_loop(backlog, method, json.dumps(settings))
        assert result["read"] == result["counted"] == backlog.updates
        assert backlog.stored() == backlog.expected
    before, after = map(MetricsText, result["metrics"])
    assert after.fetchers == ["batches"], f"the plugin's fetcher was {after.fetchers}"
    if before.updates > backlog.updates / 20:
        print(f"The plugin counted {before.updates:,} records before the host's first.")
    return with_checkpoints(measurement, before, after)


def datasketches(backlog):
    """Time a loop that feeds DataSketches' Count-Min.

    That sketch is linear, so its estimates must equal those of a sketch of the exact totals.
    """
    measurement, result = _run_loop(backlog, "datasketches")
    expected = consumer_loops.new_count_min()
    numbers, totals = backlog.totals
    for key, total in zip(backlog.sample.stream.texts(numbers), totals.tolist(), strict=True):
        expected.update(key, total)
    assert result["estimates"] == list(map(expected.get_estimate, _checked_totals(backlog)))
    return measurement


def quix_streams(backlog):
    tuning = json.dumps(consumer_loops.TUNING)
    with (
        tempfile.TemporaryDirectory() as folder,
        _started(*install.quix_command(), backlog.kafka.address, folder, tuning) as peer,
    ):
        return _time_exact_peer(peer, backlog)


class KafkaStreams(ExitStack):
    """One JVM, which runs a new application for each measurement, and so stays warm."""

    def __init__(self, store):
        super().__init__()
        self._store = store
        self._peer = None

    def warm_up(self, backlogs):
        """Start the JVM, and have it read each backlog, and go on for WARM_UP_SECONDS in all."""
        folder = self.enter_context(tempfile.TemporaryDirectory())
        arguments = backlogs[0].kafka.address, folder, self._store
        self._peer = self.enter_context(_started(*install.streams_command(), *arguments))
        deadline = time.monotonic() + WARM_UP_SECONDS
        for runs, backlog in enumerate(cycle(backlogs), 1):
            rate = self.time(backlog).rate
            print(f"Kafka Streams is warming up: {rate / 1e6:.2f} M/s", file=sys.stderr)
            if runs >= len(backlogs) and time.monotonic() > deadline:
                return

    def time(self, backlog):
        return _time_exact_peer(self._peer, backlog)


def _run_loop(backlog, *options):
    properties = json.dumps(backlog.properties)
    with _started(sys.executable, "-m", consumer_loops.__name__, properties, *options) as peer:
        return _time_peer(peer, backlog)


def _time_exact_peer(peer, backlog):
    measurement, totals = _time_peer(peer, backlog)
    assert totals == list(_checked_totals(backlog).values())
    return measurement


def _checked_totals(backlog):
    """Return the exact totals of the heaviest keys, and of about as many other keys."""
    numbers, totals = backlog.totals
    order = np.argsort(-np.abs(totals), kind="stable")
    step = max(1, len(order) // HEAVIEST_KEYS_CHECKED)
    chosen = np.union1d(order[:HEAVIEST_KEYS_CHECKED], order[::step])
    keys = backlog.sample.stream.texts(numbers[chosen])
    return dict(zip(keys, totals[chosen].tolist(), strict=True))


@contextmanager
def _started(*command):
    """Start a peer. After the block, it must exit without an error."""
    with subprocess.Popen(
        list(map(str, command)), text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as peer:
        try:
            yield peer
            peer.stdin.close()
            assert peer.wait(TIMEOUT_SECONDS) == 0
        finally:
            peer.kill()


def _time_peer(peer, backlog):
    """Have the peer read the backlog. Return its measurement and the JSON value that it printed."""
    watchdog = threading.Timer(TIMEOUT_SECONDS, peer.kill)
    watchdog.start()
    try:
        print(
            backlog.topic, backlog.updates, *_checked_totals(backlog), file=peer.stdin, flush=True
        )
        word, counted = peer.stdout.readline().split()
        stopwatch = Stopwatch(peer.pid)
        assert word == "started"
        assert peer.stdout.readline() == "done\n"
        measurement = stopwatch.stop(backlog.updates - int(counted))
        return measurement, json.loads(peer.stdout.readline())
    finally:
        watchdog.cancel()
