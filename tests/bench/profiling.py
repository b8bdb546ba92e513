"""Where a worker's time goes while it drains a backlog, by the samples of Linux's `perf`."""

import subprocess
from collections import Counter
from pathlib import Path

from . import streams
from .consuming import INTEGER_REPEATS, JSON, PACKED, PACKED_TEXT, TEXT, TEXT_REPEATS
from .figures import print_header, print_row
from .topics import Backlog, broker

FETCHING, OTHER = "librdkafka's own threads", "the C library and the operating system"
PLACES = {
    "the client, as it hands records over": ("librdkafka", "cimpl"),
    "the interpreter, which also makes and frees the client's messages": ("python", "libpython"),
    "msgspec and msgpack": ("_core", "_cmsgpack"),
    "ksketch's compiled code, and numpy": ("_native", "_multiarray"),
}


def place_of(thread, library):
    found = (place for place, prefixes in PLACES.items() if library.startswith(prefixes))
    return FETCHING if thread.startswith("rdk:") else next(found, OTHER)


def profile(topic):
    """The samples in each place."""
    data = Path(topic.folder, "perf.data")
    with topic.draining() as (stopwatch, client):
        command = ["perf", "record", "--quiet", "-F", "1000", "-o", data, "-p", str(stopwatch.pid)]
        with subprocess.Popen(command) as perf:
            try:
                client.info(fresh=True)
            finally:
                perf.terminate()
    lines = subprocess.check_output(["perf", "script", "-i", data, "-F", "comm,ip,dso"], text=True)
    samples = (line.split() for line in lines.splitlines())
    return Counter(place_of(words[0], Path(words[-1].strip("()")).name) for words in samples)


def report(records):
    stream, found = streams.zipf(records), {}
    fills = {
        TEXT: (["text"], None),
        JSON: (["json"], None),
        PACKED: (["packed", "int"], [(stream.numbers, stream.deltas)] * INTEGER_REPEATS),
        PACKED_TEXT: (["packed"], [(stream.texts(), stream.deltas)] * TEXT_REPEATS),
    }
    with broker() as (kafka, folder):
        for title, (kinds, columns) in fills.items():
            with Backlog(kafka, folder, *kinds) as topic:
                found[title] = profile(topic.emit(columns) if columns else topic.fill(stream))
    print_header("share of the worker's CPU time", *found)
    for place in FETCHING, OTHER, *PLACES:
        print_row(place, *(f"{each[place] / each.total():.0%}" for each in found.values()))
