"""The updates that expressions make of a file's rows."""

import io
import json
from collections import Counter
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ksketch.cli.datafile import expression_rows
from ksketch.cli.datafile.expression_rows import open_rows
from ksketch.cli.datafile.line_reader import LineReader
from ksketch.cli.datafile.read_errors import FileError
from ksketch.cli.datafile.read_options import ReadOptions
from ksketch.errors import SettingsError
from tests.support.saved_files import SAVED
from tests.support.timed import START

CASES = Path(__file__).parents[3] / "cases"
REVENUE = {"key": ["sku"], "delta": ["qty * unit_price"]}
TRANSFER = {"key": ["record['from']", "to"], "delta": ["-amount", "amount"]}


def rows_of(content, **options):
    data = content.encode() if isinstance(content, str) else content
    options = {name: tuple(each) if type(each) is list else each for name, each in options.items()}
    return open_rows(LineReader("f", io.BytesIO(data), None), ReadOptions(**options))


def totals(rows):
    sums = Counter()
    for _, key, delta, _ in rows:
        sums[key.decode()] += delta
    return dict(sums)


@pytest.mark.parametrize(
    ("file", "options", "expected", "scale"),
    [
        (
            "sides.jsonl",
            {"key": ["symbol"], "delta": ["quantity if side == 'BUY' else -quantity"]},
            {"AAA": 70, "BBB": -50},
            0,
        ),
        ("transfers.jsonl", TRANSFER, {"ann": -35, "bob": 25, "cy": 10}, 0),
        (
            "line-items.jsonl",
            {"each": ["lines"], "key": ["item.sku"], "delta": ["item.quantity * item.unit_price"]},
            {"mug": Decimal("22.5"), "bowl": 7},
            1,
        ),
        (
            "flows.jsonl",
            {
                "key": ["upper(src_addr)"],
                "delta": ["bytes * (sampling_rate or 1)"],
                "key_type": "ip",
            },
            {"2001:db8:1::a": 3e6, "2001:db8:1::c": 1e6, "192.0.2.1": 160_000, "192.0.2.2": 9000},
            0,
        ),
        (
            "wei.jsonl",
            {"key_field": "to_address", "delta": ["value / 1e18"], "scale": 6},
            {"0xcc": 12, "0xaa": Decimal("2.51"), "0xbb": Decimal("0.03")},
            6,
        ),
        (
            "subnets.jsonl",
            {"key": ["net(src, 24, 48)"], "delta": ["bytes"]},
            {"192.0.2.0/24": 120, "198.51.100.0/24": 100},
            0,
        ),
        (
            "dotted-names.jsonl",
            {"key": ["id.orig_h"], "delta": ["orig_bytes"]},
            {"192.0.2.1": 150, "192.0.2.2": 5},
            0,
        ),
        (
            "json-in-string.jsonl",
            {"key": ["json(message).remote_ip"], "delta": ["json(message).bytes"]},
            {"192.0.2.1": 150},
            0,
        ),
        (
            "requests.jsonl",
            {"key": ["(tenant, path)"], "count": True},
            {"t1\x1f/a": 2, "t1\x1f/b": 1, "t2\x1f/a": 1, "t2\x1f/c": 2},
            0,
        ),
        *(
            (
                "float-noise.jsonl",
                {"delta_field": "amount", "scale": 2, "round": True} | key,
                {"mug": Decimal("80.26"), "bowl": Decimal("294.18")},
                2,
            )
            for key in ({"key": ["item"]}, {"key_field": "item"})
        ),
        (
            "requests.jsonl",
            {"key": ["path"], "count": True, "filter": ["status >= 500"]},
            {"/a": 1, "/b": 1},
            0,
        ),
        (
            "delimited.csv",
            {"key_field": "1", "delta": ["record['3']"], "no_header": True},
            {"mug": 3, "bowl, large": 4},
            0,
        ),
    ],
)
def test_the_usual_shapes_of_records_have_their_totals(file, options, expected, scale):
    rows = rows_of((CASES / file).read_bytes(), **options)
    assert (totals(rows), rows.scale, rows.notes) == (expected, scale, [])


