"""Asks a running deployment questions over its control topic."""

import threading
import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from .control import wire
from .control.requests import DEFAULT_TIMEOUT_SECONDS, MAX_TIMEOUT_SECONDS
from .errors import ClusterError, QueryError, SettingsError
from .kafka.clients import Clients, check_event
from .kafka.cluster import Cluster
from .logs import log
from .settings.model import Names

_GRACE_SECONDS = 2  # lets the worker's own reply to a timeout, which gives the cause, arrive
_PATIENCE_SECONDS = 3
_Binary = bytes | bytearray | memoryview


class Client:
    """A connection to the deployment called `name`, or to the one whose first topic is `topic`.

    Each method returns the reply as docs/protocol.md describes it, or raises QueryError.
    Their `options` are the request's optional fields: `sketch`, `estimator`, `confidence`,
    `fresh`, `at_least` and `timeout_seconds`. `properties` go to librdkafka.
    Threads that share a client take turns.
    """

    def __init__(
        self,
        bootstrap_server: str,
        topic: str | None = None,
        *,
        name: str | None = None,
        timeout_seconds: float = DEFAULT_TIMEOUT_SECONDS,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        if not isinstance(bootstrap_server, str):
            raise SettingsError('bootstrap_server must be text, like "one:9092,other:9092"')
        self._names = names = Names.choose(name, [] if topic is None else [topic])
        self._timeout = _checked_timeout(timeout_seconds)
        self._lock = threading.Lock()
        self._closed = False
        self._clients = clients = Clients(
            {**(properties or {}), "bootstrap.servers": bootstrap_server}
        )
        cluster = Cluster(clients)
        cluster.connect(names.control)
        if not (cluster.appears(names.control) and cluster.appears(names.replies)):
            raise ClusterError(
                f"no deployment called {names.name} has run at {bootstrap_server}; "
                "start `ksketch run` first, or check the name or topic"
            )
        # Numbers, not "the end": that would be looked up later, perhaps after a reply is written.
        starts = cluster.end_offsets([names.replies])
        self._producer = clients.producer()
        self._consumer = clients.message_consumer(f"{names.name}.client")
        self._consumer.assign([TopicPartition(*p, offset) for p, offset in starts.items()])

    def point(self, keys: Iterable[str | bytes | int], **options: object) -> dict[str, Any]:
        """The estimated total of each key."""
        return self.request("point", keys=keys, **options)

    def range(
        self, low: int | str, high: int | str | None = None, **options: object
    ) -> dict[str, Any]:
        """The estimated total of the keys from `low` to `high`, or of the CIDR block `low`."""
        return self.request("range", ranges=[low if high is None else [low, high]], **options)

    def top(
        self, k: int | None = None, order: str | None = None, **options: object
    ) -> dict[str, Any]:
        """The k keys (10) with the `largest` totals, or the `smallest`."""
        return self.request("top", k=k, order=order, **options)

    def quantile(self, q: float | Sequence[float], **options: object) -> dict[str, Any]:
        """For each q, the least key at which the running total reaches that share of the whole."""
        return self.request("quantile", q=q, **options)

    def inner_product(self, other: str, **options: object) -> dict[str, Any]:
        """The sum, over the keys, of a sketch's total times that of the sketch called `other`."""
        return self.request("inner_product", **{"with": other}, **options)

    def info(self, **options: object) -> dict[str, Any]:
        """A sketch's exact totals, size and accuracy; with `error`, an epsilon that reaches it."""
        return self.request("info", **options)

    def checkpoint(self, **options: object) -> dict[str, Any]:
        """Make what has been counted durable."""
        return self.request("checkpoint", **options)

    def request(self, op: str, **fields: object) -> dict[str, Any]:
        """Send any request. A field that is None is left out."""
        request_id = uuid.uuid4().hex
        document: wire.Document = {"timeout_seconds": self._timeout}
        document |= {name: value for name, value in fields.items() if value is not None}
        if "keys" in document:
            document["keys"] = _shown(document["keys"])
        timeout = _checked_timeout(document["timeout_seconds"])
        try:
            payload = wire.encode(document | {"id": request_id, "op": op})
        except (TypeError, ValueError, OverflowError) as error:
            raise QueryError("bad_request", f"the request cannot be written: {error}") from None
        wire.check_size(payload)
        with self._lock:
            if self._closed:
                raise ClusterError("this client has been closed; open another")
            reply = self._exchange(request_id.encode(), payload, timeout)
        if not reply["ok"]:
            raise QueryError(reply["error"]["code"], reply["error"]["message"])
        return reply

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed = True
                self._producer.purge()
                self._producer.poll(0)
                self._consumer.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _exchange(self, key: bytes, payload: bytes, timeout: float) -> wire.Document:
        names = self._names
        reports: list[KafkaError | None] = []
        try:
            self._producer.produce(
                names.control, payload, key, on_delivery=lambda error, _: reports.append(error)
            )
        except KafkaException as error:
            reports.append(error.args[0])
        started, warned = time.monotonic(), False
        while (waited := time.monotonic() - started) < timeout + _GRACE_SECONDS:
            self._producer.poll(0)
            for refusal in filter(None, reports):
                raise ClusterError(
                    f"cannot write to {names.control}: {refusal.str()}; "
                    "check the brokers, and that this user has Write on that topic"
                )
            message = self._consumer.poll(0.1)
            if message is not None and (problem := message.error()) is not None:
                # This consumer joins no group, so it needs no right to one.
                if problem.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:
                    check_event(problem, self._clients, names.name, names.replies)
            elif message is not None and message.key() == key:
                return wire.decode_reply(message.value() or b"")
            if waited > _PATIENCE_SECONDS and not warned:
                log.info("waiting up to %g s for an answer from %s", timeout, names.name)
                warned = True
        cause = "is `ksketch run` running?" if reports else "Kafka did not take the request"
        raise QueryError("timeout", f"no answer from {names.name} in {timeout:g} s; {cause}")


def _shown(keys: object) -> list[object]:
    """Left as bytes, a key would be written in base64, and be taken for another key."""
    if isinstance(keys, str | _Binary) or not isinstance(keys, Iterable):
        raise QueryError("bad_request", "keys must be a list of keys, not one key")
    return [wire.show_key(bytes(key)) if isinstance(key, _Binary) else key for key in keys]


def _checked_timeout(seconds: object) -> float:
    if isinstance(seconds, int | float) and 0 < seconds <= MAX_TIMEOUT_SECONDS:
        return seconds
    raise SettingsError(
        f"the timeout must be a number above 0 and at most {MAX_TIMEOUT_SECONDS:g} seconds"
    )
