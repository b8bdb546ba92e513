"""Runs the tutorial's commands on Apache Kafka, in order and in one shell, as a user would.

A `text` block shows output of the `sh` block just before it. The commands that start a broker and
install ksketch are not run, but the topic is created with the name and partitions that they give.
"""

import csv
import os
import re
import signal
import subprocess
from collections import Counter
from contextlib import suppress
from itertools import pairwise

import pytest

from tests.support.apache_kafka import free_ports
from tests.support.manual import fenced, read
from tests.support.requirements import require_program

from .blocks import TUTORIAL, checks_each, commands_in, is_not_run
from .shell import check_addresses, environment

BLOCKS = fenced(TUTORIAL)
SCRIPTS = [
    block
    for block in BLOCKS
    if block.language == "sh" and not all(map(is_not_run, commands_in(block)))
]
SCRIPT_OF = {shown: script for script, shown in pairwise(BLOCKS) if shown.language == "text"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def printed(kafka, folder):
    """Run the whole tutorial, and return the standard output of each `sh` block."""
    require_program("curl", "curl")
    require_program("awk", "mawk")
    # The Docker and the Java instructions must create the same topic.
    ((topic, partitions),) = set(re.findall(r"--topic (\S+) --partitions (\d+)", read(TUTORIAL)))
    kafka.create_topic(topic, int(partitions))

    listen = f"127.0.0.1:{free_ports(1)[0]}"
    script = "".join(f"exec > output-{block.line}\n{block.text}" for block in SCRIPTS)
    script = script.replace("localhost:9092", kafka.address).replace("127.0.0.1:9753", listen)
    check_addresses(script, {kafka.address, listen})
    run_script(script, folder, environment(listen))
    return {block: (folder / f"output-{block.line}").read_text() for block in SCRIPTS}


def run_script(script, folder, variables):
    """Run a script that must succeed, and leave none of its background workers behind."""
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    with (folder / "errors.log").open("w") as errors:
        shell = subprocess.Popen(
            command, cwd=folder, env=variables, stderr=errors, start_new_session=True
        )
    try:
        with suppress(subprocess.TimeoutExpired):
            shell.wait(240)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    logs = "\n".join(path.read_text() for path in sorted(folder.glob("*.log")))
    assert shell.wait() == 0, logs
    assert "Traceback" not in logs


@pytest.fixture(scope="module")
def exact(printed, folder):
    """The exact total of each key in the file that the tutorial wrote."""
    totals = Counter()
    with (folder / "inventory.csv").open() as file:
        for row in csv.DictReader(file):
            totals[row["key"]] += int(row["delta"])
    return totals


def shown_after(words):
    """Return the output that the page shows for each script that contains these words."""
    return [shown.text for shown, script in SCRIPT_OF.items() if words in script.text]


def intervals(table):
    """Return the low and the high end of each key's interval in a table of results."""
    rows = re.findall(r"^(sku-\d+) +\S+ +(\S+) +(\S+)$", table.replace(",", ""), re.MULTILINE)
    return {key: (int(low), int(high)) for key, low, high in rows}


@checks_each(SCRIPT_OF)
def test_a_step_prints_the_output_that_is_shown(printed, block):
    script = SCRIPT_OF[block]
    output = printed[script]
    if " top " in script.text:  # the page shows the table without the notes below it
        output = output.partition("\n\n")[0]
    assert output.splitlines() == block.text.splitlines()


def test_the_intervals_that_are_shown_contain_the_exact_totals(exact):
    tables = [*shown_after(" point "), *shown_after(" top ")]
    assert [len(intervals(table)) for table in tables] == [3, 3, 3]
    for table in tables:
        for key, (low, high) in intervals(table).items():
            assert low <= exact[key] <= high, key


def test_the_exact_totals_and_the_top_keys_that_are_shown_are_right(exact):
    (totals,) = shown_after("awk -F")
    queried = intervals(shown_after(" point ")[0])
    assert [int(total) for total in totals.split()] == [exact[key] for key in queried]
    (top,) = shown_after(" top ")
    assert list(intervals(top)) == [key for key, _ in exact.most_common(3)]


def test_the_result_is_the_same_after_the_worker_is_killed(printed):
    before, after = (script for script in SCRIPTS if " point " in script.text)
    (kill,) = (script for script in SCRIPTS if "kill -9" in script.text)
    assert before.line < kill.line < after.line
    assert printed[before] == printed[after]
