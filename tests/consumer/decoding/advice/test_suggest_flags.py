"""The advice for a sketch that can read nothing. Flags that it offers give the exact totals."""

import json
import random
import struct
from decimal import Decimal

import msgpack
import pytest

from tests.support.rig import Rig, messages

from .helpers import case, exact, java, numbers, offered, side_by_side, totals

SALE = {"id": 9, "item": {"the sku": "a"}, "created_at": 1700000000, "price": 19.99}
BY_SKU = {"format": "json", "key_field": "sku", "delta_field": "qty"}
STOCK = {"mug": 7, "bowl": 0}
DEBEZIUM = [
    {"op": "c", "before": None, "after": {"id": 1, "sku": "mug", "qty": 10}},
    {"op": "u", "before": {"id": 1, "sku": "mug", "qty": 10}, "after": {"sku": "mug", "qty": 7}},
]


def as_json(*documents, key=None):
    return [(key, json.dumps(document)) for document in documents]


CERTAIN = {
    "floats": (
        [("k", bytes.fromhex("419feb85")), ("k", bytes.fromhex("c0a00000"))],
        {},
        "--format float32 --scale 2",
        {"k": 14.99},
    ),
    "floats with noise": (
        numbers("float32", 19.99, 59.969997, 0.70000005, 0, 2.5),
        {},
        "--format float32 --scale 2 --round",
        {"k": 83.16},
    ),
    "doubles": (numbers("float64", 19.99, -5), {}, "--format float64 --scale 2", {"k": 14.99}),
    "one double as int64": (
        numbers("float64", 3),
        {"format": "int64"},
        "--format float64",
        {"k": 3},
    ),
    "doubles with noise": (
        numbers("float64", 0.1 + 0.2, 19.99, 0.1 + 0.2 - 0.3),
        {},
        "--format float64 --scale 2 --round",
        {"k": 20.29},
    ),
    "integers": (numbers("int32", 5, -2, 0), {}, "--format int32", {"k": 3}),
    "integers as floats": (
        numbers("int32", 5, -2),
        {"format": "float32"},
        "--format int32",
        {"k": 3},
    ),
    "longs": (numbers("int64", 5, -2, 10**12), {}, "--format int64", {"k": 10**12 + 3}),
    "long keys": (
        [(java("int64", key), java("int64", 5)) for key in (2, 2, -7)],
        {},
        "--format int64 --key-format int64 --key-type int",
        {2: 10, -7: 5},
    ),
    "large long keys": (
        [(java("int64", 18 * 10**17 + step), java("int32", 5)) for step in range(3)],
        {},
        "--format int32 --key-format int64 --key-type int",
        {18 * 10**17: 5},
    ),
    "integer keys": (
        [(java("int32", 2), java("float64", 1.5))],
        {},
        "--format float64 --key-format int32 --key-type int --scale 1",
        {2: 1.5},
    ),
    "long keys of JSON": (
        as_json({"n": 4}, key=java("int64", 2)),
        {},
        "--format json --key-field kafka:key --delta-field n --key-format int64 --key-type int",
        {2: 4},
    ),
    "long keys as int": (
        [(java("int64", 5), 1)],
        {"key_type": "int"},
        "--format text --key-format int64 --key-type int",
        {5: 1},
    ),
    **{
        f"{size} as {key_type}": (
            [(bytes([192, 0, 2, 1]).rjust(size, b"\0"), 3)],
            {"key_type": key_type},
            f"--format text --key-format int{8 * size} --key-type {key_type}",
            {"192.0.2.1": 3},
        )
        for size in (4, 8)
        for key_type in ("ip", "ipv4")
    },
    **{
        f"four letters as {key_type}": (
            [("bowl", 1)],
            {"key_type": key_type},
            "--format text --key-type text",
            {"bowl": 1},
        )
        for key_type in ("int", "ip", "ipv4")
    },
    "the field that is an address": (
        as_json({"host": "a", "peer": "2001:DB8::1", "bytes": 9}),
        {"key_type": "ip"},
        "--format json --key-field peer --delta-field bytes --key-type ip",
        {"2001:db8::1": 9},
    ),
    "float noise": (
        case("float-noise.jsonl"),
        {"format": "json", "key_field": "item", "delta_field": "amount"},
        "--format json --key-field item --delta-field amount --scale 2 --round",
        {"mug": 80.26, "bowl": 294.18},
    ),
    "expressions and filters stay": (
        as_json({"s": "a", "n": 3, "p": 0.25}, {"s": "b", "n": 1, "p": 0.5}),
        {"format": "json", "key": ("s",), "delta": ("-n * p",), "filter": ("s != 'b'",)},
        """--format json --key s --delta '-n * p' --filter "s != 'b'" --scale 2""",
        {"a": -0.75, "b": 0},
    ),
    "maxwell": (
        case("maxwell.jsonl"),
        BY_SKU,
        "--format maxwell --key-field sku --delta-field qty",
        STOCK,
    ),
    "canal": (case("canal.jsonl"), {}, "--format canal --key-field sku --delta-field qty", STOCK),
    "canal as maxwell": (
        [record for record in case("canal.jsonl") if "ALTER" not in record[1]],
        BY_SKU | {"format": "maxwell"},
        "--format canal --key-field sku --delta-field qty",
        STOCK,
    ),
    "debezium": (
        as_json(*DEBEZIUM, key='{"id": 1}'),
        {"format": "json"},
        "--format debezium --key-field sku --delta-field qty",
        STOCK,
    ),
    "mongodb": (
        case("debezium-mongo.jsonl"),
        {},
        "--format debezium --key-field sku --delta-field qty",
        {"mug": 5},
    ),
    "nested": (
        as_json(SALE),
        {},
        "--format json --key-field 'item.the sku' --delta-field price --scale 2",
        {"a": 19.99},
    ),
    "envelope": (
        as_json({"schema": {}, "payload": {"sku": "a", "points": 2}}, key="a"),
        {"format": "json"},
        "--format json --key-field sku --delta-field points",
        {"a": 2},
    ),
    "an id as the key": (
        as_json({"userId": 7, "paid": 2}),
        {},
        "--format json --key-field userId --delta-field paid",
        {"7": 2},
    ),
    "msgpack": (
        [("k", msgpack.packb({"n": 2}))],
        {},
        "--format msgpack --key-field kafka:key --delta-field n",
        {"k": 2},
    ),
    "packed": (
        [(None, msgpack.packb({"keys": ["a"], "deltas": [2]}))],
        {},
        "--format packed",
        {"a": 2},
    ),
    "another delimiter": (
        [(None, "mug\t1.5")],
        {"format": "csv", "columns": ("a", "b"), "key_field": "a", "delta_field": "b"},
        "--format csv --columns a,b --delimiter tab --key-field a --delta-field b --scale 1",
        {"mug": 1.5},
    ),
    "a pattern": (
        [(None, "mug=1.5")],
        {"format": "regex", "pattern": "(?P<key>.+)=(?P<delta>.+)"},
        "--format regex --pattern '(?P<key>.+)=(?P<delta>.+)' --key-field key --delta-field delta "
        "--scale 1",
        {"mug": 1.5},
    ),
    "text": ([("k", "1.5"), ("k", "0.125")], {}, "--format text --scale 3", {"k": 1.625}),
    "large text": (
        [("k", "1234567890123.456")],
        {},
        "--format text --scale 3",
        {"k": "1234567890123.456"},
    ),
    "words": ([("k", "DONE"), ("k", "FAIL")], {}, "--format text --count", {"k": 2}),
    "one field": (as_json({"page": "/"}), {}, "--format json --key-field page --count", {"/": 1}),
}


