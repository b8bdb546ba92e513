"""`ksketch config check --connect` against the state topic."""

import json

from tests.support.commands import in_process
from tests.support.deployment import updates


def test_a_check_reads_the_state_topic_and_leaves_a_live_worker_alone(deployment):
    check = ["config", "check", "--connect", *deployment.where, "-J"]
    own = [f"{deployment.name}.{part}" for part in ("control", "replies", "state")]
    assert json.loads(in_process(*check).stdout)["cluster"]["topics_to_create"] == own
    assert not {*own} & {*deployment.kafka.admin.list_topics(timeout=30).topics}

    deployment.send([(f"k{number}", 1) for number in range(30)])
    worker = deployment.start()
    client = deployment.client()
    client.checkpoint(fresh=True)
    assert json.loads(in_process(*check).stdout)["cluster"]["stored_shards"] == 3
    assert "was counted with seed 0" in in_process(*check, "--seed", "1", status=1).stderr
    assert updates(client, fresh=True) == 30
    assert "handing over" not in worker.log
