"""Queries about time ranges."""

import itertools
import json
import random
import time
from unittest.mock import patch

import pytest
from rich.console import Console

from ksketch.cli.query_watch import fit_to_terminal
from ksketch.kafka.metadata_monitor import LateDataMonitor
from ksketch.kafka_types import TopicPartition
from sketch_core import Sketch
from sketch_core.worker_api import TimeRange
from tests.support.commands import in_process as ksketch
from tests.support.rig import Rig, messages, sketch_settings
from tests.support.streams import exact_totals, fed, holding
from tests.support.timed import MINUTE, minute, timed_records, within


def counting(place, records, **settings):
    return Rig(place, **{"window": MINUTE} | settings).assign(0).ingest(messages(records))


def clock_at(milliseconds):
    return patch.object(time, "time_ns", lambda: milliseconds * 10**6)


def estimates(reply, *fields):
    return [tuple(result[f] for f in fields or ("key", "estimate")) for result in reply["results"]]


@pytest.mark.slow
@pytest.mark.parametrize(("workers", "largest_batch"), [(1, 5000), (2, 40), (4, 3)])
@pytest.mark.parametrize("shuffled", [False, True], ids=["late", "shuffled"])
@pytest.mark.usefixtures("each_kernel")
def test_every_time_ranges_counters_equal_a_sketch_of_just_its_records(
    tmp_path, workers, largest_batch, shuffled
):
    records, rng = timed_records(seed=1, count=1500, minutes=12), random.Random(workers)
    sent = rng.sample(records, len(records)) if shuffled else records
    settings = {"partitions": 4, "window": MINUTE, "keep": 8, "window_epsilon": 0.01}
    rigs = [Rig(tmp_path, **settings).assign(*range(n, 4, workers)) for n in range(workers)]
    for partition in range(4):
        rig, rest = rigs[partition % workers], messages(sent[partition::4], partition)
        while rest:
            size = rng.randint(1, largest_batch)
            rig.ingest(rest[:size])
            rest = rest[size:]
            if rng.random() < 0.02:
                assert rig.checkpoint()
                rigs[0].query(op="info", until=minute(14))
        assert rig.checkpoint()

    rigs[0].checkpointer.follow()
    with rigs[0].views.open("default") as view:
        pass  # nothing changes it from here on
    assert view.sketch_pair.points == holding([record[:2] for record in records])
    for since, until in itertools.combinations(map(minute, range(14)), 2):
        reply = rigs[0].query(op="info", since=since, until=until)
        assert reply["complete"] == reply["span"]["complete"] == (since >= minute(4))
        if reply["complete"]:
            pairs = within(records, since, until)
            assert view.sum_buckets(TimeRange(since, until), tracked=False).points == fed(
                Sketch(0.01), pairs
            )
            assert estimates(reply, "updates", "total", "distinct_keys") == [
                (len(pairs), sum(delta for _, delta in pairs), len(dict(pairs)))
            ]


def test_every_kind_of_query_takes_a_time_range(tmp_path):
    records = [(1, 900, minute(0)), (2, 5, minute(1)), (7, 30, minute(2)), (2, 5, minute(2))]
    rig = counting(tmp_path, [*records, (9, -800, minute(3))], key_type="int", range=(0, 99))
    span = {"since": "2026-01-01T00:01:00Z", "until": "2026-01-01T01:03+01:00"}

    def ask(**request):
        reply = rig.query(**request, **span)
        assert reply["span"] == {"since": minute(1), "until": minute(3), "complete": True}
        return reply

    assert estimates(ask(op="point", keys=[1, 2, 9])) == [(1, 0), (2, 10), (9, 0)]
    assert estimates(ask(op="range", ranges=[[0, 6]]), "estimate", "low", "high") == [(10, 10, 10)]
    assert estimates(ask(op="top")) == [(7, 30), (2, 10)]
    assert estimates(ask(op="quantile", q=[0.25, 0.26]), "key") == [(2,), (7,)]
    assert estimates(ask(op="inner_product", **{"with": "default"}), "estimate") == [(1000,)]
    assert estimates(ask(op="info"), "updates", "volume", "tombstones") == [(3, 40, None)]
    whole = rig.query(op="info")
    assert "span" not in whole
    facts = "updates", "window", "keep", "kept_since", "kept_until", "complete_since"
    assert estimates(whole, *facts) == [(5, "1m", 60, minute(0), minute(4), None)]


