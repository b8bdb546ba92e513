"""--round in every kind of format, and the binary floats that most often need it."""

import random
import struct
from decimal import Decimal
from fractions import Fraction

import msgpack
import numpy as np
import pytest

from tests.support.decoded import decoded, rejection, totals


def as_text(key, units):
    return key, f"{Decimal(units).scaleb(-4)}"


def as_json(key, units):
    return f'{{"key": "{key}", "delta": {Decimal(units).scaleb(-4)}}}'


def as_float64(key, units):
    return key, struct.pack(">d", units / 10**4)


def as_packed(key, units):
    return msgpack.packb({"keys": [key], "deltas": [units], "scale": 4})


def as_packed_binary(key, units):
    return msgpack.packb({"keys": [key], "deltas": struct.pack("<q", units), "scale": 4})


@pytest.mark.parametrize(
    ("write", "flags"),
    [
        (as_text, ""),
        (as_json, "--format json"),
        (as_json, "--format json --delta 'delta * 3 / 3'"),
        (as_float64, "--format float64"),
        (as_packed, "--format packed"),
        (as_packed_binary, "--format packed"),
    ],
)
def test_each_delta_is_rounded_half_to_even(write, flags):
    rng = random.Random(4)
    units = [rng.randint(-(10**6), 10**6) * rng.choice([1, 50]) for _ in range(200)]
    records = [write(f"k{number}", each) for number, each in enumerate(units)]
    expected = {f"k{n}": Fraction(round(Fraction(each, 100)), 100) for n, each in enumerate(units)}
    assert totals(records, f"{flags} --scale 2 --round") == expected


@pytest.mark.parametrize(
    ("text", "expected"), [("2.675", "2.68"), ("2.665", "2.66"), ("5e-324", "0"), ("-0.005", "0")]
)
def test_rounding_goes_by_the_digits_that_were_written(text, expected):
    assert totals([("a", text)], "--scale 2 --round") == {"a": Decimal(expected)}


@pytest.mark.parametrize(
    ("text", "reason"), [("NaN", "not_finite"), ("1e300", "too_large"), ("1,5", "separator")]
)
def test_rounding_makes_no_number_of_a_bad_delta(text, reason):
    assert rejection(("a", text), "--scale 2 --round").startswith(reason)


def test_javas_floats_count_as_their_shortest_decimals():
    records = [("a", bytes.fromhex(value)) for value in ("419feb85", "c0a00000")]
    assert totals(records, "--format float32 --scale 2") == {"a": Decimal("14.99")}
    records = [("a", struct.pack(">d", value)) for value in (19.99, -5.0, -0.0, 1e16 / 1e5)]
    assert totals(records, "--format float64 --scale 2") == {"a": Decimal("100000000014.99")}


def test_every_float32_of_six_digits_is_read_as_it_was_written():
    cents = np.random.default_rng(2).integers(-999_999, 999_999, 300).tolist()
    records = [(str(n), struct.pack(">f", each / 100)) for n, each in enumerate(cents)]
    expected = {str(n): Fraction(each, 100) for n, each in enumerate(cents)}
    assert totals(records, "--format float32 --scale 2") == expected


@pytest.mark.parametrize(("format", "code"), [("float64", ">d"), ("float32", ">f")])
def test_a_float_that_is_no_amount_is_a_bad_record(format, code):
    values = [struct.pack(code, x) for x in (float("nan"), float("-inf"), 1e30, 0.125, 2.0)]
    records = [("a", value) for value in (*values, b"19.99", b"", None)]
    result = decoded(records, f"--format {format} --scale 2")
    reasons = [message.partition(":")[0] for message in result.rejected.values()]
    assert reasons == ["not_finite", "not_finite", "too_large", "too_precise", "bad_float", "empty"]
    assert (result.totals, result.tombstones) == ({"a": 2}, 1)
