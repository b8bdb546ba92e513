"""`ksketch config check --connect` against the state topic, and its sample of the records."""

import json
from collections import Counter

from confluent_kafka import Producer

from tests.consumer.decoding.advice.helpers import case
from tests.support.commands import in_process
from tests.support.deployment import updates
from tests.support.waiting import wait_until


def test_a_check_reads_the_state_topic_and_leaves_a_live_worker_alone(deployment):
    check = ["config", "check", "--connect", *deployment.where, "-J"]
    own = [f"{deployment.name}.{part}" for part in ("control", "replies", "state")]
    first = json.loads(in_process(*check).stdout)
    assert (first["cluster"]["topics_to_create"], first["samples"][0]["empty"]) == (own, True)
    assert not {*own} & {*deployment.kafka.admin.list_topics(timeout=30).topics}

    deployment.send([(f"k{number}", 1) for number in range(30)])
    worker = deployment.start()
    client = deployment.client()
    client.checkpoint(fresh=True)
    assert json.loads(in_process(*check).stdout)["cluster"]["stored_shards"] == 3
    assert "was counted with seed 0" in in_process(*check, "--seed", "1", status=1).stderr
    assert updates(client, fresh=True) == 30
    assert "handing over" not in worker.log


def test_a_sample_has_only_committed_records_and_leaves_no_trace_in_the_group(deployment):
    producer = Producer(
        {"bootstrap.servers": deployment.kafka.address, "transactional.id": "sample"}
    )
    producer.init_transactions(30)
    for finish, lines in [
        (producer.commit_transaction, case("maxwell.jsonl")),
        (producer.abort_transaction, [(None, "aborted")]),
    ]:
        producer.begin_transaction()
        for _, line in lines:
            producer.produce(deployment.topic, line, partition=1)
        assert producer.flush(30) == 0
        finish(30)
    wait_until(lambda: deployment.end_of(deployment.topic) == 8, "both transactions have ended")

    check = ["config", "check", "--connect", *deployment.where, "-J"]
    check += ["--format", "json", "--key-field", "sku", "--delta-field", "qty"]
    (wrong,) = json.loads(in_process(*check, status=1).stdout)["samples"]
    assert [(each["reason"], each["records"]) for each in wrong["rejected"]] == [
        ("missing_field", 5)
    ]
    (reading,) = wrong["advice"]["readings"]
    (right,) = json.loads(in_process(*check, *reading["flags"].split()).stdout)["samples"]
    totals = Counter()
    for update in right["first_updates"]:
        totals[update["key"]] += update["delta"]
    assert (dict(totals), right["warnings"]) == ({"mug": 7, "bowl": 0}, [])
    groups = deployment.kafka.admin.list_consumer_groups().result(30).valid
    assert deployment.name not in {group.group_id for group in groups}


def test_a_login_that_may_not_read_the_topic_gets_a_warning_and_passes(deployment):
    deployment.send([("k", 1)])
    with deployment.kafka.denying("READ", deployment.topic):
        done = in_process("config", "check", "--connect", *deployment.where)
    assert "may not read the topic; a worker needs Read on it" in done.stderr
