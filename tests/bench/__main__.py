"""`make bench`: compares ksketch with other programs. docs/measurements.md#speed has the method."""

import argparse
import os
import platform
import re
import shutil
import sys
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

from ksketch.decoding.record_batch import KERNEL
from tests.support.apache_kafka import what_is_missing

from . import (
    backlog_size,
    consumer_group,
    consumer_throughput,
    cpu_profile,
    expression_cost,
    group_cost,
    http_flood,
    large_sketch,
    sizing,
    sketch_update,
    streams,
    target_table,
    time_windows,
    update_beside_release,
)
from .measuring import machine_ticks
from .peers import install
from .targets import Targets

SECTIONS = [
    "update",
    "consume",
    "scale",
    "profile",
    "windows",
    "expressions",
    "groups",
    "http",
    "large",
    "counters",
    "sizing",
]
GROUP_SECTIONS = ["partitions", "light", "recovery", "recall"]
STREAMS = {"zipf": streams.zipf, "real": streams.flights}
LIBRARIES = "confluent-kafka", "numpy", "datasketches", "bounter"


def parse_options():
    names = ["targets", *target_table.ROWS, *SECTIONS, *GROUP_SECTIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--records",
        type=int,
        default=60_000_000,
        help="in a long backlog; the others scale with it",
    )
    parser.add_argument("--keys", choices=STREAMS, default="zipf", help="for the table of targets")
    parser.add_argument(
        "--only",
        nargs="+",
        default=["targets"],
        metavar="NAME",
        help="what to run, with commas or spaces between: targets, which is the default; its rows "
        f"{', '.join(target_table.ROWS)}; or the sections {', '.join(SECTIONS + GROUP_SECTIONS)}",
    )
    options = parser.parse_args()
    options.only = ",".join(options.only).split(",")
    for name in options.only:
        if name not in names:
            parser.error(f"--only has no {name!r}; choose from {', '.join(names)}")
    if "targets" in options.only:
        options.only.remove("targets")
        options.only += target_table.ROWS
    return options


def install_peers(chosen):
    """Install what the chosen rows and sections need, or exit with what is missing."""
    if chosen - {"update", "counters", "sizing", "kept-keys"} and (remedy := what_is_missing()):
        sys.exit(f"{remedy}; or use --only update")
    if "profile" in chosen and not shutil.which("perf"):
        sys.exit("the profile needs perf: install linux-perf")
    if {"streams", "streams-lz4", "consume", "sizing"} & chosen:
        if not (shutil.which("javac") and shutil.which("mvn")):
            sys.exit("Kafka Streams needs a JDK and Maven: install openjdk-17-jdk-headless, maven")
        install.streams_classpath()
    if "consume" in chosen:
        install.quix_command()


def main():
    options = parse_options()
    install_peers(set(options.only))
    started = time.monotonic()
    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    libraries = ", ".join(f"{n} {version(n)}" for n in LIBRARIES)
    print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; {KERNEL} kernel")
    print(f"Python {platform.python_version()}, {libraries}")
    print(f"Medians of {options.rounds} rounds, with the minimum and maximum in brackets.")
    rounds = options.rounds
    records = options.records
    targets = Targets()
    sections = {
        "update": partial(sketch_update.report, rounds, targets),
        "consume": partial(consumer_throughput.report, rounds, records, targets),
        "scale": partial(backlog_size.report, rounds, records, targets),
        "profile": partial(cpu_profile.report, records),
        "windows": partial(time_windows.report, rounds, records),
        "expressions": partial(expression_cost.report, rounds, records, targets),
        "http": partial(http_flood.report, rounds, records),
        "groups": partial(group_cost.report, rounds, records),
        "large": large_sketch.report,
        "counters": partial(update_beside_release.report, rounds),
        "sizing": sizing.report,
    }
    for name in GROUP_SECTIONS:
        sections[name] = partial(consumer_group.report, name, rounds)
    before = machine_ticks()
    try:
        target_table.report(options.only, rounds, records, STREAMS[options.keys], targets)
        for name in options.only:
            if name in sections:
                sections[name]()
    finally:
        targets.report()
    stolen, total = (now - then for now, then in zip(machine_ticks(), before, strict=True))
    print(f"\nThe run took {(time.monotonic() - started) / 60:.1f} minutes.")
    print(f"The machine's host took away {stolen / total:.0%} of the CPU time.")


main()
