"""/query gives the control reply, by GET and by POST, with a status that fits it."""

import ipaddress
import json

import msgpack
import pytest

from ksketch.http.parameters import request_from_parameters
from ksketch.http.query_route import CODE_BY_STATUS, STATUS_BY_CODE
from ksketch.query import protocol
from tests.support.http_client import exchange, fetch
from tests.support.manual import names, rows
from tests.support.memory_topic import MemoryTopic
from tests.support.rig import Rig, messages


def estimates(response):
    assert response.status == 200, response.body
    return [(each.get("key"), each["estimate"]) for each in response.reply["results"]]


def test_a_post_gets_the_reply_that_the_control_topic_would_carry(rig, url):
    request = {"id": "q", "op": "top", "k": 2}
    as_curl_sends_it = {"Content-Type": "application/x-www-form-urlencoded"}
    response = fetch(url, "/query", request, as_curl_sends_it)
    assert estimates(response) == [("b", 9), ("a", 4)]
    assert response.reply == rig.query(**request)
    assert response.headers["Content-Type"] == "application/json"
    assert response.headers["Cache-Control"] == "no-store"
    assert response.headers["X-Content-Type-Options"] == "nosniff"
    labels = {"op": "top", "outcome": "ok"}
    assert rig.registry.get_sample_value("ksketch_queries_total", labels) == 2


@pytest.mark.parametrize(("op", "status"), [("top", 200), ("tpo", 400)])
def test_msgpack_gets_msgpack(rig, url, op, status):
    response = fetch(url, "/query", msgpack.packb({"id": "q", "op": op}))
    assert (response.status, response.headers["Content-Type"]) == (status, "application/msgpack")
    assert msgpack.unpackb(response.body) == rig.query(op=op)


def test_a_key_in_a_url_stays_text(url):
    response = fetch(url, "/query?op=point&keys=007&keys=7&keys=%C3%A9+%26&keys=&fresh=true")
    assert estimates(response) == [("007", 3), ("7", 1), ("é &", 2), ("", 0)]
    unescaped = "GET /query?op=point&keys=é+%26 HTTP/1.1\r\nHost: localhost\r\n\r\n"
    assert estimates(exchange(url, unescaped.encode())) == [("é &", 2)]


def test_integer_keys_and_their_ranges_can_be_given_in_a_url(serve):
    rig = Rig(MemoryTopic(), key_type="int", range=(-8, 7))
    url = serve(rig.assign(0).ingest(messages([(-5, 1), (2, 10), (7, 100)]))).url
    assert estimates(fetch(url, "/query?op=point&keys=-5&keys=007")) == [(-5, 1), (7, 100)]
    ranges = fetch(url, "/query?op=range&ranges=-8:2&ranges=[2,7]")
    assert estimates(ranges) == [(None, 11), (None, 110)]
    quantiles = fetch(url, "/query?op=quantile&q=0.05&q=1").reply["results"]
    assert [each["key"] for each in quantiles] == [2, 7]


def test_ranges_of_addresses_can_be_given_in_a_url(serve):
    first = ipaddress.ip_address("192.0.2.0")
    rig = Rig(MemoryTopic(), key_type="ipv4", range=(int(first), int(first) + 255))
    url = serve(rig.assign(0).ingest(messages([(first + 1, 3), (first + 200, 40)]))).url
    ranges = fetch(url, "/query?op=range&ranges=192.0.2.0/25&ranges=192.0.2.1:192.0.2.200")
    assert estimates(ranges) == [(None, 3), (None, 43)]


