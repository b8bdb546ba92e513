"""Records as people write them give the right totals under --key, --delta, --filter and --each."""

import json
from decimal import Decimal

import msgpack
import pytest

from ksketch.decoding.updates import MAX_UPDATES_PER_RECORD
from tests.support.decoded import (
    case,
    decoded,
    messages_of,
    rejection,
    settings_of,
    totals,
)
from tests.support.local_queries import RigClient
from tests.support.rig import Rig

TRANSFER = "--key \"record['from']\" --delta=-amount --key to --delta amount"
SAMPLED = "--delta 'bytes * (sampling_rate or 1)'"
ORDERS = "--format json --each lines --key item.sku --delta item.quantity"

RIGHT_TOTALS = [
    (
        "float-noise.jsonl",
        "--key-field item --delta-field amount --scale 2 --round",
        {"mug": Decimal("80.26"), "bowl": Decimal("294.18")},
    ),
    (
        "wei.jsonl",
        "--key to_address --delta 'value / 1e18' --scale 6",
        {"0xcc": 12, "0xaa": Decimal("2.51"), "0xbb": Decimal("0.03")},
    ),
    (
        "sides.jsonl",
        "--key symbol --delta \"quantity if side == 'BUY' else -quantity\"",
        {"AAA": 70, "BBB": -50},
    ),
    ("transfers.jsonl", TRANSFER, {"ann": -35, "bob": 25, "cy": 10}),
    (
        "line-items.jsonl",
        "--each lines --key item.sku --delta item.quantity",
        {"mug": 5, "bowl": 1},
    ),
    (
        "line-items.jsonl",
        "--each lines --key item.sku --delta 'item.quantity * item.unit_price' --scale 2",
        {"mug": Decimal("22.5"), "bowl": 7},
    ),
    (
        "line-items.jsonl",
        "--each lines --key-field item.sku --count --where item.quantity=3",
        {"mug": 1},
    ),
    (
        "flows.jsonl",
        f"--key src_addr --key-type ip {SAMPLED}",
        {
            "2001:db8:1::a": 3_000_000,
            "2001:db8:1::c": 1_000_000,
            "192.0.2.1": 160_000,
            "192.0.2.2": 9000,
        },
    ),
    (
        "flows.jsonl",
        "--key '(src_addr, dst_addr)' --delta bytes",
        {
            ("192.0.2.1", "198.51.100.7"): 100,
            ("192.0.2.1", "198.51.100.8"): 60,
            ("192.0.2.2", "198.51.100.7"): 9000,
            ("2001:db8:1::a", "2001:db8:2::b"): 1500,
            ("2001:db8:1::c", "2001:db8:2::b"): 500,
        },
    ),
    (
        "flows.jsonl",
        "--key 'net(src_addr, 24, 48)' --delta bytes",
        {"2001:db8:1::/48": 2000, "192.0.2.0/24": 9160},
    ),
    (
        "subnets.jsonl",
        "--key 'net(src, 24, 48)' --delta bytes",
        {"192.0.2.0/24": 120, "198.51.100.0/24": 100},
    ),
    (
        "dotted-names.jsonl",
        "--key-field id.orig_h --delta-field orig_bytes",
        {"192.0.2.1": 150, "192.0.2.2": 5},
    ),
    (
        "dotted-names.jsonl",
        "--key-field id.orig_h --count --where id.resp_p=443",
        {"192.0.2.1": 1, "192.0.2.2": 1},
    ),
    (
        "dotted-names.jsonl",
        "--key \"record['id.orig_h']\" --delta orig_bytes --filter 'id.resp_p != 443'",
        {"192.0.2.1": 30},
    ),
    (
        "json-in-string.jsonl",
        "--key 'json(message).remote_ip' --delta 'json(message).bytes'",
        {"192.0.2.1": 150},
    ),
    ("requests.jsonl", "--key path --count --filter 'status >= 500'", {"/a": 1, "/b": 1}),
    (
        "requests.jsonl",
        "--key '(tenant, path)' --count",
        {("t1", "/a"): 2, ("t1", "/b"): 1, ("t2", "/a"): 1, ("t2", "/c"): 2},
    ),
]


