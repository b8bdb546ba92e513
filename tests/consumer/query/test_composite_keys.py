"""Composite keys in requests, replies, tables, snapshot files and metrics."""

import json
import random
from collections import Counter
from ipaddress import IPv6Address

import msgpack
import numpy as np
import pytest

from ksketch import QueryError, SettingsError
from ksketch.settings.load import load_settings
from ksketch.settings.watched_keys import parse_watched
from sketch_core import SnapshotError
from sketch_core.worker_api import Total
from tests.support.commands import in_process as ksketch
from tests.support.local_queries import RigClient, totals
from tests.support.rig import Rig, messages, sketch_settings

RIGHT_FORM = r'keys have 2 parts, so write each key as an array like \["a", "b"\]'


def counting(folder, *records, **settings):
    """A rig that has counted and saved records of two parts, a delta and perhaps a time.

    The records are msgpack, so that a part can be any bytes.
    """
    sketches = {
        "default": sketch_settings(format="msgpack", key=("(a, b)",), **settings),
        "plain": sketch_settings(format="msgpack", key_field="a"),
    }
    packed = [
        (None, msgpack.packb({"a": a, "b": b, "delta": delta}), *time)
        for a, b, delta, *time in records
    ]
    rig = Rig(folder, sketches=sketches).assign(0).ingest(messages(packed))
    assert rig.checkpoint()
    return rig


def test_top_and_point_give_each_pair_its_exact_total(tmp_path):
    rng = random.Random(3)
    parts = ["", "a", "a\x1f", "\x1fa", "\x1b_", "\x1b", "é", '", "']
    records = [(rng.choice(parts), rng.choice(parts), rng.randint(-50, 99)) for _ in range(900)]
    exact = Counter()
    for first, second, delta in records:
        exact[first, second] += delta
    encoded = [(first.encode(), second.encode(), delta) for first, second, delta in records]
    client = RigClient(counting(tmp_path, *encoded))
    assert {tuple(key): total for key, total in totals(client.top(100))} == exact
    assert totals(client.point(exact)) == [(list(key), total) for key, total in exact.items()]
    assert client.info()["results"][0]["key_parts"] == 2
    assert client.info(sketch="plain")["results"][0]["key_parts"] == 1


@pytest.mark.parametrize(
    "keys",
    [
        [("::1", "443")],
        [["::1", 443]],
        [(b"::1", bytearray(b"443"))],
        [(IPv6Address("::1"), np.int64(443))],
        [["::1", {"hex": "343433"}]],
        [' ["::1", 443]'],
        np.array([["::1", "443"]]),
        np.array([[b"::1", b"443"]]),
        np.array([(b"::1", 443)], "S3,i4"),
    ],
)
def test_a_part_is_text_however_it_is_given(tmp_path, keys):
    client = RigClient(counting(tmp_path, (b"::1", b"443", 7)))
    assert totals(client.point(keys)) == [(["::1", "443"], 7)]


def test_a_part_that_is_not_utf_8_is_hex_in_both_encodings(tmp_path):
    rig = counting(tmp_path, (b"a", b"\xff", 7))
    expected = [(["a", {"hex": "ff"}], 7)]
    assert totals(RigClient(rig).top()) == expected
    assert totals(RigClient(rig).point([("a", b"\xff")])) == expected
    (reply,) = rig.send(msgpack.packb({"op": "point", "keys": [["a", b"\xff"]]}))
    assert totals(msgpack.unpackb(reply.payload)) == expected


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["a", "b"], rf"keys\[0\]: .*{RIGHT_FORM}.* not 'a'"),
        (["a\x1fb"], RIGHT_FORM),
        (["[a, b]"], RIGHT_FORM),
        (["[" * 100_000], RIGHT_FORM),
        ([7], RIGHT_FORM),
        ([b"\xff"], RIGHT_FORM),
        ([[]], RIGHT_FORM),
        ([["a", "b"], ["a"]], rf"keys\[1\]: .*{RIGHT_FORM}.* not an array of 1"),
        (['["a", "b", "c"]'], "not an array of 3"),
        ([["a", None]], "in part 2, None is not text, bytes or an integer"),
        ([[1.5, "b"]], "in part 1, 1.5 is not text"),
        ([[True, "b"]], "in part 1, True is not text"),
        ([["a", ["b"]]], "in part 2, an array is not text"),
        ([{"a", "b"}], "parts have an order"),
    ],
)
def test_a_key_in_the_wrong_form_is_an_error_and_not_a_zero(tmp_path, keys, message):
    with pytest.raises(QueryError, match=message) as raised:
        RigClient(counting(tmp_path, (b"a", b"b", 7))).point(keys)
    assert raised.value.code == "bad_request"


def test_a_plain_sketch_refuses_an_array_and_still_finds_a_key_that_is_json(tmp_path):
    client = RigClient(Rig(tmp_path).assign(0).ingest(messages([('["a","b"]', 7), ("a", 1)])))
    with pytest.raises(QueryError, match=r'have one part.*"keys": \["sku-7", "sku-8"\]'):
        client.point([("a", "b")])
    found = client.point(['["a","b"]', "a", "b"])
    assert totals(found) == [('["a","b"]', 7), ("a", 1), ("b", 0)]
    assert "note" not in found
    assert "looked up as text, and not as a composite key" in client.point(['["a","c"]'])["note"]