@pytest.mark.parametrize("scale", [None, 0, 2])
@pytest.mark.parametrize("key", [{"key": ["item"]}, {"key_field": "item"}])
def test_float_noise_that_is_not_rounded_gets_a_message_that_names_the_flag(key, scale):
    content = (CASES / "float-noise.jsonl").read_bytes()
    with pytest.raises(FileError, match="add --round"):
        list(rows_of(content, delta_field="amount", scale=scale, has_round_flag=True, **key))


def test_times_with_no_offset_fall_in_their_minutes():
    content = (CASES / "zoneless-times.jsonl").read_bytes()
    times = {"time_field": "stamp_inserted", "time_zone": "UTC"}
    rows = rows_of(content, key=["ip_src"], delta=["bytes"], **times)
    nine = int(datetime(2026, 1, 31, 9, tzinfo=UTC).timestamp()) * 1000
    minutes = sorted((key, (time - nine) // 60_000, delta) for _, key, delta, time in rows)
    assert minutes == [(b"192.0.2.1", 0, 200), (b"192.0.2.1", 1, 40), (b"192.0.2.2", 1, 7)]


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("sold at", "soon", "field 'sold at': 'soon' is not a time"),
        ("sold at", "31 Jan 2026", "it fits '%d %b %Y'"),
        ("Dat.", '"Jan 31, 2026"', "it fits '%b %d, %Y'"),
        ("Dat.", "46053.375", "a spreadsheet's count of days"),
    ],
)
def test_a_cell_that_is_no_time_is_explained(column, cell, message):
    content = f"key,{column}\na,2026-01-31 09:00\nb,{cell}\n"
    with pytest.raises(FileError, match=f"line 3: .*{message}"):
        list(rows_of(content, key=["key"], count=True, time_field=column, time_zone="UTC"))


def test_a_decimal_mark_that_would_be_ignored_is_refused():
    with pytest.raises(SettingsError, match="leave out --decimal-mark"):
        rows_of('{"key":"a","n":"1.500"}\n', delta=["n"], decimal_mark=",")


@pytest.mark.parametrize(
    "content",
    [
        "sku,qty,unit_price\n007,1500,0.5\nb,-2,1234.5\n",
        'Sku\n\nSKU,Qty,Unit Price\n007,"1,500",.5\n\nSKU,Qty,Unit Price\nb\u200b,(2),"1,234.50"\n',
        "sep=;\nsku;qty;unit price\n007;1.500;0,5\nb;2-;1.234,5\n",
        "qty\tsku\tunit_price\r\n1 500\t007\t5e-1\r\n\u22122\tb\t1'234.5\r\n",
    ],
)
def test_a_csv_files_names_and_numbers_are_read_as_they_are_without_expressions(content):
    assert totals(rows_of(content, **REVENUE)) == {"007": 750, "b": -2469}


@pytest.mark.parametrize(
    "name", [name for name in SAVED if "key" in str(SAVED[name]) and "JSON" not in name]
)
def test_a_filter_that_passes_every_row_changes_nothing(name):
    fields = {"key_field": "key", "delta_field": "n" if name == "one known name" else "delta"}
    expected = totals(rows_of(SAVED[name], **fields))
    assert totals(rows_of(SAVED[name], filter=["True"], **fields)) == expected


