"""Prometheus scrapes two workers on Apache Kafka, through a join and a kill."""

import math
import random
import re
import time
from bisect import bisect
from collections import Counter
from functools import cached_property

import pytest
import yaml

from ksketch import QueryError
from tests.support.apache_kafka import free_ports
from tests.support.deployment import Deployment, probe, wait_for_balance
from tests.support.manual import blocks
from tests.support.prometheus import FILES, SCRAPE_SECONDS, promtool, scraping
from tests.support.waiting import wait_until

from .containers import swapped
from .dashboard import PANELS, Viewer

CONFIG = """
checkpoint_interval = "500ms"

[sketch.roomy]
topics = ["{topic}"]
key_type = "int"
range = "0:99999"
window = "1h"
keep = 2
watch_keys = [7, 8]
watch_ranges = ["0:999"]
watch_top = 3
watch_last = "1h"

[sketch.crowded]
topics = ["{topic}"]
epsilon = 0.01
watch_keys = ["7"]
watch_top = 3
"""
SKETCHES = ["crowded", "roomy"]
PARTITIONS, GOOD, BAD = 4, 5000, 5  # records of each kind in a round, for each partition
ALL_RUN = {"__rate_interval": "600s"}
# The large deltas of a round, for each partition. The upset changes both lists, and the alerts.
USUAL = {101: 120, 102: 90, 103: 50, 201: -120, 202: -90, 203: -35}
UPSET = {101: -360, 104: 400, 204: -400}
THRESHOLD = 800


def each(value):
    return dict.fromkeys(SKETCHES, value)


def threshold_rules():
    """The example alert for above and for below, adapted as the manual says. Neither waits."""
    example = (FILES / "threshold-alerts.yml").read_text()
    above = swapped(example, {'"default"': '"crowded"', "> 1000": f"> {THRESHOLD}", "5m": "0m"})
    below = swapped(above, {"Above": "Below", "_low": "_high", f"> {THRESHOLD}": f"< -{THRESHOLD}"})
    rules = [yaml.safe_load(text)["groups"][0]["rules"][0] for text in (above, below)]
    return yaml.safe_dump({"groups": [{"name": "own", "rules": rules}]})


class Scene:
    def __init__(self, deployment, folder):
        self._deployment, self._chance = deployment, random.Random(8)
        self._config = folder / "ksketch.toml"
        self._config.write_text(CONFIG.format(topic=deployment.topic))
        self.addresses = [f"127.0.0.1:{port}" for port in free_ports(2)]
        self.prometheus = deployment.enter_context(
            scraping(self.addresses, folder / "prometheus", threshold_rules())
        )
        self.viewer, self.round_starts = Viewer(self.prometheus), []
        self.workers, self.totals, self.volume, self.good, self.bad = [], Counter(), 0, 0, 0

    @cached_property
    def client(self):
        return self._deployment.client()

    def add_worker(self):
        address = self.addresses[len(self.workers)]
        self.workers.append(self._deployment.start("--config", self._config, "--listen", address))
        self.wait_for_shares()

    def wait_for_shares(self):
        wait_for_balance(self.workers, PARTITIONS * len(SKETCHES))
        share = PARTITIONS * len(SKETCHES) / len(self.workers)
        owned = "count by (instance) (ksketch_shard_updates)"
        self.wait_for({owned: [share] * len(self.workers)})

    def wait_for(self, wanted, delay=0):
        """The first time at which each query gives its values."""

        def seen():
            at = time.time() - delay
            found = {query: [v for _, v in self.prometheus.ask(query, at)] for query in wanted}
            return found == wanted and at

        return wait_until(seen, f"Prometheus has {wanted}", pause=0.1)

    def play_round(self, large_deltas):
        """Each key goes to every partition, so no worker has a whole total of its own."""
        self.round_starts.append(time.time())
        for partition in range(PARTITIONS):
            pairs = [
                (self._chance.randrange(3000), self._chance.randint(-9, 9)) for _ in range(GOOD)
            ]
            pairs[: len(large_deltas)] = large_deltas.items()
            for key, delta in pairs:
                self.totals[key] += delta
                self.volume += abs(delta)
            records = [(str(key), delta) for key, delta in [*pairs, *[(7, "x")] * BAD]]
            self._deployment.send(records, partition=partition)
        self.good, self.bad = self.good + PARTITIONS * GOOD, self.bad + PARTITIONS * BAD
        self.client.point([7], sketch="roomy", fresh=True)
        with pytest.raises(QueryError, match="keeps no ranges"):
            self.client.range(0, 9, sketch="crowded")
        self.wait_for(self._counted())

    def look(self):
        """At a moment when all is counted, and no scrape is under way that could yet fail."""
        self.viewer.until = self.wait_for(self._counted(), delay=1.5 * SCRAPE_SECONDS)

    def _counted(self):
        views = len(SKETCHES) * len(self.workers)
        return {
            "ksketch_view_updates": [self.good] * views,
            "ksketch_view_rejected_records": [self.bad] * views,
            "ksketch_lag_records": [0] * len(SKETCHES) * PARTITIONS,
        }


