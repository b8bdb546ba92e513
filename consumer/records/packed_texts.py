"""The short way for `packed` records of text keys: no Python object is made for a key.

It takes a run only if every record is as `ksketch.Emitter` writes them, with binary deltas, and
keys of up to 255 bytes that are binary or ASCII. packed.py reads those to the same updates.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from sketch_core.integers import Int64s
from sketch_core.names import PackedKeys

from . import runs
from .fields import fault_of

if runs.COMPILED:
    from . import _native

_EMPTY_MAP = 0x80  # msgpack's first byte, to which the count of entries is added


class _Value(msgspec.Struct):
    keys: msgspec.Raw
    deltas: memoryview
    scale: int | msgspec.UnsetType = msgspec.UNSET


_decode = msgspec.msgpack.Decoder(_Value).decode


class HashedPackets(NamedTuple):
    key_hashes: Int64s
    raw_keys: PackedKeys
    deltas: Int64s
    counts: Int64s  # of each record's updates


def read_texts(values: list[bytes], scale: int) -> HashedPackets | None:
    """None unless all are plain, and have this scale."""
    if not runs.READS_IN_PLACE or not values or any(map(fault_of, values)):
        return None
    try:
        found = list(map(_decode, values))
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    for value, each in zip(values, found, strict=True):
        entries = 2 if each.scale is msgspec.UNSET else 3  # so none is unknown or repeated
        whole = each.deltas and len(each.deltas) % 8 == 0
        if value[0] != _EMPTY_MAP + entries or (each.scale or 0) != scale or not whole:
            return None
    counts = np.array([len(each.deltas) // 8 for each in found], np.int64)
    data = b"".join(each.keys for each in found)
    key_hashes, ends, lengths = columns = np.empty((3, counts.sum()), np.int64)
    if not _native.hash_arrays(data, counts, columns):
        return None
    parts = [np.frombuffer(each.deltas, "<i8") for each in found]
    return HashedPackets(
        key_hashes, PackedKeys(data, ends, lengths), np.concatenate(parts, dtype=np.int64), counts
    )
