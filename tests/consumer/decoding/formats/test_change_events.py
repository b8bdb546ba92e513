"""The totals of change events follow the table, or a message says why they cannot."""

import json
import random
from collections import Counter
from dataclasses import replace
from decimal import Decimal

import pytest

from ksketch.settings.load import load_settings
from tests.support import ROOT
from tests.support.decoded import case, decoded, messages_of, rejection, totals
from tests.support.rig import TOPIC, Rig

FIELDS = "--key-field sku --delta-field qty"
DEBEZIUM = f"--format debezium {FIELDS}"
PLACEHOLDER = "__debezium_unavailable_value"


def row(sku, qty, **more):
    return {"id": 1, "sku": sku, "qty": qty, **more}


def debezium(op, before=None, after=None, required=None, **source):
    """Return a record. It has a schema if `required` lists the columns that are NOT NULL."""
    event = {"op": op, "before": before, "after": after, "source": {"table": "stock", **source}}
    if required is not None:
        columns = [{"field": name, "optional": name not in required} for name in before or after]
        images = [{"field": name, "fields": columns} for name in ("before", "after")]
        event = {"schema": {"fields": images}, "payload": event}
    return {"id": (before or after)["id"]}, event


def debezium_of(old, new):
    return debezium("u" if old and new else "d" if old else "c", old, new)


def maxwell_of(old, new):
    event = {"table": "stock", "type": "delete" if not new else "update" if old else "insert"}
    if old and new:
        event["old"] = {name: value for name, value in old.items() if value != new[name]}
    return event | {"data": new or old}


def canal_of(old, new):
    event = maxwell_of(old, new)
    for name in event.keys() & {"data", "old"}:
        event[name] = [{k: v if v is None else str(v) for k, v in event[name].items()}]
    return event | {"type": event["type"].upper()}


WRITERS = {"debezium": debezium_of, "maxwell": maxwell_of, "canal": canal_of}


@pytest.mark.parametrize("format", WRITERS)
@pytest.mark.parametrize(
    ("flags", "updates"),
    [
        (FIELDS, lambda r: [(r["sku"], r["qty"])]),
        (
            "--key '(sku, state)' --delta 'qty * held' --filter 'held > 1'",
            lambda r: (
                [((r["sku"], r["state"]), r["qty"] and r["qty"] * r["held"])] * (r["held"] > 1)
            ),
        ),
        (
            "--key sku --delta=-qty --key state --delta held",
            lambda r: [(r["sku"], r["qty"] and -r["qty"]), (r["state"], r["held"])],
        ),
        ("--key sku --count --filter 'qty is None'", lambda r: [(r["sku"], int(r["qty"] is None))]),
        (
            "--key sku --count --filter 'qty > 3 or held == 0'",
            lambda r: [(r["sku"], int((r["qty"] or 0) > 3 or r["held"] == 0))],
        ),
    ],
    ids=["fields", "composite", "pairs", "null", "or"],
)
def test_after_any_changes_the_totals_are_those_of_the_table(format, flags, updates):
    rng, table, records = random.Random(5), {}, []
    for version in range(300):
        number = rng.randrange(1, 30)
        old = table.pop(number, None)
        if not old or rng.random() < 0.7:
            qty, state = rng.choice([None, *range(9)]), rng.choice(["open", "shut"])
            more = {"id": number, "state": state, "held": rng.randrange(4), "version": version}
            table[number] = row(rng.choice("abcde"), qty, **more)
        records.append(WRITERS[format](old, table.get(number)))
    expected = Counter()
    for each in table.values():
        for key, delta in updates(each):
            expected[key] += delta or 0
    result = decoded(records, f"--format {format} {flags}")
    assert (Counter(result.totals), result.rejected) == (expected, {})


@pytest.mark.parametrize("format", ["maxwell", "canal"])
def test_a_binlogs_updates_and_deletes_are_taken_back(format):
    assert totals(case(f"{format}.jsonl"), f"--format {format} {FIELDS}") == {"mug": 7, "bowl": 0}


@pytest.mark.parametrize(
    ("format", "event", "message"),
    [
        ("maxwell", case("canal.jsonl")[0], "use --format canal"),
        ("canal", case("maxwell.jsonl")[0], "use --format maxwell"),
        ("maxwell", {"type": "update", "data": row("a", 1)}, "binlog_row_image=FULL"),
        ("maxwell", {"type": "delete", "data": {"id": 1}}, "binlog_row_image=FULL"),
        ("maxwell", {"type": "table-drop"}, "truncate: "),
        ("canal", {"type": "TRUNCATE", "isDdl": True}, "truncate: "),
        ("canal", {"type": "UPSERT", "data": []}, "unknown type 'upsert'"),
        ("canal", row("a", 1), "has no field 'type'"),
        ("debezium", case("debezium-flattened.jsonl")[0], "rows' states is no total"),
    ],
)
def test_an_event_that_cannot_be_applied_says_why(format, event, message):
    assert message in rejection(event, f"--format {format} {FIELDS}")