@pytest.mark.parametrize(
    ("condition", "keys"),
    [
        ("a > 9", ["1.500"]),
        ("a > b", ["1.500"]),
        ("a in (1500, 3)", ["1.500"]),
        ("b", ["1.500"]),
        ("not b or a == b * 1000", ["007"]),
        ("a == '2,5'", ["007"]),
        ("note == ''", ["007"]),
        ("code and note", ["1.500"]),
    ],
)
def test_a_cell_is_rewritten_only_where_it_is_used_as_a_number(condition, keys):
    content = "code;a;b;note\n1.500;1.500;2,5;x\n007;2,5;0,0;\n"
    if condition == "a > b":
        content = content.replace("0,0", "10,0")
    rows = rows_of(content, key=["code"], count=True, filter=[condition])
    assert (list(totals(rows)), rows.count, rows.filtered) == (keys, 1, 1)


def test_keys_are_composite_or_canonical_and_each_update_has_its_time():
    content = "Sold at,shop,sku\n2026-01-01 01:00,007,mug\n"
    times = {"time_field": "sold_at", "time_zone": "+01:00", "count": True}
    rows = rows_of(content, key=["(shop, sku)", "(shop, 'all')"], **times)
    assert sorted(row[1:] for row in rows) == [(b"007\x1fall", 1, START), (b"007\x1fmug", 1, START)]
    assert (rows.key_parts, rows.count, rows.times) == (2, 1, (START, START + 1))
    assert totals(rows_of(content, key=["shop"], count=True, key_type="int")) == {"7": 1}


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,b,n/a", "'amount' is not a number"),
        ("a,,1", "'to' is empty"),
        ("a,b", "2 cells and the table has 3"),
        ("a,b,1,500", "put quotes around"),
        ("Total,all,3.5", "'Total' is the sum of the rows above"),
        ("a,b,1e-19", "--round"),
        ("a,b,1e17", r"2\*\*56"),
    ],
)
def test_a_bad_row_is_named_and_gives_none_of_its_updates(row, message):
    content = f"from,to,amount\na,b,1\nb,c,2.5\n{row}\nc,a,4\n"
    with pytest.raises(FileError, match=f"line 4: .*{message}"):
        list(rows_of(content, **TRANSFER))
    rows = rows_of(content, on_bad_record="skip", **TRANSFER)
    assert totals(rows) == {"a": 3, "b": Decimal("-1.5"), "c": Decimal("-1.5")}
    assert (rows.count, rows.scale, rows.notes[-1]) == (3, 1, "Warning: bad rows skipped: 1.")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sku;qty;unit_price\na;1,500;2\n", "--decimal-mark"),
        ("sku;qty;unit_price\na;1,5;2\nb;1.5;2\n", "line 3: .*write them alike"),
        ("sku,qty,unit_price\na,1,0.30000000000000004\nb,1,100\n", "hold both 17 .*--round"),
        (b"sku,qty,unit_price\n\xe9,1,2\n", "line 2: .*--encoding"),
        (b'{"sku":"\xe9"}\n', "line 1: .*--encoding"),
        (f"sku,qty,unit_price\n{'a' * 70_000},1,2\n", "over 65,536 bytes"),
        ('{"sku":"a"}\n{"sku"\n', "every row is bad"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_a_file_that_cannot_be_counted_stops_even_if_bad_rows_are_skipped(content, message):
    with pytest.raises(FileError, match=message):
        list(rows_of(content, on_bad_record="skip", **REVENUE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filter": ["side == BUY"]}, "no column 'BUY'.*put text in quotes"),
        ({"key": ["kafka.key"]}, "a file's row has no kafka.key"),
        ({"key": ["side.name"]}, r"a CSV row has no 'side.name'.*record\['unit.price'\]"),
        ({"key": ["record['1']"], "count": True}, "cannot tell whether line 1 is a header"),
        ({"key": ["side"], "no_header": True}, r"a column's number, like record\['3'\]"),
        ({"key": ["side"], "key_field": "key"}, "give only one"),
        ({"delta": ["1"], "delta_field": "delta"}, "give only one"),
        ({"delta": ["delta"], "count": True}, "cannot go with --delta"),
        ({"round": True}, "--scale 2"),
        ({"key": ["side +"]}, "--key is wrong at character"),
    ],
)
def test_wrong_flags_are_refused_before_any_row_is_read(options, message):
    with pytest.raises(SettingsError, match=message):
        rows_of("key,delta,side\na,1,BUY\n", **options)


@pytest.mark.parametrize(
    ("record", "prefix", "each"),
    [
        ("%s", "", []),
        ('{"order":%s}', "order.", []),
        ('{"schema":null,"payload":%s}', "", []),
        ('{"lines":[%s]}', "item.", ["lines or []"]),
        ('{"orders":[{"lines":[%s]}]}', "item.", ["orders", "item.lines"]),
    ],
)
def test_a_field_that_no_line_has_gets_a_warning(record, prefix, each):
    content = "\n".join(record % fields for fields in ('{"n":2}', '{"n":3,"rate":10}'))
    delta = f"{prefix}n * ({prefix}rate or 1) * ({prefix}Rate or 1)"
    rows = rows_of(content, each=each, key=["'a'"], delta=[delta])
    assert totals(rows) == {"a": 32}
    assert rows.notes == [
        f"Warning: no row has the field '{prefix}Rate', so it is None. "
        "The fields at that level are 'n'."
    ]


def test_text_in_an_array_that_nearly_equals_an_expressions_gets_a_warning():
    content = '{"key":"a","legs":[{"side":"BUY"},{"side":"buy"}]}\n'
    rows = rows_of(content, each=["legs"], delta=["1 if item.side == 'BUY' else -1"])
    assert totals(rows) == {"a": 0}
    (note,) = rows.notes
    assert "'item.side' is 'buy'" in note


@pytest.mark.parametrize("options", [{}, {"key": ["key"]}, {"key": ["(key, 'x')"]}])
@pytest.mark.parametrize(
    ("key", "warning"),
    [
        ("Cafe\u0301 mug", "NFC"),
        ("Café\u00a0mug", "an unusual space"),
        ("Café mug ", "padding"),
        ("Café mug\0", "padding"),
    ],
)
def test_a_key_that_only_looks_like_another_is_kept_with_a_warning(key, warning, options):
    content = "\n".join(json.dumps({"key": each, "delta": 1}) for each in ("Café mug", key))
    rows = rows_of(content, **options)
    assert list(totals(rows).values()) == [1, 1]
    (note,) = rows.notes
    assert repr(key) in note
    assert warning in note


@given(st.lists(st.decimals(-1000, 1000, places=3), min_size=1), st.sampled_from([1, 50, 10**6]))
def test_totals_and_rounding_are_exact_however_rows_are_batched(monkeypatch, amounts, batch_bytes):
    monkeypatch.setattr(expression_rows, "_BATCH_BYTES", batch_bytes)
    content = "key,delta\n" + "".join(f"k,{amount}\n" for amount in amounts)
    rows = rows_of(content, delta=["delta / 4"])
    assert totals(rows) == {"k": sum(amounts) / 4}
    assert rows.scale == max(
        max(-(each / 4).normalize().as_tuple().exponent, 0) for each in amounts
    )
    for delta in ({}, {"delta": ["delta * 1"]}):
        rounded = rows_of(content, scale=2, round=True, **delta)
        assert totals(rounded) == {"k": sum(round(amount, 2) for amount in amounts)}


@pytest.mark.parametrize("side", ["buy", "BUY ", "BUY.", "\uff22\uff35\uff39", "SELL", "BUY"])
def test_text_that_nearly_equals_an_expressions_gets_one_warning(side):
    content = f'{{"key":"a","order":{{"side":"{side}"}}}}\n' * 2
    rows = rows_of(content, delta=["1 if order.side in ('BUY', 'COVER') else -1"])
    assert totals(rows) == {"a": 2 if side == "BUY" else -2}
    warning = f"Warning: on line 1, 'order.side' is {side!r}, which does not equal 'BUY'"
    expected = [] if side in ("BUY", "SELL") else [warning]
    assert [note[: len(warning)] for note in rows.notes] == expected
