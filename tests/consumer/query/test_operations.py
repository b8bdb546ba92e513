"""Top keys, quantiles, addresses, inner products and accuracy, from records to replies."""

import json
from decimal import Decimal

import msgpack
import numpy as np
import pytest

from ksketch.query import protocol
from ksketch.settings.load import build_sketch_settings
from sketch_core import Sketch
from tests.support.commands import in_process as ksketch
from tests.support.rig import Rig, messages, sketch_settings
from tests.support.streams import exact_totals, fed, text_records

RECORDS = text_records(seed=2, count=20_000)
TOTALS = exact_totals(*zip(*RECORDS, strict=True))


def loaded(place, *shards, **settings):
    rig = Rig(place, len(shards), **settings).assign(*range(len(shards)))
    for number, pairs in enumerate(shards):
        rig.ingest(messages(pairs, number))
    return rig


def pairs_in(reply, value="estimate", subject="key"):
    return [(result[subject], result[value]) for result in reply["results"]]


def error_of(rig, **request):
    error = rig.query(**request)["error"]
    return f"{error['code']}: {error['message']}"


def test_top_ranks_the_same_keys_on_the_writer_and_on_a_reader(tmp_path):
    shards = [
        [("common", 80), (f"one-{n}", 100), (f"two-{n}", 90), *((f"{n}/{m}", 1) for m in range(99))]
        for n in range(4)
    ]
    owner = loaded(tmp_path, *shards, candidates=3)
    assert owner.checkpoint()
    other = Rig(tmp_path, 4, candidates=3).assign(0)
    for reply in (rig.query(op="top", k=2) for rig in (owner, other)):
        assert pairs_in(reply) == [("common", 320), ("one-0", 100)]
        assert reply["order"] == "largest"
        assert 1 <= reply["unranked_bound"] <= 80  # the keys that are left out have totals of 1


def test_top_names_the_right_keys_around_bad_records_and_in_the_users_units(tmp_path):
    pairs = [("bad", "x"), ("a", "1.5"), ("gone", None), (b"\xff", "-0.5"), ("k" * 2000, 9)]
    reply = loaded(tmp_path, pairs, scale=1).query(op="top", order="smallest")
    assert pairs_in(reply) == [({"hex": "ff"}, -0.5), ("a", 1.5), ("k" * 1024, 9)]
    assert [result.get("truncated") for result in reply["results"]] == [None, None, True]


def test_keys_that_cancel_in_their_parent_are_found_and_a_quantile_is_rejected(tmp_path):
    rig = loaded(tmp_path, [(4, 10**6)], [(5, -(10**6))], key_type="int", range=(0, 2**30))
    assert pairs_in(rig.query(op="top")) == [(4, 10**6), (5, -(10**6))]
    assert "refused: a quantile needs every total to be 0" in error_of(rig, op="quantile", q=[0.5])


def test_a_quantile_is_of_the_merged_view_though_one_shard_is_negative(tmp_path):
    rig = loaded(tmp_path, [(1, 9), (70_000, 1)], [(1, -8)], key_type="int", range=(0, 2**30))
    assert pairs_in(rig.query(op="quantile", q=[0.5, 1]), "key", "q") == [(0.5, 1), (1, 70_000)]
    assert rig.query(op="quantile", q=0)["results"] == [{"q": 0, "key": 1, "low": 1, "high": 1}]


def test_addresses_imply_ranges_and_come_back_dotted(tmp_path, caplog):
    pairs = [("10.0.0.1", 5), ("10.1.0.1", 7), ("11.0.0.1", 100), ("example.org", 1)]
    rig = loaded(tmp_path, pairs, key_type="ipv4")
    ranges = ["10.0.0.0/8", ["10.0.0.2", "11.0.0.1"], [0, 2**32 - 1]]
    found = pairs_in(rig.query(op="range", ranges=ranges), subject="range")
    assert found == list(zip(ranges, [12, 107, 112], strict=True))
    assert pairs_in(rig.query(op="point", keys=[10 << 24 | 1])) == [("10.0.0.1", 5)]
    assert rig.query(op="info")["results"][0]["range"] == ["0.0.0.0", "255.255.255.255"]
    assert "both ends as a pair" in error_of(rig, op="range", ranges=["10.0.0.0", "10.0.0.255"])
    assert "ask for a block as a range" in error_of(rig, op="point", keys=["10.0.0.0/8"])
    assert "'example.org' is not an IPv4 address like 10.0.0.1; check --key-type" in caplog.text


