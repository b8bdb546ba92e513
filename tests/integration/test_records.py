"""Dead letters, --from, the emitter and Schema Registry, on Apache Kafka."""

import threading

import numpy as np
import pytest
from confluent_kafka import Consumer, TopicPartition

import ksketch
from ksketch.query.view import view_of_export
from sketch_core import Sketch
from tests.support.deployment import scrape, updates
from tests.support.schema_registry import SchemaRegistry
from tests.support.streams import fed, signed_zipf
from tests.support.waiting import wait_until


def test_dead_letters_are_durable_before_a_checkpoint_passes_them(deployment):
    topic = f"{deployment.name}.dead-letters"
    worker = deployment.start("--on-bad-record", "dead-letter")
    client, producer = deployment.client(), deployment.producer()
    deployment.send([("a", 1)], partition=0)
    assert updates(client, fresh=True) == 1
    large = np.random.default_rng(1).bytes(999_000)
    with deployment.kafka.denying("WRITE", topic):
        producer.produce(deployment.topic, b"\xff", b"\0k", 0, timestamp=5, headers={"trace": "t"})
        producer.produce(deployment.topic, b"2", None, 0)
        producer.produce(deployment.topic, large, b"large", 0)
        producer.produce(deployment.topic, b"3", b"a", 0)
        assert producer.flush(30) == 0
        worker.wait_for("waits, and will be read again: cannot write to .* grant Write")
        assert client.checkpoint()["positions"][deployment.topic]["0"] == 1
        assert scrape(worker.metrics_url, "ksketch_waiting_partitions") == [1]
    reply = client.point(["a"], fresh=True)
    assert (reply["results"][0]["estimate"], reply["rejected"]) == (4, 3)
    worker.process.kill()

    reader = Consumer({"bootstrap.servers": deployment.kafka.address, "group.id": "letters"})
    deployment.callback(reader.close)
    reader.assign([TopicPartition(topic, 0, 0)])
    letters = reader.consume(3, 30)
    assert [(m.key(), m.value()) for m in letters] == [
        (b"\0k", b"\xff"),
        (None, b"2"),
        (b"large", large),
    ]
    headers = {name: value.decode() for name, value in letters[0].headers()}
    assert "is not a number" in headers.pop("ksketch.message")
    assert headers == {
        "trace": "t",
        "ksketch.sketch": "default",
        "ksketch.topic": deployment.topic,
        "ksketch.partition": "0",
        "ksketch.offset": "1",
        "ksketch.timestamp": "5",
        "ksketch.reason": "not_a_number",
    }


def test_fail_and_a_letter_that_cannot_fit_stop_the_worker_before_the_record(deployment):
    deployment.send([("a", 1), ("b", np.random.default_rng(1).bytes(3000).hex())], partition=0)
    assert "offset 1 (not_a_number)" in deployment.startup_error("--on-bad-record", "fail")
    small = f"{deployment.topic}-small"
    deployment.kafka.create_topic(small, 1)
    deployment.kafka.configure(small, {"max.message.bytes": "1000"})
    last = deployment.startup_error("--on-bad-record", "dead-letter", "--dead-letter-topic", small)
    assert "raise its max.message.bytes" in last
    assert view_of_export(deployment.export(), "default").positions[deployment.topic, 0] == 1


def test_from_applies_once_where_there_is_no_snapshot(deployment, tmp_path):
    noon = 1_700_000_000_000
    for delta, partition, at in (1, 0, noon - 1), (10, 0, noon), (100, 1, noon - 1):
        deployment.send([("k", delta)], partition=partition, timestamp=at)
    starts = {"all": "beginning", "timed": "2023-11-14T22:13:20Z", "late": "end"}
    tables = (
        f'[sketch.{n}]\ntopics = ["{deployment.topic}"]\nfrom = "{s}"' for n, s in starts.items()
    )
    (tmp_path / "three.toml").write_text("\n".join(tables))

    worker = deployment.start("--config", tmp_path / "three.toml")
    worker.process.kill()
    deployment.send([("k", 1000)], partition=1)
    deployment.start("--config", tmp_path / "three.toml")
    client = deployment.client()
    found = {name: client.info(sketch=name, fresh=True)["results"][0]["total"] for name in starts}
    assert found == {"all": 1111, "timed": 1010, "late": 1000}


def test_what_threads_give_an_emitter_is_counted_once(deployment):
    deployment.start("--format", "packed", "--key-type", "int", "--scale", "2")
    client, (keys, deltas) = deployment.client(), signed_zipf(seed=3, count=200_000, keys=5000)
    with ksketch.Emitter(deployment.kafka.address, deployment.topic, scale=2) as emitter:
        emitter.add(7, "19.99")
        wait_until(lambda: updates(client) == 1, "it has left with no flush")
        parts = zip(np.array_split(keys, 4), np.array_split(deltas, 4), strict=True)
        threads = [threading.Thread(target=emitter.update, args=part) for part in parts]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    client.checkpoint(fresh=True)
    expected = fed(Sketch(key_type="int", scale=2), [(7, 1999)])
    expected.update(keys, deltas * 100)
    assert deployment.stored() == expected
    assert deployment.end_of(deployment.topic) < 20
    with pytest.raises(ksketch.ClusterError, match="has been closed"):
        emitter.add(1)


def test_an_emitter_reports_the_updates_that_kafka_rejected(deployment):
    with (
        ksketch.Emitter(deployment.kafka.address, deployment.topic, linger_seconds=60) as emitter,
        deployment.kafka.denying("WRITE", deployment.topic),
    ):
        emitter.update(["a", "b"], [1, 2])
        with pytest.raises(ksketch.ClusterError, match=r"did not confirm 2 .* has Write"):
            emitter.flush()


def test_an_emitter_refuses_to_work_in_another_process(deployment, monkeypatch):
    with ksketch.Emitter(deployment.kafka.address, deployment.topic) as emitter:
        with monkeypatch.context() as forked:
            forked.setattr(emitter, "_pid", -1)
            with pytest.raises(ksketch.ClusterError, match="make one in each process"):
                emitter.add("k")
            emitter.close()
        emitter.add("k")
    assert deployment.end_of(deployment.topic) == 1


def test_a_worker_waits_out_a_registry_that_is_down(deployment):
    fields = [{"name": "key", "type": "string"}, {"name": "delta", "type": "long"}]
    registry = deployment.enter_context(SchemaRegistry(user_info="ksketch:hunter2"))
    producer, login = deployment.producer(), ["-X", "basic.auth.user.info=ksketch:hunter2"]
    write = registry.avro({"type": "record", "name": "Move", "fields": fields})
    for delta in range(1000):
        producer.produce(deployment.topic, write({"key": "k", "delta": delta}))
    assert producer.flush(30) == 0
    registry.stop()
    worker = deployment.start("--format", "avro", "--schema-registry", registry.url, *login)
    worker.wait_for("waits, and will be read again")
    registry.start()
    reply = deployment.client().point(["k"], fresh=True, timeout_seconds=60)
    assert (reply["results"][0]["estimate"], reply["rejected"]) == (999 * 1000 // 2, 0)
    assert "hunter2" not in worker.log
