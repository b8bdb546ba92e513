"""The manual's ACLs are enough on Apache Kafka, and one that is missing is named."""

import json
import re

import pytest

from ksketch.kafka.client_factory import ClientFactory
from tests.support import ROOT
from tests.support.commands import in_process
from tests.support.security import granting

ROWS = re.findall(
    r"^\| (an? [a-z ]+) \| (\w+) \| (topic|group) \| (.*) \|$",
    (ROOT / "docs/connecting.md").read_text(),
    re.MULTILINE,
)


@pytest.fixture
def secured(deployment, tmp_path):
    """A deployment whose workers and commands log in as the user."""
    (tmp_path / "user.properties").write_text(deployment.kafka.security.java_properties())
    deployment.where = ["-F", tmp_path / "user.properties", "-t", deployment.topic]
    deployment.send([("sku-7", 5), ("sku-7", -17)])
    return deployment


def only(deployment, *roles, but=None):
    grants = {
        (operation, kind, name)
        for who, operation, kind, names in ROWS
        for name in re.findall("`(.*?)`", names)
        if who in roles
    }
    if but is not None:
        grants.remove(but)
    names = {"TOPIC": deployment.topic, "NAME": deployment.name}
    return granting(
        deployment.kafka.admin,
        [
            (operation.upper(), kind.upper(), re.sub("TOPIC|NAME", lambda m: names[m[0]], name))
            for operation, kind, name in grants
        ],
    )


def test_a_worker_and_an_export_need_no_more_than_the_manual_grants(secured):
    with only(secured, "a worker", "a worker that creates its topics"):
        first = secured.start()
        secured.client().checkpoint(fresh=True)
        assert first.stop() == 0
    secured.send([("sku-7", 100)])
    with only(secured, "a worker"):
        second = secured.start(protocol="consumer")
        assert secured.client().point(["sku-7"], fresh=True)["results"][0]["estimate"] == 88
        assert second.stop() == 0
    assert "restored at offset 2" in second.log
    assert secured.committed() == 3
    for line in (first.log + second.log).splitlines():
        assert "WARNING" not in line or "grant DescribeConfigs" in line

    export = "export", *secured.where, "-o", secured.folder / "export.ksketch"
    with only(secured, "an export"):
        assert "Wrote the counts of 3 partitions" in in_process(*export).output
    with only(secured, "an export", but=("Describe", "topic", "TOPIC")):
        assert f"see topic {secured.topic}; grant" in in_process(*export, status=1).output


def test_a_client_needs_its_two_grants_and_no_others(secured):
    worker = secured.start("-b", secured.kafka.address, "-X", "security.protocol=PLAINTEXT")
    query = "query", *secured.where, "point", "sku-7", "--fresh"
    with only(secured, "a client"):
        assert json.loads(in_process(*query, "-J").stdout)["results"][0]["estimate"] == -12
    for grant in ("Write", "topic", "NAME.control"), ("Read", "topic", "NAME.replies"):
        topic = grant[2].replace("NAME", secured.name)
        with only(secured, "a client", but=grant):
            (line,) = in_process(*query, status=1).output.splitlines()
        assert f"not allowed to see topic {topic}; grant" in line
    for operation, topic in (
        ("Write", f"{secured.name}.control"),
        ("Read", f"{secured.name}.replies"),
    ):
        with secured.kafka.denying(operation.upper(), topic):
            (line,) = in_process(*query, status=1).output.splitlines()
        assert re.search(f"{topic}.* {operation} on", line)
    with secured.kafka.denying("WRITE", f"{secured.name}.replies"):
        secured.send([("q", '{"op": "info"}')], topic=f"{secured.name}.control")
        worker.wait_for(f"cannot send a reply to {secured.name}.replies: .*grant Write")


def test_a_worker_without_the_group_that_answers_stops_and_names_it(secured):
    roles = "a worker", "a worker that creates its topics"
    with only(secured, *roles, but=("Read", "group", "NAME.control")):
        assert f"join group {secured.name}.control; grant Read" in secured.startup_error()


@pytest.mark.parametrize(
    ("role", "kind"),
    [("a producer", "update_producer"), ("a worker with dead letters", "dead_letter_producer")],
)
def test_a_producer_needs_only_write_on_its_topic(secured, gather, role, kind):
    letters = f"{secured.name}.dead-letters"
    secured.kafka.create_topic(letters, 1)
    own, other = (secured.topic, letters) if role == "a producer" else (letters, secured.topic)
    errors = {}
    with only(secured, role):
        properties = gather(secured.kafka.security.java_properties()).kafka
        producer = getattr(ClientFactory(properties), kind)()
        for topic in own, other:
            producer.produce(topic, "1", on_delivery=lambda e, m: errors.update({m.topic(): e}))
            assert producer.flush(30) == 0
    assert (errors[own], errors[other].name()) == (None, "TOPIC_AUTHORIZATION_FAILED")
