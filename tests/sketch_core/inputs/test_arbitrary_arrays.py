"""The compiled parsers and hash against numpy's path and other references, on any bytes."""

import random
from dataclasses import astuple
from ipaddress import IPv4Address

import numpy as np
import pytest
import xxhash
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import kernel
from sketch_core.inputs import raw_keys
from sketch_core.inputs.arrays import hash_keys, parse_scaled
from tests.support.kernels import on_both_kernels, outcomes
from tests.support.mutations import mutated
from tests.support.requirements import require_compiled_kernel

NUMBERS = [b"0", b"-19.99", b"+.5", b"9" * 18, b"-9223372036854775808", b"0." + b"0" * 17, b"5e0"]
ADDRESSES = [b"0.0.0.0", b"255.255.255.255", b"10.20.30.199", b"::ffff:1.2.3.4", b"4294967295"]


def near(seeds, rng):
    """As bytes and as text, which may hold half a surrogate pair."""
    values = [seed[:length] for seed in seeds for length in range(len(seed) + 1)]
    values += [rng.randbytes(length) for length in range(200)]
    values += [mutated(rng.choice(seeds), rng) for _ in range(1000)]
    for seed in seeds * 100:
        index = rng.randrange(len(seed))
        values.append(seed[:index] + bytes(rng.choices(b"0129./:-+\0", k=2)) + seed[index + 1 :])
    edges = [sign * 2**bits + step for sign in (1, -1) for bits in (32, 63) for step in (-1, 0, 1)]
    edges += [sign * (2**63 // 10**places) for sign in (1, -1) for places in range(19)]
    return values + [value.decode(errors="surrogateescape") for value in values] + edges


@pytest.mark.parametrize("scale", [0, 1, 2, 17, 18])
def test_both_kernels_read_any_number_alike(scale):
    values = near(NUMBERS, random.Random(scale))
    compiled, numpy = on_both_kernels(lambda: outcomes(parse_scaled(values, scale)))
    assert compiled == numpy


@pytest.mark.parametrize("key_type", ["text", "ipv4"])
def test_both_kernels_read_any_key_alike(key_type):
    keys = near(ADDRESSES, random.Random(1))
    compiled, numpy = on_both_kernels(lambda: outcomes(hash_keys(keys, key_type)))
    assert compiled == numpy


def test_the_compiled_parser_takes_exactly_the_addresses_that_python_takes():
    require_compiled_kernel()
    texts = [key for key in near(ADDRESSES, random.Random(2)) if isinstance(key, str)]
    numbers = np.empty(len(texts), np.int64)
    skipped = set(kernel.parse_addresses(texts, numbers))
    assert 0 < len(skipped) < len(texts)
    for index, text in enumerate(texts):
        if index in skipped:
            with pytest.raises(ValueError):  # noqa: PT011
                IPv4Address(text)
        else:
            assert numbers[index] == int(IPv4Address(text))


def test_both_kernels_give_any_key_the_same_raw_key():
    edges = [0, -1, 10, -(2**63), 2**63 - 1, b"\x80" * 2000, b"k" * 1024]
    edges += [("k" * pad + letter * 600) for letter in "é€😀" for pad in range(4)]

    def round_trip():
        packed = raw_keys.pack_keys(edges)
        return raw_keys.raw_keys_at(packed, np.arange(len(edges)))

    compiled, numpy = on_both_kernels(round_trip)
    assert compiled == numpy
    assert compiled[:4] == [b"0", b"-1", b"10", b"-9223372036854775808"]
    assert {len(key.decode().encode()) for key in compiled[7:]} == {1021, 1022, 1023, 1024}


def test_the_compiled_hash_is_xxh64_at_every_length():
    require_compiled_kernel()
    keys = list(map(random.Random(3).randbytes, [*range(300), 2**16 + 31]))
    key_hashes = np.empty(len(keys), np.uint64)
    assert kernel.hash_text_keys(keys, key_hashes) == []
    assert key_hashes.tolist() == list(map(xxhash.xxh64_intdigest, keys))


@given(
    st.lists(st.binary(max_size=9) | st.text(max_size=3)), st.integers(-2, 40), st.integers(-2, 9)
)
def test_packed_keys_come_back_and_unpacking_stays_inside_their_bytes(keys, end, length):
    require_compiled_kernel()
    data, ends, lengths = astuple(raw_keys.pack_keys(keys))
    expected = [key if isinstance(key, bytes) else key.encode() for key in keys]
    assert kernel.unpack_raw_keys(data, ends, lengths) == expected
    cut = data, np.array([0, end]), np.array([0, length])
    if 0 <= length <= end <= len(data):
        assert kernel.unpack_raw_keys(*cut) == [b"", data[end - length : end]]
    else:
        with pytest.raises(ValueError, match="do not fit"):
            kernel.unpack_raw_keys(*cut)