def test_a_block_as_the_range_keeps_other_addresses_out(tmp_path, caplog):
    settings = build_sketch_settings(
        {"topics": ("moves",), "key_type": "ipv4", "range": "10.0.0.0/8"}
    )
    rig = loaded(tmp_path, [("10.0.0.1", 5), ("11.0.0.1", 9)], sketches={"default": settings})
    assert pairs_in(rig.query(op="top")) == [("10.0.0.1", 5)]
    assert "the key 11.0.0.1 is outside --range 10.0.0.0:10.255.255.255" in caplog.text


@pytest.fixture
def shop(tmp_path):
    fields = {"format": "json", "key_field": "sku"}
    sketches = {
        "units": sketch_settings(**fields, delta_field="units"),
        "prices": sketch_settings(**fields, delta_field="price", scale=2),
        "coarse": sketch_settings(**fields, delta_field="units", epsilon=0.01),
    }
    values = [{"sku": "a", "units": 3, "price": 1.25}, {"sku": "b", "units": -2, "price": 0.1}]
    return loaded(tmp_path, [(None, json.dumps(value)) for value in values], sketches=sketches)


def test_an_inner_product_adds_the_scales_and_says_what_both_sides_cover(shop, tmp_path):
    request = {"op": "inner_product", "sketch": "units", "with": "prices"}
    reply = shop.query(**request)
    assert reply["results"] == [{"estimate": 3.55, "low": 3.55, "high": 3.55}]
    assert reply["positions"] == reply["with"]["positions"] == {"moves": {"0": 2}}
    assert shop.checkpoint()
    offline = ksketch(
        "query", "--snapshot", tmp_path, "--sketch", "units", "inner_product", "prices"
    )
    assert offline.stdout.splitlines()[1].split() == ["units", "x", "prices", *["3.55"] * 3]

    shop.ends[0] = 3
    assert shop.query(**request, fresh=True) is None
    shop.ingest(messages([(None, '{"sku": "b", "units": 2, "price": 0}')], start=2))
    assert shop.ready_replies()[0]["results"][0]["estimate"] == 3.75


def test_a_product_beyond_64_bits_stays_exact_in_both_encodings(tmp_path):
    rig, request = loaded(tmp_path, [("a", 2**40 + 1)]), {"op": "inner_product", "with": "default"}
    assert rig.query(**request)["results"][0]["estimate"] == (2**40 + 1) ** 2
    (reply,) = rig.send(msgpack.packb(request))
    assert msgpack.unpackb(reply.payload)["results"][0]["estimate"] == str((2**40 + 1) ** 2)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"op": "top", "k": 0}, "bad_request: op 'top': Expected `int` >= 1"),
        ({"op": "top", "k": 1025}, "refused: the top 1025 needs at least 1025 candidates"),
        ({"op": "top", "order": "smalest"}, "did you mean 'smallest'?"),
        ({"op": "top", "order": []}, "bad_request: unknown order"),
        ({"op": "top", "confidence": 95}, "confidence is a number above 0 and below 1"),
        ({"op": "quantile", "q": [50]}, "q is a list of numbers from 0 to 1"),
        ({"op": "quantile", "q": [0.5] * 1001}, "too_large"),
        ({"op": "quantile", "q": [0.5]}, "refused: this sketch keeps no ranges"),
        ({"op": "inner_product"}, "with is the name of another sketch"),
        ({"op": "inner_product", "with": "price"}, "did you mean 'prices'?"),
        ({"op": "inner_product", "with": "coarse"}, "refused: cannot combine sketches that differ"),
        ({"op": "info", "error": -1}, "bad_request: error must be 0 or more"),
        ({"op": "info", "error": "1%"}, "'1%' is not a number; give an amount in the deltas'"),
    ],
)
def test_a_wrong_query_gets_its_reason(shop, request_, message):
    assert message in error_of(shop, sketch="units", **request_)


