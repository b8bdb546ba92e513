"""The peers that drain a backlog, each in a process of its own, and the checks on their answers.

A peer reads a line of keys. It prints `started` at its first record, `done` once it has counted
the last record, and then its answers as JSON. It stays until its input ends.
"""

import json
import subprocess
import sys
import tempfile
import threading

import numpy as np

from ksketch.kafka.client_factory import FETCH_TUNING
from ksketch.kafka.fetcher import MAX_POLL_RECORDS

from .figures import Stopwatch
from .peers import installing, loops

LOOP, TUNING = [sys.executable, "-m", loops.__name__], json.dumps(FETCH_TUNING)
ASKED = 500
PATIENCE_SECONDS = 900


def idle(topic, style="consume", *name):
    measure, read = _run(topic, LOOP, TUNING, MAX_POLL_RECORDS, style, *name)
    assert read == topic.updates
    return measure


def with_plugin(topic, style):
    topic.name += ".n"
    measure = idle(topic, style, topic.name)
    assert topic.stored() == topic.one_pass
    return measure


def datasketches(topic):
    """Its sketch is linear, so it must answer as one that was given the exact totals."""
    measure, answers = _run(topic, LOOP, TUNING, MAX_POLL_RECORDS, "datasketches")
    expected, (numbers, totals) = loops.new_count_min(), topic.stream.totals
    for key, total in zip(topic.stream.texts(numbers), totals.tolist(), strict=True):
        expected.update(key, total)
    assert answers == list(map(expected.get_estimate, _asked(topic)))
    return measure


def quix(topic):
    return _exact(topic, installing.quix_command(), TUNING)


def kafka_streams(topic, store):
    return _exact(topic, installing.streams_command(), store)


def _exact(topic, command, option):
    with tempfile.TemporaryDirectory() as folder:
        measure, answers = _run(topic, command, folder, option)
    assert answers == list(_asked(topic).values())
    return measure


def _asked(topic):
    """The exact totals of the heaviest keys, and of as many others."""
    numbers, totals = topic.stream.totals
    order = np.argsort(-np.abs(totals), kind="stable")
    places = np.union1d(order[:ASKED], order[:: max(1, len(order) // ASKED)])
    return dict(zip(topic.stream.texts(numbers[places]), totals[places].tolist(), strict=True))


def _run(topic, command, *options):
    words = [*command, topic.kafka.address, topic.topic, topic.updates, *options]
    asked, pipes = " ".join(_asked(topic)), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(list(map(str, words)), text=True, **pipes) as peer:
        (watchdog := threading.Timer(PATIENCE_SECONDS, peer.kill)).start()
        try:
            print(asked, file=peer.stdin, flush=True)
            assert peer.stdout.readline() == "started\n"
            stopwatch = Stopwatch(peer.pid)
            assert peer.stdout.readline() == "done\n"
            measure, answers = stopwatch.stop(topic.updates), json.loads(peer.stdout.readline())
            peer.stdin.close()
            assert peer.wait() == 0
        finally:
            watchdog.cancel()
            peer.kill()
    return measure, answers