@pytest.mark.parametrize(
    ("fields", "now", "edges"),
    [
        ({"since": minute(1) + 1, "until": minute(2) + 1}, minute(9), (1, 3)),
        ({"since": "2026-01-01T00:02"}, minute(5) + 1, (2, 6)),
        ({"since": str(minute(2))}, minute(5), (2, 6)),
        ({"since": minute(2), "until": "now"}, minute(5), (2, 6)),
        ({"last": "2m"}, minute(5) + 10, (3, 6)),
        ({"last": "90s"}, minute(5) + 45_000, (4, 6)),
        ({"last": "1ms"}, minute(5), (4, 6)),
        ({"since": minute(50), "until": minute(51)}, minute(5), (50, 51)),
    ],
)
def test_a_time_range_widens_to_whole_buckets_and_the_reply_gives_them(
    tmp_path, fields, now, edges
):
    rig = counting(tmp_path, [("k", 1 << n, minute(n) + 59_999) for n in range(9)])
    with clock_at(now):
        reply = rig.query(op="point", keys=["k"], **fields)
    assert (reply["span"]["since"], reply["span"]["until"]) == tuple(map(minute, edges))
    assert estimates(reply) == [("k", sum(1 << n for n in range(*edges) if n < 9))]


def test_last_goes_back_from_when_a_request_arrived_however_long_it_waits(tmp_path):
    rig = counting(tmp_path, [])
    rig.ends[0] = 1
    with clock_at(minute(1) + 5):
        assert rig.query(op="point", keys=["k"], last="1m", fresh=True) is None
    (reply,) = rig.ingest(messages([("k", 3, minute(0))])).ready_replies()
    assert estimates(reply) == [("k", 3)]


def test_a_time_range_that_has_been_dropped_in_part_is_never_complete(tmp_path, caplog):
    rig = Rig(tmp_path, partitions=2, window=MINUTE, keep=2).assign(0, 1)
    late_data = LateDataMonitor(rig.engine, rig)
    rig.ingest(messages([("k", 1, minute(n)) for n in (3, 4, 5, 6)]))
    rig.known_end_offsets = {("moves", 1): 1000}
    late_data.check()
    rig.ingest(messages([("k", 1, minute(n)) for n in (3, 4)], start=4))
    rig.ingest(messages([("k", 10, minute(4))], partition=1))
    reply = rig.query(op="point", keys=["k"], since=minute(4), until=minute(7))
    assert (reply["complete"], estimates(reply)) == (False, [("k", 2)])
    assert (reply["span"]["complete"], reply["span"]["complete_since"]) == (False, minute(5))
    assert not rig.query(op="info", until=minute(4))["complete"]
    assert rig.query(op="info", until=minute(3))["complete"]  # there was nothing then
    whole = rig.query(op="point", keys=["k"])
    assert (whole["complete"], estimates(whole)) == (True, [("k", 16)])
    names = "late_updates_total", "window_buckets", "window_start_timestamp_seconds"
    shown = [rig.metric(name, topic="moves", partition="0") for name in names]
    assert shown == [2, 2, minute(5) / 1000]
    late_data.check()
    assert "moves[1]" not in caplog.text  # it has a backlog
    assert "moves[0]: 2 updates count only in the all-time totals" in caplog.text


@pytest.mark.parametrize(("first", "complete_since"), [(None, 10), (3, 4), (50, 10)])
def test_time_ranges_from_before_what_retention_had_left_are_incomplete(
    tmp_path, first, complete_since
):
    rig = Rig(tmp_path, window=MINUTE)
    rig.first_offset = 500
    with clock_at(minute(10)):
        rig.assign(0).engine.advance(TopicPartition("moves", 0), 500)
    assert rig.ingest(messages([("k", 1, minute(first))] if first else [], start=500)).checkpoint()
    for worker in rig, Rig(tmp_path, window=MINUTE):
        span = worker.query(op="info", since=minute(complete_since - 1), until=minute(60))["span"]
        assert (span["complete"], span["complete_since"]) == (False, minute(complete_since))
        assert worker.query(op="info", since=minute(complete_since), until=minute(60))["complete"]


