"""The state topic on Apache Kafka: its settings, its rights, its size and its damage."""

import json
import re
from contextlib import closing, nullcontext

import numpy as np
import pytest
from confluent_kafka import Consumer, KafkaError
from prometheus_client import CollectorRegistry

from ksketch import StoreError, attach
from ksketch.kafka.internal_topics import prepare_state_topic
from ksketch.store.log_client import LogClient
from ksketch.store.topic_store import CHUNK_BYTES, TopicStore
from ksketch.worker import service
from sketch_core import Sketch
from sketch_core.worker_api import (
    ALL_TIME,
    Bucket,
    CommitEntry,
    PartitionState,
    SketchPair,
    TopicPartition,
    Total,
)
from tests.support.commands import ksketch
from tests.support.deployment import probe, readiness, scrape, updates, wait_for_balance
from tests.support.logs import entries
from tests.support.streams import fed, text_records
from tests.support.waiting import wait_until

RECORDS = text_records(seed=6, count=2000)


@pytest.fixture
def state(deployment):
    return f"{deployment.name}.state"


def create(deployment, state):
    prepare_state_topic(deployment.connect()[1], state)


def test_a_base_of_100_mb_goes_through_the_topic_and_a_worker_resumes_from_it(deployment, state):
    rng, epsilon = np.random.default_rng(0), 1.1e-6
    sketch = Sketch(epsilon, key_type="int")
    for _ in range(4):  # large deltas on many keys leave little to compress
        sketch.update(rng.integers(0, 2**60, 1_500_000), rng.integers(-(2**41), 2**41, 1_500_000))
    total = Total("default", {"format": "text"}, {ALL_TIME: Bucket(SketchPair(sketch))})
    total.partitions[TopicPartition("large", 0)] = PartitionState(None, 0, updates=sketch.updates)
    deployment.kafka.create_topic("large", 1)
    create(deployment, state)
    with deployment.store() as store:
        client = LogClient(store, "default")
        client.write_base(total)
    assert client.log.base.body.size > 100e6

    deployment.send([("5", 3)], topic="large")
    deployment.where[-1] = "large"
    deployment.start("--name", deployment.name, "--key-type", "int", "--epsilon", epsilon)
    deployment.client(timeout_seconds=240).checkpoint(fresh=True, timeout_seconds=240)
    assert deployment.stored() == fed(sketch, [(5, 3)])


def test_the_broker_drops_deleted_blobs_and_entries_and_keeps_the_rest_in_place(deployment, state):
    create(deployment, state)
    rng, count, size = np.random.default_rng(0), 400, CHUNK_BYTES + 9
    with deployment.store() as store:
        for number in range(count):
            name, data = f"{number}-{'0' * 16}", rng.bytes(size)
            store.write_blob("s", name, data)
            store.append("s", name.encode())
            store.delete_blobs("s", [each for each in store.blobs("s") if each != name])
            records = store.read_log("s", -1).records[-2:]
            store.trim("s", through=records[0][0] - 1)
    # What may stay in each partition of chunks is the open segment, and what was live before it.
    segment = int(deployment.kafka.config(state)["segment.bytes"])
    limit = 3 * (segment + 3 * size)
    assert count * size > 3 * limit
    wait_until(lambda: deployment.kafka.stored_bytes(state) < limit, "it is compacted")
    with deployment.store() as store:
        assert (store.read_log("s", -1).records, store.read_blob("s", name)) == (records, data)


def test_a_commit_that_compaction_has_replaced_with_junk_costs_a_warning_and_a_replay(
    deployment, state
):
    worker = deployment.start("--checkpoint-interval", "1h")
    client = deployment.client()
    for half in RECORDS[:1000], RECORDS[1000:]:
        deployment.send(half, partition=0)
        client.checkpoint(fresh=True)
    assert worker.stop() == 0
    with deployment.store() as store:
        newest = entries(store, CommitEntry)[-1].place
        (key,) = (key for key, (index, _) in store._logs["default"].items() if index == newest)
    deployment.send([(key, "junk")], state, partition=0)
    worker = deployment.start()
    client.checkpoint(fresh=True)
    assert "skipping the entry" in worker.log
    assert "restored at offset 1000" in worker.log
    assert deployment.stored() == fed(Sketch(), RECORDS)


def test_a_state_topic_that_deletes_by_age_is_rejected_and_a_sound_one_needs_no_admin_permission(
    deployment, state
):
    kafka = deployment.kafka
    kafka.create_topic(state, 1)
    assert (
        "would delete snapshots by age or size; set cleanup.policy=compact"
        in deployment.startup_error()
    )
    kafka.configure(state, {"cleanup.policy": "compact"})
    deployment.send(RECORDS)
    with kafka.denying("DESCRIBE_CONFIGS", state):
        worker = deployment.start()
    deployment.client().checkpoint(fresh=True)
    assert "grant DescribeConfigs on it" in worker.log
    assert deployment.stored() == fed(Sketch(), RECORDS)