def test_every_panel_has_data_and_the_totals_are_those_produced(kafka, tmp_path):
    with Deployment(kafka, tmp_path, PARTITIONS) as deployment:
        scene = Scene(deployment, tmp_path)
        scene.add_worker()
        scene.add_worker()
        for _ in range(3):
            scene.play_round(USUAL)
        scene.look()
        check_the_exposition(scene)
        check_that_every_query_has_data(scene)
        check_the_flow(scene)
        check_the_totals(scene)
        check_the_top_keys(scene)
        check_the_accuracy(scene)
        check_the_alerts(scene)
        check_the_threshold_alerts(scene, above=[101, 102], below=[201, 202])

        scene.workers.pop().process.kill()
        scene.wait_for_shares()
        scene.play_round(UPSET)
        scene.look()
        check_the_totals(scene)
        check_the_top_keys(scene)
        check_the_history(scene)
        check_the_alerts(scene)
        check_the_threshold_alerts(scene, above=[102, 104], below=[201, 202, 204])


def check_the_exposition(scene):
    for worker in scene.workers:
        _, metrics = probe(worker.metrics_url)
        assert promtool("check", "metrics", input=metrics + "\n") == (0, "")


def check_that_every_query_has_data(scene):
    viewer = scene.viewer
    targets = [(panel["title"], target) for panel in PANELS for target in panel["targets"]]
    assert [(title, t["refId"]) for title, t in targets if not viewer.lines(t)] == []
    offered = {name: viewer.options(name) for name in ("job", "sketch", "key", "range")}
    assert offered == {
        "job": ["ksketch"],
        "sketch": SKETCHES,
        "key": ["7", "8"],
        "range": ["0:999"],
    }
    for title, target in targets:
        assert not [name for name in viewer.lines(target, sketch="roomy") if "crowded" in name]
        elsewhere = viewer.lines(target, job="another")
        assert elsewhere == ({"workers": {viewer.until: 0}} if title == "Workers up" else {})
    for query in blocks("docs/monitoring.md", "promql"):
        assert scene.prometheus.ask(query, viewer.until)


def check_the_flow(scene):
    produced = scene.good + scene.bad
    read = scene.prometheus.ask("sum by (sketch) (ksketch_records_total)", scene.viewer.until)
    assert {labels["sketch"]: total for labels, total in read} == each(produced)
    # Over a window that has all of the run, a rate adds up to the records. Prometheus stretches
    # it to the window's end, which is about a scrape away.
    rates = scene.viewer.latest("Records read", **ALL_RUN)
    assert rates.keys() == set(SKETCHES)
    assert all(produced <= rate * 600 < 1.9 * produced for rate in rates.values())
    assert scene.viewer.latest("Workers") == {"scraped": 2, "connected to Kafka": 2}


def check_the_totals(scene):
    latest, totals = scene.viewer.latest, scene.totals
    assert latest("Updates counted") == each(scene.good)
    assert latest("Total") == each(totals.total())
    assert latest("Volume") == each(scene.volume)
    assert latest("Span of the keys") == {"roomy": 3600, "crowded": 0}  # 0 is shown as all time
    assert latest("Records rejected") == each(scene.bad)
    assert latest("Lag") == latest("Records waiting") == latest("Gaps accepted") == each(0)
    assert latest("Complete") == latest("Still counting") == each(1)
    assert latest("Workers up") == {"workers": len(scene.workers)}
    watched = latest("Watched keys") | latest("Watched ranges")
    exact = {
        "roomy: 7": totals[7],
        "roomy: 8": totals[8],
        "roomy: 0:999": sum(totals[key] for key in range(1000)),
    }
    assert {name: watched[name] for name in exact} == exact
    assert watched["crowded: 7, low"] < totals[7] < watched["crowded: 7, high"]


