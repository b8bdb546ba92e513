"""A record, as a user's own decoding function gets it."""

from typing import NamedTuple


class Record(NamedTuple):
    """A Kafka record that is not a tombstone. Read it by name: fields may be added."""

    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes
    headers: tuple[tuple[str, bytes | None], ...] = ()
    timestamp: int | None = None  # epoch milliseconds
