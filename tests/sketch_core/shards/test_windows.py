"""Time buckets, compared with their rule applied to one update at a time."""

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import Sketch, SnapshotError
from sketch_core.sketch_state.point_state import LARGE_BATCH
from sketch_core.worker_api import Shard, SketchPair, Total, WindowSpec, total_from_old_snapshot
from tests.support.allocations import allocating_under
from tests.support.shards import (
    add_updates,
    at,
    commit,
    committed,
    new_total,
    points,
    ranges,
    total_of,
)
from tests.support.snapshots import body_of, sealed
from tests.support.specimens import INTACT
from tests.support.streams import fed, signed_zipf
from tests.support.timed import kept_pairs, points_by_bucket

UPDATES = st.lists(st.tuples(st.integers(0, 63), st.integers(-9, 9), st.integers(0, 120)))
KEYS = [b"", b"a", b"\xff", "b", "\u00e9", 42, b"x" * 1024, b"y" * 1025, "z" + "\u20ac" * 400]


@given(UPDATES, st.integers(1, 5), st.data())
def test_the_newest_buckets_hold_just_their_updates_in_any_order_batches_and_commits(
    updates, keep, data
):
    totals = new_total(keep), new_total(keep)
    shards, rest = list(map(Shard, totals)), data.draw(st.permutations(updates))
    while rest:
        size, number = data.draw(st.integers(1, len(rest))), data.draw(st.integers(0, 1))
        add_updates(shards[number], rest[:size], number)
        rest = rest[size:]
        if size % 2:
            commit(shards[number], shards[1 - number])
    for number in 0, 1:
        commit(add_updates(shards[number], [], number), shards[1 - number])

    expected = kept_pairs(updates, keep, 10)
    others = {time // 10 for *_, time in updates} - expected.keys()
    for total in (
        *totals,
        *(shard.live() for shard in shards),
        Total.from_bytes(totals[0].to_bytes()),
    ):
        assert points_by_bucket(total) == {n: fed(points(), pairs) for n, pairs in expected.items()}
        for number, pairs in expected.items():
            assert total.buckets[number].sketch_pair.ranges == fed(ranges(), pairs)
            assert total.buckets[number].sketch_pair.points.audit() == fed(points(), pairs).audit()
        assert total.dropped == ((min(others), max(others)) if others else None)
        assert total.all_time.points.updates == len(updates)


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("times_of_batches", [(5, 5, 5), (5, 15, 5), (5, 5, 15)], ids=str)
def test_large_batches_give_each_bucket_the_sketch_of_just_its_updates(times_of_batches):
    def empty():
        return Sketch(width=500, depth=3, candidates=4, audit_size=50)

    shard = Shard(total_of(SketchPair(empty()), WindowSpec(10, 3, None, 500, range_width=None)))
    all_time = empty()
    expected = {time // 10: empty() for time in times_of_batches}
    for seed in range(2):  # the first flush admits many keys, and the second few
        keys, deltas = signed_zipf(0, 3 * LARGE_BATCH, 5000)
        keys[seed::100] = 5000 + np.arange(len(keys[seed::100])) // 20 + 10 * seed
        deltas[seed::100] *= 1000
        times = np.repeat(times_of_batches, LARGE_BATCH)
        for number, part in enumerate(np.split(np.stack([keys, deltas, times], axis=1), 3)):
            add_updates(shard, part.tolist(), number)
        live = shard.live()
        all_time.update(keys, deltas)
        assert live.all_time.points.to_bytes() == all_time.to_bytes()
        for number, sketch in expected.items():
            sketch.update(keys[times // 10 == number], deltas[times // 10 == number])
            assert points_by_bucket(live)[number].to_bytes() == sketch.to_bytes()


@given(UPDATES, st.integers(1, 5))
def test_an_update_is_late_if_its_bucket_was_dropped_before_it_came(updates, keep):
    shard, seen, late = Shard(new_total(keep)), set(), [0, 0]
    for count, update in enumerate(updates):
        add_updates(shard, [update], count % 2).live()
        seen.add(update[2] // 10)
        late[count % 2] += update[2] // 10 not in sorted(seen)[-keep:]
    assert [shard.late["t", number] for number in (0, 1)] == late


@pytest.mark.usefixtures("each_kernel")
@given(st.lists(st.lists(st.tuples(st.sampled_from(KEYS), st.integers(0, 29))), max_size=4))
def test_a_bucket_has_the_raw_keys_of_a_sketch_of_just_its_updates(batches):
    def empty():
        return Sketch(width=64, depth=3, candidates=2)

    total = total_of(SketchPair(empty()), WindowSpec(10, 3, None, width=64, range_width=None))
    shard = Shard(total)
    for batch in batches:
        add_updates(shard, [(key, time + 1, time) for key, time in batch])
    expected = kept_pairs([(key, t + 1, t) for batch in batches for key, t in batch], 3, 10)
    assert {n: each.to_bytes() for n, each in points_by_bucket(shard.live()).items()} == {
        n: fed(empty(), pairs).to_bytes() for n, pairs in expected.items()
    }
    commit(add_updates(shard, []))
    assert {n: each.top(2).keys for n, each in points_by_bucket(total).items()} == {
        n: fed(empty(), pairs).top(2).keys for n, pairs in expected.items()
    }


def test_an_update_decades_ahead_costs_one_slot():
    total = committed(new_total(), at(0, 10, 10**12, 20, 30, 21))
    updates = {n: each.updates for n, each in points_by_bucket(total).items()}
    assert updates == {2: 2, 3: 1, 10**11: 1}


def test_a_bucket_takes_memory_only_once_it_is_used_and_kept():
    for keep, times, kept in (60, [5, 5], [5]), (1, range(200), [199]):
        shard = Shard(total_of(SketchPair(points()), WindowSpec(1, keep, None, 27_183, None)))
        with allocating_under(2 * 27_183 * 3 * 16):
            assert add_updates(shard, at(*times)).live().time_buckets == kept


def test_a_shard_copies_only_the_buckets_that_it_updates_and_gives_the_older_ones_back():
    def shared():
        return [n for n, each in shard.live().buckets.items() if each is total.buckets.get(n)]

    total = committed(new_total(), at(0, 10, 20))
    before, shard = total.to_bytes(), Shard(total)
    add_updates(shard, at(21, 30))
    assert (shared(), total.to_bytes()) == ([1], before)
    commit(shard)
    assert sorted(shared()) == [1, 2]


def test_more_slots_do_not_take_back_a_bucket_that_has_lost_updates():
    total = committed(new_total(keep=2), at(0, 20, 40, 50))
    total.window = new_total(keep=9).window
    committed(total, at(20, 10, 30))
    assert (total.time_buckets, total.dropped) == ([3, 4, 5], (0, 2))


def test_a_shard_that_fails_part_way_is_discarded(monkeypatch):
    shard = add_updates(Shard(new_total()), at(0))
    with monkeypatch.context() as patch:
        patch.setattr(WindowSpec, "empty_bucket", lambda *_: np.empty(2**60, np.uint8))
        with pytest.raises(MemoryError):
            shard.live()
    assert (shard.starts, shard.partitions, shard.updates) == ({}, {}, 0)


@pytest.mark.parametrize(
    "damage",
    [
        lambda windows: windows["buckets"].reverse(),
        lambda windows: windows["window"].update(keep=1),
        lambda windows: windows["window"].update(width=17),
        lambda windows: windows["window"].update(range_width=None),
        lambda windows: windows.update(dropped=[0, 4]),
        lambda windows: windows["buckets"][0].update(
            content=body_of(INTACT["old shard"])["summaries"]
        ),
        lambda windows: windows["buckets"][1].update(number=10**14),
    ],
)
def test_buckets_that_no_stream_could_have_made_are_rejected(damage):
    document = body_of(INTACT["old windowed shard"])
    assert total_from_old_snapshot(sealed(document, 2)).time_buckets == [4, 5]
    damage(document["windows"])
    with pytest.raises(SnapshotError, match="its time buckets do not fit"):
        total_from_old_snapshot(sealed(document, 2))


@pytest.mark.parametrize("setting", ["time_zone", "time_format"])
def test_how_times_are_read_is_stored_only_if_it_is_set_and_must_agree(setting):
    plain = WindowSpec(10, 3, "at", 64, None)
    spec = msgspec.structs.replace(plain, **{setting: "text"})
    assert setting not in msgspec.to_builtins(plain) | plain.describe()
    assert msgspec.convert(msgspec.to_builtins(spec), WindowSpec) == spec
    ours, theirs = (total_of(SketchPair(points()), each) for each in (plain, spec))
    assert ours.difference(theirs) == (setting, None, "text")
