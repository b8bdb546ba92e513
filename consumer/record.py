"""A record, as a user's own decoding function gets it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

Header: TypeAlias = tuple[str, bytes | None]


class Record(NamedTuple):
    """A Kafka record that is not a tombstone. Read it by name: fields may be added."""

    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes
    headers: Sequence[Header] = ()
    timestamp: int | None = None  # epoch milliseconds
