"""The client and `ksketch query`, on Apache Kafka."""

import json
from decimal import Decimal
from ipaddress import IPv4Address

import numpy as np
import pytest

from ksketch import Client, ClusterError, QueryError
from tests.support.commands import ksketch
from tests.support.deployment import scrape
from tests.support.manual import blocks, run_example
from tests.support.waiting import wait_until


def test_the_client_asks_several_sketches_over_several_topics(deployment):
    cards, transfers = deployment.topic, f"{deployment.topic}-transfers"
    deployment.kafka.create_topic(transfers, 1)
    shared = 'format = "json"\ndelta_field = "amount"\nscale = 2'
    config = deployment.folder / "ksketch.toml"
    config.write_text(
        f'[sketch.balances]\ntopics = ["{cards}", "{transfers}"]\nkey_field = "id"\n{shared}\n'
        f'[sketch.branches]\ntopics = ["{cards}"]\nkey_field = "branch"\n{shared}\n'
        'key_type = "int"\nrange = "-50:50"\n'
    )
    deployment.send([(None, '{"id": "a", "branch": -7, "amount": 19.99}'), (None, "junk")])
    deployment.send([(None, '{"id": "a", "branch": 1, "amount": "-20"}')], topic=transfers)
    worker = deployment.start("--config", config)
    client = deployment.client()

    reply = client.point(["a", b"a", bytearray(b"a")], sketch="balances", fresh=True)
    assert [result["estimate"] for result in reply["results"]] == [Decimal("-0.01")] * 3
    assert (reply["confidence"], reply["rejected"]) == (0.99, 1)
    assert reply["positions"].keys() == {cards, transfers}
    reply = client.range(np.int64(-10), 10, sketch="branches", estimator="median")
    assert reply["results"][0]["estimate"] == Decimal("19.99")
    assert client.point(np.array([-7]), sketch="branches")["results"][0]["key"] == -7
    with pytest.raises(QueryError, match="name a sketch") as refusal:
        client.info()
    assert refusal.value.code == "bad_request"
    assert "(bad_json): the value 'junk' is not JSON" in worker.log
    wait_until(lambda: scrape(worker.metrics_url, "ksketch_lag_records") == [0] * 7, "no lag")


def test_bytes_by_address_are_ranked_summed_by_block_and_split_at_quantiles(deployment):
    config = deployment.folder / "ksketch.toml"
    table = f'topics = ["{deployment.topic}"]\nkey_type = "ipv4"\n'
    config.write_text(f"[sketch.default]\n{table}[sketch.twin]\n{table}")
    deployment.send([("10.0.0.1", 50), ("10.9.0.1", 40), ("192.0.2.7", 10), ("10.0.0.1", -20)])
    worker = deployment.start("--config", config)
    client = deployment.client()

    top = client.top(2, fresh=True, confidence=0.9)
    assert [(r["key"], r["estimate"]) for r in top["results"]] == [
        ("10.9.0.1", 40),
        ("10.0.0.1", 30),
    ]
    assert (top["confidence"], top["unranked_bound"]) == (0.9, None)
    assert client.range("10.0.0.0/8")["results"][0]["estimate"] == 70
    blocks_above = client.top(prefix=8, above=10)["results"]
    assert [(r["key"], r["estimate"]) for r in blocks_above] == [("10.0.0.0/8", 70)]
    assert [r["sketch"] for r in client.sketches()["results"]] == ["default", "twin"]
    assert client.range(IPv4Address("10.0.0.2"), "192.0.2.7")["results"][0]["estimate"] == 50
    shares = [(r["q"], r["key"]) for r in client.quantile([0.1, 0.9])["results"]]
    assert shares == [(0.1, "10.0.0.1"), (0.9, "192.0.2.7")]
    product = client.inner_product("twin", fresh=True)
    assert product["results"] == [dict.fromkeys(("estimate", "low", "high"), 900 + 1600 + 100)]
    (info,) = client.info()["results"]
    assert (info["distinct_keys"], info["audit_coverage"], info["epsilon"]) == (3, 1.0, 0.0001)
    assert scrape(worker.metrics_url, "ksketch_audit_sample_keys") == [3, 3]
    lowest = ksketch("query", *deployment.where, "top", "1", "--order", "smallest")
    assert lowest.stdout.splitlines()[1].split() == ["192.0.2.7", "10", "10", "10"]


def test_query_prints_tables_and_json_and_sets_its_exit_code(deployment):
    deployment.send([("-5", 3), ("7", -1500)])
    deployment.start("--key-type", "int", "--range=-10:10", "--epsilon", "1e-5")

    def query(*question):
        return ksketch("query", *deployment.where, *question)

    assert query("point", "-5", "7", "--fresh").stdout.splitlines()[:3] == [
        "key  estimate     low    high",
        "-5          3       3       3",
        "7      -1,500  -1,500  -1,500",
    ]
    assert json.loads(query("-J", "range", "-9", "-1").stdout)["results"][0]["estimate"] == 3
    assert ["volume", "1,503"] in [line.split() for line in query("info").stdout.splitlines()]
    assert "durable offset" in query("checkpoint").stdout
    refused = query("point", "7", "--estimator", "min", "-J")
    assert (refused.returncode, json.loads(refused.stdout)["error"]["code"]) == (1, "refused")
    assert "no total is negative" in refused.stderr


def test_a_flood_of_bad_requests_gets_a_reply_each_while_ingest_goes_on(deployment):
    worker = deployment.start()
    junk = ["", "{", '{"op": "pont"}', "[" * 50_000, "x" * 300_000] * 40 + ["?"] * 1800
    deployment.send([(None, request) for request in junk], topic=f"{deployment.name}.control")
    deployment.send([(b"\xff", 2)] * 1000)
    done = ksketch("query", *deployment.where, "point", "--hex", "ff", "--fresh", "-J")
    assert json.loads(done.stdout)["results"][0]["estimate"] == 2000
    assert sum(scrape(worker.metrics_url, "ksketch_queries_total")) == 2001
    assert "WARNING" not in worker.log


def test_a_mistyped_topic_a_missing_deployment_and_a_stopped_one_are_each_named(deployment):
    address = deployment.kafka.address
    deployment.kafka.create_topic("warehouse", 1)
    done = ksketch("run", "-b", address, "-t", "warehose", "--listen", "127.0.0.1:0")
    assert done.returncode == 1
    assert f"no topic 'warehose' at {address}; did you mean 'warehouse'?" in done.stderr

    other = f"{deployment.name}x"
    for part in "control", "replies":
        deployment.kafka.create_topic(f"{other}.{part}", 1)
    hint = rf"\(other deployments on this cluster, for --name: {other}\b"
    with pytest.raises(ClusterError, match=f"start `ksketch run` first.* {hint}"):
        Client(address, deployment.topic)
    assert deployment.start().stop() == 0
    with pytest.raises(QueryError, match=rf"is `ksketch run` running\? {hint}") as refusal:
        deployment.client().info(timeout_seconds=0.1)
    assert refusal.value.code == "timeout"


def test_the_manuals_client_example_prints_what_it_says(deployment):
    deployment.send([("sku-7", 5), ("sku-7", -17)])
    deployment.start()
    (example,) = (code for code in blocks("docs/python.md", "python") if "import Client" in code)
    example = example.replace("localhost:9092", deployment.kafka.address)
    printed, promised = run_example(example.replace("stock-moves", deployment.topic))
    assert printed == promised
