"""The compiled kernel and numpy give the same bytes, and both read numbers exactly."""

from collections import Counter
from contextlib import contextmanager
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketch_core import RangeSketch, Sketch, kernel
from sketch_core.counters.compact import Counters
from sketch_core.counters.table import NO_HASHING
from sketch_core.inputs.arrays import hash_keys, parse_scaled
from sketch_core.ranges import dyadic
from sketch_core.sketch_state.point_state import LARGE_BATCH
from tests.support.kernels import on_both_kernels, outcomes
from tests.support.requirements import require_compiled_kernel
from tests.support.streams import churning, short_lived, signed_zipf

int64s = st.integers(-(2**63), 2**63 - 1)
near_numbers = st.text("0123456789+-.eE ,", max_size=24)
near_addresses = st.lists(
    st.sampled_from(["0", "00", "1", "01", "255", "256", "1000", "", " 7"]), min_size=3, max_size=5
).map(".".join)
anything = st.one_of(
    near_addresses,
    near_numbers,
    near_numbers.map(str.encode),
    st.binary(),
    st.text(),
    st.integers(),
    st.none(),
)


@contextmanager
def instructions(maximum):
    """0 is plain C, and 1 is AVX2. Otherwise the kernel runs the best that the processor has."""
    from sketch_core import _native

    assert _native.limit_instructions(maximum) <= maximum
    try:
        yield
    finally:
        _native.limit_instructions(2)


def assert_every_kernel_agrees(work):
    compiled, numpy = on_both_kernels(work)
    assert compiled == numpy
    for variant in 0, 1:
        with instructions(variant):
            assert work() == numpy


@pytest.mark.parametrize("count", [0, 1, 3, 255, 256, 257, 70_001])
def test_both_kernels_write_identical_snapshots(count):
    rng = np.random.default_rng(count)
    keys = rng.integers(-(2**63), 2**63 - 1, count, endpoint=True)
    deltas = rng.integers(-(2**40), 2**40, count)

    def snapshots():
        sketches = [
            Sketch(seed=3),
            Sketch(width=1, depth=32, key_type="int"),
            Sketch(width=1_000_003, depth=1, key_type="int", seed=2**64 - 1),
            Sketch(0.01, candidates=50, audit_size=100),
            RangeSketch(-(2**63), 2**63 - 1, 0.1),
            RangeSketch(-(2**63), 2**63 - 1, width=1, depth=1),
        ]
        for sketch in sketches:
            sketch.update(keys, deltas)
        return [sketch.to_bytes() for sketch in sketches]

    assert_every_kernel_agrees(snapshots)


@pytest.mark.parametrize("depth", [1, 2, 5, 6, 7, 9, 32])
@pytest.mark.parametrize("stream", [signed_zipf, churning, short_lived])
def test_both_kernels_keep_the_same_candidates_and_sample(stream, depth):
    keys, deltas = stream(depth, 12_000, 900)  # the key 0 is the one whose mixed hash is 0

    def snapshot():
        sketch = Sketch(width=300, depth=depth, key_type="int", candidates=9, audit_size=40)
        for part in np.array_split(np.arange(len(keys)), 3):
            sketch.update(keys[part] * (part % 50 > 0), deltas[part])
        return sketch.to_bytes()

    assert_every_kernel_agrees(snapshot)