@pytest.mark.parametrize("format", ["json", "enveloped", "msgpack"])
@pytest.mark.parametrize(("name", "flags", "expected"), RIGHT_TOTALS, ids=lambda x: str(x)[:20])
def test_each_kind_of_record_gives_its_exact_totals(name, flags, expected, format):
    values = case(name)
    if format == "msgpack":
        values = [msgpack.packb(json.loads(value)) for value in values]
    if format == "enveloped":
        values, format = [f'{{"schema": null, "payload": {value}}}' for value in values], "json"
    assert totals(values, f"--format {format} {flags}") == expected


def test_a_worker_answers_for_any_spelling_of_an_address(tmp_path):
    settings = settings_of("--format json --key src_addr --delta bytes --key-type ip")
    rig = Rig(tmp_path, sketches={"default": settings}).assign(0)
    rig.ingest(messages_of(case("flows.jsonl")))
    assert RigClient(rig).point(["2001:DB8:1::A"])["results"][0]["estimate"] == 1500


def test_times_with_no_offset_fall_in_the_minutes_of_the_given_zone(tmp_path):
    flags = "--format json --key ip_src --delta bytes --window 1m --time-field stamp_inserted"
    rig = Rig(tmp_path, sketches={"default": settings_of(f"{flags} --time-zone UTC")}).assign(0)
    rig.ingest(messages_of(case("zoneless-times.jsonl")))
    for minute, expected in (0, 200), (1, 40):
        span = {"since": f"2026-01-31T09:0{minute}Z", "until": f"2026-01-31T09:0{minute + 1}Z"}
        reply = rig.query(op="point", keys=["192.0.2.1"], **span)
        assert reply["results"][0]["estimate"] == expected


def test_without_round_the_message_names_it():
    flags = "--format json --key-field item --delta-field amount --scale 2"
    result = decoded(case("float-noise.jsonl"), flags)
    assert (result.totals, list(result.rejected)) == ({"mug": Decimal("79.96")}, [2, 3, 4])
    assert all("--round" in message for message in result.rejected.values())


def test_a_quotient_is_rounded_only_once_and_only_when_asked():
    record, flags = {"key": "a", "n": 1}, "--format json --scale 2 --delta"
    assert totals([record], f"{flags} 'n / 3 * 3'") == {"a": 1}
    assert totals([record], f"{flags} 'n * 2 / 3' --round") == {"a": Decimal("0.67")}
    assert "is 1/3, which --scale 2 cannot hold; add --round" in rejection(
        record, f"{flags} 'n / 3'"
    )


def test_a_nested_field_comes_before_a_name_with_dots():
    records = [
        {"a": {"b": "nested"}, "a.b": "dotted"},
        {"a": 1, "a.b": "dotted"},
        {"a.b": "dotted"},
    ]
    assert totals(records, "--format json --key-field a.b --count") == {"nested": 1, "dotted": 2}
    assert totals(records, "--format json --key \"record['a.b']\" --count") == {"dotted": 3}


def test_an_empty_array_is_filtered():
    assert decoded(case("line-items.jsonl"), ORDERS).filtered == 1


def test_arrays_in_arrays_see_the_record_and_the_outer_element():
    boxes = [{"n": 2, "parts": [{"p": "x"}, {"p": "y"}]}, {"n": 5, "parts": [{"p": "x"}]}]
    flags = "--each boxes --each 'item.parts or []' --key '(shop, item.p)' --delta parent.n"
    expected = {("s", "x"): 7, ("s", "y"): 2}
    assert totals([{"shop": "s", "boxes": boxes}], f"--format json {flags}") == expected


