"""`top` and `movers` within a group, and the ops `groups` and `sketches`."""

import json
import random
from collections import Counter
from decimal import Decimal

import msgpack
import pytest

from ksketch import QueryError
from ksketch.query import rankings
from sketch_core import Sketch
from tests.support import ROOT
from tests.support.commands import in_process as ksketch
from tests.support.local_queries import RigClient, printed, totals
from tests.support.rig import Rig, messages, sketch_settings
from tests.support.timed import MINUTE, minute


def counting(folder, records, **settings):
    """A client of a rig that has counted and saved (group, key, delta), perhaps with a time."""
    packed = [
        (None, msgpack.packb({"g": group, "key": key, "delta": delta}), *time)
        for group, key, delta, *time in records
    ]
    rig = Rig(folder, format="msgpack", group="g", **settings).assign(0).ingest(messages(packed))
    assert rig.checkpoint()
    return RigClient(rig)


def test_each_tenant_has_its_own_top_path(tmp_path):
    lines = (ROOT / "tests/cases/requests.jsonl").read_text().splitlines()
    rig = Rig(tmp_path, format="json", group="tenant", key=("path",), count=True).assign(0)
    assert rig.ingest(messages([(None, line) for line in lines])).checkpoint()
    client = RigClient(rig)
    reply = client.top(1, group="t1")
    assert totals(reply) == [(["t1", "/a"], 2)]
    assert (reply["group"], reply["tracked"], "note" in reply) == ("t1", True, False)
    assert totals(client.top(1, group="t2")) == [(["t2", "/c"], 2)]

    table = printed(tmp_path, "top", "--group", "t2")
    assert table[1:4] == ['["t2", "/c"] 2 2 2', '["t2", "/a"] 1 1 1', ""]
    assert table[-1] == "Every key of this group was considered."
    assert printed(tmp_path, "groups")[:3] == [
        "group volume total low high",
        "t1 3 3 3 3",
        "t2 3 3 3 3",
    ]
    assert {"group tenant", "group_count 2"} <= set(printed(tmp_path, "info"))


def test_a_key_without_its_group_is_told_where_the_group_goes(tmp_path):
    client = counting(tmp_path, [("t1", "/a", 1)])
    with pytest.raises(QueryError, match=r"not '/a'; the first part is the group$"):
        client.point(["/a"])


def test_a_small_group_is_exact_beside_a_large_one_in_every_kind_of_query(tmp_path):
    rng = random.Random(1)
    noise = [("big", f"k{n}", rng.randint(-900, 999), minute(n % 2)) for n in range(3000)]
    small = [("s", f"k{n % 7}", rng.randint(-9, 9), minute(rng.randrange(2))) for n in range(90)]
    client = counting(tmp_path, noise + small, epsilon=0.01, window=MINUTE, window_epsilon=0.01)
    before, after, always = Counter(), Counter(), Counter()
    for _, key, delta, time in small:
        (after if time == minute(1) else before)[key] += delta
        always[key] += delta

    def ranked(exact, sign):
        return [
            (["s", key], exact[key]) for key in sorted(exact, key=lambda k: (sign * exact[k], k))
        ]

    assert totals(client.top(group="s")) == ranked(always, -1)
    assert totals(client.top(order="smallest", group="s", since=minute(1))) == ranked(after, 1)
    positive = [pair for pair in ranked(always, -1) if pair[1] > 0]
    assert 0 < len(positive) < len(always)
    assert totals(client.top(group="s", above=0)) == positive

    (point,) = client.point([("s", "k3")], history=True)["results"]
    assert (point["low"], point["high"]) == (always["k3"], always["k3"])
    assert [entry["estimate"] for entry in point["history"]] == [before["k3"], after["k3"]]

    movers = client.movers(group="s", since=minute(1), until=minute(2))
    assert (movers["group"], movers["tracked"]) == ("s", True)
    assert {
        r["key"][1]: (r["previous"], r["current"], r["estimate"]) for r in movers["results"]
    } == {key: (before[key], after[key], after[key] - before[key]) for key in always}


def test_a_group_beyond_the_limit_says_so_and_its_bound_holds(tmp_path):
    records = [("a", "x", 900), ("b", "x", 800), ("c", "lead", 500), ("c", "lost", 25)]
    records += [("a", f"k{n}", n * 7 % 50) for n in range(50)]
    client = counting(tmp_path, records, max_groups=2, candidates=3)
    reply = client.top(group="c")
    assert totals(reply) == [(["c", "lead"], 500)]
    assert (reply["tracked"], reply["unranked_bound"] >= 25) == (False, True)
    assert "Group 'c' is beyond the limit of 2 tracked groups" in reply["note"]
    assert "--max-groups" in reply["note"]
    assert printed(tmp_path, "top", "--group", "c")[-1] == reply["note"]

    groups = client.groups()
    assert [result["group"] for result in groups["results"]] == ["a", "b"]
    assert (groups["group_count"], groups["max_groups"], groups["all_tracked"]) == (2, 2, False)
    assert "Raise --max-groups" in printed(tmp_path, "groups")[-1]


