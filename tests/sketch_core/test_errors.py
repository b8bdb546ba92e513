"""Whatever a public call is given, it succeeds or raises an exported error."""

import inspect
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from sketch_core import (
    EstimatorError,
    InputError,
    MismatchError,
    ParameterError,
    RangeSketch,
    Sketch,
    SketchError,
    SnapshotError,
)
from tests.support.streams import fed

PAIRS = [(1, 4), (2, 5), (3, 6)]
SECOND = np.timedelta64(1, "s")  # numpy counts it as an integer, but `int` rejects it
STRUCTURED = np.zeros(1, "i4,i4")


class DeviceArray:
    """An array that numpy may not convert, like one in a GPU's memory."""

    def __array__(self, *args, **kwargs):
        raise TypeError("copy it to the host first")


WRONG_VALUES = [
    *[None, True, -1, 1.5, 1j, float("nan"), float("inf"), 10**400, "", "x", b"x", object()],
    *[Decimal("NaN"), Decimal("sNaN"), Fraction(10**5000), [], [[1]], {1: 2}, {1}],
    *[Sketch, RangeSketch, Sketch(0.5), RangeSketch(0, 1), np.int64, DeviceArray()],
    *[np.array(1), np.array([]), np.array([0.5, 1]), np.zeros((2, 2)), np.array(["largest"])],
    *[SECOND, np.array([SECOND]), STRUCTURED, np.ma.array(STRUCTURED), np.ma.masked],
    memoryview(np.zeros((2, 2))),
]


def points(key_type="int"):
    return fed(Sketch(0.05, key_type=key_type, candidates=10, audit_size=4), PAIRS)


def ranges(key_type="int"):
    return fed(RangeSketch(0, 9999, 0.05, key_type=key_type), PAIRS)


def public_calls():
    """Yield each public callable, with a valid value for each argument that needs one."""
    yield Sketch, {}
    for key_type in "int", "ipv4":
        yield RangeSketch, {"low": 0, "high": 9, "key_type": key_type}
    for sketch in points("text"), points("int"), points("ipv4"), ranges("int"), ranges("ipv4"):
        valid = {"keys": [1], "deltas": [1], "other": sketch.copy(), "data": b"", "error": 5}
        valid |= {"low": 1, "high": 5, "q": 0.5, "shares": [0.5]}
        names = [name for name in dir(sketch) if not name.startswith("_")]
        for name in [*names, "__add__", "__sub__", "__iadd__", "__isub__"]:
            method = getattr(sketch, name)
            if callable(method):
                parameters = inspect.signature(method).parameters
                yield method, {key: value for key, value in valid.items() if key in parameters}


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("wrong", WRONG_VALUES, ids=lambda value: type(value).__name__)
def test_a_wrong_argument_or_list_entry_raises_only_a_sketch_error(wrong):
    for call, arguments in public_calls():
        for name in inspect.signature(call).parameters:
            for value in wrong, [wrong]:
                with suppress(SketchError):
                    call(**arguments | {name: value})


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Sketch.from_bytes(None), SnapshotError, "must be bytes, not None"),
        (lambda: RangeSketch.from_bytes("a.ksketch"), SnapshotError, "must be bytes, not 'a.ks"),
        (lambda: Sketch.from_bytes({}), SnapshotError, "must be bytes, not an object"),
        (lambda: Sketch(width=SECOND), ParameterError, "width must be an integer"),
        (lambda: Sketch(SECOND), ParameterError, "epsilon must be above 0"),
        (lambda: Sketch(key_type=STRUCTURED), ParameterError, "key_type must be"),
        (lambda: RangeSketch(0, SECOND, key_type="ipv4"), ParameterError, "end of the domain"),
        (lambda: points().query([1], STRUCTURED), EstimatorError, "unknown estimator"),
        (lambda: points().query(DeviceArray()), InputError, "keys cannot be read as an array"),
        (lambda: points().update([1], np.ma.masked), InputError, "deltas must be a list"),
        (lambda: points("text").update([SECOND], [1]), InputError, "keys has an entry"),
        (lambda: points().top(SECOND), InputError, "k must be an integer"),
        (lambda: points().top(1, np.array(["largest"])), InputError, "order must be"),
        (lambda: ranges().range(0, SECOND), InputError, "end of the range"),
        (lambda: ranges().quantile(SECOND), InputError, "q must be a number"),
        (lambda: ranges().quantiles(np.array(0.5)), InputError, "shares must be a list"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_argument_of_an_unusable_type_can_also_be_caught_as_a_type_error(call, error, message):
    with pytest.raises(error, match=message) as caught:
        call()
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Sketch(confidence=10**400), ParameterError, "not a 1329-bit integer"),
        (lambda: Sketch(seed=Fraction(10**5000)), ParameterError, "not a Fraction"),
        (lambda: ranges().quantile(Decimal("sNaN")), InputError, "q must be a number"),
        (lambda: points() + Sketch, MismatchError, "cannot combine a Sketch with"),
        (lambda: points().inner_product(ranges()), MismatchError, "a Sketch with a RangeSketch"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_value_raises_the_error_for_its_argument(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_error_in_the_callers_own_generator_is_passed_on_unchanged():
    error = TypeError("the caller's own")

    def failing():
        yield 1
        raise error

    for call in points().query, ranges().quantiles:
        with pytest.raises(TypeError) as caught:
            call(failing())
        assert caught.value is error