def test_two_tables_in_one_topic_get_a_warning_until_a_filter_chooses():
    events = [maxwell_of(None, row("a", 5)), maxwell_of(None, row("a", 2)) | {"table": "returns"}]
    flags = f"--format maxwell {FIELDS}"
    choice = "--filter \"change.table == 'returns'\""
    assert choice in decoded(events, flags).warnings[0]
    assert totals(events, f"{flags} {choice}") == {"a": 2}


def test_mongodbs_documents_are_read_from_their_json_text():
    assert totals(case("debezium-mongo.jsonl"), DEBEZIUM) == {"mug": 5}
    before = json.dumps({"sku": "a", "qty": {"$numberLong": "5"}})
    after = json.dumps({"sku": "a", "qty": {"$numberDecimal": "7.25"}})
    update = {"op": "u", "before": before, "after": after}
    assert totals([update], f"{DEBEZIUM} --scale 2") == {"a": Decimal("2.25")}
    assert "pre_image" in rejection(update | {"before": None}, DEBEZIUM)


def test_each_walks_the_arrays_of_both_rows():
    old, new = ({"id": 1, "tags": json.dumps(tags)} for tags in (["a", "b"], ["b", "c"]))
    events = [debezium("c", None, old), debezium("u", old, new)]
    flags = "--format debezium --each 'json(tags)' --key item --count"
    assert totals(events, flags) == {"a": 0, "b": 1, "c": 1}


@pytest.mark.parametrize("skus", [(PLACEHOLDER, "a"), ("a", PLACEHOLDER)])
def test_a_placeholder_on_one_side_takes_the_other_sides_value(skus):
    events = [debezium("c", None, row("a", 5)), debezium("u", row(skus[0], 5), row(skus[1], 7))]
    assert totals(events, DEBEZIUM) == {"a": 7}


def test_a_placeholder_on_both_sides_matters_only_in_a_column_that_is_counted():
    update = debezium("u", row(PLACEHOLDER, 5), row(PLACEHOLDER, 7))
    assert rejection(update, DEBEZIUM).startswith("unavailable_value: column 'sku'")
    assert totals([update], "--format debezium --key id --delta qty") == {"1": 2}


def test_a_null_before_an_update_is_a_bad_record_only_where_the_column_is_required():
    images = row("a", None), row("b", 5)
    assert "REPLICA IDENTITY FULL" in rejection(debezium("u", *images, ["qty"]), DEBEZIUM)
    assert totals([debezium("u", *images, ["sku"])], DEBEZIUM) == {"b": 5}


def test_an_incremental_snapshots_row_is_not_counted_again():
    event = debezium("r", None, row("a", 5), snapshot="incremental")
    assert rejection(event, DEBEZIUM).startswith("incremental_snapshot")


@pytest.mark.parametrize(
    ("marks", "warns"),
    [
        (["first", "true", "last", "false"], False),
        (["true", "last", "false", "true"], True),
        (["first", "last", "first"], True),
    ],
)
def test_only_a_second_snapshot_gets_a_warning(marks, warns):
    ops = ["c" if mark == "false" else "r" for mark in marks]
    events = [debezium(op, None, row("a", 1), snapshot=m) for op, m in zip(ops, marks, strict=True)]
    warnings = decoded(events, DEBEZIUM).warnings
    assert ["counted twice" in each for each in warnings] == [True] * warns


@pytest.mark.parametrize("required", [None, ["id", "sku", "qty"]])
def test_a_delete_of_blanks_gets_a_warning_that_names_replica_identity(required):
    (warning,) = decoded([debezium("d", row("", 0), None, required)], DEBEZIUM).warnings
    assert "REPLICA IDENTITY FULL" in warning
    assert totals([debezium("d", row("a", 0), None, required)], DEBEZIUM) == {"a": 0}


@pytest.mark.parametrize("required", [None, ["id"]])
def test_deleting_a_whole_row_with_a_null_quantity_changes_nothing(tmp_path, required):
    example = load_settings(ROOT / "config" / "stock.toml", {})
    settings = replace(example.sketches["units"], topics=(TOPIC,))
    rows = [{"id": n, "sku": "a", "warehouse": "w", "quantity": q} for n, q in ((1, 4), (2, None))]
    events = [debezium("c", None, each, required) for each in rows]
    events.append(debezium("d", rows[1], None, required))
    rig = Rig(tmp_path, sketches={"default": settings}).assign(0).ingest(messages_of(events))
    reply = rig.query(op="point", keys=["a"])
    assert (reply["results"][0]["estimate"], reply["rejected"], rig.counted().offset) == (4, 0, 3)


@pytest.mark.parametrize("format", ["debezium", "json"])
def test_the_message_about_base64_says_that_its_look_alikes_are_counted(format):
    rows = [row("a", "B88="), row("a", "1234")]
    records = [debezium("c", None, each) for each in rows] if format == "debezium" else rows
    result = decoded(records, f"--format {format} {FIELDS}")
    assert result.totals == {"a": 1234}
    assert "look like a number, such as 1e10 or 1234, are counted wrongly" in result.rejected[0]