def test_a_group_that_was_beyond_the_limit_in_one_bucket_has_a_note(tmp_path):
    records = [("a", "x", 900, minute(0)), ("b", "x", 5, minute(0)), ("b", "y", 7, minute(1))]
    client = counting(tmp_path, records, max_groups=1, window=MINUTE)
    for reply in (
        client.top(group="b", since=minute(0)),
        client.movers(group="b", since=minute(1), until=minute(2)),
    ):
        assert reply["tracked"]
        assert "for some of its updates" in reply["note"]
    assert "note" not in client.top(group="b", since=minute(1))
    assert "'a' has been counted in that time" in client.top(group="a", since=minute(1))["note"]
    groups = client.groups(since=minute(0))
    assert (groups["group_count"], groups["max_groups"]) == (2, 1)


def test_a_group_is_text_an_integer_or_bytes(tmp_path):
    client = counting(tmp_path, [(7, "a", 1), (b"\xff", "b", 2), ("", "c", 3), ("\x1b[2J", "d", 4)])
    assert totals(client.top(group=7)) == totals(client.top(group="7")) == [(["7", "a"], 1)]
    assert client.top(group=b"\xff")["group"] == {"hex": "ff"}
    assert totals(client.top(group={"hex": "ff"})) == [([{"hex": "ff"}, "b"], 2)]
    assert printed(tmp_path, "top", "--hex", "--group", "ff")[1] == '[{"hex": "ff"}, "b"] 2 2 2'
    assert printed(tmp_path, "top", "--group", "")[1] == '["", "c"] 3 3 3'
    assert [line.split()[0] for line in printed(tmp_path, "groups")[1:5]] == [
        r"\x1b[2J",
        '""',
        "hex:ff",
        "7",
    ]
    unseen = client.top(group="nobody")
    assert (unseen["results"], unseen["tracked"]) == ([], True)
    assert "No update of group 'nobody'" in unseen["note"]
    for wrong in (["7"], 1.5, True, {"hex": "f"}, "g" * 257):
        with pytest.raises(QueryError) as refusal:
            client.top(group=wrong)
        assert refusal.value.code == "bad_request"
    with pytest.raises(QueryError, match="raise --group-candidates"):
        client.top(1001, group=7)


def test_groups_are_listed_by_volume_in_the_deltas_units(tmp_path, monkeypatch):
    records = [("a", "x", "5.5"), ("b", "x", 4), ("b", "y", "-4.5"), ("g" * 300, "x", 1)]
    client = counting(tmp_path, records, scale=1)
    results = client.groups()["results"]
    assert [(each["group"], each["volume"], each["estimate"]) for each in results] == [
        ("b", Decimal("8.5"), Decimal("-0.5")),
        ("a", Decimal("5.5"), Decimal("5.5")),
        ("g" * 257, 1, 1),
    ]
    assert [each.get("truncated") for each in results] == [None, None, True]
    assert client.groups(1)["results"] == results[:1]

    monkeypatch.setattr(rankings, "MAX_GROUP_LIST_BYTES", 200)
    reply = client.groups()
    assert (reply["results"], reply["group_count"], reply["all_tracked"]) == (results[:2], 3, True)
    assert printed(tmp_path, "groups")[-1] == "These are the first 2 of 3 tracked groups."


def test_info_describes_the_groups(tmp_path):
    client = counting(tmp_path, [("a", "x", 1), ("b", "x", 1)], max_groups=5, group_candidates=7)
    (info,) = client.info()["results"]
    fields = ("group", "group_count", "max_groups", "group_candidates", "key_parts")
    assert [info[field] for field in fields] == ["g", 2, 5, 7, 2]
    assert info["group_bytes"] > 0


def test_a_sketch_without_groups_refuses_with_the_remedy(tmp_path):
    rig = Rig(tmp_path, window=MINUTE).assign(0).ingest(messages([("a", 1, minute(0))]))
    requests = [{"op": "groups"}, {"op": "top", "group": "a"}, {"op": "movers", "group": "a"}]
    for request in requests:
        error = rig.query(**request, last="5m")["error"]
        assert (error["code"], "with --group" in error["message"]) == ("refused", True)
    (info,) = rig.query(op="info")["results"]
    assert {value for name, value in info.items() if "group" in name} == {None}
    assert rig.checkpoint()
    assert [line for line in printed(tmp_path, "info") if "group" in line] == []


def test_sketches_are_listed_at_once_and_from_a_snapshot(tmp_path):
    rig = Rig(tmp_path / "state", sketches=dict.fromkeys(["units", "prices"], sketch_settings()))
    expected = [{"sketch": name, "topics": ["moves"]} for name in ("prices", "units")]
    assert rig.query(op="sketches", fresh=True) == {"id": "q", "ok": True, "results": expected}
    assert RigClient(rig).sketches()["results"] == expected

    assert rig.assign(0).ingest(messages([("a", 1)])).checkpoint()
    assert printed(tmp_path / "state", "sketches") == [
        "sketch topics",
        "prices moves",
        "units moves",
    ]
    assert json.loads(printed(tmp_path / "state", "sketches", "-J")[0])["results"] == expected
    (tmp_path / "plain").write_bytes(Sketch(0.1).to_bytes())
    refusal = ksketch("query", "--snapshot", tmp_path / "plain", "sketches", status=1)
    assert "this file is one sketch" in refusal.output
