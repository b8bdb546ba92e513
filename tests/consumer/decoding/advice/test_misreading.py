"""A worker warns once if its flags count records wrongly, and never for ordinary records."""

import json
import math
import random
import struct

import pytest

from ksketch.decoding.advice.sample import MAX_SAMPLE_RECORDS
from ksketch.state import flag_advisor
from tests.consumer.decoding.schema_registry.helpers import record
from tests.support.rig import Rig, messages
from tests.support.schema_registry import SchemaRegistry

from .helpers import case, exact, java, numbers, offered, totals

WARNING = "seems to misread its records"
STOCK = {"mug": 7, "bowl": 0}
MUG = {"sku": "mug", "qty": 10}
DEBEZIUM = [
    (None, json.dumps({"op": "c", "before": None, "after": MUG})),
    (None, json.dumps({"op": "u", "before": MUG, "after": MUG | {"qty": 7}})),
]
GENERATOR = random.Random(1)


def by_sku(prefix, **settings):
    fields = {"key_field": f"{prefix}sku", "delta_field": f"{prefix}qty"}
    return {"format": "json", **fields, **settings}


MISREAD = {
    "maxwell": (case("maxwell.jsonl"), by_sku("data."), STOCK),
    "canal": (case("canal.jsonl"), by_sku("item.", each=("data",)), STOCK),
    "debezium": (DEBEZIUM, by_sku("after."), STOCK),
    "debezium in an envelope": (
        [(None, f'{{"schema": {{}}, "payload": {value}}}') for _, value in DEBEZIUM],
        by_sku("payload.after."),
        STOCK,
    ),
    "floats": (numbers("float32", 19.99, -5), {"format": "int32"}, {"k": 14.99}),
    "doubles with a zero": (numbers("float64", 0, 19.99), {"format": "int64"}, {"k": 19.99}),
    "integers": (numbers("int32", 4, 5), {"format": "float32", "round": True}, {"k": 9}),
    "text of four bytes": ([("k", "1000"), ("k", "-2.5")], {"format": "int32"}, {"k": 997.5}),
    "long keys": ([(java("int64", 2), java("int64", 5))], {"format": "int64"}, {2: 5}),
    "integer keys": ([(java("int32", 2), "x")], {"count": True}, {2: 1}),
    "long keys of JSON": (
        [(java("int64", 2), '{"n": 3}')],
        {"format": "json", "key": ("kafka.key",), "delta": ("n",)},
        {2: 3},
    ),
}


@pytest.mark.parametrize(("records", "settings", "right"), MISREAD.values(), ids=MISREAD)
def test_the_one_warning_has_flags_that_give_the_totals(tmp_path, caplog, records, settings, right):
    rig = Rig(tmp_path, **settings).assign(0)
    for start in range(0, 3 * len(records), len(records)):
        rig.drain(messages(records, start=start))
    assert caplog.text.count(WARNING) == 1
    assert "ksketch reset" in caplog.text
    assert totals(*offered(caplog.text), records, right) == exact(right)


@pytest.mark.parametrize(
    ("records", "settings", "words"),
    [
        (case("debezium-flattened.jsonl"), by_sku(""), "their sum is no total"),
        (
            case("debezium-flattened.jsonl"),
            by_sku("", where=("__deleted=false",)),
            "their sum is no total",
        ),
        (DEBEZIUM, by_sku("after.", filter=("op != 'd'",)), "--format debezium"),
        (DEBEZIUM, by_sku("after.", where=("op=c", "op=u")), "--format debezium"),
        (
            case("canal.jsonl"),
            {"format": "json", "key": ("data[0].sku",), "delta": ("data[0].qty",)},
            "--format canal",
        ),
        (
            numbers("float32", *(GENERATOR.uniform(0, 100) for _ in range(20))),
            {"format": "int32"},
            "Java's Float",
        ),
        ([("k", struct.pack("<i", n)) for n in (1, 2, 3)], {"format": "int32"}, "little-endian"),
    ],
)
def test_records_that_arrive_one_by_one_get_the_warning(tmp_path, caplog, records, settings, words):
    rig = Rig(tmp_path, **settings).assign(0)
    for message in messages(records):
        rig.drain([message])
    (warning,) = (line for line in caplog.messages if WARNING in line)
    assert words in warning


def test_changes_in_avro_are_recognised_too(count, caplog):
    row = record("Row", sku="string", qty="long")
    change = record("Envelope", op="string", before=["null", row], after="Row")
    state = record("Value", sku="string", qty="long", __deleted="string")
    with SchemaRegistry() as registry:
        changes = [(None, registry.avro(change)({"op": "c", "before": None, "after": MUG}))]
        states = [(None, registry.avro(state)(MUG | {"__deleted": "false"}))]
        for records, prefix, words in [
            (changes, "after.", f"{WARNING}: the records are Debezium's change events"),
            (changes, "", "counted none: the records are Debezium's change events"),
            (states, "", f"{WARNING}: the records are rows' states"),
        ]:
            caplog.clear()
            count(records, schema_registry=registry.properties, **by_sku(prefix, format="avro"))
            assert words in caplog.text