@pytest.mark.parametrize(
    ("record", "flags", "message"),
    [
        ({"from": "a", "amount": 1}, TRANSFER, "missing_field: no field 'to'"),
        ({"from": "a", "to": None, "amount": 1}, TRANSFER, "null_key: field 'to' is null"),
        ({"from": "a", "to": "b", "amount": "x"}, TRANSFER, "not_a_number: field 'amount'"),
        ({"key": "a", "n": None}, "--delta 'n + 1'", "null_delta: field 'n' is null"),
        ({"key": "a", "n": True}, "--delta 'n + 1'", "boolean: field 'n'"),
        ({"key": "a", "n": "1,500"}, "--delta 'n + 1'", "separator: field 'n'"),
        ({"key": "a", "n": 0}, "--delta '1 / n'", "division_by_zero: field 'n'"),
        ({"key": "a", "n": "1e999"}, "--delta 'n * 0'", "too_large: field 'n' has over 200 digits"),
        ({"key": "a", "n": 10**120}, "--delta 'n * n * 0'", "too_large: field 'n' leads to"),
        ({"key": "a", "n": None}, "--count --filter 'n > 1'", "null_field: field 'n' is null"),
        ({"key": "a", "n": "x"}, "--count --filter 'n > 1'", "not_a_number: field 'n'"),
        ({"n": 5}, "--count --key 'lower(n)'", "wrong_type: field 'n' is 5, not text"),
        ({"n": "x"}, "--count --key 'net(n, 8, 8)'", "wrong_type: field 'n' is 'x', not an IP"),
        ({"n": "{"}, "--count --key 'json(n).a'", "bad_json: field 'n' does not hold JSON"),
        ({"n": 1.5, "m": 1}, "--count --key '(m, n)'", "bad_key: the key"),
        ({"n": [1], "m": 1}, "--count --key '(m, n)'", "bad_key: field 'n'"),
        (
            {"a": 1},
            "--key-field kafka.key",
            "missing_field: no field 'kafka.key': the value has 'a' (w",
        ),
        ({"order": 1}, ORDERS, "missing_field: no field 'lines'"),
        ({"lines": {"sku": "a"}}, ORDERS, "wrong_type: field 'lines' is"),
        (
            {"lines": [{"sku": "a", "quantity": 1}, {"sku": "b"}]},
            ORDERS,
            "missing_field: no field 'item.quantity': item has 'sku'",
        ),
    ],
)
def test_a_record_that_cannot_be_evaluated_gives_no_update_and_names_the_field(
    record, flags, message
):
    assert rejection(record, f"--format json {flags}").startswith(message)


def test_a_filter_spares_the_records_that_the_other_expressions_cannot_read():
    records = [{"type": "ping"}, {"type": "order", "lines": [{"sku": "a", "quantity": 1}]}]
    assert totals(records, f"{ORDERS} --filter \"type == 'order'\"") == {"a": 1}
    assert totals(records, ORDERS.replace("lines", "'lines or []'")) == {"a": 1}


def test_a_misspelt_field_in_an_expression_gets_a_warning():
    flags = "--format json --key symbol --delta 'quantity if side == BUY else -quantity'"
    (warning,) = decoded(case("sides.jsonl"), flags).warnings
    assert "field 'BUY'" in warning
    assert "put text in quotes" in warning


@pytest.mark.parametrize("pairs", [1, 2])
def test_a_record_with_too_many_updates_is_rejected_alone(pairs):
    most = MAX_UPDATES_PER_RECORD // pairs
    records = [{"ns": [1] * most}, {"ns": [1] * (most + 1)}, {"ns": [5]}]
    result = decoded(records, "--format json --each ns" + " --key \"'a'\" --delta item" * pairs)
    assert result.totals == {"a": (most + 5) * pairs}
    assert result.rejected[1].startswith("too_many_updates")


def test_an_array_that_each_repeats_cannot_multiply_past_the_limit():
    flags = "--format json --each ns --each 'ns if item else ns' --key item --count"
    assert rejection({"ns": [1] * 9000}, flags).startswith("too_many_updates")


def test_a_filter_that_passes_nothing_names_the_field_that_was_meant(tmp_path):
    settings = settings_of("--format json --key path --count --filter \"Level == 'error'\"")
    rig = Rig(tmp_path, sketches={"default": settings}).assign(0)
    note = rig.ingest(messages_of(case("requests.jsonl"))).query(op="top")["note"]
    assert "none of" in note
    assert "has 'level'" in note


def test_the_scalar_formats_name_their_value_record():
    records = [("a", "5"), ("a", "-2"), ("B", "7"), ("a", None)]
    result = decoded(records, "--key 'lower(kafka.key)' --delta 'abs(record)'")
    assert (result.totals, result.tombstones) == ({"a": 7, "b": 7}, 1)
    assert totals([("a", (-3).to_bytes(4, signed=True))], "--format int32 --delta=-record") == {
        "a": 3
    }
