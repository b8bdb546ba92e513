"""`point` and `range` with `history`."""

import random
import weakref

import pytest

from ksketch import QueryError
from ksketch.query import history
from ksketch.query.protocol import MAX_HISTORY_OF_KEYS, MAX_HISTORY_OF_RANGES
from sketch_core import Sketch
from sketch_core.estimation.calibration import ErrorDistribution
from sketch_core.sketch_state import range_state
from tests.support.commands import in_process as ksketch
from tests.support.local_queries import RigClient, printed
from tests.support.rig import Rig, messages
from tests.support.timed import MINUTE, minute

INTERVAL = ("estimate", "low", "high")
RANGES = {"key_type": "int", "range": (0, 10**6)}


def counting(folder, records, **settings):
    rig = Rig(folder, window=MINUTE, **settings).assign(0).ingest(messages(records))
    assert rig.checkpoint()
    return RigClient(rig)


def entry(number, total):
    return {"since": minute(number), "until": minute(number + 1), **dict.fromkeys(INTERVAL, total)}


def test_a_history_has_each_kept_bucket_that_has_had_an_update(tmp_path):
    records = [(7, 100, minute(0)), (7, 5, minute(1)), (8, 2, minute(2)), (7, -3, minute(5))]
    client = counting(tmp_path, reversed(records), keep=3, **RANGES)
    seven, eight = client.point([7, 8], history=True)["results"]
    assert (seven["estimate"], seven["history"]) == (102, [entry(1, 5), entry(2, 0), entry(5, -3)])
    assert eight["history"] == [entry(1, 0), entry(2, 2), entry(5, 0)]
    (both,) = client.range(7, 8, history=True, since=minute(2), until=minute(9))["results"]
    assert (both["estimate"], both["history"]) == (-1, [entry(2, 2), entry(5, -3)])
    assert client.point([7], history=True, since=minute(6))["results"][0]["history"] == []
    assert "history" not in client.point([7])["results"][0]

    assert printed(tmp_path, "range", 7, 8, "--history", "--since", minute(2))[2:7] == [
        "",
        "range since until estimate low high",
        "7..8 2026-01-01T00:02:00Z 2026-01-01T00:03:00Z 2 2 2",
        "7..8 2026-01-01T00:05:00Z 2026-01-01T00:06:00Z -3 -3 -3",
        "",
    ]
    assert "no history" in printed(tmp_path, "point", 7, "--history", "--since", minute(6))[3]


def test_an_entry_is_the_reply_for_its_bucket_alone(tmp_path):
    rng = random.Random(1)
    records = [(rng.randrange(20_000), rng.randint(-50, 99), minute(n % 3)) for n in range(6000)]
    client = counting(tmp_path, records, window_epsilon=0.01, **RANGES)
    for request in ({"op": "point", "keys": [5]}, {"op": "range", "ranges": [[5, 6500]]}):
        (result,) = client.request(**request, history=True, confidence=0.9)["results"]
        assert len(result["history"]) == 3
        for each in result["history"]:
            times = {"since": each["since"], "until": each["until"]}
            (alone,) = client.request(**request, **times, confidence=0.9)["results"]
            assert [each[field] for field in INTERVAL] == [alone[field] for field in INTERVAL]
            assert each["low"] < each["high"]


def test_a_bucket_from_before_the_window_was_added_is_marked(tmp_path):
    assert Rig(tmp_path).assign(0).ingest(messages([("a", 1, minute(0))])).checkpoint()
    far_ahead = 100 * 365 * 24 * 60
    client = counting(
        tmp_path, [("a", 1, minute(0)), ("a", 2, minute(0)), ("a", 4, minute(far_ahead))]
    )
    (result,) = client.point(["a"], history=True)["results"]
    assert result["history"] == [entry(0, 2) | {"complete": False}, entry(far_ahead, 4)]
    table = printed(tmp_path, "point", "a", "--history")
    assert [line.endswith(" incomplete") for line in table[4:6]] == [True, False]
    assert table[-1].startswith("Warning: a time bucket that is marked incomplete")


def test_a_history_past_its_limit_is_refused(tmp_path, monkeypatch):
    client = counting(tmp_path, [(7, 1, minute(number)) for number in range(10)], **RANGES)
    keys = list(range(MAX_HISTORY_OF_KEYS // 10))
    assert len(client.point(keys, history=True)["results"]) == len(keys)
    too_many_ranges = [[0, 1]] * (MAX_HISTORY_OF_RANGES // 10 + 1)
    for request in (
        {"op": "point", "keys": [*keys, 0]},
        {"op": "range", "ranges": too_many_ranges},
    ):
        with pytest.raises(QueryError, match="or for a shorter time range") as refusal:
            client.request(**request, history=True)
        assert refusal.value.code == "too_large"
    assert client.point([*keys, 0], history=True, since=minute(1))["ok"]
    monkeypatch.setattr(history, "MAX_HISTORY_BUCKETS", 9)
    assert client.point([7], history=True, since=minute(1))["ok"]
    with pytest.raises(QueryError, match="can cover 9 buckets, and this one covers 10"):
        client.point([7], history=True)


def test_a_repeated_history_calibrates_only_a_changed_bucket_and_keeps_no_calibration(
    tmp_path, monkeypatch
):
    made = []

    def calibrate(table, seed):
        distribution = ErrorDistribution(table, seed)
        made.append(weakref.ref(distribution))
        return distribution

    monkeypatch.setattr(range_state, "ErrorDistribution", calibrate)
    rig = Rig(tmp_path, window=MINUTE, **RANGES).assign(0)
    rig.ingest(messages([(7, 1, minute(number)) for number in range(5)]))

    def ask():
        made.clear()
        (result,) = rig.query(op="range", ranges=[[7, 7]], history=True)["results"]
        return [each["estimate"] for each in result["history"]], len(made)

    # One key is one node, so each bucket and the all-time counters calibrate one level.
    assert ask() == ([1, 1, 1, 1, 1], 6)
    assert [each() is None for each in made] == [True] * 5 + [False]
    assert ask() == ([1, 1, 1, 1, 1], 0)
    rig.ingest(messages([(7, 2, minute(4))], start=5))
    assert ask() == ([1, 1, 1, 1, 3], 2)


def test_a_history_needs_a_window(tmp_path):
    rig = Rig(tmp_path / "state").assign(0).ingest(messages([("a", 1)]))
    error = rig.query(op="point", keys=["a"], history=True)["error"]
    assert (error["code"], "--window 1m" in error["message"]) == ("refused", True)
    (tmp_path / "plain").write_bytes(Sketch(0.1).to_bytes())
    refusal = ksketch(
        "query", "--snapshot", tmp_path / "plain", "point", "a", "--history", status=1
    )
    assert "no time buckets" in refusal.output
