"""The manual's commands, and its snippets that need a broker, on Apache Kafka."""

import json
from contextlib import closing

import pytest
from confluent_kafka import Consumer, TopicPartition

import ksketch
from tests.support.manual import PAGES
from tests.support.requirements import require_program
from tests.support.rig import Rig, messages
from tests.support.schema_registry import SchemaRegistry
from tests.support.waiting import wait_until

from . import example_data
from .blocks import TUTORIAL, WITH_TOTALS, checks, commands, is_not_run
from .shell import Shell

# The tutorial needs one shell for all of its commands, so test_tutorial.py runs it.
# test_totals.py runs the commands that are shown with their records, and needs no broker.
RUNNABLE = {
    page: [line for line in commands(page) if not is_not_run(line)]
    for page in PAGES
    if page not in (TUTORIAL, *WITH_TOTALS)
}


@pytest.fixture(scope="module")
def shell(kafka, tmp_path_factory):
    require_program("kcat", "kcat")
    require_program("curl", "curl")
    with (
        SchemaRegistry() as registry,
        Shell(kafka, registry, tmp_path_factory.mktemp("terminal")) as shell,
    ):
        example_data.fill_topics(kafka, registry)
        shell.open()
        yield shell
        shell.finish()


@pytest.fixture(scope="module")
def outputs_of(shell):
    """Runs a page's commands in order, once."""
    outputs = {}

    def outputs_of(page):
        if page not in outputs:
            example_data.write_files(shell)
            try:
                outputs[page] = {command: shell.run(command) for command in RUNNABLE[page]}
            finally:
                shell.stop_workers(but=example_data.WORKERS)
        return outputs[page]

    return outputs_of


@pytest.mark.parametrize("page", [page for page in RUNNABLE if RUNNABLE[page]])
def test_a_pages_commands_succeed(outputs_of, page):
    for command, output in outputs_of(page).items():
        assert "Traceback" not in output, command
        assert output or not command.startswith(("ksketch", "curl")), command


@checks("docs/queries.md", '"ok": true')
def test_kcat_shows_the_reply_that_the_page_does(outputs_of, block):
    (printed,) = (out for command, out in outputs_of(block.page).items() if " -C " in command)
    (reply,) = (r for r in map(json.loads, printed.splitlines()) if r["id"] == "q1")
    shown = json.loads(block.text)
    for each in reply, shown:  # other pages write to the topic too
        each["positions"] = {topic: set(offsets) for topic, offsets in each["positions"].items()}
    assert reply == shown


@checks("docs/python.md", "with ksketch.Emitter(")
def test_the_emitters_updates_are_counted(shell, block, tmp_path):
    exec(shell.localized(block.text), {})
    config = {"bootstrap.servers": shell.kafka.address, "group.id": "unused"}
    with closing(Consumer(config)) as consumer:
        consumer.assign([TopicPartition("moves", number, 0) for number in (0, 1)])
        first = wait_until(lambda: consumer.poll(0.1), "a packed record comes")
    rig = Rig(tmp_path, format="packed", scale=2).assign(0)
    rig.ingest(messages([(None, first.value())]))
    assert rig.query(op="point", keys=["sku-7"])["results"][0]["estimate"] == -19.99


@checks("docs/python.md", "consumer = ksketch.attach(", "attaching")
@checks("docs/python.md", "consumer.sketches.point", "querying")
def test_the_plugins_snippets_count_and_query(shell, attaching, querying, capsys):
    config = {
        "bootstrap.servers": shell.kafka.address,
        "group.id": "manual",
        "auto.offset.reset": "earliest",
    }
    names = {"ksketch": ksketch, "Consumer": Consumer, "config": config}
    exec(shell.localized(attaching.text), names)
    with closing(names["consumer"]) as consumer:
        wait_until(lambda: consumer.poll(0.1), "the loop gets its record")
        exec(querying.text, names)
    assert capsys.readouterr().out == "-12\n"
