"""Point totals: what a sketch takes, answers and rejects."""

import copy
import math
import pickle
from decimal import Decimal

import numpy as np
import pytest

from sketch_core import (
    CounterOverflowError,
    EstimatorError,
    InputError,
    ParameterError,
    RangeSketch,
    Sketch,
)
from tests.support.snapshots import cells_of
from tests.support.streams import fed

pytestmark = pytest.mark.usefixtures("each_kernel")

LARGEST = 2**63 - 1


def answer(sketch, key, estimator="auto"):
    found = sketch.query([key], estimator)
    return int(found.estimate[0]), int(found.low[0]), int(found.high[0])


@pytest.mark.parametrize("estimator", ["auto", "dual", "median", "min"])
def test_one_keys_deltas_add_up_in_separate_tables(estimator):
    sketch = Sketch()
    sketch.update(["k"] * 8, [5, -3, -2, 7, -1, 7, -1, -1])
    assert answer(sketch, "k", estimator) == (11, 11, 11)
    assert (sketch.total, sketch.volume, sketch.updates) == (11, 27, 8)
    cells = cells_of(sketch)
    assert cells[cells.any(axis=1)].tolist() == [[19, 8]] * sketch.depth


def test_a_negative_total_is_answered_and_min_is_rejected():
    sketch = fed(Sketch(), [("a", -7)])
    assert {answer(sketch, "a", name) for name in ("dual", "median", "auto")} == {(-7, -7, -7)}
    for key in ("a", "another"):
        with pytest.raises(EstimatorError, match="no total is negative"):
            sketch.query([key], "min")
    assert answer(fed(sketch, [("a", 9)]), "a", "min") == (2, 2, 2)


@pytest.mark.parametrize(("epsilon", "width"), [(0.2, 14), (0.1, 28), (0.05, 55), (0.01, 272)])
def test_epsilon_and_confidence_set_the_shape(epsilon, width):
    sketch = Sketch(epsilon=epsilon, confidence=0.999)
    assert (sketch.width, sketch.depth, sketch.nbytes) == (width, 7, width * 7 * 16)


def test_the_default_shape_is_27183_by_5():
    assert (Sketch().width, Sketch().depth, Sketch().confidence()) == (27183, 5, 0.99)


@pytest.mark.parametrize(
    ("estimator", "depth", "confidence"),
    [("dual", 5, 0.9932), ("min", 7, 0.99908), ("median", 5, 0.9847), ("median", 7, 0.9941)],
)
def test_confidence_is_the_proved_one_rounded_down(estimator, depth, confidence):
    # exp(-5) = 0.674%, exp(-7) = 0.0912%; the binomial tails are 1.52% and 0.58%.
    assert Sketch(width=8, depth=depth).query([], estimator).confidence == confidence


def test_intervals_are_the_bound_cut_to_what_is_certain():
    sketch = fed(Sketch(width=1000, depth=5), [("a", 90_000), ("a", -10_000), ("b", 5)])
    dual, median = (math.floor(k * math.e / 1000 * 100_005) for k in (1, 3))
    assert answer(sketch, "a", "dual") == (80_000, 80_000 - dual, 80_000 + dual)
    assert answer(sketch, "a", "median") == (80_000, 80_000 - median, 80_000 + median)
    assert answer(sketch, "a", "min") == (80_000, 80_000 - int(math.e / 1000 * 80_005), 80_000)
    assert answer(sketch, "b", "dual") == (5, 0, 5)
    assert answer(sketch, "never seen", "dual") == (0, 0, 0)


def test_counts_stay_exact_beyond_a_floats_precision():
    sketch = fed(fed(Sketch(), [("a", 2**53 - 1)]), [("a", 2)])
    assert answer(sketch, "a")[0] == 2**53 + 1


@pytest.mark.parametrize("estimator", ["dual", "median"])
def test_answers_do_not_wrap_when_both_tables_are_full(estimator):
    sketch = fed(Sketch(width=2, depth=4), [("a", LARGEST), ("a", -LARGEST)])
    assert sketch.volume == 2 * LARGEST
    assert answer(sketch, "a", estimator) == (0, -LARGEST, LARGEST)


@pytest.mark.parametrize("make", [lambda: Sketch(0.1, key_type="int"), lambda: RangeSketch(0, 9)])
@pytest.mark.parametrize(
    "deltas", [[LARGEST - 9], [2**62, 2**62], [-(2**63)], [-LARGEST, -1], [2**62] * 4, [2**62] * 9]
)
def test_an_update_that_would_overflow_changes_nothing(make, deltas):
    sketch = fed(make(), [(1, 10)])
    before = sketch.to_bytes()
    with pytest.raises(CounterOverflowError, match=r"2\*\*63 - 1"):
        sketch.update([2] * len(deltas), deltas)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("key_type", ["text", "int"])
