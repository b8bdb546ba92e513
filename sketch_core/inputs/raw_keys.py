"""Carries raw keys, the bytes of text keys, beside their key hashes so that `top` can show them.

A long raw key is truncated. Its key hash is still that of the whole key. "int" and "ipv4" keys
need no raw key, because the key hash is the key itself.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from .. import kernel
from ..integers import Int64s
from .arrays import key_bytes

MAX_RAW_KEY_BYTES = 1024


@dataclass(slots=True)
class PackedKeys:
    """Many raw keys in one bytes object. Key i is the `lengths[i]` bytes before `ends[i]`.

    Buffered updates keep their keys in this form, because an object for each key would crowd the
    processor's cache.
    """

    data: bytes
    ends: Int64s
    lengths: Int64s

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        part_starts = np.cumsum([0] + [len(part.data) for part in parts[:-1]])
        ends = np.concatenate([part.ends for part in parts])
        ends += part_starts.repeat([len(part.ends) for part in parts])
        lengths = np.concatenate([part.lengths for part in parts])
        return cls(b"".join(part.data for part in parts), ends, lengths)

    def select(self, indexes: Int64s | slice) -> Self:
        """Return the keys at `indexes`, sharing `data`. If there are no keys, return self."""
        if not self:
            return self
        return type(self)(self.data, self.ends[indexes], self.lengths[indexes])

    def __len__(self) -> int:
        return len(self.ends)


class FrozenKeys:
    """Raw keys that are only kept and listed, at two bytes each besides their text."""

    def __init__(self, raw_keys: list[bytes]) -> None:
        packed = pack_keys(list(raw_keys))
        self._data = packed.data
        self._lengths = packed.lengths.astype(np.uint16)

    def __len__(self) -> int:
        return len(self._lengths)

    def __iter__(self) -> Iterator[bytes]:
        lengths = self._lengths.astype(np.int64)
        return iter(kernel.unpack_raw_keys(self._data, lengths.cumsum(), lengths))


# Each update's key where keys are text, and otherwise empty.
RawKeys: TypeAlias = list[object] | PackedKeys

# Returns the raw keys of the updates at some indexes, or [] if keys are not text. Few raw keys are
# ever read, so the others need not be copied when updates are joined, selected or combined.
KeyReader: TypeAlias = Callable[[Int64s], list[bytes]]


def pack_keys(keys: RawKeys) -> PackedKeys:
    """Pack raw keys, and truncate the long ones."""
    if isinstance(keys, PackedKeys):
        return keys
    ends = np.empty(len(keys), np.int64)
    lengths = np.empty(len(keys), np.int64)
    data = kernel.pack_raw_keys(keys, MAX_RAW_KEY_BYTES, ends, lengths)
    if data is None:  # the kernel cannot pack some key as it is, but it can pack truncated bytes
        return pack_keys(list(map(_truncated_bytes, keys)))
    return PackedKeys(data, ends, lengths)


def select_keys(raw_keys: RawKeys, indexes: Int64s) -> RawKeys:
    """Return the raw keys at `indexes`, in the form in which they came."""
    if isinstance(raw_keys, PackedKeys):
        return raw_keys.select(indexes)
    if not raw_keys:
        return []
    return list(map(raw_keys.__getitem__, indexes.tolist()))


def raw_keys_at(raw_keys: RawKeys, indexes: Int64s) -> list[bytes]:
    """Return the raw keys at `indexes` as bytes, with the long ones truncated."""
    packed = pack_keys(select_keys(raw_keys, indexes))
    return kernel.unpack_raw_keys(packed.data, packed.ends, packed.lengths)


def reader_of(raw_keys: RawKeys) -> KeyReader:
    return lambda indexes: raw_keys_at(raw_keys, indexes) if raw_keys else []


def selecting(read_keys: KeyReader, selection: Int64s | slice | None) -> KeyReader:
    """Return the reader for some of the updates: those at these indexes, or all for None."""
    if selection is None:
        return read_keys
    if isinstance(selection, slice):
        return lambda indexes: read_keys(indexes + selection.start)
    return lambda indexes: read_keys(selection[indexes])


def _truncated_bytes(key: object) -> bytes:
    """Return at most MAX_RAW_KEY_BYTES of a key, without splitting a UTF-8 character."""
    raw_key = key_bytes(key)
    end = MAX_RAW_KEY_BYTES
    # A byte of the form 10xxxxxx continues a character.
    while len(raw_key) > end > MAX_RAW_KEY_BYTES - 3 and raw_key[end] & 0xC0 == 0x80:
        end -= 1
    return raw_key[:end]
