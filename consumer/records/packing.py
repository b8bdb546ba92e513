"""Gathers updates into the values of `packed` records.

A reader rejects a whole record for one bad update, so each is checked as it is given.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgpack
import numpy as np

from sketch_core import InputError
from sketch_core.columns import key_bytes, parse_scaled, to_array_or_list
from sketch_core.excerpts import excerpt
from sketch_core.integers import INT64_MAX, INT64_MIN, Int64s, to_int64

from .decode import MAX_DELTA

PACKET_BYTES = 256 * 1024  # with one more key, still well inside Kafka's default of 1 MB
MAX_KEY_BYTES = 64 * 1024
_UPDATE_BYTES = 17  # at most, besides a key's text
_MOST_UPDATES = PACKET_BYTES // 16


class Packet(NamedTuple):
    value: bytes
    updates: int


class Packer:
    def __init__(self, scale: int) -> None:
        self._scale = scale
        self._keys: list[int | bytes] = []
        self._deltas: list[int] = []
        self._bytes = 0

    def add(self, key: object, delta: object) -> list[Packet]:
        """Each method returns the packets that are now full."""
        amount = to_int64(delta, self._scale)
        if abs(amount) > MAX_DELTA:
            raise _too_large("the delta")
        return self._hold(_wire_key(key), amount)

    def update(self, keys: Iterable[object], deltas: Iterable[object]) -> list[Packet]:
        key_column = to_array_or_list(keys, "int", "keys")
        amounts = self._amounts(to_array_or_list(deltas, "int", "deltas"))
        if len(key_column) != len(amounts):
            raise InputError(f"there are {len(key_column)} keys and {len(amounts)} deltas")
        if isinstance(key_column, np.ndarray) and len(amounts) >= _MOST_UPDATES // 16:
            cuts = (slice(at, at + _MOST_UPDATES) for at in range(0, len(amounts), _MOST_UPDATES))
            return [self._pack(_binary(key_column[cut]), amounts[cut]) for cut in cuts]
        checked = []
        for index, given in enumerate(key_column):
            try:
                checked.append(_wire_key(given))
            except InputError as error:
                raise InputError(f"keys[{index}]: {error}", error.reason) from None
        pairs = zip(checked, amounts.tolist(), strict=True)
        return [packet for key, amount in pairs for packet in self._hold(key, amount)]

    def drain(self) -> list[Packet]:
        if not self._keys:
            return []
        integers = bytes not in set(map(type, self._keys))
        packet = self._pack(_binary(self._keys) if integers else self._keys, self._deltas)
        self._keys, self._deltas, self._bytes = [], [], 0
        return [packet]

    def _hold(self, key: int | bytes, amount: int) -> list[Packet]:
        self._keys.append(key)
        self._deltas.append(amount)
        self._bytes += _UPDATE_BYTES + (len(key) if isinstance(key, bytes) else 0)
        return self.drain() if self._bytes >= PACKET_BYTES else []

    def _amounts(self, deltas: list[object] | Int64s) -> Int64s:
        if self._scale and isinstance(deltas, np.ndarray):
            deltas = deltas.tolist()
        if isinstance(deltas, list):
            deltas, errors = parse_scaled(deltas, self._scale)
            for index, error in errors.items():
                raise InputError(f"deltas[{index}]: {error}", error.reason)
        for index in np.flatnonzero((deltas > MAX_DELTA) | (deltas < -MAX_DELTA)).tolist():
            raise _too_large(f"deltas[{index}]")
        return deltas

    def _pack(self, keys: bytes | list[int | bytes], amounts: list[int] | Int64s) -> Packet:
        scale = {"scale": self._scale} if self._scale else {}
        value = msgpack.packb({"keys": keys, "deltas": _binary(amounts), **scale})
        return Packet(value, len(amounts))


def _wire_key(key: object) -> int | bytes:
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        if INT64_MIN <= int(key) <= INT64_MAX:
            return int(key)
        key = int(key)
    if len(text := key_bytes(key)) > MAX_KEY_BYTES:
        raise InputError(f"the key {excerpt(key)} is over {MAX_KEY_BYTES} bytes; send its hash")
    return text


def _binary(numbers: Any) -> bytes:
    return np.asarray(numbers, "<i8").tobytes()


def _too_large(what: str) -> InputError:
    return InputError(f"{what} is over 2**56 of the smallest unit; use larger units", "too_large")