def test_an_integer_its_text_and_its_bytes_are_one_key(key_type):
    sketch = Sketch(key_type=key_type)
    sketch.update([42, "42", b"42", np.int16(42), bytearray(b"42"), np.str_("42")], [1] * 6)
    for array in (np.array([42]), np.array([42], np.uint8), np.array(["42"]), np.array([b"42"])):
        sketch.update(array, np.array([1]))
    assert answer(sketch, 42)[0] == 10


def test_text_is_compared_byte_for_byte():
    keys = ["", " ", "a", "A", "a ", "a\0", "\u00e9", "e\u0301", b"\xe9", "042", "42"]
    sketch = fed(Sketch(), [(key, number) for number, key in enumerate(keys, 1)])
    assert sketch.query(keys).estimate.tolist() == list(range(1, len(keys) + 1))
    assert answer(sketch, "\u00e9".encode())[0] == 7


def test_arrays_of_any_layout_and_other_sequences_are_read():
    sketch = Sketch(key_type="int")
    sketch.update(np.arange(6)[::2], np.array([1, 2, 3], ">i4"))
    sketch.update(range(3), (delta for delta in [10.0, Decimal(20), np.float32(30)]))
    sketch.update(np.frombuffer(bytes(17), np.int64, offset=1), np.array([100.0, 200.0]))
    sketch.update([], [])
    assert sketch.query(range(5)).estimate.tolist() == [311, 20, 32, 0, 3]


@pytest.mark.parametrize(
    ("keys", "deltas", "message"),
    [
        ([1, 2], [1], "2 keys and 1 deltas"),
        ([1, None], [1, 1], r"keys\[1\]: None is not a number"),
        ([1, "x"], [1, 1], r"keys\[1\]: 'x' is not a number"),
        ([1, 2**63], [1, 1], r"keys\[1\].*64 bits"),
        (np.array([2**63], np.uint64), [1], r"keys\[0\].*64 bits"),
        ([1, 2], [1, 1.5], r"deltas\[1\].*not a whole number"),
        ([1], np.array([np.nan]), "not a finite number"),
        ([1], np.array([True]), "boolean"),
        ([1], [1e17], "lost digits"),
        ([1], [10**5000], "64 bits"),
        ([1, 2], np.ma.array([1, 2], mask=[0, 1]), r"deltas\[1\]"),
        ("12", [1, 1], "must be a list or an array"),
        ([1], 1, "must be a list or an array"),
        (np.zeros((2, 2), int), [1, 1], "one dimension"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_batch_is_rejected_whole(keys, deltas, message):
    sketch = Sketch(0.1, key_type="int")
    with pytest.raises(InputError, match=message):
        sketch.update(keys, deltas)
    assert sketch == Sketch(0.1, key_type="int")


@pytest.mark.parametrize("key", [None, 1.5, True, ("a",), "\ud800"], ids=ascii)
def test_what_is_not_text_is_rejected_as_a_text_key(key):
    with pytest.raises(InputError, match=r"keys\[0\]"):
        Sketch(0.1).update([key], [1])


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"epsilon": 0}, "epsilon must be above 0"),
        ({"epsilon": math.nan}, "epsilon must be above 0"),
        ({"epsilon": "0.1"}, "epsilon must be above 0"),
        ({"epsilon": 1e-320}, "raise it"),
        ({"epsilon": 2e-8}, "the limit is 4 GiB"),
        ({"confidence": 99}, "confidence must be above 0 and below 1"),
        ({"confidence": 1 - 1e-15}, "lower it"),
        ({"epsilon": 0.1, "width": 5}, "not both"),
        ({"confidence": 0.9, "depth": 5}, "not both"),
        ({"width": 2.5}, "width must be an integer"),
        ({"seed": -1}, "seed must be an integer"),
        ({"scale": 19}, "scale must be an integer from 0 to 18"),
        ({"key_type": "float"}, "key_type must be"),
    ],
)
def test_impossible_parameters_are_named(parameters, message):
    with pytest.raises(ParameterError, match=message):
        Sketch(**parameters)


def test_an_unknown_estimator_is_rejected():
    with pytest.raises(EstimatorError, match="use one of auto, dual, median, min"):
        Sketch(0.1).query(["a"], "mean")


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_shares_no_counters(clone):
    sketch = fed(Sketch(0.01), [("a", 1)])
    assert answer(fed(clone(sketch), [("a", 1)]), "a")[0] == 2
    assert answer(sketch, "a")[0] == 1
