"""Carries requests from the control topic to the responder, and its replies back.

It has a consumer and a group of its own, so a question never waits behind a backlog of
records, and the group picks one worker to answer. An offset is committed only once every
request below it has had its reply, so the next worker takes over the rest.
"""

import threading
import time
from collections.abc import Iterable
from contextlib import suppress

import confluent_kafka
from confluent_kafka import TIMESTAMP_NOT_AVAILABLE, Consumer, KafkaError, KafkaException, Message

from ..kafka_types import ClusterMetadata, TopicPartition
from ..logs import LogThrottle, log
from ..query.responder import ReplyMessage, RequestMessage, RequestOffset, Responder
from ..settings.model import DeploymentNames
from .client_factory import (
    REJOIN_SECONDS,
    ClientFactory,
    GroupGoneError,
    close_with_timeout,
    raise_if_fatal,
)
from .fetcher import StallDetector

_BATCH = 64
_FLUSH_SECONDS = 2
_CLOSE_SECONDS = 10


class ControlConsumer:
    def __init__(
        self,
        names: DeploymentNames,
        clients: ClientFactory,
        cluster: ClusterMetadata,
        responder: Responder,
    ) -> None:
        self._cluster, self._stalls = cluster, StallDetector()
        self._owned: dict[int, int | None] = {}  # each partition's end, when first seen
        self._names, self._clients, self._responder = names, clients, responder
        self._consumer = clients.message_consumer(names.control)
        self._producer = clients.producer()
        self._throttle = LogThrottle()
        self._read: dict[int, int] = {}  # by partition, the next offset
        self._committed: dict[int, int] = {}

    def run(self, stopping: threading.Event) -> None:
        while not stopping.is_set():
            try:
                self._serve(stopping)
            except GroupGoneError as error:
                log.warning("%s; joining it again", error)
            self._forget([*self._owned, *self._read])
            if not stopping.wait(REJOIN_SECONDS):
                self._consumer = self._clients.message_consumer(self._names.control)

    def _serve(self, stopping: threading.Event) -> None:
        self._consumer.subscribe([self._names.control], self._on_assign, self._on_revoke)
        try:
            while not (stopping.is_set() or self._has_stalled()):
                self._send(self._responder.replies(self._receive()))
                self._commit()
        finally:
            close_with_timeout(self._consumer, _CLOSE_SECONDS)

    def _has_stalled(self) -> bool:
        ends, positions = self._cluster.known_end_offsets, {}
        for number, first_end in self._owned.items():
            partition = TopicPartition(self._names.control, number)
            if first_end is None:
                self._owned[number] = ends.get(partition)
            else:
                positions[partition] = self._read.get(number, first_end)
        if stalled := self._stalls.find(positions, ends, time.monotonic()):
            log.warning("%s has requests that do not arrive; connecting afresh", stalled)
        return stalled is not None

    def _on_assign(self, _: Consumer, assigned: list[confluent_kafka.TopicPartition]) -> None:
        self._owned |= {each.partition: None for each in assigned}
        if assigned:
            log.info("this worker answers the requests on %s", self._names.control)

    def _on_revoke(self, _: Consumer, revoked: list[confluent_kafka.TopicPartition]) -> None:
        self._forget([each.partition for each in revoked])

    def _forget(self, partitions: list[int]) -> None:
        for partition in partitions:
            self._responder.forget(partition)
            self._owned.pop(partition, None)
            self._read.pop(partition, None)
            self._committed.pop(partition, None)

    def _receive(self) -> list[RequestMessage]:
        first = self._consumer.poll(self._responder.pause_seconds)
        if first is None:
            return []
        arrivals = []
        for message in [first, *self._consumer.consume(_BATCH - 1, 0)]:
            if (error := message.error()) is not None:
                raise_if_fatal(error, self._clients, self._names.control, self._names.control)
            else:
                place = RequestOffset(message.partition() or 0, message.offset() or 0)
                payload = message.value() or b""
                arrivals.append(RequestMessage(message.key(), payload, _age(message), place))
                self._read[place.partition] = place.offset + 1
        return arrivals

    def _commit(self) -> None:
        settled = dict(self._read)
        for partition, offset in self._responder.pending_offsets():
            if partition in settled:
                settled[partition] = min(offset, settled[partition])
        changed = settled.items() - self._committed.items()
        if changed and self._producer.flush(_FLUSH_SECONDS) == 0:
            # If this fails, the next worker answers these requests again, which does no harm.
            with suppress(KafkaException):
                offsets = [
                    confluent_kafka.TopicPartition(self._names.control, *each) for each in changed
                ]
                self._consumer.commit(offsets=offsets, asynchronous=True)
            self._committed = settled

    def _send(self, replies: Iterable[ReplyMessage]) -> None:
        for key, payload in replies:
            try:
                self._producer.produce(self._names.replies, payload, key, on_delivery=self._sent)
            except (BufferError, KafkaException) as error:
                self._sent(error, None)
        self._producer.poll(0)

    def _sent(self, error: KafkaError | Exception | None, _: Message | None) -> None:
        if error is not None:
            self._throttle.warn(
                "lost",
                "cannot send a reply to %s: %s; check the brokers, and grant Write on that topic",
                *(self._names.replies, error),
            )


def _age(message: Message) -> float:
    kind, milliseconds = message.timestamp()
    return 0.0 if kind == TIMESTAMP_NOT_AVAILABLE else time.time() - milliseconds / 1000
