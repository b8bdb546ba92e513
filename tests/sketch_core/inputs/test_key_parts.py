"""The parts of a composite key, joined into one text key and split again."""

from itertools import product

import pytest

from sketch_core.worker_api import join_key_parts, split_key_parts

# Every part of up to three bytes from those that the encoding gives a meaning, and one other.
_PARTS = [bytes(part) for size in range(4) for part in product(b"\x1b\x1f[_a", repeat=size)]


@pytest.mark.parametrize(
    ("parts", "key"),
    [
        ([b"a", b"b"], b"a\x1fb"),
        ([b"", b"", b""], b"\x1f\x1f"),
        ([b"a\x1fb", b"c"], b"a\x1b\x5fb\x1fc"),
        ([b"\x1b", b"\x1b_"], b"\x1b\x5b\x1f\x1b\x5b_"),
        (["é".encode(), b"\xff"], b"\xc3\xa9\x1f\xff"),
    ],
)
def test_the_joined_key_is_the_documented_one(parts, key):
    assert join_key_parts(parts) == key
    assert split_key_parts(key) == parts


def test_every_pair_of_parts_comes_back_from_its_key():
    for parts in product(_PARTS, repeat=2):
        assert split_key_parts(join_key_parts(parts)) == list(parts)


def test_a_truncated_key_gives_the_start_of_its_parts():
    parts = [b"a\x1b\x1f", b"\x1f\x1bb", b"c"]
    key = join_key_parts(parts)
    for length in range(len(key)):
        *whole, last = split_key_parts(key[:length])
        assert whole == parts[: len(whole)]
        assert parts[len(whole)].startswith(last)