def test_old_buckets_answer_with_the_confidence_of_todays_settings(tmp_path):
    assert counting(tmp_path, MOVES, confidence=0.985).checkpoint()
    reply = Rig(tmp_path, window=MINUTE).query(op="point", keys=["up"], until=minute(9))
    assert reply["confidence"] == 0.99


def test_intervals_for_time_ranges_and_changes_hold_and_are_far_narrower_than_the_proved_bound(
    tmp_path,
):
    records = timed_records(seed=2, count=60_000, minutes=6, keys=50_000)
    rig = counting(tmp_path, records, window_epsilon=0.004)
    span = {"since": minute(3), "until": minute(5)}
    now, before = (
        exact_totals(*zip(*within(records, minute(n), minute(n + 2)), strict=True)) for n in (3, 1)
    )
    found = estimates(rig.query(op="point", keys=list(now), **span), "key", "low", "high")
    assert sum(low <= now[key] <= high for key, low, high in found) >= 0.98 * len(now)
    (info,) = rig.query(op="info", **span)["results"]
    assert 0 < info["interval_width"] < info["error_bound"] / 4
    assert info["audit_coverage"] >= 0.98

    now.subtract(before)
    found = estimates(rig.query(op="movers", k=5, **span), "key", "low", "high")
    assert [key for key, *_ in found] == sorted(now, key=lambda key: -abs(now[key]))[:5]
    assert all(low <= now[key] <= high for key, low, high in found)


MOVES = [
    *[("steady", 10**6, minute(0)), ("gone", 70, minute(1)), ("up", -10, minute(1))],
    *[("steady", 10**6, minute(2)), ("new", 20, minute(3)), ("up", 50, minute(3))],
    ("unfinished", 999, minute(4)),
]
CHANGES = {"gone": (-70, 70, 0), "up": (60, -10, 50), "new": (20, 0, 20)}


@pytest.mark.parametrize(
    ("fields", "keys"),
    [
        ({"last": "2m", "k": 3}, ["gone", "up", "new"]),
        ({"last": "61s", "k": 2, "order": "largest"}, ["up", "new"]),
        ({"since": minute(2), "k": 1, "order": "smallest"}, ["gone"]),
        ({"since": minute(2), "until": minute(4) - 1, "k": 1}, ["gone"]),
    ],
)
def test_movers_compare_finished_buckets_with_as_many_before_them(tmp_path, fields, keys):
    with clock_at(minute(4) + 30_000):
        reply = counting(tmp_path, MOVES).query(op="movers", **fields)
    found = estimates(reply, "key", "estimate", "previous", "current")
    assert found == [(key, *CHANGES[key]) for key in keys]
    assert reply["span"] == {"since": minute(2), "until": minute(4), "complete": True}
    assert reply["previous_span"] == {"since": minute(0), "until": minute(2), "complete": True}
    assert (reply["complete"], reply["unranked_bound"]) == (True, None)


def test_movers_are_incomplete_where_the_time_range_before_is(tmp_path):
    reply = counting(tmp_path, MOVES, keep=4).query(op="movers", since=minute(2), until=minute(4))
    wholes = [part["complete"] for part in (reply, reply["span"], reply["previous_span"])]
    assert wholes == [False, True, False]


def test_movers_of_a_quiet_time_are_none_and_a_long_key_has_only_its_change(tmp_path):
    rig = counting(tmp_path, [("x" * 2000, "1.5", minute(0))], scale=1)
    assert rig.query(op="movers", since=minute(8), until=minute(9))["results"] == []
    reply = rig.query(op="movers", since=minute(1), until=minute(2))
    assert estimates(reply, "estimate", "truncated", "previous") == [(-1.5, True, None)]


