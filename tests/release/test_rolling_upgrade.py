"""A live group of released workers is upgraded one by one, and rolled back, on Apache Kafka."""

from contextlib import suppress

import pytest

from ksketch import QueryError
from tests.soak.clients import QueryLoop, Traffic
from tests.soak.run import PARTITIONS, check_answers, check_counters, read_topic
from tests.support.deployment import Deployment, scrape, updates, wait_for_balance
from tests.support.requirements import unavailable
from tests.support.streams import as_a_worker_would
from tests.support.waiting import wait_until

from . import source

FLAGS = "--checkpoint-interval", "1s", "--window", "1h", "--window-epsilon", "0.001"


@pytest.fixture
def released(tmp_path):
    if not source.is_available():
        unavailable(f"needs git and the commit {source.COMMIT}: run `git fetch --unshallow`")
    return source.environment_in(tmp_path / "release")


def answers_as_they_come(queries, count):
    goal = len(queries.answers) + count
    wait_until(lambda: len(queries.answers) >= goal, "more queries have been answered", 120)


def test_no_answer_is_wrong_during_a_rolling_upgrade_and_all_is_complete_after_it(
    kafka, tmp_path, released
):
    with Deployment(kafka, tmp_path, PARTITIONS) as deployment:
        workers = [deployment.launch(*FLAGS, environment=released) for _ in range(3)]
        wait_for_balance(workers, PARTITIONS)
        assert all("shards of" in worker.log for worker in workers)  # as only the release logs
        client, traffic = deployment.client(), Traffic(deployment, PARTITIONS, seed=1)
        with traffic, QueryLoop(deployment, traffic, windows=False, timeout_seconds=1) as queries:
            traffic.wait_for_more()
            before = updates(client, fresh=True)
            client.checkpoint()
            for number in range(3):
                assert workers[number].stop() == 0
                workers[number] = deployment.start(*FLAGS)
                wait_for_balance(workers, PARTITIONS)
                answers_as_they_come(queries, 2)
        traffic.flush()
        assert f"upgrading the snapshots of {PARTITIONS} partitions" in workers[0].log

        client.checkpoint(fresh=True)
        partitions = read_topic(deployment, traffic.acknowledged)
        check_answers(queries.answers, partitions, deployment.topic)
        assert queries.errors.keys() <= {"timeout"}
        one_pass = as_a_worker_would([record[:2] for each in partitions for record in each])
        check_counters(deployment.stored(), one_pass)
        reply = client.info(since=0, until=traffic.now + 1, fresh=True)
        assert (reply["complete"], reply["results"][0]["updates"]) == (True, traffic.sent)
        read = sum(sum(scrape(worker.metrics_url, "ksketch_records_total")) for worker in workers)
        assert read <= traffic.sent - before

        assert [worker.stop() for worker in workers] == [0, 0, 0]
        rolled_back = deployment.start(*FLAGS, environment=released)

        def answered():
            with suppress(QueryError):
                return updates(client, fresh=True)

        assert wait_until(answered, "the release answers") == traffic.sent
        assert "counting from the start" not in rolled_back.log
        for log in tmp_path.glob("worker-*.log"):
            assert "Traceback" not in log.read_text()
