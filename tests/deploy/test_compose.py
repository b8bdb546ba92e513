"""The Compose file, with no container engine: its schema, its wiring and its commands."""

import json
import shlex
from collections import Counter
from contextlib import ExitStack, closing

import pytest
import yaml
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

from ksketch import Client
from tests.support.apache_kafka import free_ports
from tests.support.deployment import scrape
from tests.support.waiting import wait_until

from .containers import (
    DEPLOY,
    ENTRYPOINT,
    PORT,
    check,
    container,
    run,
    stop,
    swapped,
    wait_for_path,
)
from .grace import longest_stop_seconds

FILE = DEPLOY / "compose.yaml"
SERVICES = yaml.safe_load(FILE.read_text())["services"]
WORKERS = ["worker-1", "worker-2"]
BROKER = "kafka:19092"


def mounts(service):
    """By its path in the container, each file or folder that comes from the repository."""
    parts = [volume.split(":") for volume in SERVICES[service].get("volumes", [])]
    return {target: DEPLOY / source for source, target, *_ in parts if source.startswith(".")}


def topic_option(name):
    words = shlex.split(SERVICES["topic"]["command"])
    return words[words.index(name) + 1]


TOPIC, PARTITIONS = topic_option("--topic"), int(topic_option("--partitions"))
OWN_TOPIC = f"compose-{TOPIC}"  # the manual's tests use that name on the same broker


def validate(path):
    return check("check-jsonschema", "--builtin-schema", "vendor.compose-spec", path)


def test_the_file_fits_the_schema():
    done = validate(FILE)
    assert done.returncode == 0, done.stdout


def test_the_schema_would_reject_a_mistyped_key(tmp_path):
    broken = tmp_path / "compose.yaml"
    broken.write_text(FILE.read_text().replace("stop_grace_period", "stop_grace"))
    done = validate(broken)
    assert done.returncode == 1
    assert "'stop_grace'" in done.stdout


@pytest.mark.parametrize("service", SERVICES)
def test_what_a_service_mounts_or_builds_exists(service):
    paths = list(mounts(service).values())
    if build := SERVICES[service].get("build"):
        paths.append(DEPLOY / build["context"] / build["dockerfile"])
    assert [path for path in paths if not path.exists()] == []


def test_each_port_is_published_once_and_on_loopback():
    ports = [port.split(":") for each in SERVICES.values() for port in each.get("ports", [])]
    assert {host for host, _, _ in ports} == {"127.0.0.1"}
    assert len({published for _, published, _ in ports}) == len(ports)
    assert not any("network_mode" in each for each in SERVICES.values())


def test_kafka_advertises_the_addresses_that_its_clients_use():
    kafka = SERVICES["kafka"]
    ((outside, _, inside),) = (port.rpartition(":") for port in kafka["ports"])
    listeners = kafka["environment"]["KAFKA_LISTENERS"].split(",")
    advertised = kafka["environment"]["KAFKA_ADVERTISED_LISTENERS"].split(",")
    assert advertised == [f"INTERNAL://{BROKER}", f"HOST://{outside}"]
    assert f"INTERNAL://{BROKER}".replace("kafka", "0.0.0.0") in listeners
    assert f"HOST://0.0.0.0:{inside}" in listeners
    assert topic_option("--bootstrap-server") == BROKER


def test_prometheus_is_given_every_file_that_it_names_and_every_worker():
    files = {
        target.removeprefix("/etc/prometheus/"): yaml.safe_load(source.read_text())
        for target, source in mounts("prometheus").items()
    }
    (job,) = files["prometheus.yml"]["scrape_configs"]
    (targets,) = job["file_sd_configs"][0]["files"]
    assert set(files["prometheus.yml"]["rule_files"]) <= files.keys()
    assert files[targets] == [{"targets": [f"{worker}:{PORT}" for worker in WORKERS]}]


