"""Quantiles and their bounds, compared with a search of the exact totals."""

import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import EstimatorError, InputError, RangeSketch
from tests.support.streams import fed

SMALLEST, LARGEST = -(2**63), 2**63 - 1
PERCENTS = [0, 1, 10, 25, 50, 75, 99, 100]


def brute_force(pairs, percent):
    rank = max(1, math.ceil(Fraction(percent, 100) * sum(delta for _, delta in pairs)))
    return min(key for key, _ in pairs if sum(d for k, d in pairs if k <= key) >= rank)


def streams(low, high):
    return st.lists(
        st.tuples(st.integers(low, high), st.integers(1, 2**57)), min_size=1, max_size=30
    )


@pytest.mark.slow
@pytest.mark.parametrize(("low", "high"), [(7, 7), (-9, 11), (0, 10**6 + 3), (SMALLEST, LARGEST)])
@given(data=st.data())
def test_quantiles_are_exact_with_no_collisions_and_bounded_with_many(low, high, data):
    pairs = data.draw(streams(low, high))
    truth = [brute_force(pairs, percent) for percent in PERCENTS]
    shares = [percent / 100 for percent in PERCENTS]
    assert fed(RangeSketch(low, high, 0.005), pairs).quantiles(shares).estimate == truth
    found = fed(RangeSketch(low, high, width=2, depth=1), pairs).quantiles(shares)
    for lower, estimate, key, upper in zip(
        found.low, found.estimate, truth, found.high, strict=True
    ):
        assert low <= lower <= min(key, estimate) <= max(key, estimate) <= upper <= high


def test_a_fraction_is_not_rounded():
    assert fed(RangeSketch(1, 6), [(key, 1) for key in range(1, 7)]).quantile(Fraction(5, 6)) == 5


def test_deleted_keys_do_not_count_and_a_share_is_read_as_it_was_written():
    pairs = [(key * 1000, 1) for key in range(12)] + [(0, -1), (11_000, -1)]
    sketch = fed(RangeSketch(0, 2**30), pairs)
    assert [sketch.quantile(q) for q in (0, 0.1, 0.3, 0.31, 1)] == [1000, 1000, 3000, 4000, 10_000]


@pytest.mark.parametrize("high", [9, 2**30])
@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([(4, 9), (5, -9), (6, 1)], "one is negative"),
        ([(4, 9), (4, -9)], "add up to 0"),
        ([], "add up to 0"),
    ],
)
def test_a_quantile_is_rejected_with_its_reason(pairs, message, high):
    with pytest.raises(EstimatorError, match=message):
        fed(RangeSketch(0, high), pairs).quantile(0.5)


@pytest.mark.parametrize("q", [-0.1, 50, math.nan, "0.5", None, True])
def test_what_is_no_share_is_rejected(q):
    with pytest.raises(InputError, match="q must be a number from 0 to 1"):
        fed(RangeSketch(0, 9), [(1, 1)]).quantile(q)