@pytest.mark.parametrize(("records", "settings", "flags", "right"), CERTAIN.values(), ids=CERTAIN)
def test_the_offered_flags_give_the_exact_totals(count, caplog, records, settings, flags, right):
    assert count(records, **settings).sketch_pair.points.updates == 0
    assert offered(caplog.text) == [flags]
    assert totals(flags, records, right) == exact(right)


IN_DOUBT = {
    "one float or integer": (
        numbers("float32", 19.99),
        {"--format float32 --scale 2": "'k' +19.99", "--format int32": "'k' +1,100,999,557"},
    ),
    "zeros": (numbers("int64", 0), {"--format int64": "'k' +0", "--format float64": "'k' +0"}),
    "an integer or an address": (
        [(bytes([10, 0, 0, 1]), "1.5")],
        {
            "--format text --key-format int32 --key-type int --scale 1": "167772161 +1.5",
            "--format text --key-format int32 --key-type ipv4 --scale 1": "'10.0.0.1' +1.5",
        },
    ),
    "two keys": (
        case("transfers.jsonl")[:1],
        {
            "--format json --key-field from --delta-field amount": "'ann' +40",
            "--format json --key-field to --delta-field amount": "'bob' +40",
        },
    ),
    "a field or the record's key": (
        as_json({"sku": "a", "n": 1}, key="k"),
        {
            "--format json --key-field sku --delta-field n": "'a' +1",
            "--format json --key-field kafka:key --delta-field n": "'k' +1",
        },
    ),
    "two amounts": (
        as_json({"sku": "a", "quantity": 2, "price": 4.5}),
        {
            "--format json --key-field sku --delta-field quantity": "'a' +2",
            "--format json --key-field sku --delta-field price --scale 1": "'a' +4.5",
        },
    ),
    "an amount that is too large is still a choice": (
        as_json({"to": "a", "value": 10**19, "gas": 21000}),
        {"--format json --key-field to --delta-field gas": "'a' +21,000"},
    ),
    "an amount that is null": (
        as_json({"sku": "a", "amount": None}),
        {"--format json --key-field sku --count": "'a' +1"},
    ),
    "no usual scale": (
        [("k", 1 / 3)],
        {
            "--format text --scale 2 --round": "'k' +0.33",
            "--format text --scale 6 --round": "'k' +0.333333",
        },
    ),
    "an amount in text": ([("k", "$5")], {"--format text --count": "'k' +1"}),
    "csv": (
        case("delimited.csv")[:1],
        {
            "--format csv --key-field 1 --delta-field 3": "'mug' +5",
            "--format csv --key-field 2 --delta-field 3": "'leeds' +5",
        },
    ),
    "maxwell with no field named": (
        case("maxwell.jsonl"),
        {
            "--format maxwell --key-field sku --delta-field qty": "'mug' +10, 'bowl' +4, 'mug' -10",
            "--format maxwell --key-field note --delta-field qty": "'a' +10, 'a' +4, 'a' -10",
        },
    ),
}


