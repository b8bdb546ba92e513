"""Change events: the totals follow the table."""

import json
import random
from collections import Counter
from decimal import Decimal

import pytest

from tests.support.rig import Rig, messages
from tests.support.schema_registry import SchemaRegistry
from tests.support.streams import holding

STOCK = {"format": "debezium", "key_field": "sku", "delta_field": "qty"}
DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}


def row(sku, qty, **more):
    return {"id": 1, "sku": sku, "qty": qty, **more}


def change(op, before=None, after=None, qty_schema=None):
    event = {"before": before, "after": after, "source": {"table": "stock"}, "op": op, "ts_ms": 1}
    if qty_schema is not None:
        columns = [{"field": "sku", "type": "string"}, {"field": "qty", **qty_schema}]
        images = [{"field": name, "fields": columns} for name in ("before", "after")]
        event = {"schema": {"type": "struct", "fields": images}, "payload": event}
    return '{"id": 1}', json.dumps(event)


def totals(shard, *keys):
    return shard.sketch_pair.points.query(keys).estimate.tolist()


@pytest.mark.parametrize("schema", [None, {"type": "int32"}], ids=["plain", "enveloped"])
def test_each_change_takes_away_before_and_adds_after(tmp_path, schema):
    life = [
        (change("c", None, row("a", 5), schema), [5, 0]),
        (change("u", row("a", 5), row("a", 8), schema), [8, 0]),
        (change("u", row("a", 8), row("b", 8), schema), [0, 8]),
        (change("d", row("b", 8), None, schema), [0, 0]),
        (('{"id": 1}', None), [0, 0]),
    ]
    rig = Rig(tmp_path, **STOCK).assign(0)
    for offset, (record, expected) in enumerate(life):
        assert totals(rig.ingest(messages([record], start=offset)).counted(), "a", "b") == expected
    updates = [("a", 5), ("a", -5), ("a", 8), ("a", -8), ("b", 8), ("b", -8)]
    assert (rig.counted().sketch_pair.points, rig.counted().tombstones) == (holding(updates), 1)


@pytest.mark.parametrize(
    ("settings", "amount"),
    [
        ({}, lambda r: r["qty"] or 0),
        ({"count": True}, lambda r: 1),
        ({"minus_field": "held"}, lambda r: 0 if r["qty"] is None else r["qty"] - r["held"]),
        ({"where": ("state=open",)}, lambda r: (r["qty"] or 0) * (r["state"] == "open")),
    ],
    ids=["sum", "count", "minus", "where"],
)
def test_after_any_changes_the_totals_are_those_of_the_table(count, settings, amount):
    rng, table, records = random.Random(5), {}, []
    for _ in range(600):
        number = rng.randrange(30)
        qty, state = rng.choice([None, *range(1, 9)]), rng.choice(["open", "shut"])
        new = row(rng.choice("abcde"), qty, state=state, held=rng.randrange(3))
        old = table.pop(number, None)
        if old and old["qty"] is not None and rng.random() < 0.3:
            records.append(change("d", old))
        else:
            table[number] = new
            records.append(change("u" if old else rng.choice("cr"), old, new))
    expected = Counter()
    for each in table.values():
        expected[each["sku"]] += amount(each)
    shard = count(records, **STOCK, **settings)
    assert (totals(shard, *"abcde"), shard.rejected) == ([expected[key] for key in "abcde"], {})


@pytest.mark.parametrize(
    ("record", "reason", "advice"),
    [
        (change("u", None, row("a", 8)), "no_before", "REPLICA IDENTITY FULL"),
        (change("d", row(None, None)), "no_before", "REPLICA IDENTITY FULL"),
        (change("u", {"id": 1}, row("a", 8)), "no_before", "REPLICA IDENTITY FULL"),
        (change("c", None, row("a", "B88=")), "encoded_decimal", "decimal.handling.mode"),
        (change("c", None, row("a", "+5e0")), "encoded_decimal", "decimal.handling.mode"),
        (change("u", row("a", 5), row("a", "x")), "not_a_number", "'x'"),
        (change("u", row("a", 5), row("a", 2**57)), "too_large", "2**56"),
        (change("c"), "bad_change", "no row after"),
        (change("t"), "truncate", "ksketch reset"),
        (change(["c"]), "bad_change", "unknown op"),
        ((None, json.dumps(row("a", 5))), "bad_change", "ExtractNewRecordState"),
        ((None, b"\0\0\0\0\1\2a"), "bad_json", "--schema-registry"),
    ],
)
def test_a_change_that_cannot_be_applied_is_rejected_whole(count, caplog, record, reason, advice):
    shard = count([record], **STOCK)
    assert (shard.rejected, shard.sketch_pair.points.updates) == ({reason: 1}, 0)
    assert advice in caplog.text


@pytest.mark.parametrize(("where", "rejected"), [("state=open", 1), ("state=null", 0)])
def test_a_delete_with_only_its_primary_key_is_not_taken_for_filtered(count, where, rejected):
    record = change("d", {"id": 1, "state": None})
    shard = count([record], format="debezium", key_field="id", count=True, where=(where,))
    assert shard.rejected["no_before"] == rejected


@pytest.mark.parametrize(
    ("qty", "schema"),
    [("B88=", DECIMAL), ({"scale": 2, "value": "B88="}, None), ("19.99", None), (19.99, None)],
)
def test_a_decimal_is_read_in_each_handling_mode(count, qty, schema):
    shard = count([change("c", None, row("a", qty), schema)], **STOCK, scale=2)
    assert totals(shard, "a") == [1999]


def test_changes_in_avro_are_read_through_the_registry(tmp_path):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    columns = [{"name": "sku", "type": "string"}, {"name": "qty", "type": money}]
    value = {"type": "record", "name": "Value", "fields": columns}
    fields = [
        {"name": "before", "type": ["null", value]},
        {"name": "after", "type": ["null", "Value"]},
        {"name": "op", "type": "string"},
    ]
    rows = [{"sku": "a", "qty": Decimal(qty)} for qty in ("19.99", "0.01")]
    with SchemaRegistry() as registry:
        write = registry.avro({"type": "record", "name": "Envelope", "fields": fields})
        batch = messages([(None, write({"before": rows[0], "after": rows[1], "op": "u"}))])
        rig = Rig(tmp_path, **STOCK, scale=2, schema_registry={"url": registry.url})
        assert totals(rig.assign(0).ingest(batch).counted(), "a") == [-1998]
        rig.engine.close()