@pytest.mark.parametrize(
    ("stream", "width", "depth", "largest_delta"),
    [
        (signed_zipf, 3000, 5, 100),  # narrow counters, of which a few carry
        (signed_zipf, 50_000, 5, 100),  # too wide to compare every cell with the thresholds
        (signed_zipf, 50_000, 9, 2**40),
        (churning, 300, 2, 2**20),
        (churning, 300, 7, 1),  # many ties
        (short_lived, 300, 1, 2**40),
        (short_lived, 100, 32, 100),
    ],
)
def test_both_kernels_keep_the_same_keys_of_large_batches(stream, width, depth, largest_delta):
    keys, deltas = stream(depth, 4 * LARGE_BATCH, 2000)
    deltas = deltas * largest_delta // 100
    keys[::50] = 0

    def snapshots():
        sketch = Sketch(width=width, depth=depth, key_type="int", candidates=9, audit_size=40)
        results = []
        ends = [LARGE_BATCH, 2 * LARGE_BATCH, 2 * LARGE_BATCH + 300]
        for part in np.split(np.arange(len(keys)), ends):
            sketch.update(keys[part], deltas[part])
            results.append(sketch.to_bytes())
        return results

    assert_every_kernel_agrees(snapshots)


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("slots", [2, 64, 2**14])
@pytest.mark.parametrize("shift", [0, 1, 7, 63, 64])
def test_combined_updates_give_each_node_the_same_sums(shift, slots):
    origin, rng = -(2**63) + 5, np.random.default_rng(shift)
    key_hashes = rng.choice([origin, -1, 0, 2**63 - 1, *rng.integers(-400, 400, 300)], 3001)
    deltas = rng.integers(-2, 3, len(key_hashes)) * 2**48

    def sums(key_hashes, deltas):
        by_node = Counter()
        for key_hash, delta in zip(key_hashes.tolist(), deltas.tolist(), strict=True):
            assert key_hash >= origin
            by_node[(key_hash - origin) >> shift, delta < 0] += abs(delta)
        return dict(by_node)  # a node whose deltas are all 0 must be there too

    cache, out = np.empty(slots // 2, np.int64), np.empty((3, len(key_hashes)), np.int64)
    count = kernel.combine(key_hashes, deltas, origin, shift, cache, out)
    assert sums(*out[:2, :count]) == sums(key_hashes, deltas)
    assert sums(key_hashes[out[2, :count]], out[1, :count]) == sums(key_hashes, deltas)
    assert count <= len(key_hashes) // (3 if slots == 2**14 else 1)


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("low", [0, -(2**40) + 3])
def test_ranges_hold_the_same_whether_or_not_equal_nodes_are_summed(low):
    keys, deltas = signed_zipf(0, dyadic.UPDATE_BLOCK + 2000, 10**5)
    keys = keys * 4093 + low
    together, separately = (RangeSketch(low, low + 2**32 - 1, 0.01) for _ in range(2))
    together.update(keys, deltas)
    for start in range(0, len(keys), 1000):  # too few to be worth summing
        separately.update(keys[start : start + 1000], deltas[start : start + 1000])
    assert together.to_bytes() == separately.to_bytes()


@settings(max_examples=500)
@given(st.lists(anything), st.integers(0, 18))
def test_both_kernels_accept_and_reject_the_same_values(values, scale):
    def read():
        keys = [hash_keys(values, key_type) for key_type in ("text", "ipv4")]
        return list(map(outcomes, [parse_scaled(values, scale), *keys]))

    compiled, numpy = on_both_kernels(read)
    assert compiled == numpy


@pytest.mark.usefixtures("each_kernel")
@settings(max_examples=500)
@given(
    st.from_regex(r"[+-]?[0-9]{1,20}(\.[0-9]{0,20})?(e-?[0-9]{1,2})?", fullmatch=True),
    st.integers(0, 18),
)
def test_a_decimal_is_read_exactly_or_rejected(text, scale):
    numbers, errors = parse_scaled([text.encode()], scale)
    exact = Fraction(text) * 10**scale
    if exact.denominator != 1:
        assert errors[0].reason == "too_precise"
    elif not -(2**63) <= exact < 2**63:
        assert errors[0].reason == "too_large"
    else:
        assert (numbers.tolist(), errors) == ([exact], {})


@pytest.mark.usefixtures("each_kernel")
@given(st.lists(int64s), st.sampled_from([1, 700]))
def test_sums_by_sign_are_exact(deltas, repeats):
    positive, negative = sum(d for d in deltas if d > 0), -sum(d for d in deltas if d < 0)
    sums = kernel.sum_by_sign(np.array(deltas * repeats, np.int64))
    assert sums == (positive * repeats, negative * repeats)


def test_the_compiled_kernel_never_writes_outside_its_arrays():
    require_compiled_kernel()
    counters, one, two = Counters(4), np.array([4]), np.array([1, 1])
    cells, pair, hashed = counters.arrays, np.ones((1, 2), np.int64), np.ones((5, 3), np.uint64)
    table = (cells, 0, 4, hashed[:1])
    zeros = partial(np.zeros, dtype=np.int64)
    for call in (
        lambda: kernel.update((cells, 0, 4, NO_HASHING), one, one, 0, 0, False),
        lambda: kernel.update((cells, 0, 4, NO_HASHING), two, one, 0, 0, False),
        lambda: kernel.update((cells, 0, 1, hashed), one, one, 0, 0, False),
        lambda: kernel.update((cells, 4, 1, hashed[:1]), one, one, 0, 0, False),
        lambda: kernel.update((cells, -1, 1, hashed[:1]), one, one, 0, 0, False),
        lambda: kernel.update((cells, 0, -1, hashed[:1]), one, one, 0, 0, False),
        lambda: kernel.add_cells(cells, one, pair),
        lambda: kernel.add_cells(cells, -one, pair),
        lambda: kernel.add_cells(cells, two, pair),
        lambda: kernel.add_cells(cells._replace(slots=two), one - 1, pair),
        lambda: kernel.add_cells(cells._replace(counts=one), one - 1, pair),
        lambda: kernel.add_cells(cells._replace(low_bits=np.zeros(4, np.uint8)), one - 1, pair),
        lambda: kernel.read_cells(cells, one, pair),
        lambda: kernel.read_cells(cells, two, pair),
        lambda: kernel.combine(two, two, 0, 0, two[:0], np.zeros((3, 2), np.int64)),
        lambda: kernel.combine(two, two, 0, 0, two.copy(), np.zeros((2, 2), np.int64)),
        lambda: kernel.measure(table, two, np.zeros((2, 2), np.int64)),
        lambda: kernel.find_candidates(table, two, one, zeros(6), zeros(6), 2, zeros(0), zeros(1)),
        lambda: kernel.find_candidates(table, two, one, zeros(6), zeros(6), 3, zeros(0), zeros(2)),
        lambda: kernel.find_candidates(table, two, one, zeros(6), zeros(5), 2, zeros(0), zeros(2)),
        lambda: kernel.update_sample(one, one.copy(), two, two, 0, 2**64 - 1, zeros(0)),
        lambda: kernel.pick_raw_keys(b"abc", one, one, zeros(1), 0, [b""]),
        lambda: kernel.pick_raw_keys(b"abcd", one, one, zeros(2), 0, [b""]),
        lambda: kernel.hash_text_keys(["a", "b"], one),
        lambda: kernel.parse_numbers([1], 0, np.zeros(1, np.int8)),
    ):
        with pytest.raises((ValueError, TypeError)):
            call()
    assert counters == Counters(4)
