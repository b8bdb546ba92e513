"""Updates that wait to be added together.

One large batch costs far less than many small ones: it pays Python's calls once, and it finds most
of a table in the processor's cache.

Text keys as `top` shows them. A long key is cut, and its code is still the whole key's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from .. import kernel
from ..integers import Int64s
from .arrays import key_bytes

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


MAX_BUFFERED_UPDATES, _MAX_BUFFERED_BATCHES = 2**15, 128


class UpdateBatch(NamedTuple):
    key_hashes: Int64s
    deltas: Int64s
    raw_keys: PackedKeys
    times: Int64s | None


class UpdateBuffer:
    """Either all of them have times, or none has."""

    def __init__(self) -> None:
        self._held: list[UpdateBatch] = []
        self.updates = 0

    def __len__(self) -> int:
        return len(self._held)

    @property
    def full(self) -> bool:
        return self.updates >= MAX_BUFFERED_UPDATES or len(self._held) >= _MAX_BUFFERED_BATCHES

    def add(
        self, key_hashes: Int64s, deltas: Int64s, raw_keys: RawKeys, times: Int64s | None
    ) -> None:
        self._held.append(UpdateBatch(key_hashes, deltas, pack_keys(raw_keys), times))
        self.updates += len(key_hashes)

    def concatenate(self) -> UpdateBatch:
        """There must be at least one."""
        if len(self._held) == 1:
            return self._held[0]
        key_hashes, deltas, names, times = zip(*self._held, strict=True)
        all_times = None if times[0] is None else np.concatenate(times)
        return UpdateBatch(
            np.concatenate(key_hashes), np.concatenate(deltas), PackedKeys.joined(names), all_times
        )
