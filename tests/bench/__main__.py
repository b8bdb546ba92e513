"""`make bench`: compares ksketch with other programs. docs/measurements.md#speed has the method."""

import argparse
import os
import platform
import re
import shutil
import sys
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
    large_sketch,
    sizing,
    sketch_update,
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
    "plugin",
    "windows",
    "expressions",
    "large",
    "counters",
    "sizing",
]
GROUP_SECTIONS = ["partitions", "light", "recovery", "ingest", "recall"]
LIBRARIES = "confluent-kafka", "numpy", "datasketches", "bounter"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--records", type=int, default=6_000_000, help="records in each backlog")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SECTIONS + GROUP_SECTIONS,
        default=SECTIONS[:3],
        help="the sections to run (default: update, consume and scale)",
    )
    options = parser.parse_args()
    if set(options.only) - {"update", "counters", "sizing"} and (remedy := what_is_missing()):
        sys.exit(f"{remedy}; or use --only update")
    if "profile" in options.only and not shutil.which("perf"):
        sys.exit("the profile needs perf: install linux-perf")
    if {"consume", "sizing"} & set(options.only):
        if not (shutil.which("javac") and shutil.which("mvn")):
            sys.exit("Kafka Streams needs a JDK and Maven: install openjdk-17-jdk-headless, maven")
        install.streams_classpath()
    if "consume" in options.only:
        install.quix_command()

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
        "plugin": partial(consumer_throughput.report_plugin, rounds, records),
        "windows": partial(time_windows.report, rounds, records),
        "expressions": partial(expression_cost.report, rounds, records, targets),
        "large": large_sketch.report,
        "counters": partial(update_beside_release.report, rounds),
        "sizing": sizing.report,
    }
    for name in GROUP_SECTIONS:
        sections[name] = partial(consumer_group.report, name, rounds, records)
    before = machine_ticks()
    try:
        for name in options.only:
            sections[name]()
    finally:
        targets.report()
    stolen, total = (now - then for now, then in zip(machine_ticks(), before, strict=True))
    print(f"\nThe machine's host took away {stolen / total:.0%} of the CPU time.")


main()
