"""Writes `packed` records: many updates in each, so that Kafka's cost a record hardly counts.

Gathers updates into the values of `packed` records.

A reader rejects a whole record for one bad update, so each is checked as it is given.
"""

import atexit
import os
import threading
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import msgpack
import numpy as np
from confluent_kafka import KafkaError, KafkaException

from sketch_core import InputError
from sketch_core.worker_api import (
    INT64_MAX,
    INT64_MIN,
    MAX_SCALE,
    Int64s,
    excerpt,
    key_bytes,
    parse_scaled,
    to_array_or_list,
    to_int64,
)

from ..decoding.decoder import MAX_DELTA
from ..errors import ClusterError, SettingsError
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory
from ..logs import log
from ..settings.values import check_name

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


_QUEUE = {"queue.buffering.max.kbytes": 65536}  # beyond it, the caller waits


class Emitter:
    """Sends updates to `topic`, for a sketch with `--format packed`.

    `scale` is the most decimal places that a delta may have. An update leaves within about
    `linger_seconds`. `properties` go to librdkafka. Threads may share an emitter.
    """

    def __init__(
        self,
        bootstrap_server: str,
        topic: str,
        *,
        scale: int = 0,
        linger_seconds: float = 0.1,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        check_name("topic", topic)
        if type(scale) is not int or not 0 <= scale <= MAX_SCALE:
            raise SettingsError(f"scale must be a whole number from 0 to {MAX_SCALE}")
        if not (isinstance(linger_seconds, int | float) and 0 < linger_seconds <= 3600):
            raise SettingsError("linger_seconds must be a number above 0 and at most 3600")
        clients = ClientFactory(
            {**_QUEUE, **(properties or {}), "bootstrap.servers": bootstrap_server}
        )
        cluster = ClusterAdmin(clients)
        cluster.connect(topic)
        cluster.require([topic])
        self._topic, self._producer, self._packer = topic, clients.update_producer(), Packer(scale)
        self._own_lock, self._closed, self._pid = threading.RLock(), threading.Event(), os.getpid()
        self._unconfirmed, self._cause = 0, ""
        name = "ksketch-emitter"
        threading.Thread(target=self._linger, args=[linger_seconds], name=name, daemon=True).start()
        atexit.register(self.close)

    def add(self, key: str | bytes | int, delta: object = 1) -> None:
        """One update. A bad one raises `sketch_core.InputError`."""
        with self._lock:
            self._check()
            self._send(self._packer.add(key, delta))

    def update(self, keys: Iterable[object], deltas: Iterable[object]) -> None:
        """Lists or numpy arrays. If any entry is bad, none is sent."""
        with self._lock:
            self._check()
            self._send(self._packer.update(keys, deltas))

    def flush(self) -> None:
        """Wait until Kafka has every update so far, or raise ClusterError."""
        with self._lock:
            self._send(self._packer.drain())
            while self._producer.flush(0.5):  # in steps, so that Ctrl-C works
                pass
            self._raise_failure()

    def close(self) -> None:
        if os.getpid() != self._pid:
            return  # a forked child has the exit hook, and what is unsent is its parent's
        with self._lock:
            self._closed.set()
            atexit.unregister(self.close)
            self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _lock(self) -> "threading.RLock":
        if os.getpid() != self._pid:
            raise ClusterError("an emitter does not survive a fork; make one in each process")
        return self._own_lock

    def _check(self) -> None:
        if self._closed.is_set():
            raise ClusterError("this emitter has been closed; open another")
        self._raise_failure()

    def _raise_failure(self) -> None:
        if self._unconfirmed:
            count, self._unconfirmed = self._unconfirmed, 0
            raise ClusterError(
                f"Kafka did not confirm {count} earlier updates to topic {self._topic}: "
                f"{self._cause}; check the brokers, and that this user has Write on that topic"
            )

    def _linger(self, seconds: float) -> None:
        while not self._closed.wait(seconds):
            with self._own_lock:
                self._send(self._packer.drain())
                self._producer.poll(0)

    def _send(self, packets: Iterable[Packet]) -> None:
        for value, updates in packets:
            report = partial(self._report, updates)
            while True:
                try:
                    self._producer.produce(self._topic, value, on_delivery=report)
                except BufferError:
                    self._producer.poll(0.1)
                    continue
                except KafkaException as error:
                    report(error.args[0], None)
                break

    def _report(self, updates: int, error: KafkaError | None, _: object) -> None:
        if error is not None:
            if not self._unconfirmed:
                log.error("updates to topic %s are failing: %s", self._topic, error.str())
            self._unconfirmed += updates
            self._cause = error.str()
