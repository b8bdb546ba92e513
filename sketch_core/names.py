"""Text keys as `top` shows them. A long key is cut, and its code is still the whole key's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from . import kernel
from .columns import key_bytes
from .integers import Int64s

MAX_RAW_KEY_BYTES = 1024


@dataclass(slots=True)
class PackedKeys:
    """For updates that wait. To keep each key's own object would crowd the processor's cache."""

    data: bytes
    ends: Int64s  # of each name in `data`
    lengths: Int64s

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        starts = np.cumsum([0, *(len(part.data) for part in parts[:-1])])
        ends = np.concatenate([part.ends for part in parts])
        ends += starts.repeat([len(part.ends) for part in parts])
        lengths = np.concatenate([part.lengths for part in parts])
        return cls(b"".join(part.data for part in parts), ends, lengths)

    def pick(self, places: Int64s | slice) -> Self:
        return type(self)(self.data, self.ends[places], self.lengths[places]) if self else self

    def __len__(self) -> int:
        return len(self.ends)


# Each update's key where keys are text, and otherwise empty.
RawKeys: TypeAlias = list[object] | PackedKeys


def pack_keys(keys: RawKeys) -> PackedKeys:
    if isinstance(keys, PackedKeys):
        return keys
    ends, lengths = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    data = kernel.pack_texts(keys, MAX_RAW_KEY_BYTES, ends, lengths)
    return pack_keys(list(map(_name, keys))) if data is None else PackedKeys(data, ends, lengths)


def select_keys(raw_keys: RawKeys, places: Int64s) -> RawKeys:
    if isinstance(raw_keys, PackedKeys):
        return raw_keys.pick(places)
    return list(map(raw_keys.__getitem__, places.tolist())) if raw_keys else []


def raw_keys_at(raw_keys: RawKeys, places: Int64s) -> list[bytes]:
    packed = pack_keys(select_keys(raw_keys, places))
    return kernel.cut_texts(packed.data, packed.ends, packed.lengths)


def _name(key: object) -> bytes:
    """It is not cut inside a UTF-8 character."""
    name, end = key_bytes(key), MAX_RAW_KEY_BYTES
    while len(name) > end > MAX_RAW_KEY_BYTES - 3 and name[end] & 0xC0 == 0x80:
        end -= 1
    return name[:end]
