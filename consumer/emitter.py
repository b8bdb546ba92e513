"""Writes `packed` records: many updates in each, so that Kafka's cost a record hardly counts."""

import atexit
import os
import threading
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Self

from confluent_kafka import KafkaError, KafkaException

from sketch_core.parameters import MAX_SCALE

from .errors import ClusterError, SettingsError
from .kafka.clients import ClientFactory
from .kafka.cluster import ClusterAdmin
from .logs import log
from .records.packing import Packer, Packet
from .settings.values import check_name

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
