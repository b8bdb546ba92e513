"""Sums and differences of sketches equal one pass over their streams."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import CounterOverflowError, MismatchError, RangeSketch, Sketch
from tests.support.streams import fed

pytestmark = pytest.mark.usefixtures("each_kernel")

updates = st.lists(st.tuples(st.integers(-500, 500), st.integers(-(2**50), 2**50)), max_size=40)
makers = st.sampled_from(
    [
        lambda: Sketch(width=7, depth=3),
        lambda: Sketch(width=7, depth=2, key_type="int", seed=9),
        lambda: RangeSketch(-500, 500, width=5, depth=3),
    ]
)


@given(makers, st.lists(updates, max_size=5), st.randoms())
def test_any_split_into_batches_or_shards_in_any_order_equals_one_pass(make, parts, random):
    one_pass = fed(make(), [pair for part in parts for pair in part]).to_bytes()
    random.shuffle(parts)
    batched, merged = make(), make()
    for part in parts:
        random.shuffle(part)
        fed(batched, part)
        merged += type(merged).from_bytes(fed(make(), part).to_bytes())
    assert batched.to_bytes() == merged.to_bytes() == one_pass


@given(makers, updates, updates)
def test_sum_and_difference_are_sketches_of_the_joined_streams(make, first, second):
    one, other = fed(make(), first), fed(make(), second)
    flipped = [(key, -delta) for key, delta in second]
    assert one + other == other + one == fed(make(), first + second)
    assert one - other == fed(make(), first + flipped)
    assert (one, other) == (fed(make(), first), fed(make(), second))


def test_a_sketch_can_be_subtracted_from_itself_in_place():
    sketch = fed(Sketch(0.1), [("a", 5), ("b", -2)])
    sketch -= sketch
    assert sketch == fed(Sketch(0.1), [("a", 5), ("b", -2), ("a", -5), ("b", 2)])


@pytest.mark.parametrize(
    ("name", "ours", "theirs"),
    [
        ("width", 9, 10),
        ("depth", 3, 4),
        ("seed", 0, 1),
        ("key_type", "text", "int"),
        ("scale", 0, 2),
    ],
)
def test_a_mismatch_names_the_parameter_and_both_values(name, ours, theirs):
    one, other = (Sketch(**{"width": 9, "depth": 3, name: value}) for value in (ours, theirs))
    for combine in (one.__add__, one.__sub__, one.__iadd__):
        with pytest.raises(MismatchError, match=f"{name}: {ours!r} and {theirs!r}"):
            combine(other)
    assert one != other


def test_other_domains_and_other_kinds_are_rejected():
    with pytest.raises(MismatchError, match="high: 9 and 10"):
        RangeSketch(0, 9) + RangeSketch(0, 10)
    with pytest.raises(MismatchError, match="a Sketch with a RangeSketch"):
        Sketch(0.1) + RangeSketch(0, 10)


def test_sketches_of_one_depth_merge_at_the_lower_confidence():
    low, high = Sketch(0.1, 0.985), Sketch(0.1, 0.99)
    assert (low + high).confidence() == (high + low).confidence() == 0.985


def test_a_merge_that_would_overflow_changes_nothing():
    sketch = fed(Sketch(0.1), [("a", 2**62)])
    before = sketch.to_bytes()
    with pytest.raises(CounterOverflowError):
        sketch += fed(Sketch(0.1), [("b", 2**62)])
    with pytest.raises(CounterOverflowError):
        sketch -= fed(Sketch(0.1), [("b", -(2**62))])
    assert sketch.to_bytes() == before
