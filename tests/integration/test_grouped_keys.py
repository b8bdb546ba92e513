"""`--group` on Apache Kafka: two workers, a kill, and then the plugin on the same state."""

import json
import random

from confluent_kafka import Consumer

import ksketch
from tests.support.deployment import updates, wait_for_balance
from tests.support.groups import totals_by_group
from tests.support.streams import text_records
from tests.support.waiting import wait_until

# So narrow that commits are tables, and that the small groups are far below the noise.
SETTINGS = {"format": "json", "group": "tenant", "epsilon": 0.01}


def test_each_groups_leaders_survive_a_kill_and_a_move_to_the_plugin(deployment):
    rows = [("large", key, 1000 * delta) for key, delta in text_records(0, 20_000, 20_000)]
    rows += [(f"t{n}", *record) for n in range(60) for record in text_records(n, 50, 30)]
    random.Random(0).shuffle(rows)
    exact = totals_by_group(rows)

    def send(part):
        values = (json.dumps({"tenant": t, "key": k, "delta": d}) for t, k, d in part)
        deployment.send((str(number), value) for number, value in enumerate(values))

    def check(sketches):
        for group in "large", "t0", "t59":
            reply = sketches.top(3, group=group, fresh=True)
            found = [(*each["key"], each["low"], each["high"]) for each in reply["results"]]
            assert found == [(group, k, total, total) for k, total in exact[group].most_common(3)]
        listed = {each["group"]: each["estimate"] for each in sketches.groups()["results"]}
        assert listed == {group: totals.total() for group, totals in exact.items()}

    flags = [f"--{name}={value}" for name, value in SETTINGS.items()]
    workers = [deployment.launch(*flags, "--checkpoint-interval", "1h") for _ in range(2)]
    for worker in workers:
        worker.wait_for("joining group")
    wait_for_balance(workers, 3)
    client = deployment.client(timeout_seconds=60)
    send(rows[:10_000])
    assert updates(client, fresh=True) == 10_000
    send(rows[10_000:])
    workers[0].process.kill()
    check(client)
    assert workers[1].stop() == 0

    config = {"bootstrap.servers": deployment.kafka.address, "group.id": f"{deployment.topic}-host"}
    with ksketch.attach(Consumer(config), config, topics=[deployment.topic], **SETTINGS) as host:
        host.subscribe([deployment.topic])
        wait_until(lambda: host.poll(0.1) or host.assignment(), "the host has its partitions")
        check(host.sketches)
