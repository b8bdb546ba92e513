"""Whatever is wrong with the registry, records wait."""

import logging
import traceback
from contextlib import suppress

import pytest

from ksketch.decoding.schema_registry import schema_fetcher
from ksketch.errors import RetriableError
from tests.support.schema_registry import SchemaRegistry, error, header
from tests.support.waiting import wait_until

from .helpers import MOVE, long, record

DOCUMENT = {"sku": "a", "quantity": 4}


def test_a_record_waits_until_the_registry_is_back(registry, read):
    value = registry.avro(MOVE)(DOCUMENT)
    registry.stop()
    with pytest.raises(
        RetriableError, match=f"{registry.url} cannot be reached .Connection refused"
    ):
        read(value)
    registry.start()
    assert read(value) == DOCUMENT


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (error(50001, "Error in the backend datastore"), "HTTP 500, code 50001; check its health"),
        ((503, b"<html>"), "HTTP 503; check its health"),
        (error(42901, "Too many requests"), "quotas"),
        (error(40301, "Forbidden"), "may read schemas"),
        (error(404, "HTTP 404 Not Found"), "base URL"),
        ((404, b"<html>40403"), "base URL"),
        ((500, {"error_code": 40403}), "check its health"),
        ((302, b""), "base URL"),
        *(
            ((200, body), "does not match its API")
            for body in (b"<html>", b"", [], {}, {"schema": 5}, {"schema": "1", "references": [{}]})
        ),
    ],
)
def test_a_wrong_response_costs_one_request_and_is_not_cached(registry, read, answer, words):
    value = registry.avro(MOVE)(DOCUMENT)
    registry.answer = answer
    registry.requests.clear()
    with pytest.raises(RetriableError, match=words):
        read(value)
    assert len(registry.requests) == 1
    registry.answer = None
    assert read(value) == DOCUMENT


def test_a_missing_reference_makes_the_record_wait(registry, read):
    schema_id = registry.register("s", record(line="Line"), references=[("Line", "line", 1)])
    with pytest.raises(RetriableError, match="40401; restore the subject"):
        read(header(schema_id) + long(2))
    registry.register("line", record("Line", n="int"))
    assert read(header(schema_id) + long(2)) == {"line": {"n": 2}}


def test_a_slow_response_is_not_waited_for_and_is_used_when_it_comes(registry, read, monkeypatch):
    known, value = registry.json("1"), registry.avro(MOVE)(DOCUMENT)
    read(known)
    monkeypatch.setattr(schema_fetcher, "MAX_WAIT_SECONDS", 0.01)
    registry.requests.clear()
    registry.answering.clear()
    for waiting in value, header(99), value:
        with pytest.raises(RetriableError, match="slow"):
            read(waiting)
    assert read(known) == 1
    registry.answering.set()

    def document():
        with suppress(RetriableError):
            return read(value)

    assert wait_until(document, "the schema has come") == DOCUMENT
    assert registry.requests == ["GET /schemas/ids/2"]


def test_the_next_url_is_tried_when_one_is_down(registry, make_deserializer):
    with SchemaRegistry() as down:
        urls = f"{down.url}, {registry.url}/"
    assert make_deserializer({"url": urls}).read(registry.json("1")) == 1


def test_a_password_is_sent_and_never_shown(make_deserializer, caplog):
    caplog.set_level(logging.DEBUG)
    with SchemaRegistry("ann:s3cret/1") as registry:
        value = registry.json("1")
        in_url = {"url": registry.url.replace("//", "//ann:s3cret%2F1@")}
        java = registry.properties | {"basic.auth.credentials.source": "USER_INFO"}
        assert make_deserializer(in_url).read(value) == make_deserializer(java).read(value) == 1
        with pytest.raises(RetriableError, match=r"HTTP 401.*basic\.auth\.user\.info"):
            make_deserializer({"url": registry.url}).read(value)
        registry.answer = error(401, "ann:s3cret/1 has expired")
        with pytest.raises(RetriableError) as caught:
            make_deserializer(in_url).read(value)
    assert "s3cret" not in "".join(traceback.format_exception(caught.value)) + caplog.text
