"""A sketch's snapshot opens anywhere, and damage to it is rejected in little memory."""

import os
import subprocess
import sys
import tracemalloc
import zlib

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketch_core import RangeSketch, Sketch, SnapshotError, SnapshotVersionError
from tests.support.allocations import allocating_under
from tests.support.snapshots import body_of, sealed
from tests.support.streams import fed

PAIRS = [(7, 300), (-2, -41), (7, -1), (999_999, 5)]
SNAPSHOT = fed(Sketch(width=6, depth=2), PAIRS).to_bytes()


def edited(part, **changes):
    document = body_of(SNAPSHOT)
    (document[part] if part else document).update(changes)
    return sealed(document)


def test_a_snapshot_gives_the_same_answers_in_another_process_on_the_other_kernel():
    sketch = fed(Sketch(), [("a", 5), ("b", -7), ("\u00e9", 2**60)])
    program = (
        "import sys; from sketch_core import Sketch;"
        r"print(*Sketch.from_bytes(sys.stdin.buffer.read()).query(['a', 'b', '\u00e9']).estimate)"
    )
    environment = os.environ | {"PYTHONHASHSEED": "12345", "KSKETCH_KERNEL": "numpy"}
    printed = subprocess.check_output(
        [sys.executable, "-c", program], input=sketch.to_bytes(), env=environment
    )
    assert [int(word) for word in printed.split()] == [5, -7, 2**60]


@pytest.mark.parametrize(
    ("size", "item_bytes"), [(0, 1), (255, 1), (256, 2), (2**16, 4), (2**32, 8), (2**63 - 1, 8)]
)
def test_counters_are_stored_in_the_narrowest_type(size, item_bytes):
    sketch = fed(Sketch(0.1), [("a", -size)])
    assert body_of(sketch.to_bytes())["counters"]["item_bytes"] == item_bytes
    for buffer in (bytes, bytearray, memoryview):
        assert Sketch.from_bytes(buffer(sketch.to_bytes())) == sketch


def test_every_truncation_and_every_flipped_bit_is_rejected_as_damage():
    damaged = [SNAPSHOT[:length] for length in range(len(SNAPSHOT))] + [SNAPSHOT + b"\0"]
    for bit in range(8 * len(SNAPSHOT)):
        damaged.append((int.from_bytes(SNAPSHOT) ^ 1 << bit).to_bytes(len(SNAPSHOT)))
    for snapshot in damaged:
        with pytest.raises(SnapshotError, match=r"damaged|not a ksketch snapshot") as rejection:
            Sketch.from_bytes(snapshot)
        assert not isinstance(rejection.value, SnapshotVersionError)


def test_a_newer_version_asks_for_an_upgrade():
    with pytest.raises(SnapshotVersionError, match=r"version 4.*up to version 3; upgrade"):
        Sketch.from_bytes(sealed({"anything": "at all"}, version=4))


def test_a_snapshot_of_another_kind_is_named():
    with pytest.raises(SnapshotError, match="kind is 'sketch', not 'range_sketch'"):
        RangeSketch.from_bytes(SNAPSHOT)


@pytest.mark.parametrize(
    ("snapshot", "message"),
    [
        (edited("parameters", width=2**26), "declares 268435456 counters"),
        (edited("parameters", width=2**28), "the limit is 4 GiB"),
        (edited("parameters", width=2**60), "width must be"),
        (edited("parameters", depth=2**60), "depth must be"),
        (edited("counters", data=zlib.compress(bytes(10**8))), "declares 24 counters"),
        (b"\x94\xa7ksketch\x01\x00\xc6\xff\xff\xff\xff", "cut short"),
        (b"\x94\xa7ksketch\xdd\x7f\xff\xff\xff", "cut short"),
        (b"\x94\xa7ksketch" + b"\xdc\xff\xff" * 500 + bytes(70_000), "cut short"),
        (b"\x94\xa7ksketch" + b"\x91" * 100_000, "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_huge_declared_sizes_are_rejected_without_a_large_allocation(snapshot, message):
    with allocating_under(2 * 2**20), pytest.raises(SnapshotError, match=message):
        Sketch.from_bytes(snapshot)


@pytest.mark.parametrize(
    ("snapshot", "message"),
    [
        (edited(None, positive=1), "does not add up"),
        (edited(None, buckets=[]), "unknown field"),
        (edited("parameters", confidence=0.999), "cannot give confidence"),
        (edited("counters", data=b"junk"), "do not decompress"),
        (edited("counters", item_bytes=8, data=zlib.compress(b"\xff" * 192)), "63 bits"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_checksummed_snapshot_that_breaks_an_invariant_is_rejected(snapshot, message):
    with pytest.raises(SnapshotError, match=message):
        Sketch.from_bytes(snapshot)


@given(
    st.sampled_from(["parameters", "counters", "kind", "positive", "negative"]),
    st.one_of(st.none(), st.floats(), st.binary(), st.text(), st.lists(st.integers(0, 9))),
)
def test_a_field_of_the_wrong_type_is_a_snapshot_error(field, value):
    for snapshot in (edited(None, **{field: value}), msgpack.packb(["ksketch", value, 0, b""])):
        with pytest.raises(SnapshotError):
            Sketch.from_bytes(snapshot)


def test_memory_does_not_grow_with_the_number_of_keys():
    sketch, ones = Sketch(key_type="int"), np.ones(10_000, np.int64)
    sketch.update(np.arange(10_000), ones)
    tracemalloc.start()
    try:
        for start in range(10_000, 2_000_000, 10_000):
            sketch.update(np.arange(start, start + 10_000), ones)
        assert tracemalloc.get_traced_memory()[0] < 50_000
    finally:
        tracemalloc.stop()
    assert sketch.updates == 2_000_000
