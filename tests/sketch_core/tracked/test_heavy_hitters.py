"""Top keys: the pool of candidates, the descent, and the bound on keys left unranked."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import EstimatorError, InputError, RangeSketch, Sketch, SnapshotError
from sketch_core.inputs.arrays import to_int64_array
from sketch_core.shards.sketch_pair import SketchPair
from sketch_core.sketch_state.point_state import LARGE_BATCH
from tests.support.snapshots import body_of, sealed
from tests.support.streams import churning, exact_totals, fed, short_lived, signed_zipf

pytestmark = pytest.mark.usefixtures("each_kernel")

updates = st.lists(st.tuples(st.integers(0, 40), st.integers(-50, 50)), max_size=120)


def ranked(ranking):
    return list(zip(ranking.keys, ranking.estimate.tolist(), strict=True))


def pool_of(sketch):
    key_hashes = body_of(sketch.to_bytes())["candidates"]["codes"]
    return set(np.frombuffer(key_hashes, "<i8").tolist())


def with_ranges(pairs, candidates):
    pair = SketchPair(Sketch(key_type="int", candidates=candidates), RangeSketch(0, 2**32 - 1))
    for start in range(0, len(pairs), 1000):
        pair.add(*map(np.array, zip(*pairs[start : start + 1000], strict=True)), [])
    return pair


def test_a_deleted_leader_gives_way():
    sketch = fed(Sketch(candidates=1), [("a", 10), ("b", 9), ("a", -10)])
    assert (ranked(sketch.top(1)), sketch.top(1).unranked_bound) == ([("b", 9)], None)


def test_a_key_that_is_third_in_each_of_four_shards_is_first_overall():
    total = Sketch(candidates=3)
    for shard in range(4):
        pairs = [("common", 80), (f"one-{shard}", 100), (f"two-{shard}", 90)]
        total += fed(Sketch(candidates=3), pairs + [(f"{shard}/{n}", 1) for n in range(500)])
    assert ranked(total.top(1)) == [("common", 320)]


@pytest.mark.parametrize("candidates", [0, 2])
def test_keys_that_cancel_in_their_dyadic_parent_are_both_found(candidates):
    pair = with_ranges([(4, 10**6), (5, -(10**6)), *((n, 1) for n in range(9, 99))], candidates)
    assert ranked(pair.top(1, "largest", "auto", None)) == [(4, 10**6)]
    assert ranked(pair.top(1, "smallest", "auto", None)) == [(5, -(10**6))]
    with pytest.raises(EstimatorError, match="one is negative"):
        pair.quantiles([0.5])


def test_the_descent_finds_survivors_that_the_candidates_have_lost():
    keys, deltas = churning(0, 40_000, 10_000)
    pair = with_ranges(list(zip((keys * 400_009).tolist(), deltas.tolist(), strict=True)), 20)
    best = [total for _, total in exact_totals(keys, deltas).most_common(10)]
    assert pair.points.top(10).estimate.tolist() != best
    assert pair.top(10, "largest", "auto", None).estimate.tolist() == best


def test_small_keys_are_admitted_once_the_large_ones_have_been_deleted():
    large = [(f"large-{n}", 10**6) for n in range(300)]
    gone = [(key, -delta) for key, delta in large]
    sketch = fed(Sketch(candidates=8), [*large, *gone, ("late", 5), ("later", -3)])
    assert ranked(sketch.top(1)) + ranked(sketch.top(1, "smallest")) == [("late", 5), ("later", -3)]


@given(updates, updates, st.booleans(), st.sampled_from([0, 1, 3]))
def test_no_key_beyond_the_bound_is_left_unranked(first, second, subtract, theirs):
    one, other = (
        fed(Sketch(width=40, depth=2, key_type="int", candidates=limit), pairs)
        for limit, pairs in [(1, first), (theirs, second)]
    )
    sketch = fed(one - other if subtract else one + other, first)
    pairs = [*first, *first, *((key, -delta if subtract else delta) for key, delta in second)]
    upper, lower = (sketch.top(1, order).unranked_bound for order in ("largest", "smallest"))
    for key in {key for key, _ in pairs} - pool_of(sketch):
        deltas = [delta for other_key, delta in pairs if other_key == key]
        assert sum(d for d in deltas if d > 0) <= upper
        assert sum(d for d in deltas if d < 0) >= lower


@given(st.lists(updates, max_size=4), st.integers(1, 3))
def test_the_candidates_do_not_depend_on_batches_or_on_a_restore(parts, limit):
    whole, batched = (Sketch(width=40, depth=3, candidates=limit, audit_size=5) for _ in range(2))
    fed(whole, [pair for part in parts for pair in part])
    for part in parts:
        batched = Sketch.from_bytes(fed(batched.copy(), part).to_bytes())
    assert batched.to_bytes() == whole.to_bytes()


@pytest.mark.parametrize("stream", [signed_zipf, churning, short_lived])
def test_large_batches_leave_no_key_beyond_the_bound_unranked_and_keep_its_raw_key(stream):
    keys, deltas = stream(1, 4 * LARGE_BATCH, 3000)
    sketch = Sketch(width=2000, depth=3, candidates=8)
    key_hashes = to_int64_array(range(3000), "text", "keys")
    volumes = np.zeros((2, 3000), np.int64)
    for part in np.array_split(np.arange(len(keys)), 3):
        restored = Sketch.from_bytes(sketch.to_bytes())
        for each in sketch, restored:
            each.update(keys[part], deltas[part])
        assert restored.to_bytes() == sketch.to_bytes()
        np.add.at(volumes, ((deltas[part] < 0) * 1, keys[part]), np.abs(deltas[part]))
        stored = body_of(sketch.to_bytes())["candidates"]
        assert key_hashes[list(map(int, stored["names"]))].tobytes() == stored["codes"]
        assert len(stored["names"]) < 8 * 8
        positive, negative = volumes[:, ~np.isin(key_hashes, list(pool_of(sketch)))].max(axis=1)
        assert positive <= sketch.top(1, "largest").unranked_bound
        assert -negative >= sketch.top(1, "smallest").unranked_bound


def test_a_large_batch_that_deletes_the_leaders_admits_its_small_keys():
    large = [(f"large-{n}", 10**6 + n) for n in range(300)] * (LARGE_BATCH // 300 + 1)
    sketch = fed(Sketch(candidates=8), large)
    fed(sketch, [("small", 5), *((key, -delta) for key, delta in large)])
    assert ranked(sketch.top(1)) == [("small", 5)]


def test_memory_is_bounded_and_the_bound_is_near_the_volume_over_the_limit():
    total = Sketch(key_type="int", candidates=16)
    for seed in range(6):
        shard = Sketch(key_type="int", candidates=16)
        shard.update(*signed_zipf(seed, 10_000, 10**5))
        assert shard.top().unranked_bound <= shard.volume / 16 + shard.error_bound()
        total += shard
        assert max(len(pool_of(shard)), len(pool_of(total))) < 8 * 16


def test_keys_come_back_as_they_went_in_and_ties_go_by_key():
    sketch = fed(Sketch(candidates=9), [("b", 1), (b"\xff", 1), (42, 1), ("\u00e9", 1), ("", 1)])
    assert sketch.top(9).keys == ["", "42", "b", "\u00e9", b"\xff"]
    numbers = Sketch(key_type="int", candidates=9)
    numbers.update(iter(["-5", 2**63 - 1]), np.array([3, -3]))
    assert ranked(numbers.top(9, "smallest")) == [(2**63 - 1, -3), (-5, 3)]
    assert Sketch(candidates=10).top().keys == []


def test_a_long_key_is_truncated_between_characters_and_still_counted_separately():
    keys = ["x" + "\u00e9" * 5000, "x" + "\u00e9" * 5001, "y" * 1024]
    ranking = fed(Sketch(candidates=3), list(zip(keys, [3, 2, 1], strict=True))).top(3)
    assert ranked(ranking) == [(keys[0][:512], 3), (keys[0][:512], 2), (keys[2], 1)]
    assert ranking.truncated == [True, True, False]


def test_a_view_keeps_its_raw_keys_while_its_shards_are_updated():
    shards = [SketchPair(fed(Sketch(candidates=9), [(key, 1)])) for key in "ab"]
    view, duplicate = shards[0].empty_copy(), shards[0].points.copy()
    for shard in shards:
        view.merge(shard)
    for shard in shards:
        fed(shard.points, [("later", 5)])
    fed(duplicate, [("duplicate", 3)])
    assert ranked(view.points.top(9)) == [("a", 1), ("b", 1)]
    assert ranked(duplicate.top(9)) == [("duplicate", 3), ("a", 1)]
    assert ranked(shards[0].points.top(9)) == [("later", 5), ("a", 1)]


def test_a_copy_has_candidates_of_its_own():
    sketch = fed(Sketch(candidates=2), [("a", 1)])
    assert fed(sketch.copy(), [("b", 2)]).top(2).keys == ["b", "a"]
    assert fed(sketch, [("b", -2)]).top(2).keys == ["a", "b"]


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((0,), InputError, "k must be an integer from 1"),
        ((True,), InputError, "k must be"),
        ((1, "best"), InputError, "'largest' or 'smallest'"),
        ((6,), EstimatorError, "keeps 5; set candidates higher"),
    ],
)
def test_a_wrong_query_is_rejected(arguments, error, message):
    with pytest.raises(error, match=message):
        Sketch(0.1, candidates=5).top(*arguments)


@pytest.mark.parametrize(
    "damage",
    [
        {"codes": bytes(16)},
        {"codes": b"odd"},
        {"names": [b"a"]},
        {"names": [b"a", b"b" * 1025]},
        {"limit": 2**40},
        {"ceilings": [2**62, 0]},
        {"marks": [0, 0, 0, 0, 0, 0]},
        {"marks": [-1, -1, 2**63, 0, 0, 0]},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_candidates_that_do_not_fit_their_sketch_are_rejected(damage):
    body = body_of(fed(Sketch(0.1, candidates=3), [("a", 1), ("b", 2)]).to_bytes())
    with pytest.raises(SnapshotError, match="invalid"):
        Sketch.from_bytes(sealed(body | {"candidates": body["candidates"] | damage}))
