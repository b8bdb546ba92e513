"""Times other programs while they read a backlog, and checks their results.

Each peer runs in its own process, and follows this protocol. It reads one line of keys from its
standard input. It prints `started` at its first record, `done` once it has counted the last
record, and then its totals for those keys as JSON. It exits when its standard input closes.
"""

import json
import subprocess
import sys
import tempfile
import threading

import numpy as np

from ksketch.kafka.client_factory import FETCH_TUNING
from ksketch.kafka.sources.librdkafka import MAX_POLL_RECORDS

from .measuring import Stopwatch
from .peers import consumer_loops, install

LOOP_COMMAND = [sys.executable, "-m", consumer_loops.__name__]
TUNING = json.dumps(FETCH_TUNING)
HEAVIEST_KEYS_CHECKED = 500
TIMEOUT_SECONDS = 900


def idle_consumer(backlog, method="consume", plugin_name=""):
    """Time a loop that calls `consume` or `poll`. A `plugin_name` attaches the plugin to it."""
    measurement, records_read = _run(
        backlog, LOOP_COMMAND, TUNING, MAX_POLL_RECORDS, method, plugin_name
    )
    assert records_read == backlog.updates
    return measurement


def consumer_with_plugin(backlog, method):
    backlog.name += ".n"
    measurement = idle_consumer(backlog, method, backlog.name)
    assert backlog.stored() == backlog.expected
    return measurement


def datasketches(backlog):
    """Time a loop that feeds DataSketches' Count-Min.

    That sketch is linear, so its estimates must equal those of a sketch of the exact totals.
    """
    measurement, estimates = _run(backlog, LOOP_COMMAND, TUNING, MAX_POLL_RECORDS, "datasketches")
    expected = consumer_loops.new_count_min()
    numbers, totals = backlog.stream.totals
    for key, total in zip(backlog.stream.texts(numbers), totals.tolist(), strict=True):
        expected.update(key, total)
    assert estimates == list(map(expected.get_estimate, _checked_totals(backlog)))
    return measurement


def quix_streams(backlog):
    return _run_exact_peer(backlog, install.quix_command(), TUNING)


def kafka_streams(backlog, store):
    return _run_exact_peer(backlog, install.streams_command(), store)


def _run_exact_peer(backlog, command, option):
    with tempfile.TemporaryDirectory() as folder:
        measurement, totals = _run(backlog, command, folder, option)
    assert totals == list(_checked_totals(backlog).values())
    return measurement


def _checked_totals(backlog):
    """Return the exact totals of the heaviest keys, and of about as many other keys."""
    numbers, totals = backlog.stream.totals
    order = np.argsort(-np.abs(totals), kind="stable")
    step = max(1, len(order) // HEAVIEST_KEYS_CHECKED)
    chosen = np.union1d(order[:HEAVIEST_KEYS_CHECKED], order[::step])
    return dict(zip(backlog.stream.texts(numbers[chosen]), totals[chosen].tolist(), strict=True))


def _run(backlog, command, *options):
    """Run one peer. Return its measurement and the JSON value that it printed."""
    arguments = [*command, backlog.kafka.address, backlog.topic, backlog.updates, *options]
    keys = " ".join(_checked_totals(backlog))
    with subprocess.Popen(
        list(map(str, arguments)), text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as peer:
        watchdog = threading.Timer(TIMEOUT_SECONDS, peer.kill)
        watchdog.start()
        try:
            print(keys, file=peer.stdin, flush=True)
            assert peer.stdout.readline() == "started\n"
            stopwatch = Stopwatch(peer.pid)
            assert peer.stdout.readline() == "done\n"
            measurement = stopwatch.stop(backlog.updates)
            result = json.loads(peer.stdout.readline())
            peer.stdin.close()
            assert peer.wait() == 0
        finally:
            watchdog.cancel()
            peer.kill()
    return measurement, result
