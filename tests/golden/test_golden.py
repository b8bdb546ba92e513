"""Stored bytes that every later release must open. Add files here, and never write one again."""

from pathlib import Path

import msgpack

from ksketch.query.view import view_of_export
from ksketch.store import exports
from sketch_core import Audit, RangeSketch, Sketch
from sketch_core.worker_api import (
    Commit,
    Gap,
    TimeRange,
    Total,
    WindowSpec,
    total_from_old_snapshot,
)
from tests.support.groups import keys_of, top_in, totals_by_group
from tests.support.memory_topic import MemoryTopic
from tests.support.streams import exact_totals, fed
from tests.support.timed import kept_pairs, points_by_bucket

HERE = Path(__file__).parent
PAIRS = [(7, 300), (-2, -41), (7, -1), (999_999, 5)]
POINTS = fed(Sketch(0.01, key_type="int", seed=5, scale=2), PAIRS)
RANGES = fed(RangeSketch(-9, 10**6, 0.1, seed=5, scale=2), PAIRS)


def test_version_1_sketches_open_whole():
    texts = [("sku-7", 2**40), ("\u00e9", -9), (b"\xff", 4), ("", 1)]
    sketch = Sketch.from_bytes((HERE / "sketch-v1.ksketch").read_bytes())
    assert (sketch, sketch.confidence()) == (fed(Sketch(0.1, 0.9, seed=3), texts), 0.9)
    assert RangeSketch.from_bytes((HERE / "range-sketch-v1.ksketch").read_bytes()) == RANGES


def test_version_1_candidates_audit_samples_and_addresses_open_whole():
    pairs = [(f"sku-{n * n % 41}", n * 37 % 23 - 9) for n in range(200)]
    data = (HERE / "tracking-sketch-v1.ksketch").read_bytes()
    sketch = Sketch.from_bytes(data)
    assert sketch.to_bytes() == data
    assert (sketch, sketch.candidates, sketch.audit_size) == (
        fed(Sketch(0.02, seed=7), pairs),
        2,
        8,
    )
    ranked = exact_totals(*zip(*pairs, strict=True)).most_common()
    assert sketch.top(1).keys + sketch.top(1, "smallest").keys == [ranked[0][0], ranked[-1][0]]
    # Were the sampling hash to change, the sampled keys would be taken for new ones.
    assert fed(sketch, pairs).audit() == Audit(keys=8, mean_absolute_error=0, coverage=1)

    blocks = RangeSketch.from_bytes((HERE / "ipv4-range-sketch-v1.ksketch").read_bytes())
    assert blocks == fed(RangeSketch("10.0.0.0/8", None, 0.1, key_type="ipv4"), [("10.1.2.3", -4)])


def test_a_version_1_shard_opens_whole():
    total = total_from_old_snapshot((HERE / "shard-v1.ksketch").read_bytes())
    ((partition, state),) = total.partitions.items()
    assert (total.sketch, partition) == ("default", ("moves", 3))
    assert (state.offset, state.topic_id) == (9, "topic-id")
    assert (state.tombstones, state.rejected) == (2, {"empty": 1, "null_key": 2})
    assert (total.decoding, state.taken_at_ms) == ({"format": "text"}, 1_700_000_000_000)
    assert (total.all_time.points, total.all_time.ranges) == (POINTS, RANGES)
    assert (state.gaps, state.truncated, state.revision) == ({}, False, 9)
    assert (state.filtered, state.filter_hint) == (0, "")


def test_a_version_1_bundle_opens_whole():
    export = exports.read_snapshots(HERE / "bundle-v1.ksketch")
    broken = export.partitions("default")["moves", 1]
    assert broken.gaps == {"retention": Gap(1, 9, 20), "recreated": Gap(1, 20, 0)}
    assert (broken.offset, broken.truncated, broken.revision) == (4, True, 2**64 - 1)
    assert broken.began_at == 2
    view = view_of_export(export, "default")
    assert view.positions == {("moves", 1): 4, ("moves", 3): 9}
    assert view.missing == [("moves", 0), ("moves", 2), ("moves", 4)]
    assert view.gaps["moves", 1].keys() == {"retention", "recreated", "truncated"}
    assert (view.sketch_pair.points, view.sketch_pair.ranges) == (POINTS + POINTS, RANGES + RANGES)


def store_in(file):
    return MemoryTopic(records=map(tuple, msgpack.unpackb((HERE / file).read_bytes()))).store()


def test_version_1_records_of_the_state_topic_give_their_snapshot():
    store = store_in("state-topic-v1.msgpack")
    (snapshot,) = store.old_snapshots("default")
    assert (store.sketches(), snapshot.partition, snapshot.revision) == (
        ["default"],
        ("moves", 3),
        9,
    )
    assert store.read_old_snapshot(snapshot) == (HERE / "shard-v1.ksketch").read_bytes()