def random_numbers(name, low, high):
    return numbers(name, *(GENERATOR.randint(low, high) for _ in range(MAX_SAMPLE_RECORDS)))


INT32 = {"format": "int32"}
ORDINARY = {
    "small integers": (random_numbers("int32", -100, 100), INT32),
    "any integers": (random_numbers("int32", -(2**31), 2**31 - 1), INT32),
    "sizes up to 2 GB": (random_numbers("int32", 0, 2 * 10**9), INT32),
    "seconds since 1970": (random_numbers("int32", 17 * 10**8, 18 * 10**8), INT32),
    "gibibytes": (numbers("int32", 2**30, 2**30, 2**29), INT32),
    "mebibytes": (numbers("int32", 2**20, 2**24, 2**26), INT32),
    "whole mebibytes": (numbers("int32", *range(2**24, 2**25, 2**20)), INT32),
    "extreme floats": (
        numbers("float32", 0, math.nan, -0.0, 1e-9, 1e15),
        {"format": "float32", "round": True},
    ),
    "zeros": (numbers("float32", 0, 0, 0), {"format": "float32"}),
    "longs": (random_numbers("int64", -(10**15), 10**15), {"format": "int64"}),
    "whole floats": (random_numbers("float32", -99, 99), {"format": "float32"}),
    "doubles": (random_numbers("float64", -99, 99), {"format": "float64"}),
    "floats that are only counted": (numbers("float32", 1.5, 2.5), INT32 | {"count": True}),
    "keys of four and eight letters": ([("bowl", 1), ("thé", 1), ("saucepan", 1)], {}),
    "hashes as keys": ([(GENERATOR.randbytes(8), 1) for _ in range(20)], {}),
    "Avro keys": ([(b"\0\0\0\0\x07\x04" + code, 1) for code in (b"de", b"fr", b"gb")], {}),
    "long keys that are read": ([(java("int64", 2), 1)], {"key_format": "int64"}),
    "long keys that are not used": ([(java("int64", 2), json.dumps(MUG))], by_sku("")),
    "an event with data": (
        [(None, json.dumps({"type": "update", "op": "add", "data": MUG}))],
        by_sku("data."),
    ),
    "counted changes": (case("maxwell.jsonl"), by_sku("data.", count=True)),
    "only inserts": (case("maxwell.jsonl"), by_sku("data.", where=("type=insert",))),
    "only flattened inserts": (
        case("debezium-flattened.jsonl"),
        by_sku("", filter=("__op in ('c', 'r')",)),
    ),
    "a difference of rows": (DEBEZIUM, by_sku("after.", minus_field="before.qty")),
    "the right format": (case("maxwell.jsonl"), by_sku("", format="maxwell")),
}


@pytest.mark.parametrize(("records", "settings"), ORDINARY.values(), ids=ORDINARY)
def test_ordinary_records_get_no_warning(tmp_path, caplog, records, settings):
    rig = Rig(tmp_path, **settings).assign(0)
    for message in messages(records):
        rig.drain([message])
    assert rig.counted().sketch_pair.points.updates
    assert WARNING not in caplog.text


@pytest.mark.parametrize("settings", [INT32, INT32 | {"filter": ("record > 0",)}])
def test_only_the_first_records_are_examined(tmp_path, monkeypatch, settings):
    sizes = []
    monkeypatch.setattr(flag_advisor, "find_misreading", lambda sample: sizes.append(len(sample)))
    rig = Rig(tmp_path, **settings).assign(0)
    for start in range(0, 400, 40):
        rig.drain(messages(numbers("int32", *range(40)), start=start))
    assert sizes == [40, MAX_SAMPLE_RECORDS]


@pytest.mark.parametrize("function", ["find_misreading", "suggest_flags"])
def test_a_fault_in_the_advice_is_logged_once_and_counting_goes_on(
    tmp_path, caplog, monkeypatch, function
):
    monkeypatch.setattr(flag_advisor, function, lambda *_, **__: 1 / 0)
    rig = Rig(tmp_path, **INT32).assign(0)
    for message in messages([("k", "x"), ("k", "y"), *numbers("int32", 1, 2)]):
        rig.drain([message])
    assert rig.query(op="point", keys=["k"])["results"][0]["estimate"] == 3
    assert caplog.text.count("gets no advice on its flags: ZeroDivisionError") == 1
