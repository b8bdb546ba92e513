"""`make bench`: ksketch beside its peers, in one run. docs/benchmarks.md has the method."""

import argparse
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from ksketch.records.runs import KERNEL
from tests.support.apache_kafka import what_is_missing

from . import consuming, grouping, updating, windowing


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--records", type=int, default=6_000_000, help="in each consumed topic")
    parser.add_argument("--only", choices=["update", "consume", "group", "windows"])
    options = parser.parse_args()
    if options.only != "update" and (remedy := what_is_missing()):
        sys.exit(f"{remedy}; or use --only update")

    cpuinfo = Path("/proc/cpuinfo")
    model = cpuinfo.exists() and re.search(r"model name\s*: (.*)", cpuinfo.read_text())
    libraries = ", ".join(f"{n} {version(n)}" for n in ("confluent-kafka", "datasketches", "numpy"))
    print(f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; {KERNEL} kernel")
    print(f"Python {platform.python_version()}, {libraries}")
    print(f"Medians of {options.rounds} rounds, with the least and the greatest in brackets.")
    if options.only in {None, "update"}:
        updating.report(options.rounds)
    if options.only in {None, "consume"}:
        consuming.report(options.rounds, options.records)
    if options.only in {None, "group"}:
        grouping.report(options.rounds)
    if options.only in {None, "windows"}:
        windowing.report(options.rounds, options.records)


main()