@pytest.mark.parametrize(("records", "readings"), IN_DOUBT.values(), ids=IN_DOUBT)
def test_readings_are_shown_side_by_side_where_there_is_doubt(count, caplog, records, readings):
    count(records)
    assert offered(caplog.text) == []
    assert side_by_side(caplog.text) == readings


@pytest.mark.parametrize(
    ("records", "settings", "words"),
    [
        (case("debezium-flattened.jsonl"), {}, "rows' states"),
        (case("debezium-flattened.jsonl"), {}, "their sum is no total"),
        (case("debezium-flattened.jsonl"), {"format": "debezium"}, "like PREFIX.SCHEMA.TABLE"),
        (
            as_json({"schema": {"name": "pg.public.stock.Value"}, "payload": {"sku": "a", "n": 1}}),
            {},
            "with a name like pg.public.stock.",
        ),
        (case("line-items.jsonl"), {}, "the array 'lines', whose elements --each can count"),
        (case("json-in-string.jsonl"), {}, "'message' holds JSON"),
        (case("statsd.txt"), {}, "--format regex"),
        (case("wei.jsonl"), {}, "JSON objects with 'to_address', 'value'"),
        ([("k", struct.pack("<i", n)) for n in (1, 2, -3)], {}, "little-endian"),
        ([("k", b"\0\0\0\0\x2a\x02a\x0a\x00")], {}, "for schema 42, and so need --schema-registry"),
        ([("k", b"\0\0\0\0\x2a\x02a\x0a")], {}, "unless they are numbers"),
        ([(bytes(range(16)), 1)], {"key_type": "ip"}, "leave doubt"),
        ([("k", "hello")], {"format": "json"}, "leave doubt"),
        ([("k", "1e-30")], {}, "leave doubt"),
    ],
)
def test_other_records_are_described_with_no_flags_offered(count, caplog, records, settings, words):
    count(records, **settings)
    assert words in caplog.text
    assert offered(caplog.text) == []


@pytest.mark.parametrize("name", ["int32", "int64", "float32", "float64"])
def test_the_advice_for_random_amounts_is_never_wrong(count, caplog, name):
    generator = random.Random(1)
    places = 2 if name.startswith("float") else 0
    outright = 0
    for _ in range(25):
        largest = 10 ** generator.randint(1, 6 if places else 9)
        units = [generator.randint(-largest, largest) for _ in range(generator.randint(1, 8))]
        records = numbers(name, *(each / 100 if places else each for each in units))
        caplog.clear()
        count(records)
        if flags := offered(caplog.text):
            outright += 1
            assert totals(*flags, records, ["k"]) == {"k": Decimal(sum(units)).scaleb(-places)}
        else:
            assert f"--format {name}" in caplog.text
    assert outright >= 15


def test_more_records_settle_a_doubt_and_the_same_name_then_takes_the_flags(tmp_path, caplog):
    batch = messages(numbers("float32", 19.99, -5))
    rig = Rig(tmp_path).assign(0).ingest(batch[:1])
    assert offered(caplog.text) == []
    assert rig.ingest(batch[1:]).checkpoint()
    assert offered(caplog.text) == ["--format float32 --scale 2"]
    assert "the same --name accepts other flags: restart with them, and these" in caplog.text
    again = Rig(tmp_path, format="float32", scale=2).assign(0).ingest(batch)
    assert again.query(op="point", keys=["k"])["results"][0]["estimate"] == 14.99


def test_a_sketch_that_starts_at_the_end_is_told_to_start_earlier(count, caplog):
    count([("k", "1.5")], start="end")
    assert "restart with them and an earlier --from" in caplog.text
