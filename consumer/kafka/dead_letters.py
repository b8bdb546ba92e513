"""Writes bad records to a topic unchanged, with their origin and the reason in added headers."""

import time
from collections.abc import Sequence
from typing import TypeAlias

from confluent_kafka import KafkaError, KafkaException

from ..errors import ClusterError, RetriableError
from ..state.bad_records import DeadLetter
from ..wording import printable
from .client_factory import ClientFactory

_WAIT_SECONDS = 12.0  # for the delivery reports; longer than the producer's own timeout
# For this long after a failure, writes fail at once, so that a poll does not wait once for each
# of its partitions.
_BACKOFF_SECONDS = 1.0
_TOO_LARGE = {KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE}

_DeliveryReport: TypeAlias = tuple[DeadLetter, KafkaError | None]


class DeadLetterTopic:
    """The `DeadLetterWriter` for a Kafka topic. Only the poll thread calls it."""

    def __init__(self, topic: str, clients: ClientFactory) -> None:
        self._topic = topic
        self._producer = clients.dead_letter_producer()
        self._backoff_until = 0.0
        self._last_problem = ""

    def write(self, letters: Sequence[DeadLetter]) -> None:
        """Write the dead letters, and return once all are durable.

        Raise ClusterError for one that is too large, and RetriableError for any other failure.
        """
        if time.monotonic() < self._backoff_until:
            raise RetriableError(self._last_problem)
        reports = self._send(letters)
        for letter, error in reports:
            if error is not None and error.code() in _TOO_LARGE:
                record = letter.record
                raise ClusterError(
                    f"topic {self._topic} has no room for the bad record at offset {record.offset} "
                    f"of {record.topic}[{record.partition}], with {len(record.value)} bytes; "
                    "raise its max.message.bytes, or start with --on-bad-record skip"
                )
        errors = [error for _, error in reports if error is not None]
        if errors or len(reports) < len(letters):
            self._producer.purge()
            self._producer.poll(0)
            cause = errors[0].str() if errors else "no answer"
            problem = (
                f"cannot write to topic {self._topic}: {cause}; "
                "check the brokers, and grant Write on that topic"
            )
            self._backoff_until = time.monotonic() + _BACKOFF_SECONDS
            self._last_problem = problem
            raise RetriableError(problem)

    def _send(self, letters: Sequence[DeadLetter]) -> list[_DeliveryReport]:
        """Produce the dead letters, and return the delivery reports that arrive in time."""
        reports: list[_DeliveryReport] = []

        def send(letter: DeadLetter) -> None:
            # Its timestamp is now. With the record's own, retention might delete it at once.
            self._producer.produce(
                self._topic,
                letter.record.value,
                letter.record.key,
                headers=_headers(letter),
                on_delivery=lambda error, _: reports.append((letter, error)),
            )

        for letter in letters:
            try:
                try:
                    send(letter)
                except BufferError:  # the producer's queue is full
                    self._producer.flush(_WAIT_SECONDS)
                    send(letter)
            except KafkaException as error:
                return [*reports, (letter, error.args[0])]
            except BufferError:
                return reports
        self._producer.flush(_WAIT_SECONDS)
        return reports


def _headers(letter: DeadLetter) -> list[tuple[str, str | bytes | None]]:
    """Return the record's own headers, followed by those that ksketch adds."""
    record = letter.record
    ksketch_fields = {
        "sketch": letter.sketch,
        "topic": record.topic,
        "partition": record.partition,
        "offset": record.offset,
        "timestamp": record.timestamp,
        "reason": letter.skip_reason.reason,
        "message": printable(letter.skip_reason.message),
    }
    headers: list[tuple[str, str | bytes | None]] = list(record.headers)
    for name, value in ksketch_fields.items():
        if value is not None:
            headers.append((f"ksketch.{name}", str(value)))
    return headers
