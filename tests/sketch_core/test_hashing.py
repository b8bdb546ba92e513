"""Hashing is part of the stored format. The model here follows docs/snapshot-format.md."""

import itertools

import numpy as np
import pytest
import xxhash

from sketch_core import RangeSketch, Sketch
from sketch_core.hashing import hash_to_columns, row_constants
from sketch_core.inputs.arrays import to_int64_array
from tests.support.snapshots import cells_of
from tests.support.streams import fed

MODULUS = 2**64


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % MODULUS
    z = (z ^ z >> 27) * 0x94D049BB133111EB % MODULUS
    return z ^ z >> 31


def output(seed, number):
    return mix((seed + number * 0x9E3779B97F4A7C15) % MODULUS)


def column(key_hash, seed, row, width):
    a, b, c = (output(seed, 3 * row + step) for step in (1, 2, 3))
    high, low = divmod(mix(key_hash), 2**32)
    return ((a * low + b * high + c) % MODULUS >> 32) * width >> 32


def test_the_models_generator_gives_splitmix64s_known_outputs():
    assert [output(0, 1), output(0, 2)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("seed", [0, 1, MODULUS - 1])
@pytest.mark.parametrize("key", ["", "sku-7", "\u00fc" * 40, 0, -1, 2**63 - 1])
def test_a_key_lands_in_the_documented_columns(key, seed):
    text = isinstance(key, str)
    key_hash = xxhash.xxh64_intdigest(key.encode()) if text else key % MODULUS
    sketch = fed(Sketch(0.001, key_type="text" if text else "int", seed=seed), [(key, -3)])
    expected = np.zeros((5, 2719, 2))
    for row in range(5):
        expected[row, column(key_hash, seed, row, 2719)] = 0, 3
    assert np.array_equal(cells_of(sketch), expected.reshape(-1, 2))


@pytest.mark.usefixtures("each_kernel")
def test_a_range_key_lands_in_the_documented_node_of_each_level():
    sketch = fed(RangeSketch(-100, 900, width=50, depth=2, seed=7), [(333, 4)])
    # Level 4 is the first with no more than 100 nodes: it has 63.
    expected = np.zeros((4 * 2 * 50 + 63, 2))
    for level, row in itertools.product(range(4), range(2)):
        number = level * 2 + row
        expected[number * 50 + column(433 >> level, 7, number, 50)] = 4, 0
    expected[400 + (433 >> 4)] = 4, 0
    assert np.array_equal(cells_of(sketch), expected)


@pytest.mark.usefixtures("each_kernel")
def test_text_key_hashes_are_xxh64_at_every_length():
    raw_keys = [np.random.default_rng(length).bytes(length) for length in range(300)]
    key_hashes = to_int64_array(raw_keys, "text", "keys").view(np.uint64)
    assert key_hashes.tolist() == [xxhash.xxh64_intdigest(text) for text in raw_keys]


@pytest.mark.parametrize(
    "make_key_hashes",
    [
        lambda: np.arange(10**6),
        lambda: np.arange(10**6) << 20,
        lambda: to_int64_array([f"user-{n}" for n in range(10**6)], "text", "keys"),
    ],
    ids=["consecutive", "multiples of 2**20", "user-N"],
)
def test_keys_that_collide_in_one_row_collide_in_another_one_time_in_w(make_key_hashes):
    width = 272
    columns = hash_to_columns(
        make_key_hashes().view(np.uint64), row_constants(0, 1, 5)[0], width
    ).astype(int)

    def colliding_pairs(columns):
        counts = np.bincount(columns)
        return (counts * (counts - 1) // 2).sum()

    for one, other in itertools.combinations(columns.T, 2):
        assert colliding_pairs(one) / (10**12 / 2) == pytest.approx(1 / width, rel=0.01)
        both = colliding_pairs(one * width + other)
        assert both / colliding_pairs(one) == pytest.approx(1 / width, rel=0.01)
