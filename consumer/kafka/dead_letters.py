"""Writes bad records to a topic, as they were, with their source and reason in headers."""

import time
from collections.abc import Sequence

from confluent_kafka import KafkaError, KafkaException

from ..errors import ClusterError, RetriableError
from ..state.bad_records import DeadLetter
from ..text import printable
from .client_factory import ClientFactory

_WAIT_SECONDS = 12.0  # beyond the producer's own timeout
_REST_SECONDS = 1.0  # after a failure, so that one batch does not wait once for each partition
_TOO_LARGE = {KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE}


class DeadLetterTopic:
    def __init__(self, topic: str, clients: ClientFactory) -> None:
        self._topic, self._producer = topic, clients.dead_letter_producer()
        self._failure: tuple[float, str] = 0.0, ""

    def write(self, letters: Sequence[DeadLetter]) -> None:
        if time.monotonic() < self._failure[0]:
            raise RetriableError(self._failure[1])
        reports = self._send(letters)
        errors = [(letter, error) for letter, error in reports if error is not None]
        for letter, error in errors:
            if error.code() in _TOO_LARGE:
                record = letter.record
                raise ClusterError(
                    f"topic {self._topic} has no room for the bad record at offset {record.offset} "
                    f"of {record.topic}[{record.partition}], with {len(record.value)} bytes; "
                    "raise its max.message.bytes, or start with --on-bad-record skip"
                )
        if errors or len(reports) < len(letters):
            self._producer.purge()
            self._producer.poll(0)
            cause = errors[0][1].str() if errors else "no answer"
            problem = (
                f"cannot write to topic {self._topic}: {cause}; "
                "check the brokers, and grant Write on that topic"
            )
            self._failure = time.monotonic() + _REST_SECONDS, problem
            raise RetriableError(problem)

    def _send(self, letters: Sequence[DeadLetter]) -> list[tuple[DeadLetter, KafkaError | None]]:
        reports: list[tuple[DeadLetter, KafkaError | None]] = []

        def send(letter: DeadLetter) -> None:
            # Its timestamp is now: with the original, retention might take it at once.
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
                except BufferError:
                    self._producer.flush(_WAIT_SECONDS)
                    send(letter)
            except KafkaException as error:
                return [*reports, (letter, error.args[0])]
            except BufferError:
                return reports
        self._producer.flush(_WAIT_SECONDS)
        return reports


def _headers(letter: DeadLetter) -> list[tuple[str, str | bytes | None]]:
    record = letter.record
    ours = {
        "sketch": letter.sketch,
        "topic": record.topic,
        "partition": record.partition,
        "offset": record.offset,
        "timestamp": record.timestamp,
        "reason": letter.skip_reason.reason,
        "message": printable(letter.skip_reason.message),
    }
    return [*record.headers, *((f"ksketch.{k}", str(v)) for k, v in ours.items() if v is not None)]
