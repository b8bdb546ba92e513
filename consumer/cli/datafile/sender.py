"""Rows to records, with an exact account of what Kafka took."""

from collections.abc import Callable, Iterable
from decimal import Decimal

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from ...errors import ClusterError, KsketchError
from ...logs import log
from .numbers import Number
from .rows import Row

_POLL_EVERY = 1024
_TICK_SECONDS = 0.1
_QUIET_TICKS = 30
_TOO_LARGE = "raise the topic's max.message.bytes, or lower -X batch.size"
# After one of these the record is surely not in the topic. After any other it may be.
_REFUSALS = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED: "grant Write on the topic",
    KafkaError.CLUSTER_AUTHORIZATION_FAILED: "grant IdempotentWrite on the cluster",
    KafkaError.MSG_SIZE_TOO_LARGE: _TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE: _TOO_LARGE,
    KafkaError.INVALID_RECORD: "check what the topic demands of its records",
}


def _text(_: bytes, delta: Number) -> bytes:
    return format(delta, "f").encode() if isinstance(delta, Decimal) else b"%d" % delta


def _json(key: bytes, delta: Number) -> bytes:
    return b'{"key":%b,"delta":%b}' % (msgspec.json.encode(key.decode()), _text(key, delta))


VALUES: dict[str, Callable[[bytes, Number], bytes]] = {"text": _text, "json": _json}


class Sender:
    """Once `send` has returned or raised, each row handed over is written, refused or in doubt."""

    def __init__(self, producer: Producer, topic: str, form: str = "text") -> None:
        self._producer, self._topic, self._value = producer, topic, VALUES[form]
        self._handed = self._refused = self._in_doubt = self._last_line = 0
        self._failure: KafkaError | None = None
        self._interruptions = 0
        self._reading = False

    @property
    def written(self) -> int:
        return self._handed - self._refused - self._in_doubt

    def send(self, rows: Iterable[Row]) -> None:
        try:
            self._hand_over(rows)
        finally:
            self._reading = False
            self._settle()
        if (failure := self._failure) is not None:
            remedy = _REFUSALS.get(failure.code(), "check the brokers")
            raise ClusterError(f"cannot write to {self._topic}: {failure.str()}; {remedy}")

    def interrupt(self) -> None:
        """For a signal handler: stop reading, and the second time stop waiting for Kafka too.

        It raises only while a row is awaited, so never between sending one and counting it.
        """
        self._interruptions += 1
        if self._reading:
            self._reading = False
            raise KsketchError("interrupted")

    def account(self) -> str:
        """What is in the topic, for a user who must decide what to send again."""
        written = f"{count_of(self.written)} {'was' if self.written == 1 else 'were'} sent"
        if self.written == self._in_doubt == 0:
            return "No rows were sent"
        if self.written == self._handed:
            return (
                f"{written}, up to and including the row on line {self._last_line}. "
                "Send only the rows after it, or these will count twice"
            )
        doubt = f", and {self._in_doubt:,} more may have arrived" if self._in_doubt else ""
        return (
            f"{written}{doubt}; none is after line {self._last_line}, but some before it may be "
            "missing. To send the file again would count rows twice, so use a new topic"
        )

    def _hand_over(self, rows: Iterable[Row]) -> None:
        self._resume_reading()
        for line, key, delta in rows:
            self._reading = False
            if self._offer(key, self._value(key, delta)):
                self._handed, self._last_line = self._handed + 1, line
            # With little in the queue the rows come slowly, and a failure should not wait for many.
            if self._handed % _POLL_EVERY == 0 or len(self._producer) < _POLL_EVERY:
                self._poll(0)
            if self._failure is not None:
                return
            self._resume_reading()

    def _resume_reading(self) -> None:
        self._reading = True
        if self._interruptions:
            raise KsketchError("interrupted")

    def _offer(self, key: bytes, value: bytes) -> bool:
        while self._failure is None and not self._interruptions:
            try:
                self._producer.produce(self._topic, value, key, on_delivery=self._report)
                return True
            except BufferError:
                self._poll(_TICK_SECONDS)
            except KafkaException as error:
                self._failure = error.args[0]
        return False

    def _settle(self) -> None:
        ticks = 0
        while self._poll(_TICK_SECONDS, flush=True):
            if self._interruptions > 1:
                self._producer.purge()
            elif self._failure is not None and self._failure.code() not in _REFUSALS:
                # A broker that refuses does so quickly, and its word leaves no row in doubt.
                self._producer.purge(in_flight=False)
            if (ticks := ticks + 1) == _QUIET_TICKS:
                log.warning("waiting for Kafka to confirm %s", count_of(len(self._producer)))

    def _poll(self, seconds: float, *, flush: bool = False) -> int:
        """Serve delivery reports, and return how many are still to come."""
        try:
            (self._producer.flush if flush else self._producer.poll)(seconds)
        except KafkaException as error:  # a fatal error; the reports still follow
            self._failure = self._failure or error.args[0]
        return len(self._producer)

    def _report(self, error: KafkaError | None, _: Message) -> None:
        if error is not None:
            self._failure = self._failure or error
            if error.code() in _REFUSALS:
                self._refused += 1
            else:
                self._in_doubt += 1


def count_of(rows: int) -> str:
    return f"{rows:,} row{'s' * (rows != 1)}"