def test_grafana_opens_on_the_dashboard_that_it_provisions():
    files, environment = mounts("grafana"), SERVICES["grafana"]["environment"]
    provisioning = files["/etc/grafana/provisioning/dashboards"] / "ksketch.yml"
    (provider,) = yaml.safe_load(provisioning.read_text())["providers"]
    home = environment["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert home == f"{provider['options']['path']}/ksketch.json"
    assert files[home] == DEPLOY / "grafana/ksketch.json"


@pytest.mark.parametrize("worker", WORKERS)
def test_a_workers_grace_period_covers_its_last_checkpoint(worker):
    assert grace_seconds(worker) > longest_stop_seconds()


def grace_seconds(service):
    return int(SERVICES[service].get("stop_grace_period", "10s").removesuffix("s"))


class Stack(ExitStack):
    """The services that run our image, with this broker and free ports."""

    def __init__(self, kafka, folder):
        super().__init__()
        self._folder, self._swaps = folder, {BROKER: kafka.address, TOPIC: OWN_TOPIC}
        self.ports = dict(zip([*WORKERS, "feeder"], free_ports(3), strict=True))

    def start(self, name):
        service, swaps = SERVICES[name], dict(self._swaps)
        for target, source in mounts(name).items():
            swaps[target] = self._folder / f"{name}-{source.name}"
            swaps[target].write_text(swapped(source.read_text(), self._swaps))
        words = [*service.get("entrypoint", ENTRYPOINT), *service["command"]]
        command, log = [swapped(word, swaps) for word in words], self._folder / f"{name}.log"
        variables = service.get("environment", {})
        return self.enter_context(container(command, self.ports[name], log, **variables))

    def is_healthy(self, name):
        _, *words = SERVICES[name]["healthcheck"]["test"]
        swaps = {f":{PORT}": f":{self.ports[name]}"}
        return run([swapped(word, swaps) for word in words]).returncode == 0

    def metric(self, name):
        """Each worker's series."""
        return [scrape(f"http://127.0.0.1:{self.ports[each]}/metrics", name) for each in WORKERS]


def values_in_the_topic(kafka):
    config = {"bootstrap.servers": kafka.address, "group.id": "count", "enable.partition.eof": True}
    with closing(Consumer(config | {"enable.auto.commit": False})) as consumer:
        for number in range(PARTITIONS):
            consumer.assign([TopicPartition(OWN_TOPIC, number, OFFSET_BEGINNING)])
            while not (message := consumer.poll(60)).error():
                yield message.value()


def test_two_workers_count_the_feeders_stream_and_stop_cleanly(kafka, tmp_path):
    _, *words = SERVICES["kafka"]["healthcheck"]["test"]
    address = {"127.0.0.1/19092": kafka.address.replace(":", "/")}
    assert run([swapped(word, address) for word in words]).returncode == 0
    kafka.create_topic(OWN_TOPIC, PARTITIONS)

    with Stack(kafka, tmp_path) as stack:
        assert not stack.is_healthy("worker-1")
        workers = {name: stack.start(name) for name in WORKERS}
        for name in WORKERS:
            wait_for_path(stack.ports[name], "/readyz")  # cheaper than the health check
        wait_until(lambda: all(map(stack.is_healthy, WORKERS)), "both are healthy")
        feeder = stack.start("feeder")

        def is_busy():
            each_reads = all(map(sum, stack.metric("ksketch_records_total")))
            return each_reads and any(map(sum, stack.metric("ksketch_queries_total")))

        wait_until(is_busy, "both read records, and one has been asked", pause=0.2)
        assert stop(feeder, grace_seconds("feeder")) == 0

        values = list(values_in_the_topic(kafka))
        moves = [json.loads(value) for value in values if value is not None]
        bad = [move for move in moves if not isinstance(move["quantity"], int)]
        counted = [move for move in moves if move["status"] == "done" and move not in bad]
        totals = Counter()
        for move in counted:
            totals[move["shelf"]] += move["quantity"]
        assert 0 < len(bad) <= len(values) / 10_000
        assert min(totals.values()) < 0 < max(totals.values())

        with Client(kafka.address, OWN_TOPIC) as client:
            for name in ("default", "shelves"):
                reply = client.info(sketch=name, fresh=True)
                (info,) = reply["results"]
                assert (info["updates"], info["total"]) == (len(counted), totals.total())
                assert (reply["rejected"], info["tombstones"]) == (len(bad), values.count(None))
                assert len(totals) > info["width"]

        def exports_what_is_watched():
            names = "ksketch_watched_key_estimate", "ksketch_watched_range_estimate"
            return all(len(series) == 3 for name in names for series in stack.metric(name))

        wait_until(exports_what_is_watched, "both export three keys and three ranges", pause=0.2)

        def exports_the_top_keys():
            return all(len(series) == 2 * 10 for series in stack.metric("ksketch_top_key_estimate"))

        wait_until(exports_the_top_keys, "both export ten keys at each end", pause=0.2)

        for name, worker in workers.items():
            assert stop(worker, grace_seconds(name)) == 0
