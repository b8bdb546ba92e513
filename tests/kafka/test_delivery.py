"""Every record counts once, on Apache Kafka."""

import json
import random
import signal
import threading

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import NewPartitions

from sketch_core import Sketch
from tests.support.commands import kcat
from tests.support.deployment import scrape
from tests.support.requirements import require_program
from tests.support.streams import exact_totals, fed, text_records
from tests.support.waiting import wait_until


def updates(client, **options):
    return client.info(**options)["results"][0]["updates"]


def test_kcat_in_kcat_out_and_kill_9_between_leave_the_counters_of_one_pass(deployment):
    require_program("kcat", "kcat")
    address, name = deployment.kafka.address, deployment.name
    records = text_records(seed=1, count=90_000)

    def produce(pairs):
        kcat(address, "-P", "-K:", "-t", deployment.topic, lines=(f"{k}:{d}" for k, d in pairs))

    def ask(request_id, **request):
        line = json.dumps({"id": request_id, "fresh": True, **request})
        kcat(address, "-P", "-t", f"{name}.control", lines=[line])

        def reply():
            lines = kcat(address, "-C", "-e", "-q", "-K ", "-t", f"{name}.replies").splitlines()
            return dict(line.split(" ", 1) for line in lines).get(request_id)

        return json.loads(wait_until(reply, "the reply is there"))

    worker = deployment.start("--checkpoint-interval", "1h")
    produce(records[:30_000])
    assert sum(ask("saved", op="checkpoint")["positions"][deployment.topic].values()) == 30_000
    produce(records[30_000:60_000])
    assert ask("counted", op="info")["results"][0]["updates"] == 60_000
    worker.process.kill()
    assert deployment.stored() == fed(Sketch(), records[:30_000])

    produce(records[60_000:])
    worker = deployment.start()
    totals = exact_totals(*zip(*records, strict=True))
    reply = ask("after", op="point", keys=list(totals)[:200])
    assert (reply["complete"], len(reply["results"])) == (True, 200)
    assert all(r["low"] <= totals[r["key"]] <= r["high"] for r in reply["results"])
    assert sum(scrape(worker.metrics_url, "ksketch_records_total")) == 60_000
    assert worker.stop() == 0
    assert deployment.stored().to_bytes() == fed(Sketch(), records).to_bytes()


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_kills_under_live_traffic_and_constant_checkpoints_lose_and_repeat_nothing(
    deployment, protocol
):
    rng, sent, done = random.Random(7), [], threading.Event()

    def feed():
        producer = deployment.producer()
        while not done.wait(0.02):
            for key, delta in text_records(seed=len(sent), count=200):
                producer.produce(deployment.topic, str(delta), key, rng.randrange(3))
                sent.append((key, delta))
            producer.poll(0)  # delivered records hold their place in its queue until then
        assert producer.flush(60) == 0

    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        for checkpoints in (2, 7, 4, 12):
            worker = deployment.start("--checkpoint-interval", "1ms", protocol=protocol)
            wait_until(
                lambda w=worker, n=checkpoints: (
                    sum(scrape(w.metrics_url, "ksketch_checkpoints_total")) >= n
                ),
                "it has taken some checkpoints",
            )
            worker.process.kill()
    finally:
        done.set()
        feeder.join()
    worker = deployment.start(protocol=protocol)
    deployment.client().checkpoint(fresh=True)
    assert worker.log.count("restored at offset") == 3
    assert deployment.stored() == fed(Sketch(), sent)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT], ids=lambda stop: stop.name)
def test_a_stop_signal_checkpoints_commits_and_exits_0(deployment, stop):
    records = text_records(seed=2, count=5000)
    deployment.send(records)
    worker = deployment.start("--checkpoint-interval", "1h")
    assert updates(deployment.client(), fresh=True) == 5000
    worker.process.send_signal(stop)
    assert worker.process.wait(30) == 0
    assert deployment.stored() == fed(Sketch(), records)
    group = ConsumerGroupTopicPartitions(deployment.name)
    (committed,) = deployment.kafka.admin.list_consumer_group_offsets([group]).values()
    assert sum(each.offset for each in committed.result(30).topic_partitions) == 5000


def test_a_second_worker_takes_shards_over_and_the_answers_stay_the_same(deployment):
    records = text_records(seed=3, count=20_000)
    keys = [key for key, _ in records[:100]]
    flags = ["--checkpoint-interval", "200ms", "--epsilon", "0.01"]
    deployment.send(records[:10_000])
    first = deployment.start(*flags)
    client = deployment.client()
    assert updates(client, fresh=True) == 10_000

    second = deployment.start(*flags)
    second.wait_for("restored at offset")
    deployment.send(records[10_000:])
    expected = fed(Sketch(0.01), records).query(keys).estimate.tolist()
    assert [r["estimate"] for r in client.point(keys, fresh=True)["results"]] == expected
    shards = [len(scrape(w.metrics_url, "ksketch_shard_updates")) for w in (first, second)]
    assert sorted(shards) == [1, 2]

    assert first.stop() == 0
    assert [r["estimate"] for r in client.point(keys, fresh=True)["results"]] == expected


