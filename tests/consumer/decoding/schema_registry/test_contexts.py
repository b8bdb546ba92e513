"""An id is looked up under its topic's subject, because each context has ids of its own."""

import pytest

from ksketch.errors import RetriableError
from tests.support.protos import message, proto_file
from tests.support.schema_registry import error, header

from .helpers import long, record, rejection, serialized

FIVE = header(1) + long(5)  # in schema 1, if that has one long


def test_one_id_is_read_by_the_schema_of_each_topic_and_of_its_keys(registry, read):
    assert registry.register("stock-value", record(stock="long")) == 1
    assert registry.register(":.prod:orders-value", record(ordered="long")) == 1
    assert registry.register(":.keys:orders-key", record(customer="long")) == 1
    for _ in range(2):
        assert read(FIVE, topic="stock") == {"stock": 5}
        assert read(FIVE, topic="orders") == {"ordered": 5}
        assert read(FIVE, topic="orders", is_key=True) == {"customer": 5}
    subjects = "stock-value", "orders-value", "orders-key"
    assert registry.requests == [f"GET /schemas/ids/1?subject={name}" for name in subjects]


def test_an_id_that_is_unknown_for_one_topic_is_still_found_for_another(registry, read):
    registry.register(":.prod:orders-value", record(ordered="long"))
    assert rejection(read, FIVE, topic="stock").startswith("unknown_schema")
    assert read(FIVE, topic="orders") == {"ordered": 5}


def register_orders(registry, context, field):
    """Register an order that refers to a line, which refers to an amount. Return the order's id."""
    registry.register(f"{context}amount", record("Amount", **{field: "long"}))
    line = record("Line", amount="Amount")
    registry.register(f"{context}line", line, references=[("Amount", "amount", 1)])
    subject = f"{context}orders-value" if context else "other-value"
    order = record(subject.strip(":.").replace(":", "_").replace("-", "_"), line="Line")
    return registry.register(subject, order, references=[("Line", "line", 1)])


def test_references_are_resolved_in_the_context_of_their_schema(registry, read):
    assert (
        register_orders(registry, "", "test") == register_orders(registry, ":.prod:", "prod") == 3
    )
    assert read(header(3) + long(5), topic="other") == {"line": {"amount": {"test": 5}}}
    assert read(header(3) + long(5), topic="orders") == {"line": {"amount": {"prod": 5}}}
    headers = [("__value_schema_id", b"\1" + registry.guid(3, ":.prod:").bytes)]
    document = read(long(5), topic="orders", headers=lambda: headers)
    assert document == {"line": {"amount": {"prod": 5}}}


def test_a_reference_may_name_another_context(registry, read):
    register_orders(registry, "", "test")
    register_orders(registry, ":.prod:", "prod")
    references = [("Line", ":.prod:line", 1)]
    registry.register(":.eu:refunds-value", record(line="Line"), references=references)
    assert read(FIVE, topic="refunds") == {"line": {"amount": {"prod": 5}}}


def test_protobuf_and_its_imports_come_from_the_topics_context(registry, read):
    for context, topic in ("", "stock"), (":.prod:", "orders"):
        line = proto_file("line", message("Line", f"int32 {topic}"))
        registry.register(f"{context}line", serialized(line), "PROTOBUF")
        move = proto_file("move", message("Move", f"Line {topic}_line"), imports=["line"])
        references = [("line", "line", 1)]
        registry.register(f"{context}{topic}-value", serialized(move), "PROTOBUF", references)
    for topic in "stock", "orders":
        assert read(header(2) + b"\0\x0a\x02\x08\x05", topic=topic) == {f"{topic}_line": {topic: 5}}


@pytest.mark.parametrize(
    ("answers", "warns"),
    [
        ({}, False),
        ({"subject=": error(40403, "Schema not found")}, False),
        ({"subject=": error(40401, "Subject not found")}, False),
        ({r"/subjects\?": error(404, "HTTP 404 Not Found")}, False),
        ({"subject=": error(400, "Unknown parameter")}, True),
        ({"subject=": error(40301, "Forbidden")}, True),
        ({r"/subjects\?": error(40301, "Forbidden")}, True),
    ],
)
def test_an_id_under_another_subject_is_found_by_any_registry(
    registry, read, caplog, answers, warns
):
    value = header(register_orders(registry, "", "n")) + long(5)
    registry.answers = answers
    for _ in range(2):
        assert read(value, topic="orders") == {"line": {"amount": {"n": 5}}}
    assert caplog.text.count("the default context is used") == warns


@pytest.mark.parametrize("request_pattern", ["subject=", r"/subjects\?"])
@pytest.mark.parametrize("code", [401, 42901, 50001])
def test_a_failing_registry_never_leads_to_the_default_context(
    registry, read, request_pattern, code
):
    register_orders(registry, "", "test")
    value = header(register_orders(registry, ":.prod:", "prod")) + long(5)
    registry.answers = {request_pattern: error(code, "Failed")}
    with pytest.raises(RetriableError):
        read(value, topic="orders")
    registry.answers = {}
    assert read(value, topic="orders") == {"line": {"amount": {"prod": 5}}}


def test_a_record_waits_if_its_id_can_only_be_under_a_forbidden_subject(registry, read):
    registry.register(":.prod:orders-value", record(n="long"))
    registry.answers = {"subject=": error(40301, "Forbidden")}
    with pytest.raises(RetriableError, match="may read schemas"):
        read(FIVE, topic="orders")