@pytest.mark.parametrize(
    ("query", "fields"),
    [
        (
            "op=top&k=5&fresh=true&sketch=12&id=3",
            {"k": 5, "fresh": True, "sketch": "12", "id": "3"},
        ),
        ("op=top&fresh=False&confidence=.9", {"fresh": False, "confidence": 0.9}),
        ("op=top&last=5m&timeout_seconds=2", {"last": "5m", "timeout_seconds": 2.0}),
        ("op=top&since=1700000000000&until=now", {"since": 1700000000000, "until": "now"}),
        ("op=top&since=2026-01-31T09:00:00Z", {"since": "2026-01-31T09:00:00Z"}),
        ('op=top&at_least={"moves":{"0":6}}', {"at_least": {"moves": {"0": 6}}}),
        ("op=top&group=007&above=1.50", {"group": "007", "above": "1.50"}),
        ("op=point&keys=a&history=true", {"keys": ["a"], "history": True}),
        ("op=quantile&q=0.5", {"q": [0.5]}),
        ("op=info&error=0.10", {"error": "0.10"}),
        ("op=inner_product&with=2", {"with": "2"}),
        ('op=point&keys=["a","b"]&keys=true', {"keys": ['["a","b"]', "true"]}),
    ],
)
def test_a_parameter_gets_the_type_of_its_field(query, fields):
    document = json.loads(protocol.encode(request_from_parameters(query)))
    protocol.parse_request(document)
    del document["op"]
    assert repr(document) == repr(fields)


@pytest.mark.parametrize(
    ("query", "status", "code", "words"),
    [
        ("", 400, "bad_request", "has no op"),
        ("op=pont", 400, "bad_request", "did you mean 'point'"),
        ("op=point&key=a", 400, "bad_request", "did you mean 'keys'"),
        ("op=top&k=five", 400, "bad_request", "`$.k`"),
        ("op=top&k=" + "9" * 5000, 400, "bad_request", "`$.k`"),
        ("op=top&fresh", 400, "bad_request", "`$.fresh`"),
        ("op=top&confidence=nan", 400, "bad_request", "`$.confidence`"),
        ("op=top&k=1&k=2", 400, "bad_request", "k is given 2 times"),
        ("op=top&op=info", 400, "bad_request", "op is given 2 times"),
        ("op=point&keys=%FF", 400, "bad_request", "not UTF-8; POST"),
        ("op=top&at_least=moves:0", 400, "bad_request", "at_least must be JSON"),
        ("op=range&ranges=" + "[" * 9000, 400, "bad_request", "ranges must be JSON"),
        ("op=quantile" + "&q=1" * 1001, 413, "too_large", "the limit is 1000"),
        ("op=range&ranges=1:2", 422, "refused", "keeps no ranges"),
        ("op=checkpoint", 405, "bad_request", 'POST {"op": "checkpoint"}'),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_query_gets_an_error_reply_and_its_status(url, query, status, code, words):
    refusal = fetch(url, f"/query?{query}").refusal
    assert refusal[:2] == (status, code)
    assert words in refusal[2]


def test_a_wrong_post_or_method_gets_an_error_reply(url):
    assert fetch(url, "/query", b"op=top").refusal[:2] == (400, "bad_request")
    assert fetch(url, "/query", b"").refusal[:2] == (400, "bad_request")
    assert "in the body" in fetch(url, "/query?k=1", {"op": "top"}).refusal[2]
    put = fetch(url, "/query", {"op": "top"}, method="PUT")
    assert (put.refusal[0], put.headers["Allow"]) == (405, "GET, HEAD, POST")


def test_a_fault_in_a_query_is_a_500_and_the_next_query_is_answered(rig, url, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(rig, "partitions", lambda topics: 1 / 0)
        assert fetch(url, "/query?op=top").refusal[:2] == (500, "internal")
    assert "ZeroDivisionError" in caplog.text
    assert fetch(url, "/query?op=top").status == 200


def test_every_error_code_of_the_protocol_has_a_status():
    never_over_http = {"expired"}  # an HTTP request has no age
    assert STATUS_BY_CODE.keys() == names("docs/queries.md", "code", "cause") - never_over_http


def test_the_manual_has_each_status_with_its_code():
    shown = {int(status): code.strip("`") for status, code, _ in rows("docs/http.md", "status")}
    assert shown == CODE_BY_STATUS


def test_queries_get_503_while_the_worker_starts_and_stops(serve, rig):
    server = serve(rig, started=False)
    starting = fetch(server.url, "/query?op=top")
    assert starting.refusal[:2] == (503, "unavailable")
    assert "starting" in starting.refusal[2]
    assert starting.headers["Retry-After"] == "1"
    assert fetch(server.url, "/").status == 200
    server.start_queries(rig.new_responder)
    assert fetch(server.url, "/query?op=top").status == 200
    server.stop_queries()
    assert "stopping" in fetch(server.url, "/query?op=top").refusal[2]
