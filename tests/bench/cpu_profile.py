"""Shows where a worker's CPU time goes while it reads a backlog. It needs Linux's `perf`."""

import subprocess
from collections import Counter
from pathlib import Path

from . import streams
from .backlog import broker
from .consumer_throughput import backlog_in_each_format
from .long_backlog import REPEATS
from .tables import print_header, print_row

LIBRDKAFKA_THREADS = "librdkafka's own threads"
SYSTEM = "the C library and the operating system"
LIBRARY_PREFIXES = {
    "librdkafka and confluent-kafka, on the worker's threads": ("librdkafka", "cimpl"),
    "the interpreter": ("python", "libpython"),
    "msgspec and msgpack": ("_core", "_cmsgpack"),
    "ksketch's compiled code, and numpy": ("_native", "_multiarray"),
}


def category_of(thread, library):
    if thread.startswith("rdk:"):
        return LIBRDKAFKA_THREADS
    for category, prefixes in LIBRARY_PREFIXES.items():
        if library.startswith(prefixes):
            return category
    return SYSTEM


def profile(backlog):
    """Profile a worker until it has read the backlog, and count the samples in each category."""
    data = Path(backlog.folder, "perf.data")
    with backlog.running_worker() as (worker, client):
        backlog.wait_until_counting(worker)
        pid = str(worker.process.pid)
        command = ["perf", "record", "--quiet", "-F", "1000", "-o", data, "-p", pid]
        with subprocess.Popen(command) as perf:
            try:
                client.info(fresh=True)
            finally:
                perf.terminate()
    lines = subprocess.check_output(["perf", "script", "-i", data, "-F", "comm,ip,dso"], text=True)
    assert lines, "the worker was done before perf had started; raise --records"
    samples = (line.split() for line in lines.splitlines())
    return Counter(category_of(words[0], Path(words[-1].strip("()")).name) for words in samples)


def report(records):
    stream = streams.zipf(records // REPEATS)
    with broker() as (kafka, folder), backlog_in_each_format(kafka, folder, stream) as backlogs:
        profiles = {title: profile(backlog) for title, backlog in backlogs.items()}
    print_header("share of the worker's CPU time", *profiles)
    for category in LIBRDKAFKA_THREADS, SYSTEM, *LIBRARY_PREFIXES:
        shares = (samples[category] / samples.total() for samples in profiles.values())
        print_row(category, *(f"{share:.0%}" for share in shares))
