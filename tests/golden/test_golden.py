"""Stored bytes that every later release must open. Add files here, and never write one again."""

from collections import Counter
from pathlib import Path

import msgpack

from ksketch.query.view import view_of_export
from ksketch.store import exports
from ksketch.store.snapshot_reader import SnapshotReader
from sketch_core import Audit, RangeSketch, Sketch
from sketch_core.shards.shard import Gap, Shard, ShardId
from sketch_core.shards.windows import WindowSpec
from tests.support.memory_topic import MemoryTopic
from tests.support.streams import exact_totals, fed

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
    shard = Shard.from_bytes((HERE / "shard-v1.ksketch").read_bytes())
    assert (shard.id, shard.offset, shard.topic_id) == (("default", "moves", 3), 9, "topic-id")
    assert (shard.tombstones, shard.rejected) == (2, Counter(empty=1, null_key=2))
    assert (shard.decoding, shard.taken_at_ms) == ({"format": "text"}, 1_700_000_000_000)
    assert (shard.sketch_pair.points, shard.sketch_pair.ranges) == (POINTS, RANGES)
    assert (shard.gaps, shard.truncated, shard.revision) == ({}, False, 9)


def test_a_version_1_bundle_opens_whole():
    export = exports.read_snapshots(HERE / "bundle-v1.ksketch")
    broken = export.shards["default", "moves", 1]
    assert broken.gaps == {"retention": Gap(1, 9, 20), "recreated": Gap(1, 20, 0)}
    assert (broken.offset, broken.truncated, broken.revision) == (4, True, 2**64 - 1)
    assert broken.began_at == 2
    view = view_of_export(export, "default")
    assert view.positions == {("moves", 1): 4, ("moves", 3): 9}
    assert view.missing == [("moves", 0), ("moves", 2), ("moves", 4)]
    assert view.gaps["moves", 1].keys() == {"retention", "recreated", "truncated"}
    assert (view.sketch_pair.points, view.sketch_pair.ranges) == (POINTS + POINTS, RANGES + RANGES)


def test_version_1_records_of_the_state_topic_give_their_snapshot():
    records = msgpack.unpackb((HERE / "state-topic-v1.msgpack").read_bytes())
    store = MemoryTopic(records=map(tuple, records)).store()
    (shard,) = store.shards()
    assert (shard, store.revisions(shard)) == (("default", "moves", 3), [9])
    assert store.load(shard, 9) == (HERE / "shard-v1.ksketch").read_bytes()


def test_version_2_time_buckets_open_whole_from_a_file_a_folder_and_the_state_topic():
    records = msgpack.unpackb((HERE / "windowed-state-topic-v2.msgpack").read_bytes())
    shard_id = ShardId("default", "moves", 0)
    shards = [
        exports.read_snapshots(HERE / "windowed-shard-v2.ksketch").shards[shard_id],
        exports.read_snapshots(HERE / "windowed-folder-v2").shards[shard_id],
        SnapshotReader(MemoryTopic(records=map(tuple, records)).store()).latest(shard_id),
    ]
    first = 29_453_760  # the minute that begins the year 2026
    for shard in shards:
        windows = shard.windows
        assert windows.spec == WindowSpec(60_000, 2, None, width=55, range_width=28)
        assert (windows.dropped, windows.incomplete_before, windows.trimmed_at) == (
            (first, first),
            5,
            6,
        )
        assert (shard.offset, shard.sketch_pair.points.total, len(windows.buckets)) == (4, 263, 2)
        for later, revision, pairs in (2, 3, [(7, -1)]), (3, 4, [(2, -41), (999, 5)]):
            bucket = windows.buckets[first + later]
            assert bucket.revision == revision
            assert bucket.sketch_pair.points == fed(Sketch(0.05, key_type="int"), pairs)
            assert bucket.sketch_pair.ranges == fed(RangeSketch(0, 999, 0.1), pairs)
            assert bucket.sketch_pair.points.distinct_keys == len(pairs)
            assert bucket.sketch_pair.points.top(1).keys == [pairs[-1][0]]