def check_the_top_keys(scene):
    ranked = sorted(scene.totals, key=scene.totals.get)
    for title, keys in ("Leaders", ranked[-3:]), ("Laggards", ranked[:3]):
        exact = {str(key): scene.totals[key] for key in keys}
        rows = scene.viewer.table(title)
        assert {sketch: rows[sketch].keys() for sketch in rows} == each(exact.keys())
        assert {key: row["estimate"] for key, row in rows["roomy"].items()} == exact
        assert all(row["low"] < exact[key] < row["high"] for key, row in rows["crowded"].items())


def check_the_accuracy(scene):
    latest, keys = scene.viewer.latest, len(scene.totals)
    widths = {"roomy": math.ceil(math.e / 0.0001), "crowded": math.ceil(math.e / 0.01)}
    assert latest("Keys per column") == {name: keys / width for name, width in widths.items()}
    errors, memory = latest("Error of a key's total"), latest("Memory of the counters")
    for name, width in widths.items():
        assert 0 < memory[f"{name}: used"] < memory[f"{name}: at most"] / 2
        assert memory[f"{name}: at most"] >= width * 5 * 16
        bound = errors[f"{name}: textbook bound"]
        assert bound == pytest.approx(math.e / width * scene.volume, abs=1)
        assert errors[f"{name}: measured"] <= errors[f"{name}: calibrated interval, ±"] < bound

    # The sample has every key, so the measured error is the true one.
    found = scene.client.point(list(scene.totals), sketch="crowded")["results"]
    error = sum(abs(result["estimate"] - scene.totals[int(result["key"])]) for result in found)
    assert errors["crowded: measured"] == pytest.approx(error / keys)
    typical = latest("Relative error")["crowded"]
    assert typical == pytest.approx(error / sum(map(abs, scene.totals.values())))
    assert latest("Intervals hold") == each(1)


def check_the_history(scene):
    """No step of any chart counts a shard twice, or mixes two workers' views."""
    chart = scene.viewer.chart
    for line in chart("Updates counted").values():
        assert all(
            n <= PARTITIONS * GOOD * bisect(scene.round_starts, at) for at, n in line.items()
        )
    watched = chart("Watched keys")
    for at, estimate in watched["crowded: 7"].items():
        assert watched["crowded: 7, low"][at] <= estimate <= watched["crowded: 7, high"][at]
    for at in chart("Total")["roomy"]:
        for title in "Leaders", "Laggards":
            for rows in scene.viewer.table(title, at).values():
                assert len(rows) <= 3
                assert all(row["low"] <= row["estimate"] <= row["high"] for row in rows.values())
    moves = {name for name, rate in scene.viewer.latest("Rebalances", **ALL_RUN).items() if rate}
    assert moves >= {"gained", "handed_over"}
    assert scene.viewer.latest("Workers") == {"scraped": 1, "connected to Kafka": 1}


def check_the_alerts(scene):
    """Workers in their first minute do not count as up, so that alert may be pending."""
    wanted = {
        ("KsketchAccuracyDegraded", "crowded", "pending"),
        *(("KsketchRecordsRejected", name, "firing") for name in SKETCHES),
    }

    def active():
        alerts = (labels for labels, _ in scene.prometheus.ask('ALERTS{sketch!="",key=""}'))
        return {(each["alertname"], each["sketch"], each["alertstate"]) for each in alerts}

    wait_until(lambda: active() == wanted, f"the alerts are {wanted}", pause=0.1)
    groups = scene.prometheus.get("rules")["groups"]
    assert {rule["health"] for group in groups for rule in group["rules"]} == {"ok"}
    named = set(re.findall(r"\b(?:ksketch|process)_\w+", (FILES / "alerts.yml").read_text()))
    assert named - set(scene.prometheus.get("label/__name__/values")) == {"ksketch_plugin_up"}


def check_the_threshold_alerts(scene, above, below):
    """Each fires once for each key whose exact total is past the threshold."""
    assert sorted(key for key, total in scene.totals.items() if total > THRESHOLD) == above
    assert sorted(key for key, total in scene.totals.items() if total < -THRESHOLD) == below

    def firing(side):
        query = f'ALERTS{{alertname="KsketchKey{side}Threshold",alertstate="firing"}}'
        return sorted(int(labels["key"]) for labels, _ in scene.prometheus.ask(query))

    wait_until(lambda: firing("Above") == above, f"the alert fires for {above}", pause=0.1)
    wait_until(lambda: firing("Below") == below, f"the alert fires for {below}", pause=0.1)
