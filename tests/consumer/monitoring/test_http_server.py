"""/metrics, /livez and /readyz, and when a worker counts as a member of its group."""

import threading
import urllib.error
import urllib.request

import pytest
from prometheus_client import CollectorRegistry

from ksketch.errors import KsketchError
from ksketch.kafka_types import TopicPartition
from ksketch.monitoring.http_server import STALL_SECONDS, Health, HttpServer
from tests.support.deployment import probe
from tests.support.rig import Rig, messages


def test_the_server_has_metrics_at_one_path_and_names_a_taken_port(tmp_path):
    rig = Rig(tmp_path).assign(0).ingest(messages([("a", 1)]))
    with HttpServer(("127.0.0.1", 0), rig.registry, {}) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            with urllib.request.urlopen(f"{server.url}/metrics") as response:
                assert b'ksketch_lag_records{partition="0",sketch="default"' in response.read()
            with pytest.raises(urllib.error.HTTPError, match="404") as not_found:
                urllib.request.urlopen(f"{server.url}/healthz")
            not_found.value.close()
            with pytest.raises(KsketchError, match=r"already in use.*--listen"):
                HttpServer(("127.0.0.1", server.server_port), rig.registry, {})
        finally:
            server.shutdown()


def test_the_probes_fail_when_they_should_and_say_why():
    now = [0.0]
    health = Health(lambda: now[0])
    probes = {"/livez": health.liveness, "/readyz": health.readiness}
    with HttpServer(("127.0.0.1", 0), CollectorRegistry(), probes) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()

        def both():
            return [probe(server.url + path) for path in probes]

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
            server.shutdown()


def test_a_worker_that_lost_its_partitions_is_out_of_the_group_until_it_is_back(tmp_path):
    rig = Rig(tmp_path).assign(0)
    rig.lose(0)
    assert not rig.member.joined
    assert rig.offer().member.joined
