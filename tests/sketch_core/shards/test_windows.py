"""Time buckets, compared with their rule applied to one update at a time."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import Sketch, SketchError, SnapshotError
from sketch_core.inputs.arrays import to_int64_array
from sketch_core.shards.shard import Shard, ShardId
from sketch_core.shards.sketch_pair import SketchPair
from sketch_core.shards.windows import TumblingWindows, WindowSpec
from tests.support.allocations import allocating_under
from tests.support.snapshots import body_of, sealed
from tests.support.streams import fed
from tests.support.timed import kept_pairs, points_by_bucket

from .windowed_shards import UPDATES, add_updates, at, new_shard, points, ranges

KEYS = [b"", b"a", b"\xff", "b", "\u00e9", 42, b"x" * 1024, b"y" * 1025, "z" + "\u20ac" * 400]


@given(UPDATES, st.integers(1, 5), st.data())
def test_the_newest_buckets_hold_just_their_updates_in_any_order_and_batches(updates, keep, data):
    shard, shuffled = new_shard(keep), data.draw(st.permutations(updates))
    rest = shuffled
    while rest:
        size = data.draw(st.integers(1, len(rest)))
        add_updates(shard, rest[:size])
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
    assert shard.to_bytes() == add_updates(new_shard(keep), shuffled).to_bytes()

    seen, late = set(), 0
    for *_, time in shuffled:
        seen.add(time // 10)
        late += time // 10 not in sorted(seen)[-keep:]
    assert shard.windows.late == late


@pytest.mark.usefixtures("each_kernel")
@given(st.lists(st.lists(st.tuples(st.sampled_from(KEYS), st.integers(0, 29))), max_size=4))
def test_a_bucket_has_the_raw_keys_of_a_sketch_of_just_its_updates(batches):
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
    shard = add_updates(new_shard(), at(0, 10, 10**12, 20, 30, 21))
    assert {n: each.updates for n, each in points_by_bucket(shard).items()} == {
        2: 2,
        3: 1,
        10**11: 1,
    }


def test_a_bucket_takes_memory_only_once_it_is_used_and_kept():
    windows = TumblingWindows(WindowSpec(1, 60, None, width=27_183, range_width=None))
    shard = Shard(ShardId("s", "t", 0), SketchPair(points()), {}, windows=windows)
    with allocating_under(2 * 27_183 * 3 * 16):
        assert list(add_updates(shard, at(5, 5)).copy().windows.buckets) == [5]
    windows.set_keep(1)
    with allocating_under(2 * 27_183 * 3 * 16):
        assert list(add_updates(shard, at(*range(200))).windows.buckets) == [199]


def test_a_copy_shares_the_buckets_that_do_not_change_and_never_sees_later_updates():
    shard = add_updates(new_shard(), at(0, 10, 20))
    duplicate = shard.copy()
    before = duplicate.to_bytes()
    add_updates(shard, at(21, 30))
    assert duplicate.to_bytes() == before
    assert [
        n for n, each in shard.windows.buckets.items() if each is duplicate.windows.buckets.get(n)
    ] == [1]


def test_more_slots_do_not_take_back_a_bucket_that_has_lost_updates():
    shard = add_updates(new_shard(keep=3), at(0, 20, 40, 50))
    shard.windows.set_keep(2)
    shard.windows.set_keep(9)
    add_updates(shard, at(20, 10, 30))
    assert (sorted(shard.windows.buckets), shard.windows.dropped) == ([3, 4, 5], (0, 2))


def test_windows_that_failed_part_way_are_never_saved(monkeypatch):
    shard = add_updates(new_shard(), at(0))
    with monkeypatch.context() as patch:
        patch.setattr(WindowSpec, "empty_bucket", lambda *_: np.empty(2**60, np.uint8))
        with pytest.raises(MemoryError):
            shard.copy()
    with pytest.raises(SketchError, match="earlier failure"):
        shard.to_bytes()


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
def test_buckets_that_no_stream_could_have_made_are_rejected(damage):
    document = body_of(add_updates(new_shard(), at(0, 10, 20, 30, 30, 30)).to_bytes())
    assert sorted(Shard.from_bytes(sealed(document, 2)).windows.buckets) == [1, 2, 3]
    damage(document["windows"])
    with pytest.raises(SnapshotError, match="its time buckets do not fit"):
        Shard.from_bytes(sealed(document, 2))
