"""Starting again on Apache Kafka: with new settings, and after `ksketch reset`."""

import os
import pty

import pytest
from confluent_kafka import Consumer, TopicPartition

import ksketch as package
from sketch_core import Sketch
from tests.support.commands import in_process, ksketch
from tests.support.deployment import updates
from tests.support.streams import fed, text_records
from tests.support.waiting import wait_until

RECORDS = text_records(seed=3, count=200)


def on_cluster(deployment):
    """Return the names of the topics and of the groups that have the input topic's name in them."""
    admin = deployment.kafka.admin
    topics = admin.list_topics(timeout=30).topics
    groups = [group.group_id for group in admin.list_consumer_groups().result(30).valid]
    return [
        {name for name in names if deployment.topic in name.split(".")}
        for names in (topics, groups)
    ]


def reset(deployment, *flags, status=0):
    return in_process("reset", *deployment.where, *flags, status=status).output


def answering(deployment, answer):
    """Run the command on a terminal, and type the answer."""
    controller, terminal = pty.openpty()
    try:
        os.write(controller, f"{answer}\n".encode())
        return ksketch("reset", *deployment.where, stdin=terminal)
    finally:
        os.close(controller)
        os.close(terminal)


def commit_as_another_consumer(deployment, group):
    consumer = Consumer({"bootstrap.servers": deployment.kafka.address, "group.id": group})
    consumer.commit(offsets=[TopicPartition(deployment.topic, 0, 0)], asynchronous=False)
    consumer.close()


def test_a_wrong_format_is_corrected_under_the_same_name_and_then_only_by_a_reset(deployment):
    kafka, name, topic = deployment.kafka, deployment.name, deployment.topic
    deployment.send([("gone", 1), *RECORDS], partition=0)
    kafka.delete_records(topic, 0, 1)  # so a worker that believes its counts are lost must stop
    wrong = deployment.start("--format", "json", "--on-bad-record", "dead-letter")
    client = deployment.client()
    client.checkpoint(fresh=True)
    wait_until(lambda: deployment.committed() == 201, "the group has the offset")

    right = deployment.start()
    assert wrong.process.wait(60) == 1
    assert "another worker has started sketch default again" in wrong.log.splitlines()[-1]
    client.checkpoint(fresh=True)
    assert deployment.stored() == fed(Sketch(), RECORDS)
    assert right.log.count("has counted nothing with --format json") == 1

    for part in "control", "replies", "state":  # of a deployment with a longer name
        kafka.create_topic(f"{name}.eu.{part}", 1)
    commit_as_another_consumer(deployment, f"{name}.eu")
    before = on_cluster(deployment)
    assert "stop all of its workers" in reset(deployment, "--yes", status=1)
    assert right.stop() == 0
    assert "no terminal" in reset(deployment, status=2)
    declined = answering(deployment, "n")
    assert (declined.returncode, on_cluster(deployment)) == (1, before)
    assert f"  topic {name}.state\n" in declined.stdout
    assert f"It keeps topic {name}.dead-letters" in declined.stdout

    with kafka.denying("DELETE", f"{name}.control", "GROUP"):
        refusal = reset(deployment, "--yes", status=1)
    assert f"not allowed to delete group {name}.control; grant Delete" in refusal
    assert on_cluster(deployment) == before
    # Delete on the cluster would allow the deletion of any topic.
    with (
        kafka.denying("DELETE", f"{name}.state"),
        kafka.denying("DELETE", "kafka-cluster", "BROKER"),
    ):
        refusal = reset(deployment, "--yes", status=1)
    assert f"not allowed to delete topic {name}.state; grant Delete" in refusal
    assert answering(deployment, "y").returncode == 0
    assert on_cluster(deployment) == [
        before[0] - {f"{name}.control", f"{name}.replies", f"{name}.state"},
        {f"{name}.eu"},
    ]

    fresh = deployment.start("--seed", "1")
    client.checkpoint(fresh=True)  # a client outlives a reset
    assert deployment.stored() == fed(Sketch(seed=1), RECORDS)
    assert "WARNING" not in fresh.log


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_plugin_with_a_folder_is_corrected_and_reset_and_its_host_is_left_alone(
    deployment, caplog, protocol
):
    topic, folder = deployment.topic, deployment.folder / "checkpoints"
    deployment.kafka.create_topic(f"{topic}.eu", 1)
    deployment.send(RECORDS)
    host = f"{topic}.host"
    config = {"bootstrap.servers": deployment.kafka.address, "group.id": host}
    commit_as_another_consumer(deployment, host)

    def counting(**settings):
        settings |= {"checkpoint_dir": folder, "kafka": {"group.protocol": protocol}}
        consumer = package.attach(Consumer(config), config, topics=[topic], **settings)
        assigned = []
        consumer.subscribe(
            [rf"^{topic}(\.eu)?$"], lambda _, partitions: assigned.extend(partitions)
        )
        wait_until(lambda: consumer.poll(0.05) is None and assigned, "the host has its partitions")
        deployment.client().checkpoint(fresh=True)
        return consumer

    with counting(format="json") as consumer:
        assert updates(consumer.sketches) == 0
    assert caplog.text.count(f"pattern matches {topic}.eu, which no sketch counts") == 1
    flags = "--checkpoint-dir", folder, "--yes"
    with counting() as consumer:
        assert updates(consumer.sketches) == 200
        assert "including programs with the plugin" in reset(deployment, *flags, status=1)

    assert "give that --checkpoint-dir here too" in reset(deployment, status=2)
    reset(deployment, *flags)
    assert (on_cluster(deployment), list(folder.iterdir())) == (
        [{topic, f"{topic}.eu"}, {host}],
        [],
    )


def test_another_applications_topics_and_groups_with_a_deployments_names_are_kept(deployment):
    name = f"{deployment.topic}.app"
    for part in "control", "replies", "state":
        deployment.kafka.create_topic(f"{name}.{part}", 1)
        deployment.send([("order-1", '{"id": 1, "op": "ship", "ok": true}')], f"{name}.{part}")
    for group in name, f"{name}.control":
        commit_as_another_consumer(deployment, group)
    before = on_cluster(deployment)
    output = reset(deployment, "--name", name, "--yes")
    assert (output.count("It keeps"), on_cluster(deployment)) == (5, before)
    assert f"{name} has nothing to delete" in output


def test_a_group_that_outlives_its_topics_is_deleted_and_an_input_topic_is_not(deployment):
    name = deployment.name
    consumer = Consumer({"bootstrap.servers": deployment.kafka.address, "group.id": name})
    consumer.commit(offsets=[TopicPartition(deployment.topic, 0, 0, "default")], asynchronous=False)
    consumer.close()
    deployment.kafka.create_topic(f"{name}.state", 1)
    deployment.send([("probe", 1)], f"{name}.state")
    assert "it is an input topic" in reset(deployment, "-t", f"{name}.state", "--yes")
    assert on_cluster(deployment) == [{deployment.topic, f"{name}.state"}, set()]
