"""Dyadic covers, and the totals of ranges compared with exact sums."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import EstimatorError, InputError, ParameterError, RangeSketch
from sketch_core.ranges.dyadic import cover
from tests.support.streams import fed

pytestmark = pytest.mark.usefixtures("each_kernel")

LEAST, LARGEST = -(2**63), 2**63 - 1


def extents(nodes):
    return sorted((n.number << n.level, ((n.number + 1) << n.level) - 1) for n in nodes)


def brute_force(pairs, low, high):
    return sum(delta for key, delta in pairs if low <= key <= high)


def test_3_to_13_of_1_to_16_is_covered_by_four_nodes():
    found = [(first + 1, last + 1) for first, last in extents(cover(3 - 1, 13 - 1))]
    assert found == [(3, 4), (5, 8), (9, 12), (13, 13)]


@given(st.integers(0, 2**64 - 1), st.integers(0, 2**64 - 1))
def test_a_cover_tiles_its_range_with_at_most_two_nodes_a_level(one, other):
    first, last = sorted((one, other))
    nodes = cover(first, last)
    tiles = extents(nodes)
    assert [start for start, _ in tiles] + [last + 1] == [first] + [end + 1 for _, end in tiles]
    assert np.bincount([node.level for node in nodes]).max() <= 2


@pytest.mark.parametrize(("low", "high"), [(1, 16), (7, 7), (0, 12), (-9, 11), (-30, -21)])
def test_every_range_of_a_small_domain_is_exact(low, high):
    rng = np.random.default_rng(1)
    keys, deltas = rng.integers(low, high + 1, 200).tolist(), rng.integers(-9, 10, 200).tolist()
    pairs = list(zip(keys, deltas, strict=True))
    sketch = fed(RangeSketch(low, high), pairs)
    for first, last in itertools.combinations_with_replacement(range(low - 2, high + 3), 2):
        for estimator in ("dual", "median"):
            found = sketch.range(first, last, estimator)
            assert found.estimate == found.low == found.high == brute_force(pairs, first, last)


@pytest.mark.parametrize("estimator", ["dual", "median"])
@pytest.mark.parametrize(
    ("low", "high"), [(LEAST, LARGEST), (-(10**12), 10**9 + 7), (0, 2**20 - 1)]
)
def test_ranges_that_end_beside_keys_of_a_hashed_domain_are_right(low, high, estimator):
    keys = [low, low + 1, low + 77, (low + high) // 2, (low + high) // 2 + 1, high - 1, high]
    pairs = list(zip(keys, [1, -20, 300, -4000, 50_000, 600_000, -7_000_000], strict=True))
    sketch = fed(RangeSketch(low, high), pairs)
    ends = sorted({key + step for key in keys for step in (-1, 0, 1)})
    for first, last in itertools.combinations_with_replacement(ends, 2):
        assert sketch.range(first, last, estimator).estimate == brute_force(pairs, first, last)


def test_a_query_beyond_the_domain_is_clipped_and_the_whole_domain_is_exact():
    sketch = RangeSketch(10, 10**6, width=4, depth=2)
    sketch.update(np.arange(10, 10**6, 1000), np.full(1000, -3))
    whole = sketch.range(-(10**30), 10**30)
    assert (whole.estimate, whole.low, whole.high) == (-3000, -3000, -3000)
    assert sketch.range(10, 10**6) == whole
    for outside in (sketch.range(-5, 9), sketch.range(10**6 + 1, 10**7)):
        assert (outside.estimate, outside.low, outside.high) == (0, 0, 0)


@pytest.mark.parametrize("estimator", ["dual", "median"])
def test_full_counters_in_one_column_do_not_wrap_over_a_cover(estimator):
    sketch = fed(RangeSketch(LEAST, LARGEST, width=1, depth=1), [(5, LARGEST), (6, -3)])
    found = sketch.range(LEAST + 1, LARGEST - 1, estimator)
    assert (found.low, found.high) == (-3, LARGEST)
    assert -3 <= found.estimate <= LARGEST


@pytest.mark.parametrize("key", [0, 101])
def test_a_key_outside_the_domain_rejects_the_batch(key):
    sketch = RangeSketch(1, 100)
    with pytest.raises(InputError, match=rf"keys\[1\]: {key} is outside the domain 1\.\.100"):
        sketch.update([5, key], [1, 1])
    assert sketch == RangeSketch(1, 100)


def test_min_is_rejected_even_where_totals_cancel_in_their_parent():
    with pytest.raises(EstimatorError):
        fed(RangeSketch(0, 2**30), [(4, 9), (5, -9)]).range(0, 7, "min")


def test_backwards_and_fractional_ranges_are_rejected():
    with pytest.raises(ParameterError, match="high must be an integer from 5"):
        RangeSketch(5, 4)
    with pytest.raises(InputError, match="backwards"):
        RangeSketch(0, 9).range(5, 4)
    with pytest.raises(InputError, match="must be integers"):
        RangeSketch(0, 9).range(0.5, 4)


def test_only_levels_with_more_nodes_than_a_table_has_cells_are_hashed():
    # A table has 2,719 x 5 = 13,595 cells, so level 19, with 8,192 nodes, is the exact one.
    assert RangeSketch(0, 2**32 - 1).nbytes == (19 * 13_595 + 8192) * 16
    assert RangeSketch(1, 13_595).nbytes == 13_595 * 16
