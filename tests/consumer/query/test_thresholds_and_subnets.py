"""`top` with `above`, `below` and `prefix`."""

from decimal import Decimal

import msgpack
import numpy as np
import pytest

from ksketch import QueryError
from ksketch.query.protocol import decode_reply
from sketch_core import RangeSketch
from tests.support import ROOT
from tests.support.commands import in_process as ksketch
from tests.support.local_queries import RigClient, printed, totals
from tests.support.rig import Rig, messages
from tests.support.timed import MINUTE, minute


def counting(folder, records, **settings):
    rig = Rig(folder, **settings).assign(0).ingest(messages(records))
    assert rig.checkpoint()
    return rig


def keys_of(reply):
    return "".join(key for key, _ in totals(reply))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("prices")


@pytest.fixture(scope="module")
def prices(folder):
    records = [("a", "19.99"), ("b", "0.30"), ("c", 0), ("c", 1), ("c", -1), ("d", "-0.01")]
    return counting(folder, [*records, ("e", -1500)], scale=2)


@pytest.mark.parametrize(
    ("threshold", "keys"),
    [
        ({"above": 0}, "ab"),
        ({"above": 0.3}, "a"),  # as a binary fraction it is just below b's total
        ({"above": np.float32(0.3)}, "a"),
        ({"above": "0.299999999999999999999999999999999"}, "ab"),
        ({"above": Decimal("19.99")}, ""),
        ({"above": np.int64(-1)}, "abcd"),
        ({"above": 10**30}, ""),
        ({"below": 0}, "ed"),
        ({"below": "1e-9", "order": "smallest"}, "edc"),
        ({"below": "-1.5E3"}, ""),
    ],
    ids=str,
)
def test_a_threshold_is_compared_exactly_and_strictly(prices, threshold, keys):
    reply = RigClient(prices).top(**threshold)
    assert keys_of(reply) == keys
    assert reply["order"] == ("largest" if "above" in threshold else "smallest")
    assert (reply["cut_at_k"], reply["unranked_may_pass"]) == (False, False)


def test_a_threshold_loses_no_digit_in_either_encoding(prices):
    (sent,) = prices.send(b'{"op": "top", "above": 0.29999999999999999999}')
    reply = decode_reply(sent.payload)
    assert (keys_of(reply), reply["above"]) == ("ab", Decimal("0.29999999999999999999"))
    (sent,) = prices.send(msgpack.packb({"op": "top", "above": 0.3}))
    reply = msgpack.unpackb(sent.payload)
    assert (keys_of(reply), reply["above"]) == ("a", "0.3")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        *(
            ({"above": wrong}, "an amount in the deltas' units")
            for wrong in [float("nan"), float("inf"), Decimal("NaN"), True, "", "1,000", "1_0", [1]]
        ),
        ({"below": "1e999999999"}, "below must be an amount"),
        ({"below": "9" * 200}, "below must be an amount"),
        ({"above": 1, "below": 5}, "either above or below"),
        ({"above": 1, "order": "smallest"}, "the order cannot be smallest"),
        ({"below": 1, "order": "largest"}, "the order cannot be largest"),
        ({"prefix": 33}, "from 0 to 32"),
        ({"prefix": "/24"}, "from 0 to 32"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_wrong_threshold_or_prefix_is_a_bad_request(prices, fields, message):
    with pytest.raises(QueryError, match=message) as refusal:
        RigClient(prices).top(**fields)
    assert refusal.value.code == "bad_request"


def test_a_list_that_is_cut_at_k_says_so(prices, folder):
    assert RigClient(prices).top(1, above=0)["cut_at_k"]
    assert "cut at 1, so more keys may be below 0" in printed(folder, "top", 1, "--below", 0)[-1]
    table = printed(folder, "top", "--below", "-0.5")
    assert table[1:3] == ["e -1,500.00 -1,500.00 -1,500.00", ""]
    assert table[-1] == "Every key was considered."
    nothing = "No key was found with an estimate above 2,000."
    assert printed(folder, "top", "--above", "2e3")[-1] == nothing


def test_a_threshold_within_the_unranked_bound_warns_of_missing_keys(tmp_path):
    rig = counting(tmp_path, [("top", 900), *((n, 5) for n in range(99))], candidates=4)
    bound = rig.query(op="top", k=4)["unranked_bound"]
    assert 5 <= bound < 900
    for above, may_pass in [(bound, False), (bound - 1, True)]:
        assert rig.query(op="top", k=4, above=above)["unranked_may_pass"] == may_pass
    assert "could be missing" not in "".join(printed(tmp_path, "top", 4, "--above", bound))
    warning = (
        "Other keys below 1 could be missing from this list. A larger --candidates tracks more."
    )
    assert warning in printed(tmp_path, "top", 4, "--below", 1)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("top --above nan", "above must be an amount"),
        ("top --below 0 --order largest", "the order cannot be largest"),
        ("top --prefix 33", "--prefix"),
        ("movers --last 5m --above 1", "--above is for top, not movers"),
        ("point a --group g", "not point; give the group with the key"),
        ("top --history", "--history is for point and range, not top"),
        ("groups all", "groups takes one number"),
        ("sketches a", "takes no arguments"),
    ],
)
def test_a_wrong_flag_is_a_wrong_call(query, message):
    assert message in ksketch("query", "--snapshot", "none", *query.split(), status=2).stderr


