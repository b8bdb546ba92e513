"""A record with its headers, which need care.

Where a header's name is not UTF-8, confluent-kafka's `headers()` fails and keeps a half-built
list, and whoever asks next crashes the process. So it is never called on a host's message.
"""

from collections.abc import Sequence
from operator import methodcaller
from typing import Any, NoReturn

from confluent_kafka import TIMESTAMP_NOT_AVAILABLE

from ..record import Header, Record
from .runs import Run

# The binding returns its list with the error still set. A plain call that has become hot no longer
# checks for that, and the error would surface somewhere else.
_read_headers = methodcaller("headers")


class BorrowedError(Exception):
    """A host's message will not do. No shard has changed, and the record must be fetched."""


class Withheld(Sequence[Header]):
    """Stands for the headers of a host's message, and notes any use of them."""

    used = False

    def __len__(self) -> NoReturn:
        self.used = True
        raise BorrowedError("a record's headers can be read only during the call that it is for")

    def __getitem__(self, _: object) -> NoReturn:
        self.__len__()

    def __eq__(self, _: object) -> NoReturn:
        self.__len__()


def record_at(run: Run, index: int) -> Record:
    message: Any = run.messages[index]
    key: Any = run.keys[index]
    kind, milliseconds = message.timestamp()
    return Record(
        *run.partition,
        run.offsets[index],
        key,
        run.values[index],
        Withheld() if run.borrowed else _headers(message),
        None if kind == TIMESTAMP_NOT_AVAILABLE else milliseconds,
    )


def _headers(message: Any) -> tuple[Header, ...]:
    try:
        return tuple(_read_headers(message) or ())
    except (SystemError, UnicodeDecodeError):
        message.set_headers([])
        return ()
