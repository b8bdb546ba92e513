"""Whether time buckets cover a time range, and the sums of those buckets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import Sketch
from sketch_core.base_sketch import state_of
from sketch_core.worker_api import Bucket, BucketSumCache, Shard, SketchPair, TimeRange, add_totals
from tests.support.shards import add_updates, at, new_total, points, ranges
from tests.support.streams import fed
from tests.support.timed import within

from .test_windows import UPDATES


@pytest.mark.parametrize(
    ("ends", "complete"),
    [((0, 20), True), ((10, 30), False), ((40, 50), False), ((50, 999), True), ((0, 999), False)],
)
def test_a_time_range_is_complete_unless_it_overlaps_what_any_total_has_dropped(ends, complete):
    times = [(20, 40, 60, 70, 80), (30,), ()]
    totals = [add_updates(Shard(new_total()), at(*each), n).live() for n, each in enumerate(times)]
    total = add_totals(totals)
    assert any(map(TimeRange(*ends).overlaps, total.missing_times)) != complete
    assert total.time_buckets == [3, 6, 7, 8]


@given(st.lists(UPDATES, max_size=4), st.booleans())
def test_cached_sums_follow_every_change(batches, tracked):
    shard, sums, so_far = Shard(new_total(keep=20)), BucketSumCache(), []
    for batch in batches:
        so_far += batch
        live = add_updates(shard, batch).live()
        for first in 0, 4, 0:
            inside = [live.buckets[number] for number in live.time_buckets if number >= first]
            total = sums.add_up(inside, SketchPair(points(), ranges()), tracked=tracked)
            pairs = within(so_far, first * 10, 999)
            assert (total.points, total.ranges) == (fed(points(), pairs), fed(ranges(), pairs))
            if tracked:
                assert total.points.audit() == fed(points(), pairs).audit()


def test_a_sum_of_many_buckets_keeps_the_best_of_their_keys_and_bounds_the_rest():
    def empty():
        return SketchPair(Sketch(1e-5, key_type="int", candidates=1024))

    totals, buckets = np.random.default_rng(0).integers(-(10**6), 10**6, 84_000), []
    for keys in np.arange(84_000).reshape(12, -1):
        (sketch_pair := empty()).points.update(keys, totals[keys])
        buckets.append(Bucket(sketch_pair))
    total = BucketSumCache().add_up(buckets, empty(), tracked=True)
    ranking = total.top_by_magnitude(20, "auto", None)
    pool, _ = state_of(total.points).candidates_for_top(1, "largest")
    assert np.isin(np.argsort(-abs(totals))[:4096], pool.key_hashes).all()
    assert len(pool.key_hashes) < 50_000
    assert 0 < abs(np.delete(totals, pool.key_hashes)).max() <= ranking.unranked_bound < 10**6
