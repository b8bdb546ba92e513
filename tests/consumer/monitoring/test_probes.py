"""/livez and /readyz, and when a worker counts as a member of its group."""

import json
import threading

from prometheus_client import CollectorRegistry

from ksketch.kafka_types import TopicPartition
from ksketch.monitoring.http_server import STALL_SECONDS, Health, HttpServer
from tests.support.deployment import probe
from tests.support.rig import Rig


def test_the_probes_fail_when_they_should_and_say_why():
    now = [0.0]
    health = Health(lambda: now[0])
    probes = {"/livez": health.liveness, "/readyz": health.readiness}
    with HttpServer(("127.0.0.1", 0), CollectorRegistry(), probes) as endpoint:
        threading.Thread(target=endpoint.serve_forever, args=[0.01]).start()

        def both():
            return [probe(endpoint.url + path) for path in probes]

        try:
            ok = 200, "ok"
            assert both() == [ok, (503, "starting")]
            health.beat(joined=False, restoring=[])
            assert both() == [ok, (503, "not a member of the group")]
            health.beat(joined=True, restoring=[TopicPartition("moves", n) for n in (4, 5, 6)])
            assert both() == [ok, (503, "restoring moves[4] and 2 more")]
            health.beat(joined=True, restoring=[])
            now[0] = STALL_SECONDS - 1
            assert both() == [ok, ok]
            now[0] = STALL_SECONDS
            assert both() == [(503, "the poll loop has not advanced for 30 s")] * 2
            health.stop()
            assert both() == [ok, (503, "stopping")]
        finally:
            endpoint.shutdown()


def test_a_worker_that_lost_its_partitions_is_out_of_the_group_until_it_is_back(tmp_path):
    rig = Rig(tmp_path).assign(0)
    rig.lose(0)
    assert not rig.member.joined
    assert rig.offer().member.joined


def test_a_member_with_no_callback_has_joined_once_it_has_reached_its_coordinator(tmp_path):
    member = Rig(tmp_path).member
    for state, age, joined in [("wait-coord", 9000, False), ("up", 5, False), ("up", 2000, True)]:
        member.on_statistics(json.dumps({"cgrp": {"state": state, "stateage": age}}))
        assert member.joined == joined
