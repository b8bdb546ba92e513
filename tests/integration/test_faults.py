"""What can happen to the topics and the broker under a deployment, on Apache Kafka."""

import signal

from sketch_core import Sketch
from tests.support.deployment import Deployment, readiness, scrape, updates
from tests.support.streams import fed, text_records
from tests.support.waiting import wait_until

TEN = [("k", 1)] * 10


def total_and_gaps(client):
    reply = client.point(["k"], fresh=True)
    gaps = [(g["partition"], g["cause"], g["left_at"], g["resumed_at"]) for g in reply["gaps"]]
    return reply["results"][0]["estimate"], gaps


def test_a_restart_that_would_miscount_stops_with_its_cause_unless_the_gap_is_accepted(deployment):
    kafka, topic = deployment.kafka, deployment.topic
    deployment.send(TEN, partition=0)
    worker = deployment.start()
    client = deployment.client()
    assert updates(client, fresh=True) == 10
    assert worker.stop() == 0

    assert "was counted with seed 0, and the settings now give 1" in deployment.startup_error(
        "--seed", 1
    )

    deployment.send(TEN, partition=0)
    kafka.delete_records(topic, 0, below=13)
    assert "retention has deleted the records below offset 13" in deployment.startup_error()
    elsewhere = "--checkpoint-dir", deployment.folder / "elsewhere"
    assert "finds no snapshot" in deployment.startup_error(*elsewhere)
    assert deployment.stored() == fed(Sketch(), TEN)
    worker = deployment.start("--accept-gaps")
    assert total_and_gaps(client) == (17, [(0, "retention", 10, 13)])
    assert worker.stop() == 0

    kafka.recreate_topic(topic, 3)
    deployment.send(TEN * 3, partition=0)
    assert "deleted and created again" in deployment.startup_error()
    deployment.start("--accept-gaps")
    empty = [(partition, "recreated", 0, 0) for partition in (1, 2)]
    assert total_and_gaps(client) == (
        47,
        [(0, "recreated", 10 * 2, 0), (0, "retention", 10, 13), *empty],
    )


def test_a_topic_recreated_under_running_workers_stops_one_and_is_accepted_by_another(
    kafka, tmp_path
):
    with Deployment(kafka, tmp_path, partitions=2) as deployment:
        deployment.send(TEN, partition=0)
        deployment.send(TEN[:2], partition=1)
        strict = deployment.start()
        lenient = deployment.start("--name", "lenient", "--accept-gaps")
        client = deployment.client(name="lenient")
        for each in client, deployment.client():
            each.checkpoint(fresh=True)
        kafka.recreate_topic(deployment.topic, 1)
        deployment.send(TEN * 3)  # past the old offset, so a consumer alone would notice nothing
        assert strict.process.wait(60) == 1
        assert "deleted and created again" in strict.log.splitlines()[-1]
        assert deployment.stored() == fed(Sketch(), TEN + TEN[:2])
        assert total_and_gaps(client) == (42, [(0, "recreated", 10, 0), (1, "recreated", 2, 0)])
        wait_until(
            lambda: readiness(lenient)[0] == 200, "it has given up the partition that is gone"
        )
        assert client.checkpoint()["positions"] == {deployment.topic: {"0": 30}}
        assert lenient.stop() == 0


def test_retention_that_overtakes_a_running_worker_is_noticed(deployment):
    worker = deployment.start("--accept-gaps", "-X", "session.timeout.ms=240000")
    client = deployment.client()
    deployment.send(TEN, partition=0)
    assert updates(client, fresh=True) == 10
    worker.process.send_signal(signal.SIGSTOP)
    deployment.send([("other", 1)], partition=1)  # answers the fetch that was under way
    deployment.send(TEN, partition=0)
    deployment.kafka.delete_records(deployment.topic, 0, below=16)
    worker.process.send_signal(signal.SIGCONT)
    assert total_and_gaps(client) == (14, [(0, "retention", 10, 16)])


def test_workers_outlast_a_broker_restart_and_one_with_a_folder_stops_cleanly_in_it(
    kafka, tmp_path
):
    records = text_records(seed=4, count=3000)
    with Deployment(kafka, tmp_path) as in_topic, Deployment(kafka, tmp_path) as in_folder:
        in_folder.checkpoint_dir = tmp_path / "state"
        # One's session ends in the outage, so it goes back to its checkpoint. The other's does not.
        loses = in_topic.start("--checkpoint-interval", "1h")
        keeps = in_folder.start("--checkpoint-interval", "1h", "-X", "session.timeout.ms=240000")
        for deployment in in_topic, in_folder:
            deployment.send(records[:1000])
            deployment.client().checkpoint(fresh=True)
            deployment.send(records[1000:2000])
            assert updates(deployment.client(), fresh=True) == 2000

        kafka.stop()
        try:
            loses.wait_for("the group took away")
            assert keeps.stop() == 0
            wait_until(lambda: scrape(loses.metrics_url, "ksketch_kafka_up") == [0], "it shows")
        finally:
            kafka.start()
        assert in_folder.stored() == fed(Sketch(), records[:2000])

        kafka.wait_until_in_sync()
        in_topic.send(records[2000:])
        wait_until(lambda: scrape(loses.metrics_url, "ksketch_kafka_up") == [1], "it is back")
        in_topic.client(timeout_seconds=90).checkpoint(fresh=True)
        assert sum(scrape(loses.metrics_url, "ksketch_records_total")) == 2000
        assert in_topic.stored() == fed(Sketch(), records)
