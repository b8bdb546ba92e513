"""A ring of time buckets, beside its rule applied to one update at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import RangeSketch, Sketch, SketchError, SnapshotError
from sketch_core.inputs.arrays import to_int64_array
from sketch_core.shards.shard import Shard, ShardId
from sketch_core.shards.sketch_pair import SketchPair
from sketch_core.shards.windows import (
    Bucket,
    BucketSumCache,
    TimeCoverage,
    TimeRange,
    TumblingWindows,
    WindowSpec,
    complete_since,
    covers_time_range,
)
from tests.support.allocations import allocating_under
from tests.support.snapshots import body_of, sealed
from tests.support.streams import fed
from tests.support.timed import kept_pairs, points_by_bucket, within

KEYS = [b"", b"a", b"\xff", "b", "\u00e9", 42, b"x" * 1024, b"y" * 1025, "z" + "\u20ac" * 400]
UPDATES = st.lists(st.tuples(st.integers(0, 63), st.integers(-9, 9), st.integers(0, 120)))


def points(width=16):
    return Sketch(width=width, depth=3, key_type="int", candidates=2, audit_size=4)


def ranges(width=8):
    return RangeSketch(0, 63, width=width, depth=3)


def new_shard(keep=3):
    windows = TumblingWindows(WindowSpec(10, keep, None, width=16, range_width=8))
    sketch_pair = SketchPair(points(32), ranges(16))
    return Shard(ShardId("s", "t", 0), sketch_pair, {}, offset=0, windows=windows)


def given_these(shard, updates):
    key_hashes, deltas, times = np.array(updates, np.int64).reshape(-1, 3).T.copy()
    shard.add(key_hashes, deltas, [], times)
    return shard


def at(*times):
    return [(1, 1, time) for time in times]


@given(UPDATES, st.integers(1, 5), st.data())
def test_the_newest_buckets_hold_just_their_updates_in_any_order_and_batches(updates, keep, data):
    shard, shuffled = new_shard(keep), data.draw(st.permutations(updates))
    rest = shuffled
    while rest:
        size = data.draw(st.integers(1, len(rest)))
        given_these(shard, rest[:size])
        rest = rest[size:]
        shard = data.draw(st.sampled_from([shard, shard.copy()])) if size % 2 else shard

    expected = kept_pairs(updates, keep, 10)
    assert points_by_bucket(shard) == {n: fed(points(), pairs) for n, pairs in expected.items()}
    for number, bucket in shard.windows.buckets.items():
        assert bucket.sketch_pair.ranges == fed(ranges(), expected[number])
        assert bucket.revision == max(n for n, u in enumerate(shuffled, 1) if u[2] // 10 == number)
    others = {time // 10 for *_, time in updates} - expected.keys()
    assert shard.windows.dropped == ((min(others), max(others)) if others else None)
    assert shard.sketch_pair.points.updates == len(updates)
    assert shard.to_bytes() == given_these(new_shard(keep), shuffled).to_bytes()

    seen, late = set(), 0
    for *_, time in shuffled:
        seen.add(time // 10)
        late += time // 10 not in sorted(seen)[-keep:]
    assert shard.windows.late == late


@pytest.mark.usefixtures("each_kernel")
@given(st.lists(st.lists(st.tuples(st.sampled_from(KEYS), st.integers(0, 29))), max_size=4))
def test_a_bucket_names_its_keys_as_a_sketch_of_just_its_updates_does(batches):
    def empty():
        return Sketch(width=64, depth=3, candidates=2)

    windows = TumblingWindows(WindowSpec(10, 3, None, width=64, range_width=None))
    shard = Shard(ShardId("s", "t", 0), SketchPair(empty()), {}, windows=windows)
    for batch in batches:
        keys, times = [key for key, _ in batch], np.array([time for _, time in batch], np.int64)
        shard.add(to_int64_array(keys, "text", "keys"), times + 1, keys, times)
    expected = kept_pairs([(key, t + 1, t) for batch in batches for key, t in batch], 3, 10)
    assert {n: each.to_bytes() for n, each in points_by_bucket(shard).items()} == {
        n: fed(empty(), pairs).to_bytes() for n, pairs in expected.items()
    }


def test_an_update_decades_ahead_costs_one_slot():
    shard = given_these(new_shard(), at(0, 10, 10**12, 20, 30, 21))
    assert {n: each.updates for n, each in points_by_bucket(shard).items()} == {
        2: 2,
        3: 1,
        10**11: 1,
    }


def test_a_bucket_takes_memory_only_once_it_is_used_and_kept():
    windows = TumblingWindows(WindowSpec(1, 60, None, width=27_183, range_width=None))
    shard = Shard(ShardId("s", "t", 0), SketchPair(points()), {}, windows=windows)
    with allocating_under(2 * 27_183 * 3 * 16):
        assert list(given_these(shard, at(5, 5)).copy().windows.buckets) == [5]
    windows.set_keep(1)
    with allocating_under(2 * 27_183 * 3 * 16):
        assert list(given_these(shard, at(*range(200))).windows.buckets) == [199]


def test_a_copy_shares_the_buckets_that_do_not_change_and_never_sees_later_updates():
    shard = given_these(new_shard(), at(0, 10, 20))
    twin = shard.copy()
    before = twin.to_bytes()
    given_these(shard, at(21, 30))
    assert twin.to_bytes() == before
    assert [
        n for n, each in shard.windows.buckets.items() if each is twin.windows.buckets.get(n)
    ] == [1]


def test_more_slots_do_not_take_back_a_bucket_that_has_lost_updates():
    shard = given_these(new_shard(keep=3), at(0, 20, 40, 50))
    shard.windows.set_keep(2)
    shard.windows.set_keep(9)
    given_these(shard, at(20, 10, 30))
    assert (sorted(shard.windows.buckets), shard.windows.dropped) == ([3, 4, 5], (0, 2))


def test_a_ring_that_failed_part_way_is_never_saved(monkeypatch):
    shard = given_these(new_shard(), at(0))
    with monkeypatch.context() as patch:
        patch.setattr(WindowSpec, "empty_bucket", lambda *_: np.empty(2**60, np.uint8))
        with pytest.raises(MemoryError):
            shard.copy()
    with pytest.raises(SketchError, match="earlier failure"):
        shard.to_bytes()


@pytest.mark.parametrize(
    ("span", "whole"),
    [((0, 20), True), ((10, 30), False), ((40, 50), False), ((50, 999), True), ((0, 999), False)],
)
def test_a_span_is_whole_unless_it_meets_what_any_ring_has_dropped(span, whole):
    shards = [given_these(new_shard(), at(*times)) for times in [(20, 40, 60, 70, 80), (30,), ()]]
    reaches = [TimeCoverage.of(shard.windows) for shard in shards]
    assert covers_time_range(reaches, TimeRange(*span)) == whole
    assert complete_since(reaches, 10) == 50


@given(st.lists(UPDATES, max_size=4), st.booleans())
def test_remembered_sums_follow_every_change(batches, tracked):
    shard, sums, so_far = new_shard(keep=20), BucketSumCache(), []
    for batch in batches:
        so_far += batch
        buckets = given_these(shard, batch).windows.copy().buckets
        for first in 0, 4, 0:
            inside = [(number, each) for number, each in buckets.items() if number >= first]
            total = sums.add_up(inside, SketchPair(points(), ranges()), tracked=tracked)
            pairs = within(so_far, first * 10, 999)
            assert (total.points, total.ranges) == (fed(points(), pairs), fed(ranges(), pairs))
            if tracked:
                assert total.points.audit() == fed(points(), pairs).audit()


def test_a_sum_of_many_buckets_keeps_the_best_of_their_keys_and_bounds_the_rest():
    def empty():
        return SketchPair(Sketch(1e-5, key_type="int", candidates=1024))

    totals, buckets = np.random.default_rng(0).integers(-(10**6), 10**6, 84_000), []
    for number, keys in enumerate(np.arange(84_000).reshape(12, -1)):
        (sketch_pair := empty()).points.update(keys, totals[keys])
        buckets.append((number, Bucket(sketch_pair)))
    total = BucketSumCache().add_up(buckets, empty(), tracked=True)
    found, (pool, _) = total.top_by_magnitude(20, "auto", None), total.points._pool(1, 0)
    assert np.isin(np.argsort(-abs(totals))[:4096], pool.key_hashes).all()
    assert len(pool.key_hashes) < 50_000
    assert 0 < abs(np.delete(totals, pool.key_hashes)).max() <= found.unranked_bound < 10**6


@pytest.mark.parametrize(
    "damage",
    [
        lambda windows: windows["buckets"].reverse(),
        lambda windows: windows["window"].update(keep=2),
        lambda windows: windows["window"].update(width=17),
        lambda windows: windows["window"].update(range_width=None),
        lambda windows: windows.update(dropped=[0, 1]),
        lambda windows: windows["buckets"][0].update(stamp=99),
        lambda windows: windows["buckets"][0].update(content=windows["buckets"][2]["content"]),
        lambda windows: windows["buckets"][2].update(number=10**14),
    ],
)
def test_buckets_that_no_stream_could_have_made_are_refused(damage):
    document = body_of(given_these(new_shard(), at(0, 10, 20, 30, 30, 30)).to_bytes())
    assert sorted(Shard.from_bytes(sealed(document, 2)).windows.buckets) == [1, 2, 3]
    damage(document["windows"])
    with pytest.raises(SnapshotError, match="its time buckets do not fit"):
        Shard.from_bytes(sealed(document, 2))
