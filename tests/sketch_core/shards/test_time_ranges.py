"""Whether time buckets cover a time range, and the sums of those buckets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import Sketch
from sketch_core.base_sketch import state_of
from sketch_core.shards.bucket_queries import (
    BucketSumCache,
    TimeCoverage,
    TimeRange,
    complete_since,
    covers_time_range,
)
from sketch_core.shards.sketch_pair import SketchPair
from sketch_core.shards.windows import Bucket
from tests.support.streams import fed
from tests.support.timed import within

from .windowed_shards import UPDATES, add_updates, at, new_shard, points, ranges


@pytest.mark.parametrize(
    ("ends", "complete"),
    [((0, 20), True), ((10, 30), False), ((40, 50), False), ((50, 999), True), ((0, 999), False)],
)
def test_a_time_range_is_complete_unless_it_overlaps_what_any_shard_has_dropped(ends, complete):
    shards = [add_updates(new_shard(), at(*times)) for times in [(20, 40, 60, 70, 80), (30,), ()]]
    coverages = [TimeCoverage.of(shard.windows) for shard in shards]
    assert covers_time_range(coverages, TimeRange(*ends)) == complete
    assert complete_since(coverages, 10) == 50


@given(st.lists(UPDATES, max_size=4), st.booleans())
def test_cached_sums_follow_every_change(batches, tracked):
    shard, sums, so_far = new_shard(keep=20), BucketSumCache(), []
    for batch in batches:
        so_far += batch
        buckets = add_updates(shard, batch).windows.copy().buckets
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
    ranking = total.top_by_magnitude(20, "auto", None)
    pool, _ = state_of(total.points).candidates_for_top(1, "largest")
    assert np.isin(np.argsort(-abs(totals))[:4096], pool.key_hashes).all()
    assert len(pool.key_hashes) < 50_000
    assert 0 < abs(np.delete(totals, pool.key_hashes)).max() <= ranking.unranked_bound < 10**6