def test_an_inner_product_needs_keys_with_equally_many_parts(tmp_path):
    client = RigClient(counting(tmp_path, (b"a", b"b", 7), epsilon=0.001))
    assert client.inner_product("default")["results"][0]["estimate"] == 49
    with pytest.raises(QueryError, match="number of parts: 2 in default, and 1 in plain"):
        client.inner_product("plain")


def test_a_long_key_is_counted_whole_and_listed_as_far_as_it_is_kept(tmp_path):
    keys = [("x" * 2000, "b"), ("a", "é" * 2000), ("y" * 1023 + "\x1f", "b"), ("z" * 1022, "b")]
    records = [(a.encode(), b.encode(), 9 - index) for index, (a, b) in enumerate(keys)]
    client = RigClient(counting(tmp_path, *records))
    assert [(each["key"], "truncated" in each) for each in client.top()["results"]] == [
        (["x" * 1024, None], True),
        (["a", "é" * 511], True),
        (["y" * 1023, None], True),
        (["z" * 1022, "b"], False),
    ]
    assert [total for _, total in totals(client.point(keys))] == [9, 8, 7, 6]


def test_movers_and_time_ranges_have_the_parts(tmp_path):
    start = 1_767_225_600_000
    records = [(b"a", b"b", 5, start), (b"a", b"b", 30, start + 60_000)]
    client = RigClient(counting(tmp_path, *records, window=60_000))
    span = {"since": start + 60_000, "until": start + 120_000}
    (mover,) = client.movers(**span)["results"]
    assert (mover["key"], mover["previous"], mover["current"]) == (["a", "b"], 5, 30)
    assert totals(client.point([("a", "b")], **span)) == [(["a", "b"], 30)]


def test_each_key_in_a_table_is_harmless_and_can_be_pasted_into_a_query(tmp_path):
    counting(
        tmp_path, (b"a", b"b", 3), ("\x1b[2J\x9b\u202e".encode(), b'"\\', 2), (b"", b"\xff", 1)
    )
    command = ["query", "--snapshot", tmp_path]
    rows = ksketch(*command, "top").stdout.splitlines()[1:4]
    labels = [row.rsplit(maxsplit=3)[0] for row in rows]
    assert labels == ['["a", "b"]', r'["\u001b[2J\u009b\u202e", "\"\\"]', '["", {"hex": "ff"}]']
    reply = json.loads(ksketch(*command, "-J", "point", *labels).stdout)
    assert [total for _, total in totals(reply)] == [3, 2, 1]
    assert """in a shell, '["a", "b"]'""" in ksketch(*command, "point", "a", "b", status=1).output


def test_a_flattened_sketch_says_that_it_has_lost_its_parts(tmp_path):
    counting(tmp_path / "state", (b"a", b"b", 3))
    flat = tmp_path / "flat.ksketch"
    merged = ksketch("merge", tmp_path / "state", "--flatten", "points", "-o", flat)
    assert "parts joined by the byte 0x1F" in merged.stderr
    assert "looked up as text" in ksketch("query", "--snapshot", flat, "point", '["a","b"]').stdout


@pytest.mark.parametrize("key_parts", ["0", "-2", "two", "1000", ""])
def test_a_total_with_an_impossible_number_of_parts_is_invalid(tmp_path, key_parts):
    total = counting(tmp_path).counted().total.shallow_copy()
    total.decoding = {"key_parts": key_parts}
    with pytest.raises(SnapshotError, match="key_parts"):
        Total.from_bytes(total.to_bytes())


def test_a_watched_key_is_labelled_with_its_array(tmp_path):
    records = [(b"a", b"443", 7), (b"\n", b"", 2)]
    rig = counting(tmp_path, *records, watch_keys=('["a",443]', r'["\n", ""]'))
    assert rig.metric("watched_key_estimate", key='["a", "443"]') == 7
    assert rig.metric("watched_key_estimate", key=r'["\n", ""]') == 2


@pytest.mark.parametrize(
    ("keys", "key_parts", "message"),
    [
        (["a,b"], 2, f"in --watch-key, .*{RIGHT_FORM}"),
        ([("a", "b", "c")], 2, "not an array of 3"),
        ([("a", 1), '["a", "1"]'], 2, "listed twice"),
        ([("a" * 200, "b" * 56)], 2, "up to 256 bytes"),
        ([("a", "\udcff")], 2, "not valid Unicode"),
        ([("a", "b")], 1, "keys have one part"),
    ],
)
def test_a_watched_key_in_the_wrong_form_is_rejected(keys, key_parts, message):
    with pytest.raises(SettingsError, match=message):
        parse_watched(keys, (), sketch_settings().new_sketch_pair(), key_parts)


def test_a_settings_file_gives_a_watched_key_as_an_array(tmp_path):
    file = tmp_path / "ksketch.toml"
    table = 'topics = ["t"]\nformat = "json"\nkey = ["(a, b)"]\nwatch_keys = [["x", 443]]'
    file.write_text(f'bootstrap_server = "127.0.0.1:1"\n[sketch.s]\n{table}')
    assert load_settings(file, {}).sketches["s"].watched.keys == {'["x", "443"]': [b"x", b"443"]}
