"""Carries requests from the control topic to the responder, and its replies back.

It has a consumer and a group of its own, so a question never waits behind a backlog of
records, and the group picks one worker to answer.
"""

import threading
import time
from collections.abc import Iterable
from contextlib import suppress

from confluent_kafka import TIMESTAMP_NOT_AVAILABLE, KafkaError, KafkaException, Message

from ..control.responder import Incoming, Reply, Responder
from ..logs import Throttle
from ..settings.model import Names
from .clients import Clients, check_event

_BATCH = 64
_FLUSH_SECONDS = 2


class Listener:
    def __init__(self, names: Names, clients: Clients, responder: Responder) -> None:
        self._names, self._clients, self._responder = names, clients, responder
        self._consumer = clients.message_consumer(names.control)
        self._producer = clients.producer()
        self._throttle = Throttle()

    def run(self, stopping: threading.Event) -> None:
        self._consumer.subscribe([self._names.control])
        try:
            while not stopping.is_set():
                self._send(self._responder.replies(self._receive()))
        finally:
            self._send(self._responder.abandon())
            self._producer.flush(_FLUSH_SECONDS)
            self._consumer.close()

    def _receive(self) -> list[Incoming]:
        first = self._consumer.poll(self._responder.pause_seconds)
        if first is None:
            return []
        arrivals, last = [], {}
        for message in [first, *self._consumer.consume(_BATCH - 1, 0)]:
            if (error := message.error()) is not None:
                check_event(error, self._clients, self._names.control, self._names.control)
            else:
                arrivals.append(Incoming(message.key(), message.value() or b"", _age(message)))
                last[message.partition()] = message
        for message in last.values():
            # If this fails, the next worker answers these requests again, which does no harm.
            with suppress(KafkaException):
                self._consumer.commit(message=message, asynchronous=True)
        return arrivals

    def _send(self, replies: Iterable[Reply]) -> None:
        for key, payload in replies:
            try:
                self._producer.produce(self._names.replies, payload, key, on_delivery=self._sent)
            except (BufferError, KafkaException) as error:
                self._sent(error, None)
        self._producer.poll(0)

    def _sent(self, error: KafkaError | Exception | None, _: Message | None) -> None:
        if error is not None:
            self._throttle.warn("lost", "cannot send a reply to %s: %s", self._names.replies, error)


def _age(message: Message) -> float:
    kind, milliseconds = message.timestamp()
    return 0.0 if kind == TIMESTAMP_NOT_AVAILABLE else time.time() - milliseconds / 1000