@pytest.mark.parametrize(
    ("fields", "code", "message"),
    [
        ({"last": "5"}, "bad_request", "a number and a unit"),
        ({"last": 300}, "bad_request", 'like "5m"'),
        ({"last": "0m"}, "bad_request", "a number and a unit"),
        ({"last": "5m", "until": minute(1)}, "bad_request", "either last, or since and until"),
        ({"since": minute(0) // 1000}, "bad_request", "13 digits"),
        ({"since": minute(0) * 1000}, "bad_request", "13 digits"),
        ({"since": "20260101"}, "bad_request", "13 digits"),
        ({"since": "2026"}, "bad_request", "13 digits"),
        ({"since": 202601}, "bad_request", "13 digits"),
        ({"until": "yesterday"}, "bad_request", "until must be a time like"),
        ({"since": 1.5}, "bad_request", "since is epoch milliseconds"),
        ({"since": minute(2), "until": minute(2)}, "bad_request", "must be before until"),
        ({"since": "9000-01-01"}, "bad_request", "must be before now"),
        ({"op": "movers"}, "bad_request", "give last, or since"),
        ({"op": "movers", "last": "1m", "order": "most"}, "bad_request", "absolute"),
        ({"op": "movers", "last": "1m", "k": 2000}, "refused", "candidates"),
        ({"op": "movers", "since": minute(4) + 1}, "refused", "no bucket has ended"),
        ({"last": "5m", "sketch": "plain"}, "refused", "--window 1m"),
        ({"op": "inner_product", "with": "hourly", "last": "5m"}, "refused", "are 1m and 1h"),
    ],
)
def test_a_time_range_that_cannot_be_answered_is_rejected_with_the_remedy(
    tmp_path, fields, code, message
):
    lengths = {"default": MINUTE, "hourly": 60 * MINUTE, "plain": None}
    sketches = {name: sketch_settings(window=length) for name, length in lengths.items()}
    rig = Rig(tmp_path, sketches=sketches).assign(0).ingest(messages(MOVES))
    with clock_at(minute(4) + 30_000):
        error = rig.query(**{"op": "info"} | fields)["error"]
    assert error["code"] == code
    assert message in error["message"]


def test_a_folder_and_its_export_answer_as_the_worker_does(tmp_path):
    folder, export = tmp_path / "state", tmp_path / "export.ksketch"
    rig = counting(folder, MOVES, keep=4)
    assert rig.checkpoint()
    ksketch("merge", folder, "-o", export)
    span = "--since", minute(2), "--until", "2026-01-01T00:04Z"
    live = rig.query(op="movers", since=minute(2), until=minute(4))
    for place in folder, export:
        reply = json.loads(ksketch("query", "--snapshot", place, "movers", *span, "-J").stdout)
        assert reply | {"id": "q", "age_seconds": 0} == live

    shown = ksketch("query", "--snapshot", export, "movers", *span)
    assert shown.stdout.split()[:6] == ["key", "change", "low", "high", "previous", "current"]
    assert "from 2026-01-01T00:02:00Z until 2026-01-01T00:04:00Z" in shown.stdout
    assert "Time ranges that start at 2026-01-01T00:01:00Z or later are complete" in shown.stderr
    assert "2026-01-01T00:05:00Z" in ksketch("inspect", export).stdout
    for part in *folder.rglob("*.entry"), *folder.rglob("*.blob"):
        assert "name the checkpoint folder" in ksketch("inspect", part, status=1).stderr


def test_a_watched_answer_that_is_too_tall_loses_rows_and_keeps_its_warnings():
    rows = [f"row {n}" for n in range(40)]
    frame = "\n".join(["At noon", "", *rows, "", "The span.", "Warning: " + "word " * 10 + "end"])
    lines = fit_to_terminal(frame, Console(width=40, height=12)).plain.splitlines()
    assert lines[:9] == ["At noon", "", *rows[:4], "...", "", "The span."]
    assert (len(lines), lines[-1][-3:]) == (11, "end")


def test_a_row_whose_time_is_null_counts_in_no_time_range_and_keeps_the_totals_right(tmp_path):
    rows = [None, *({"key": "k", "delta": d, "at": at} for d, at in [(5, None), (6, minute(1))])]
    changes = [("c", *rows[:2]), ("u", *rows[1:]), ("c", *rows[:2]), ("d", rows[1], None)]
    values = (json.dumps(dict(zip(("op", "before", "after"), c, strict=True))) for c in changes)
    rig = counting(tmp_path, [(None, v) for v in values], format="debezium", time_field="at")
    assert estimates(rig.query(op="info"), "updates", "total") == [(5, 6)]
    reply = rig.query(op="info", since=-MINUTE, until=minute(9))
    assert (estimates(reply, "updates", "total"), reply["complete"]) == ([(1, 6)], True)
