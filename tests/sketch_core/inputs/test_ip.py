"""Keys of the type "ip": every spelling of an address is one key."""

import random
from collections import Counter
from ipaddress import IPv4Address, IPv6Address, IPv6Network

import numpy as np
import pytest
import xxhash

from sketch_core import InputError, MismatchError, ParameterError, RangeSketch, Sketch
from sketch_core.worker_api import canonical_ip, canonical_ip_keys, hash_keys

_SPELLINGS = {
    "2001:db8:1::a": [
        "2001:DB8:1::A",
        "2001:0db8:0001:0000:0000:0000:0000:000a",
        "2001:db8:1:0:0:0:0:a",
        "2001:db8:1::0.0.0.10",
        "[2001:db8:1::a]",
        " 2001:db8:1::a\r\n",
        "2001:db8:1::a/128",
        b"2001:db8:1::000A",  # sixteen bytes of text
        bytes.fromhex("20010db800010000000000000000000a"),
        bytearray.fromhex("20010db800010000000000000000000a"),
        IPv6Address("2001:db8:1::a"),
    ],
    "192.0.2.1": [
        "\t192.0.2.1 ",
        "192.0.2.1/32",
        "::ffff:192.0.2.1",
        "::FFFF:C000:0201",
        "[::ffff:192.0.2.1]",
        b"192.0.2.1",
        b"::ffff:192.0.2.1",
        bytes([192, 0, 2, 1]),
        bytes.fromhex("00000000000000000000ffffc0000201"),
        3221225985,
        "3221225985",
        np.uint32(3221225985),
        IPv4Address("192.0.2.1"),
        IPv6Address("::ffff:192.0.2.1"),
    ],
    "fe80::1": ["fe80::1%eth0", "[FE80::1%25en0]", IPv6Address("fe80::1%2")],
    "58.58.49.97": [b"::1a"],  # four bytes are binary, even if they could be text
    "::": ["0:0:0:0:0:0:0:0", bytes(16)],
    "::c000:201": ["::192.0.2.1"],  # only a mapped address is an IPv4 address
    # RFC 5952, section 4.2: one zero group stays, the longest run goes, and of equals the first.
    "2001:db8:0:1:1:1:1:1": ["2001:db8::1:1:1:1:1"],
    "2001:0:0:1::1": ["2001::1:0:0:0:1"],
    "2001:db8::1:0:0:1": ["2001:db8:0:0:1::1"],
}


@pytest.mark.parametrize("canonical", _SPELLINGS)
def test_every_spelling_has_one_canonical_text(canonical):
    spellings = [canonical, *_SPELLINGS[canonical]]
    assert [canonical_ip(spelling) for spelling in spellings] == [canonical] * len(spellings)
    assert canonical_ip_keys(spellings) == ([canonical.encode()] * len(spellings), {})


@pytest.mark.parametrize(
    ("value", "hint"),
    [
        ("192.0.2.1:443", "leave out the port"),
        ("[2001:db8::1]:443", "leave out the port"),
        ("192.0.2.0/24", "a block is counted as a text key"),
        ("2001:db8::/32", "a block is counted as a text key"),
        ("192.0.2.010", "a leading zero may mean octal"),
        *[
            (value, "is not an IP address")
            for value in [
                *["", "-", "null", "192.0.2", "192.0.2.256", "192.0.2.1, 192.0.2.2", "1::2::3"],
                *["192.0.2.1%eth0", "fe80::1%", "fe80::1%a, fe80::2", "\u0661.0.2.1", "\ud800"],
                *["1" * 10_000, b"host.example.com", bytes(5), -1, 2**32, True, 1.0, None, [], {}],
                IPv6Network("2001:db8::/32"),
            ]
        ],
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_what_is_not_an_address_is_rejected_with_its_cause(value, hint):
    with pytest.raises(InputError, match=hint):
        canonical_ip(value)
    keys, errors = canonical_ip_keys(["::1", value, "::1"])
    assert keys == [b"::1", b"", b"::1"]
    assert list(errors) == [1]


def test_a_word_of_four_letters_is_no_address_where_bytes_are_text():
    assert canonical_ip_keys([b"null"]) == ([b"110.117.108.108"], {})
    keys, errors = canonical_ip_keys([b"null", b"::1a"], bytes_are_text=True)
    assert keys == [b"", b"::1a"]
    assert list(errors) == [0]


def test_the_key_hash_is_that_of_the_canonical_text():
    key_hashes, errors = hash_keys(["2001:DB8:1::A", "::ffff:192.0.2.1"], "ip")
    assert not errors
    assert key_hashes.view(np.uint64).tolist() == [
        xxhash.xxh64_intdigest(b"2001:db8:1::a"),
        xxhash.xxh64_intdigest(b"192.0.2.1"),
    ]


def test_a_sketch_counts_all_spellings_together_and_ranks_the_canonical_one():
    rng = random.Random(1)
    sketch = Sketch(key_type="ip", candidates=20, audit_size=20)
    exact = Counter()
    for _ in range(200):
        canonical = rng.choice(list(_SPELLINGS))
        delta = rng.randrange(-100, 1000)
        sketch.update([rng.choice(_SPELLINGS[canonical])], [delta])
        exact[canonical] += delta
    sketch = Sketch.from_bytes(sketch.to_bytes())
    ranking = sketch.top(20)
    assert list(zip(ranking.keys, ranking.estimate, strict=True)) == exact.most_common()
    assert not any(ranking.truncated)
    assert sketch.distinct_keys == len(exact)
    for canonical, spellings in _SPELLINGS.items():
        assert set(sketch.query(spellings).estimate) == {exact[canonical]}


def test_an_array_of_numbers_is_read_as_ipv4_addresses():
    sketch = Sketch(key_type="ip")
    sketch.update(np.array([3221225985], np.uint32), [5])
    assert sketch.query(["192.0.2.1"]).estimate.tolist() == [5]


def test_a_batch_with_an_invalid_address_changes_nothing():
    sketch = Sketch(key_type="ip")
    with pytest.raises(InputError, match=r"keys\[1\]: 'example.com' is not an IP address"):
        sketch.update(["::1", "example.com"], [1, 1])
    assert sketch.updates == 0


def test_ip_keys_have_no_ranges_and_do_not_mix_with_text_keys():
    with pytest.raises(ParameterError, match="key_type must be 'int' or 'ipv4'"):
        RangeSketch(0, 10, key_type="ip")
    with pytest.raises(MismatchError, match="key_type"):
        Sketch(key_type="ip") + Sketch()
