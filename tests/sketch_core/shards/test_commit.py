"""What a commit costs, and `top` when the counts come in commits from several workers."""

import numpy as np
import pytest

from sketch_core import Sketch
from sketch_core.base_sketch import state_of
from sketch_core.worker_api import Shard, SketchPair, WindowSpec
from tests.support.allocations import allocating_under
from tests.support.shards import add_updates, commit, total_of
from tests.support.streams import fed, short_lived, signed_zipf, totals_array


def workers(count, epsilon=1e-3, candidates=64):
    """Each worker's total, and its shard."""
    settings = {"key_type": "int", "candidates": candidates, "audit_size": 64}
    totals = [total_of(SketchPair(Sketch(epsilon, **settings))) for _ in range(count)]
    return totals, list(map(Shard, totals))


def count_in_rounds(shards, streams, rounds):
    """In each round every worker counts, unaware of the others, and then each commits."""
    for number in range(rounds):
        for partition, (shard, stream) in enumerate(zip(shards, streams, strict=True)):
            keys, deltas = (np.array_split(column, rounds)[number].tolist() for column in stream)
            add_updates(shard, [(k, d, 0) for k, d in zip(keys, deltas, strict=True)], partition)
        for shard in shards:
            commit(shard, *(other for other in shards if other is not shard))


def test_a_few_updates_to_a_large_table_make_a_few_bytes_and_no_copy_of_it():
    (total,), (shard,) = workers(1, epsilon=1e-5)
    commit(add_updates(shard, [(0, 1, 0)]))
    updates = [(key, key % 7 - 3, 0) for key in range(1000)]
    with allocating_under(total.all_time.nbytes // 20):
        data = commit(add_updates(shard, updates))
    assert len(data) < 10 * len(updates)
    pairs = [(0, 1), *(update[:2] for update in updates)]
    assert total.all_time.points == fed(Sketch(1e-5, key_type="int"), pairs)


def test_many_updates_make_a_commit_no_larger_than_the_table():
    (total,), (shard,) = workers(1)
    data = commit(add_updates(shard, [(key, 1, 0) for key in range(200_000)]))
    assert len(data) < total.all_time.nbytes / 4


def test_a_backlog_over_many_buckets_is_not_held_twice_while_it_is_committed():
    keep, width = 20, 20_000
    sketch_pair = SketchPair(Sketch(width=width, key_type="int"))
    total = total_of(sketch_pair, WindowSpec(10, keep, None, width, None))
    shard = Shard(total)
    updates = [(time, 1, time) for time in range(10 * keep)]
    with allocating_under(1.3 * keep * sketch_pair.nbytes):
        commit(add_updates(shard, updates))
    assert [total.buckets[number].sketch_pair.points.total for number in range(keep)] == [10] * keep


@pytest.mark.parametrize("keys_a_round", [300, 3000], ids=["lists", "tables"])
def test_a_key_that_leads_no_checkpoint_and_leads_overall_is_in_the_top(keys_a_round):
    totals, shards = workers(2, candidates=8)
    rounds, streams = 40, []
    for partition in range(2):
        keys = 1 + np.arange(rounds * keys_a_round).reshape(rounds, -1) * 2 + partition
        deltas = np.ones_like(keys)
        deltas[:, :200] = 100
        keys[:, -1], deltas[:, -1] = 0, 60
        streams.append((keys.ravel(), deltas.ravel()))
    count_in_rounds(shards, streams, rounds)
    assert [total.all_time.points.top(1).keys for total in totals] == [[0], [0]]


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [4, 200], ids=["tables", "lists"])
def test_top_recall_holds_when_additions_and_deletions_go_to_different_workers(rounds):
    recalls = []
    for seed in range(3):
        keys, deltas = short_lived(seed, 200_000, 50_000)
        totals, shards = workers(2, epsilon=1e-4, candidates=1024)
        for part in np.array_split(np.arange(len(keys)), rounds):
            sides = [part[deltas[part] > 0], part[deltas[part] < 0]]
            count_in_rounds(shards, [(keys[side], deltas[side]) for side in sides], 1)
        exact = totals_array(keys, deltas, 50_000)
        found = exact[totals[1].all_time.points.top(20).keys]
        recalls.append(np.mean(found >= np.sort(exact)[-20]))
    assert np.mean(recalls) >= 0.95


@pytest.mark.parametrize("count", [1, 3])
def test_the_unranked_bound_is_certain_and_does_not_grow_with_the_number_of_commits(count):
    keys, deltas = signed_zipf(seed=1, count=180_000, keys=20_000)
    totals, shards = workers(count)
    count_in_rounds(shards, [(keys[n::count], deltas[n::count]) for n in range(count)], 30)
    points = totals[0].all_time.points
    volumes = np.bincount(keys, np.maximum(deltas, 0))
    unranked = np.delete(volumes, state_of(points).pool.keys.key_hashes).max()
    one_pass = Sketch(1e-3, key_type="int", candidates=64)
    one_pass.update(keys, deltas)
    limit = one_pass.top().unranked_bound * (1.2 if count == 1 else 2 * (count + 1))
    assert unranked <= points.top().unranked_bound <= limit