def test_a_request_sets_its_own_confidence(tmp_path):
    rig, keys = loaded(tmp_path, RECORDS, epsilon=0.01), list(TOTALS)[:50]
    found = fed(Sketch(0.01), RECORDS).query(keys, confidence=0.8)
    reply = rig.query(op="point", keys=keys, confidence=0.8)
    assert (reply["confidence"], pairs_in(reply, "low")) == (
        0.8,
        [*zip(keys, found.low, strict=True)],
    )
    assert pairs_in(reply, "low") != pairs_in(rig.query(op="point", keys=keys), "low")


def test_the_audit_metrics_are_those_of_an_exact_count_of_the_merged_view(tmp_path):
    rig = loaded(tmp_path, RECORDS[::2], RECORDS[1::2], epsilon=0.01, scale=1)
    assert len(TOTALS) < 4096  # so every key is in the sample
    assert rig.metric("audit_sample_keys") == rig.metric("distinct_keys") == len(TOTALS)
    for estimator in ("dual", "median", "auto"):
        results = rig.query(op="point", keys=list(TOTALS), estimator=estimator)["results"]
        error = np.mean([abs(result["estimate"] - TOTALS[result["key"]]) for result in results])
        assert rig.metric("audit_mean_absolute_error", estimator=estimator) == pytest.approx(error)
    assert rig.metric("audit_mean_absolute_error", estimator="min") is None
    covered = np.mean(
        [result["low"] <= TOTALS[result["key"]] <= result["high"] for result in results]
    )
    assert rig.metric("audit_coverage_ratio") == covered < 1
    widest = max(result["high"] - result["low"] for result in results)
    assert rig.metric("interval_width") == pytest.approx(widest)

    (info,) = protocol.decode_reply(rig.send(b'{"op": "info"}')[0].payload)["results"]
    assert info["audit_mean_absolute_error"] == pytest.approx(error, rel=1e-3)
    assert info["interval_width"] == Decimal(f"{widest:.1f}")


def test_info_suggests_an_epsilon_that_reaches_the_error(tmp_path):
    (info,) = loaded(tmp_path, RECORDS, epsilon=0.01).query(op="info", error=20)["results"]
    rig = loaded(tmp_path, RECORDS, epsilon=info["suggested_epsilon"])
    (then,) = rig.query(op="info")["results"]
    assert then["interval_width"] <= 2 * 20 < info["interval_width"]
    assert then["bytes"] == info["suggested_bytes"]


def test_info_is_for_the_requests_estimator_and_confidence(tmp_path):
    rig = loaded(tmp_path, RECORDS, epsilon=0.01)
    for options in {"confidence": 0.8}, {"estimator": "median"}:
        (info,) = rig.query(op="info", **options)["results"]
        reply = rig.query(op="point", keys=list(TOTALS), **options)
        covered = [
            result["low"] <= TOTALS[result["key"]] <= result["high"] for result in reply["results"]
        ]
        assert info["audit_coverage"] == round(np.mean(covered), 4)
        assert info["confidence"] == reply["confidence"]
    assert info["error_bound"] == int(3 * np.e / 272 * sum(abs(delta) for _, delta in RECORDS))


def test_no_epsilon_is_suggested_from_nothing_or_past_the_limit(tmp_path):
    rig = loaded(tmp_path, [("a", "bad")])
    assert "nothing has been counted yet" in error_of(rig, op="info", error=5)
    rig = loaded(
        tmp_path, [(key, delta << 30) for key, delta in RECORDS], epsilon=0.01, audit_size=0
    )
    assert "refused: that error would need an epsilon" in error_of(rig, op="info", error=0)


def test_a_shard_that_kept_no_keys_resumes_and_says_what_it_cannot_know(tmp_path, caplog):
    assert loaded(tmp_path, [("old", 50), ("both", 7)], candidates=0, audit_size=0).checkpoint()
    rig = Rig(tmp_path).assign(0).ingest(messages([("new", 3), ("both", 1)], start=2))
    reply = rig.query(op="top")
    assert (pairs_in(reply), reply["unranked_bound"]) == ([("both", 8), ("new", 3)], 50)
    (info,) = rig.query(op="info")["results"]
    assert (info["distinct_keys"], info["audit_keys"], info["audit_coverage"]) == (None, 0, None)
    assert (rig.metric("audit_sample_keys"), rig.metric("audit_coverage_ratio")) == (0, None)
    assert "was counted with no audit sample" in caplog.text