def test_aborted_records_do_not_count_and_fresh_returns_after_a_marker(deployment):
    deployment.start()
    producer = deployment.producer(**{"transactional.id": deployment.topic})
    producer.init_transactions(60)
    for delta, end in [("5", producer.commit_transaction), ("100", producer.abort_transaction)]:
        producer.begin_transaction()
        producer.produce(deployment.topic, delta, "k", 0)
        producer.flush(30)
        end(30)
    client = deployment.client()

    def past_both_markers():
        reply = client.point(["k"], fresh=True)
        return reply["positions"][deployment.topic] == {"0": 4, "1": 0, "2": 0} and reply

    reply = wait_until(past_both_markers, "the broker has written the markers")
    assert (reply["complete"], reply["results"][0]["estimate"]) == (True, 5)


def test_an_added_partition_is_counted_from_its_start(deployment):
    deployment.start("-X", "topic.metadata.refresh.interval.ms=500")
    client = deployment.client()
    assert updates(client, fresh=True) == 0
    kafka, topic = deployment.kafka, deployment.topic
    kafka.admin.create_partitions([NewPartitions(topic, 4)])[topic].result(30)
    kafka.wait_for_partitions(topic, 4)
    deployment.send([("k", 1)] * 10, partition=3)
    assert updates(client, fresh=True) == 10


def test_a_restart_that_would_miscount_stops_with_its_cause(deployment):
    def refusal(*flags):
        worker = deployment.launch(*flags)
        assert worker.process.wait(60) == 1
        return worker.log.splitlines()[-1]

    kafka, topic = deployment.kafka, deployment.topic
    deployment.send([("k", 1)] * 10, partition=0)
    worker = deployment.start()
    assert updates(deployment.client(), fresh=True) == 10
    assert worker.stop() == 0

    assert "was counted with seed 0, and the settings now give 1" in refusal("--seed", "1")

    deployment.send([("k", 1)] * 10, partition=0)
    (deleted,) = kafka.admin.delete_records([TopicPartition(topic, 0, 11)]).values()
    deleted.result(30)
    assert f"{topic}[0] no longer has the offset" in refusal()
    assert "finds no snapshot" in refusal("--checkpoint-dir", deployment.folder / "elsewhere")

    kafka.admin.delete_topics([topic])[topic].result(30)
    kafka.wait_for_partitions(topic, 0)
    kafka.create_topic(topic, 3)
    deployment.send([("k", 1)] * 20, partition=0)
    assert "deleted and created again" in refusal()
    assert deployment.stored() == fed(Sketch(), [("k", 1)] * 10)


def test_a_worker_outlasts_a_broker_restart_and_stops_cleanly_without_one(deployment):
    records = text_records(seed=4, count=2000)
    deployment.send(records[:1000])
    # The session outlasts the outages, so that the worker owns its partitions to the end.
    worker = deployment.start("--checkpoint-interval", "1h", "-X", "session.timeout.ms=240000")
    assert updates(deployment.client(), fresh=True) == 1000
    deployment.kafka.stop()
    deployment.kafka.start()
    deployment.kafka.wait_for_partitions(deployment.topic, 3)
    deployment.send(records[1000:])
    assert updates(deployment.client(timeout_seconds=90), fresh=True) == 2000
    assert "WARNING Kafka" in worker.log

    deployment.kafka.stop()
    try:
        assert worker.stop() == 0
    finally:
        deployment.kafka.start()
    assert deployment.stored() == fed(Sketch(), records)


def test_an_outage_that_outlasts_the_session_is_made_up_from_the_last_checkpoint(deployment):
    records = text_records(seed=5, count=2000)
    deployment.send(records[:1000])
    worker = deployment.start("--checkpoint-interval", "1h")
    deployment.client().checkpoint(fresh=True)
    deployment.send(records[1000:])
    assert updates(deployment.client(), fresh=True) == 2000

    deployment.kafka.stop()
    try:
        worker.wait_for("the group took away")
        assert worker.stop() == 0
    finally:
        deployment.kafka.start()
    assert deployment.stored() == fed(Sketch(), records[:1000])

    deployment.kafka.wait_for_partitions(deployment.topic, 3)
    deployment.start()
    deployment.client(timeout_seconds=90).checkpoint(fresh=True)
    assert deployment.stored() == fed(Sketch(), records)