def totals_in(file, folder, topic):
    found = [exports.read_snapshots(HERE / file), exports.read_snapshots(HERE / folder)]
    found.append(exports.Export.of_store(store_in(topic), ["default"]))
    return [total for export in found for total in export.totals["default"]]


FIRST = 29_453_760  # the minute that begins the year 2026


def test_version_2_time_buckets_open_whole_from_a_file_a_folder_and_the_state_topic():
    totals = totals_in(
        "windowed-shard-v2.ksketch", "windowed-folder-v2", "windowed-state-topic-v2.msgpack"
    )
    assert len(totals) == 3
    for total in totals:
        state = total.partitions["moves", 0]
        assert total.window == WindowSpec(60_000, 2, None, width=55, range_width=28)
        assert (total.dropped, state.missing_times) == ((FIRST, FIRST), (TimeRange(0, 5),))
        assert (state.trimmed_before, state.offset, total.all_time.points.total) == (6, 4, 263)
        assert total.time_buckets == [FIRST + 2, FIRST + 3]
        for later, pairs in (2, [(7, -1)]), (3, [(2, -41), (999, 5)]):
            bucket = total.buckets[FIRST + later]
            assert bucket.sketch_pair.points == fed(Sketch(0.05, key_type="int"), pairs)
            assert bucket.sketch_pair.ranges == fed(RangeSketch(0, 999, 0.1), pairs)
            assert bucket.sketch_pair.points.distinct_keys == len(pairs)
            assert bucket.sketch_pair.points.top(1).keys == [pairs[-1][0]]


# Partition 0 has all of these from offset 20 on, after a gap. Partition 1 has the first ten.
LOGGED = [(f"sku-{n * n % 41}", n * 37 % 23 - 9, (FIRST + n // 60) * 60_000) for n in range(200)]


def test_a_version_3_total_opens_whole_from_an_export_a_folder_and_the_state_topic(caplog):
    """Each log has two bases, lists and tables, a commit in a blob, and a rejected commit."""
    totals = totals_in("bundle-v3.ksketch", "folder-v3", "state-topic-v3.msgpack")
    assert (len(totals), caplog.text) == (3, "")
    records = LOGGED + LOGGED[:10]
    for total in totals:
        expected = fed(Sketch(0.05, audit_size=8), [record[:2] for record in records])
        assert (total.all_time.points, total.all_time.points.audit()) == (
            expected,
            expected.audit(),
        )
        assert total.all_time.points.top(1).keys == [
            exact_totals(*list(zip(*records, strict=True))[:2]).most_common(1)[0][0]
        ]
        kept = {n: fed(Sketch(0.05), pairs) for n, pairs in kept_pairs(records, 2).items()}
        assert (points_by_bucket(total), total.dropped) == (kept, (FIRST, FIRST + 1))
        first, second = (total.partitions["moves", number] for number in (0, 1))
        assert (first.position, first.gaps) == (
            ("id", 220, (219, 3), 1),
            {"retention": Gap(1, 0, 20)},
        )
        assert (second.offset, second.tombstones, second.rejected) == (12, 1, {"not_a_number": 1})
        assert (second.filtered, second.filter_hint) == (0, "")


# Group 0 outgrows its room, group 1 does not, and group 2 is beyond the limit.
GROUPED = [(0, int(2000 / (1 + n * 7 % 200)), n % 23 - 4) for n in range(400)]
GROUPED += [(1 + n % 5 // 4, n % 3, n % 11 - 3) for n in range(400)]


def test_version_3_groups_open_whole_from_a_total_and_a_commit():
    """The total has the even updates, and the commit is a table of the odd ones."""
    data = (HERE / "grouped-total-v3.ksketch").read_bytes()
    total = Total.from_bytes(data)
    assert total.to_bytes() == data
    commit = Commit.from_bytes((HERE / "grouped-commit-v3.ksketch").read_bytes())
    assert commit.continues(total)
    commit.add_to(total)
    exact = totals_by_group(GROUPED)
    statuses = [total.all_time.group_status(group.encode()) for group in exact]
    assert statuses == ["tracked", "tracked", "untracked"]
    for group, has_evicted in ("0", True), ("1", False):
        ranking = top_in(total.all_time, group, 2)
        found = zip(keys_of(ranking), ranking.low.tolist(), ranking.high.tolist(), strict=True)
        assert list(found) == [(key, each, each) for key, each in exact[group].most_common(2)]
        assert (ranking.unranked_bound is not None) == has_evicted