@pytest.mark.parametrize("size", [5, 500])
def test_both_sizes_can_change_at_a_restart(tmp_path, size):
    assert loaded(tmp_path, RECORDS[:9000], candidates=50, audit_size=50).checkpoint()
    rig = Rig(tmp_path, candidates=size, audit_size=size).assign(0).ingest(messages(RECORDS))
    assert [key for key, _ in pairs_in(rig.query(op="top", k=5))] == [*dict(TOTALS.most_common(5))]
    (info,) = rig.query(op="info")["results"]
    assert min(size, 51) <= info["audit_keys"] <= size == info["candidates"]
    assert rig.checkpoint()


def test_query_prints_each_kind_of_answer(tmp_path):
    pairs = [(f"10.0.0.{n}", n) for n in range(1, 21)]
    assert loaded(tmp_path, pairs, key_type="ipv4", candidates=2).checkpoint()

    def lines(*query):
        printed = ksketch("query", "--snapshot", tmp_path, *query).stdout
        return [" ".join(line.split()) for line in printed.splitlines()]

    assert lines("top", "2")[1:3] == ["10.0.0.20 20 20 20", "10.0.0.19 19 19 19"]
    assert lines("range", "10.0.0.0/30", "10.0.0.4/31")[1:3] == [
        "10.0.0.0/30 6 6 6",
        "10.0.0.4/31 9 9 9",
    ]
    assert lines("range", "10.0.0.2", "10.0.0.3")[1] == "10.0.0.2..10.0.0.3 5 5 5"
    assert lines("quantile", ".5")[:2] == ["q key low high", "0.5" + " 10.0.0.14" * 3]
    assert "95% confidence" in lines("point", "10.0.0.1", "--confidence", "0.95")[-1]
    assert "distinct_keys 20" in lines("info")
    assert lines("info", "--error", "0")[-2].startswith("suggested_epsilon 0.0")


@pytest.mark.parametrize(
    ("pairs", "settings", "order", "notes"),
    [
        ([("a", "bad")], {}, "largest", ["counted nothing: 1 record had to be rejected"]),
        ([("a", 1)], {}, "largest", ["Every key was considered."]),
        ([(str(n), n) for n in range(99)], {}, "largest", ["total above"]),
        ([(str(n), n) for n in range(99)], {}, "smallest", ["total below 0", "could be missing"]),
        ([(str(n), 1) for n in range(9999)], {"epsilon": 0.01}, "largest", ["above", "", "chance"]),
    ],
)
def test_top_says_how_far_its_list_can_be_trusted(tmp_path, pairs, settings, order, notes):
    assert loaded(tmp_path, pairs, candidates=4, **settings).checkpoint()
    printed = ksketch("query", "--snapshot", tmp_path, "top", "2", "--order", order).stdout
    for line, note in zip(printed.split("more often.\n")[1].splitlines(), notes, strict=True):
        assert note in line


def test_one_long_key_does_not_widen_every_row(tmp_path):
    assert loaded(tmp_path, [("k" * 500, 2), ("short", 1)]).checkpoint()
    _, long, short, *_ = ksketch("query", "--snapshot", tmp_path, "top").stdout.splitlines()
    assert long.split() == ["k" * 500, "2", "2", "2"]
    assert len(short) <= 100


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("top ten", "top takes one number"),
        ("top -3", "top takes one number"),
        ("quantile", "numbers from 0 to 1"),
        ("quantile 0.5 99", "not '99'"),
        ("range 10.0.0.1/8", "write 10.0.0.0/8"),
        ("range 10.0.0.9 10.0.0.1", "runs backwards"),
        ("inner_product", "one other sketch"),
        ("point a --order smallest", "--order is for top"),
        ("top --confidence 95", "--confidence"),
    ],
)
def test_a_wrong_query_on_the_command_line_is_a_wrong_call(query, message):
    assert message in ksketch("query", "--snapshot", "none", *query.split(), status=2).stderr
