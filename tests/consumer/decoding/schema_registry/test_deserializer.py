"""Headers, schema types, JSON, and the caches."""

from contextlib import suppress
from decimal import Decimal

import pytest

from ksketch.decoding.schema_registry import deserializer
from ksketch.errors import BadRecordError, RetriableError
from tests.support.schema_registry import header

from .helpers import MOVE, ProtoMove, long, record, rejection

DOCUMENT = {"sku": "a", "quantity": -3}


def test_one_topic_may_mix_schemas_and_each_is_fetched_once(registry, read):
    documents = [DOCUMENT, {"n": 1}, DOCUMENT, {"price": Decimal("0.10"), "n": 2**70}]
    values = [
        registry.avro(MOVE)(DOCUMENT),
        registry.avro(record(n="int"))({"n": 1}),
        registry.protobuf(ProtoMove)(ProtoMove(**DOCUMENT)),
        registry.json(f'{{"price": 0.10, "n": {2**70}}}'),
    ]
    assert repr([read(value) for value in values]) == repr(documents)
    registry.stop()
    assert [read(value) for value in values] == documents


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (b"", "empty: "),
        (b' {"a": 1}', "--format json"),
        (b"-3\n", "--format text"),
        (b"Obj\x01\x04", "container file"),
        (b"\xc3\x01" + bytes(9), "single-object"),
        (b"\x02a\x05", "record header"),
        (bytes(4), "bad_header: "),
        (header(2**31), "bad_header: "),
    ],
)
def test_a_value_with_no_header_is_rejected_without_a_request(registry, read, value, words):
    assert words in rejection(read, value)
    assert registry.requests == []


def test_a_schema_of_another_type_names_the_format_that_fits(registry, make_deserializer):
    for kind, value, flag in [
        ("PROTOBUF", registry.avro(MOVE)(DOCUMENT), "--format avro"),
        ("AVRO", registry.protobuf(ProtoMove)(ProtoMove()), "--format protobuf"),
        ("AVRO", registry.json("{}"), "--format json"),
    ]:
        read = make_deserializer(registry.properties, (kind,)).read
        registry.requests.clear()
        (message,) = {rejection(read, value) for _ in range(3)}
        assert message.startswith("wrong_schema_type")
        assert message.endswith(flag)
        assert len(registry.requests) == 1


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("", "bad_json"),
        ('{"a": NaN}', "bad_json"),
        ("1e" + "9" * 30, "bad_json"),
        ("9" * 10**6, "bad_json"),
        ("[" * 65 + "]" * 65, "too_deep"),
        ('{"a":' * 10**5, "too_deep"),
        ("[" + "[]," * 100_000 + "[]]", "bad_json"),
        ("[" + '"",' * 10**6 + '""]', "bad_json"),
    ],
    ids=lambda text: text[:12],
)
def test_damaged_or_huge_json_is_rejected(registry, read, text, start):
    assert rejection(read, registry.json(text)).startswith(start)


def test_json_at_the_limits_is_read(registry, read):
    assert str(read(registry.json("[" * 64 + "]" * 64))) == "[" * 64 + "]" * 64
    assert read(registry.json("[" + "[ ]," * 99_999 + "[]]")) == [[]] * 100_000
    assert read(registry.json('"\\"' + "[," * 10**6 + '"')) == '"' + "[," * 10**6


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_an_unknown_id_is_looked_up_once_a_second_until_it_is_registered(
    registry, make_deserializer
):
    clock = Clock()
    read = make_deserializer(registry.properties, clock=clock).read
    for _ in range(1000):
        assert rejection(read, header(1) + long(5)).startswith("unknown_schema")
    assert len(registry.requests) == 1
    registry.register("s", '"long"')
    clock.now += 1
    assert read(header(1) + long(5)) == 5


def test_a_batch_of_garbage_ids_is_rate_limited_and_still_comes_to_an_end(
    registry, make_deserializer
):
    clock = Clock()
    read = make_deserializer(registry.properties, clock=clock).read
    requests, reasons = [], []
    while len(reasons) < 250 and clock.now < 10:
        registry.requests.clear()
        reasons.clear()
        with suppress(RetriableError):
            for schema_id in range(250):
                reasons.append(rejection(read, header(schema_id)).partition(":")[0])
        requests.append(len(registry.requests))
        clock.now += 1
    assert reasons == ["unknown_schema"] * 250
    assert requests == [100, 10 + 100, 10 + 50]


def test_the_least_recently_used_is_evicted(registry, make_deserializer, monkeypatch):
    monkeypatch.setattr(deserializer, "MAX_SCHEMAS", 2)
    monkeypatch.setattr(deserializer, "MAX_UNKNOWN_IDS", 2)
    read = make_deserializer(registry.properties, clock=Clock()).read
    for name in "ABC":
        registry.register("s", record(name))
    for a, b, c in (1, 2, 3), (7, 8, 9):
        registry.requests.clear()
        for schema_id in a, b, a, c, a, b:
            with suppress(BadRecordError):
                read(header(schema_id))
        assert registry.requests == [f"GET /schemas/ids/{schema_id}" for schema_id in (a, b, c, b)]
