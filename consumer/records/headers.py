"""A record with its headers, which need care.

Where a header's name is not UTF-8, confluent-kafka's `headers()` fails and keeps a half-built
list, and whoever asks next crashes the process. So it is never called on a host's message.
"""

from collections.abc import Sequence
from operator import methodcaller
from typing import Any, NoReturn

from confluent_kafka import TIMESTAMP_NOT_AVAILABLE

from ..record import Header, Record
from .runs import RecordBatch

# The binding returns its list with the error still set. A plain call that has become hot no longer
# checks for that, and the error would surface somewhere else.
_read_headers = methodcaller("headers")


class RefetchRequiredError(Exception):
    """A host's message will not do. No shard has changed, and the record must be fetched."""


class UnreadableHeaders(Sequence[Header]):
    """Stands for the headers of a host's message, and notes any use of them."""

    used = False

    def __len__(self) -> NoReturn:
        self.used = True
        raise RefetchRequiredError(
            "a record's headers can be read only during the call that it is for"
        )

    def __getitem__(self, _: object) -> NoReturn:
        self.__len__()

    def __eq__(self, _: object) -> NoReturn:
        self.__len__()


def record_at(batch: RecordBatch, index: int) -> Record:
    message: Any = batch.messages[index]
    key: Any = batch.keys[index]
    kind, milliseconds = message.timestamp()
    return Record(
        *batch.partition,
        batch.offsets[index],
        key,
        batch.values[index],
        UnreadableHeaders() if batch.host_owned else _headers(message),
        None if kind == TIMESTAMP_NOT_AVAILABLE else milliseconds,
    )


def _headers(message: Any) -> tuple[Header, ...]:
    try:
        return tuple(_read_headers(message) or ())
    except (SystemError, UnicodeDecodeError):
        message.set_headers([])
        return ()