def test_the_top_subnet_is_not_that_of_the_top_address(tmp_path):
    lines = (ROOT / "tests/cases/subnets.jsonl").read_text().splitlines()
    fields = {"format": "json", "key_field": "src", "delta_field": "bytes", "key_type": "ipv4"}
    client = RigClient(counting(tmp_path, [(None, line) for line in lines], **fields))
    assert totals(client.top(1)) == [("198.51.100.9", 100)]
    reply = client.top(prefix=24)
    assert totals(reply) == [("192.0.2.0/24", 120), ("198.51.100.0/24", 100)]
    assert (reply["prefix"], reply["unranked_bound"]) == (24, None)
    assert totals(client.top(prefix=24, above=100)) == [("192.0.2.0/24", 120)]
    assert printed(tmp_path, "top", "--prefix", 0)[:3] == [
        "block estimate low high",
        "0.0.0.0/0 220 220 220",
        "",
    ]
    with pytest.raises(QueryError, match="at most 1000") as refusal:
        client.top(1001, prefix=24)
    assert refusal.value.code == "too_large"


def test_subnets_of_a_time_range_need_no_candidates(tmp_path):
    records = [
        ("10.0.0.1", "-2.5", minute(0)),
        ("10.0.1.1", -1, minute(1)),
        ("10.0.0.9", 4, minute(1)),
    ]
    rig = counting(tmp_path, records, key_type="ipv4", window=MINUTE, scale=1, candidates=0)
    client = RigClient(rig)
    assert totals(client.top(prefix=24, below=0)) == [("10.0.1.0/24", -1)]
    early = client.top(prefix=24, below=0, until=minute(1))
    assert totals(early) == [("10.0.0.0/24", Decimal("-2.5"))]


def test_a_file_of_only_ranges_has_top_subnets(tmp_path):
    sketch = RangeSketch("10.0.0.77", "10.9.0.0", key_type="ipv4")
    sketch.update(["10.0.0.77", "10.0.0.255", "10.0.1.0"], [3, 4, 5])
    (tmp_path / "file").write_bytes(sketch.to_bytes())
    table = printed(tmp_path / "file", "top", "--prefix", 24)
    assert table[1:4] == ["10.0.0.0/24 7 7 7", "10.0.1.0/24 5 5 5", ""]


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"key_type": "ip"}, '--key "net(addr, 24, 48)"'),
        ({"key_type": "int", "range": (0, 99)}, "--key-type ipv4"),
        ({}, "--key-type ipv4"),
    ],
)
def test_a_prefix_needs_ipv4_keys(tmp_path, settings, remedy):
    error = counting(tmp_path, [("7", 1)], **settings).query(op="top", prefix=24)["error"]
    assert (error["code"], remedy in error["message"]) == ("refused", True)
