"""A Kafka record as a plain type. `import ksketch` loads this file, so it must not load numpy."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

Header: TypeAlias = tuple[str, bytes | None]


class Record(NamedTuple):
    """A Kafka record that is not a tombstone, as a user's own decoding function receives it.

    Read its fields by name, because more may be added.
    """

    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes
    headers: Sequence[Header] = ()
    timestamp: int | None = None  # epoch milliseconds
