"""Packed records, as any producer may write them and as the emitter does."""

from decimal import Decimal

import msgpack
import numpy as np
import pytest

from ksketch.clients.emitter import Packer
from sketch_core import InputError
from tests.support.streams import holding, signed_zipf

pytestmark = pytest.mark.usefixtures("each_kernel")


def binary(numbers):
    return np.array(numbers, "<i8").tobytes()


def packed(keys, deltas, **more):
    return None, msgpack.packb({"keys": keys, "deltas": deltas, **more})


@pytest.mark.parametrize("key_type", ["text", "int", "ipv4"])
def test_either_column_may_be_a_list_or_binary(count, key_type):
    forms = [(keys, deltas) for keys in (list, binary) for deltas in (list, binary)]
    records = [packed(keys([7, 2**31]), deltas([5, -3])) for keys, deltas in forms]
    for chosen in records, records[2:]:
        shard = count([*chosen, packed([], b""), (None, None)], format="packed", key_type=key_type)
        expected = holding([(7, 5), (2**31, -3)] * len(chosen), key_type=key_type)
        assert (shard.sketch_pair.points, shard.tombstones, shard.rejected) == (expected, 1, {})


@pytest.mark.parametrize(
    "record",
    [
        packed(["k"], [20]),
        packed(["k"], ["20.00"]),
        packed(["k"], binary([20])),
        packed(["k"], binary([200]), scale=1),
        packed(["k"], [2000], scale=2),
        packed(["k"], [200_000], scale=4),
    ],
)
def test_deltas_are_in_the_users_units_unless_the_record_has_a_scale(count, record):
    shard = count([record], format="packed", scale=2)
    assert shard.sketch_pair.points == holding([("k", 2000)], scale=2)


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        (packed([1, 2], [1, 1.55]), "too_precise"),
        (packed([1, 2], binary([100, 155]), scale=2), "too_precise"),
        (packed([1, 2], [1, None]), "not_a_number"),
        (packed([1, 2], binary([1, 2**56])), "too_large"),
        (packed([1, 2], binary([1, 2**63 - 1])), "too_large"),
        (packed([1, 2], binary([1, -(2**63)]), scale=1), "too_large"),
        (packed([1] * 128, [2**56] * 128, scale=1), "overflow"),
        (packed([1, "x"], [1, 1]), "bad_key"),
        (packed([1, None], [1, 1]), "null_key"),
        (packed(binary([1, 11]), [1, 1]), "key_out_of_range"),
        (packed([1, 2], [1]), "bad_packed"),
        (packed([1], b"\1"), "bad_packed"),
        (packed([1], [1], scale=10**9), "bad_packed"),
        ((None, msgpack.packb([[1], [1]])), "bad_packed"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_one_bad_update_rejects_all_of_its_record_and_no_other(count, record, reason):
    good, settings = packed([3, 4], [2, -1]), {"key_type": "int", "scale": 1}
    shard = count([good, record, good], format="packed", range=(0, 10), **settings)
    assert shard.rejected == {reason: 1}
    assert shard.sketch_pair.points == holding([(3, 20), (4, -10)] * 2, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("key_type", ["text", "int"])
def test_whatever_is_packed_is_counted_and_fits_in_a_message(count, key_type):
    keys, deltas = signed_zipf(seed=1, count=60_000, keys=5000)
    packer = Packer(scale=1)
    packets = packer.update(keys[:40_000], deltas[:40_000])
    packets += packer.update(map(str, keys[40_000:59_000]), deltas[40_000:59_000].tolist())
    for key, delta in zip(keys[59_000:], deltas[59_000:], strict=True):
        packets += packer.add(key, Decimal(int(delta)))
    packets += packer.drain()
    assert max(len(packet.value) for packet in packets) < 400_000
    assert sum(packet.updates for packet in packets) == 60_000

    settings = {"key_type": key_type, "scale": 1}
    shard = count([(None, packet.value) for packet in packets], format="packed", **settings)
    assert shard.sketch_pair.points == holding(
        list(zip(keys, deltas * 10, strict=True)), **settings
    )


@pytest.mark.parametrize(
    ("keys", "deltas", "message"),
    [
        (["a", 1.5], [1, 1], r"keys\[1\]"),
        (["a", "k" * 10**5], [1, 1], "over 65536 bytes"),
        (["a", "b"], [1, 0.5], r"deltas\[1\]"),
        (["a", "b"], np.array([1, 2**57]), r"deltas\[1\] is over 2\*\*56"),
        (["a", "b"], np.array([1, 2**64 - 1], np.uint64), "64 bits"),
        (["a"], [1, 2], "1 keys and 2 deltas"),
        ("ab", [1, 2], "a list or an array"),
    ],
)
def test_a_bad_update_is_rejected_when_given_and_nothing_of_it_is_held(keys, deltas, message):
    packer = Packer(scale=0)
    with pytest.raises(InputError, match=message):
        packer.update(keys, deltas)
    assert packer.drain() == []
