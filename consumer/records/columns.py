"""Loops over a column of values, which the extension runs without a step of Python for each."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from types import MemberDescriptorType
from typing import Any, NamedTuple, TypeAlias

from . import runs

if runs.COMPILED:
    from . import _native

SlotPath: TypeAlias = tuple[
    MemberDescriptorType, ...
]  # a slot, a slot of what that holds, and so on


class ColumnStats(NamedTuple):
    kinds: set[type]
    longest: int  # of the entries that are bytes
    total_bytes: int


def column_stats(column: Sequence[object]) -> ColumnStats:
    if runs.READS_IN_PLACE:
        return ColumnStats(*_native.survey(column))
    lengths = [len(entry) for entry in column if type(entry) is bytes]
    return ColumnStats(set(map(type, column)), max(lengths, default=0), sum(lengths))


def extract_fields(
    read: Callable[[Any], object], values: Sequence[object], paths: tuple[SlotPath, ...]
) -> tuple[list[object], ...]:
    """For each path, what lies there in the document that `read` makes of each value."""
    if runs.READS_IN_PLACE:
        return _native.pluck(read, values, paths)
    documents = list(map(read, values))
    return tuple(list(map(getter(path), documents)) for path in paths)


def getter(path: SlotPath) -> Callable[[object], Any]:
    return attrgetter(".".join(slot.__name__ for slot in path))