def test_each_missing_permission_is_named(deployment, state):
    kafka = deployment.kafka
    with kafka.denying("CREATE", "kafka-cluster", "BROKER"), kafka.denying("CREATE", state):
        assert re.search(
            f"{state}: .*grant Create on it.*policy=compact", deployment.startup_error()
        )
    for operation, name, kind, message in [
        ("WRITE", state, "TOPIC", f"topic {state}: .*grant Write on that topic"),
        ("READ", state, "TOPIC", f"read topic {state}; grant Read"),
        ("READ", deployment.topic, "TOPIC", f"read topic {deployment.topic}; grant Read"),
        ("READ", deployment.name, "GROUP", f"group {deployment.name}; grant Read"),
    ]:
        with kafka.denying(operation, name, kind):
            assert re.search(message, deployment.startup_error())


@pytest.mark.parametrize(
    ("code", "failures", "attempts", "starts"),
    [
        (KafkaError._MSG_TIMED_OUT, 3, 4, True),
        (KafkaError._MSG_TIMED_OUT, 4, 4, False),
        (KafkaError.TOPIC_AUTHORIZATION_FAILED, 1, 1, False),
    ],
)
def test_a_start_outlasts_a_few_failed_writes(
    deployment, monkeypatch, code, failures, attempts, starts
):
    writers, prepare = [], TopicStore.prepare

    def fail_at_first(store):
        writers.append(store.writer)
        if len(writers) <= failures:
            raise store.topic._write_error(KafkaError(code))
        prepare(store)

    monkeypatch.setattr(TopicStore, "prepare", fail_at_first)
    monkeypatch.setattr(service, "_STARTUP_RETRY_SECONDS", 0)
    config = {"bootstrap.servers": deployment.kafka.address, "group.id": "host"}
    with (
        closing(Consumer(config)) as host,
        nullcontext() if starts else pytest.raises(StoreError, match="cannot write to topic"),
    ):
        attach(host, config, topics=[deployment.topic], registry=CollectorRegistry()).close()
    assert len(set(writers)) == attempts


def test_a_store_that_rejects_writes_commits_nothing_shows_it_and_recovers(deployment, state):
    deployment.send(RECORDS[:1000])
    worker = deployment.start("--checkpoint-interval", "200ms")
    client = deployment.client()
    client.checkpoint(fresh=True)
    wait_until(lambda: deployment.committed() == 1000, "the checkpoint is committed")

    def failures():
        return sum(scrape(worker.metrics_url, "ksketch_checkpoint_failures_total"))

    with deployment.kafka.denying("WRITE", state):
        deployment.send(RECORDS[1000:])
        assert updates(client, fresh=True) == 2000
        wait_until(lambda: failures() >= 2, "two rounds have failed")
        assert deployment.committed() == 1000
    wait_until(lambda: deployment.committed() == 2000, "it has recovered")
    assert deployment.stored() == fed(Sketch(), RECORDS)


def test_a_worker_that_cannot_restore_is_alive_and_not_ready_until_it_can(deployment, state):
    deployment.send(RECORDS)
    first, second = deployment.start(), deployment.start()
    wait_for_balance([first, second], 3)
    with deployment.kafka.denying("DESCRIBE", state):
        first.process.kill()
        second.wait_for(f"cannot restore .* topic {state}; grant Describe")
        wait_until(lambda: readiness(second)[1].startswith("restoring"), "it says why")
        assert readiness(second)[0] == 503
        assert probe(second.metrics_url.replace("/metrics", "/livez")) == (200, "ok")
    wait_for_balance([second], 3)
    assert updates(deployment.client(), fresh=True) == 2000


def test_a_worker_whose_state_topic_is_deleted_saves_its_total_into_a_new_one(deployment, state):
    deployment.send(RECORDS)
    worker = deployment.start()
    deployment.client().checkpoint(fresh=True)
    deployment.kafka.admin.delete_topics([state])[state].result(30)
    assert worker.process.wait(60) == 1
    assert f"topic {state} has been deleted and created again" in worker.log
    assert deployment.stored() == fed(Sketch(), RECORDS)


def test_an_export_answers_like_the_deployment_and_another_resumes_from_it(deployment):
    file, keys = deployment.folder / "export.ksketch", [key for key, _ in RECORDS[:20]]
    deployment.send(RECORDS[:1000], partition=1)
    worker = deployment.start("--checkpoint-interval", "1h")
    assert ksketch("export", *deployment.where, "--fresh", "-o", file).returncode == 0
    offline = json.loads(ksketch("query", "--snapshot", file, "-J", "point", *keys).stdout)
    unalike = {"id": None, "age_seconds": None}
    assert offline | unalike == deployment.client().point(keys) | unalike
    assert worker.stop() == 0

    deployment.send(RECORDS[1000:])
    deployment.kafka.delete_records(deployment.topic, 1, below=1000)
    deployment.name = "heir"
    deployment.start("--name", "heir", "--restore-from", file)
    deployment.client().checkpoint(fresh=True)
    assert deployment.stored() == fed(Sketch(), RECORDS)
