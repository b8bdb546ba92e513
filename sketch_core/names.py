"""Text keys as `top` shows them. A long key is cut, and its code is still the whole key's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from . import kernel
from .columns import text_bytes
from .integers import Int64s

MAX_NAME_BYTES = 1024


@dataclass(slots=True)
class PackedNames:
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
Texts: TypeAlias = list[object] | PackedNames


def pack(keys: Texts) -> PackedNames:
    if isinstance(keys, PackedNames):
        return keys
    ends, lengths = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    data = kernel.pack_texts(keys, MAX_NAME_BYTES, ends, lengths)
    return pack(list(map(_name, keys))) if data is None else PackedNames(data, ends, lengths)


def pick(texts: Texts, places: Int64s) -> Texts:
    if isinstance(texts, PackedNames):
        return texts.pick(places)
    return list(map(texts.__getitem__, places.tolist())) if texts else []


def names_at(texts: Texts, places: Int64s) -> list[bytes]:
    packed = pack(pick(texts, places))
    return kernel.cut_texts(packed.data, packed.ends, packed.lengths)


def _name(key: object) -> bytes:
    """It is not cut inside a UTF-8 character."""
    name, end = text_bytes(key), MAX_NAME_BYTES
    while len(name) > end > MAX_NAME_BYTES - 3 and name[end] & 0xC0 == 0x80:
        end -= 1
    return name[:end]
