"""Each metric has the value that an exact count or a formula gives."""

import json
import math
import time

import pytest

from ksketch.kafka_types import TopicPartition
from tests.support.rig import Rig, messages
from tests.support.timed import MINUTE, START

SHARD = {"topic": "moves", "partition": "0"}


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path, key_type="int", range=(0, 2**20 - 1), scale=1).assign(0)
    rig.ends[0] = 10
    return rig.ingest(messages([(1, 900_000), (1, -100_000), (1, "x"), (1, None)]))


def test_records_rejections_and_lag_are_counted_by_shard(rig):
    assert rig.metric("records_total", **SHARD) == 4
    assert rig.metric("rejected_records_total", reason="not_a_number", **SHARD) == 1
    assert rig.metric("tombstones_total", **SHARD) == 1
    assert rig.metric("shard_updates", **SHARD) == 2
    assert rig.metric("lag_records", **SHARD) == 6


def test_the_total_and_the_volume_are_in_the_deltas_units(rig):
    rig.ingest(messages([(2, "-0.5")], start=4))
    assert (rig.metric("view_total"), rig.metric("view_volume")) == (799_999.5, 1_000_000.5)


def test_groups_are_counted_up_to_their_limit(rig, tmp_path_factory):
    names = "tracked_groups", "max_groups", "all_groups_tracked"
    assert [rig.metric(name) for name in names] == [None] * 3
    grouped = Rig(tmp_path_factory.mktemp("groups"), format="json", group="g", max_groups=2)
    grouped.assign(0)
    for number, expected in enumerate([[1, 2, 1], [2, 2, 1], [2, 2, 0]]):
        value = json.dumps({"g": number, "key": "a", "delta": 1})
        grouped.ingest(messages([("a", value)], start=number))
        assert [grouped.metric(name) for name in names] == expected


def test_lag_grows_while_the_poll_loop_stands_still(rig):
    rig.known_end_offsets = {TopicPartition("moves", 0): 500}
    assert rig.metric("lag_records", **SHARD) == 496


def test_each_estimators_bound_follows_its_formula_in_the_users_units(rig):
    for estimator, mass in {"auto": 1e6, "dual": 1e6, "median": 3e6, "min": 8e5}.items():
        bound = math.e / 2719 * mass
        assert rig.metric("error_bound", estimator=estimator) == pytest.approx(bound, abs=0.1)
        # Levels 0 to 6 are hashed, and a range takes at most two nodes from each.
        ranges = rig.metric("range_error_bound", estimator=estimator)
        assert ranges == pytest.approx(14 * bound, abs=0.1)
    rig.ingest(messages([(2, -1)], start=4))
    assert rig.metric("error_bound", estimator="min") is None


def test_used_bytes_are_those_of_the_counters_in_the_metrics_and_in_info(tmp_path):
    rig = Rig(tmp_path, window=MINUTE, keep=3).assign(0)
    cells = 2719 * 5
    assert (rig.metric("used_bytes"), rig.metric("max_bytes")) == (0, 4 * 16 * cells)
    # In the first minute each cell needs one byte. From the second on it needs two of two.
    records = [(key, 1, START) for key in range(5000)]
    records += [(key, 600 * (key % 2) - 300, START + MINUTE) for key in range(5000)]
    rig.ingest(messages(records))
    first_minute = {"since": START, "until": START + MINUTE}
    (all_time,), (one_bucket,) = (rig.query(op="info", **s)["results"] for s in ({}, first_minute))
    assert (all_time["used_bytes"], all_time["bytes"]) == (4 * cells, 16 * cells)
    assert one_bucket["used_bytes"] == cells
    assert rig.metric("used_bytes") == (4 + 1 + 4) * cells


def test_checkpoint_age_runs_only_while_something_is_unsaved(rig, tmp_path):
    assert rig.metric("checkpoint_age_seconds", **SHARD) > 0
    rig.checkpoint()
    assert rig.metric("checkpoint_age_seconds", **SHARD) == 0
    assert rig.metric("checkpoint_duration_seconds_count") == 1
    stored = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert rig.metric("checkpoint_bytes_total") == stored


def test_a_shards_series_go_with_it_and_its_counters_start_again_at_zero(rig):
    rig.revoke(0)
    assert rig.ingest([]).metric("records_total", **SHARD) is None
    rig.assign(0)
    assert (rig.metric("records_total", **SHARD), rig.metric("shard_updates", **SHARD)) == (0, 2)


def test_the_views_sums_hold_through_a_rebalance_and_are_absent_without_a_shard(tmp_path):
    first, second = Rig(tmp_path, partitions=2).assign(0), Rig(tmp_path, partitions=2)
    first.ingest(messages([("a", 5), ("b", -3), ("a", "x")]))
    assert first.metric("view_complete") == 0
    assert [first.metric(f"view_{name}") for name in ("updates", "total", "volume")] == [None] * 3
    first.revoke(0)
    second.assign(0, 1).ingest(messages([("c", 1), ("c", "y")], partition=1)).checkpoint()
    for worker in first, second:
        assert worker.metric("view_updates") == 3
        assert (worker.metric("view_total"), worker.metric("view_volume")) == (5 - 3 + 1, 5 + 3 + 1)
        assert worker.metric("view_rejected_records", reason="not_a_number") == 2
    assert second.metric("rejected_records_total", reason="not_a_number", **SHARD) == 0


def test_the_view_ages_while_no_worker_counts_a_partitions_new_records(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "time_ns", lambda: 1000 * 10**9)
    owner, other = Rig(tmp_path).assign(0).ingest(messages([("a", 5)])), Rig(tmp_path)
    owner.checkpoint()
    monkeypatch.setattr(time, "time", lambda: 1300.0)
    other.staleness.record_end_offsets({TopicPartition("moves", 0): 1}, 1100)
    other.staleness.record_end_offsets({TopicPartition("moves", 0): 2}, 1200)
    assert (owner.metric("view_age_seconds"), other.metric("view_age_seconds")) == (0, 200)


def test_the_audit_has_what_its_figures_are_to_be_compared_with(tmp_path):
    rig = Rig(tmp_path, scale=1, confidence=0.95).assign(0)
    rig.ingest(messages([("a", 5), ("b", -3), ("a", -0.5), ("c", 0)]))
    assert rig.metric("audit_mean_absolute_value") == (4.5 + 3 + 0) / 3
    assert rig.metric("confidence_ratio") == 0.95
    assert rig.metric("columns") == math.ceil(math.e / 0.001)


def test_partitions_are_counted_as_they_come_and_go(tmp_path):
    rig = Rig(tmp_path, partitions=4).assign(0, 1, 2, 3)
    rig.lose(0)
    rig.revoke(0, 1, 2)  # librdkafka may revoke one that is already lost
    moved = {
        change: rig.registry.get_sample_value(
            "ksketch_rebalanced_partitions_total", {"change": change}
        )
        for change in ("gained", "handed_over", "lost")
    }
    assert moved == {"gained": 4, "handed_over": 2, "lost": 1}


def test_requests_are_counted_under_fixed_labels(rig):
    rig.query(op="info")
    rig.query(op="a user's text")
    sample = rig.registry.get_sample_value
    assert sample("ksketch_queries_total", {"op": "info", "outcome": "ok"}) == 1
    assert sample("ksketch_queries_total", {"op": "invalid", "outcome": "bad_request"}) == 1
    assert sample("ksketch_query_duration_seconds_count", {"op": "info"}) == 1
