"""Loops over a column of Python objects. native/columns.c has their compiled versions."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from types import MemberDescriptorType
from typing import Any, NamedTuple, TypeAlias

from . import record_batch

if record_batch.COMPILED:
    from . import _native

# The way to a nested field: a slot of a struct, a slot of the struct in that slot, and so on.
SlotPath: TypeAlias = tuple[MemberDescriptorType, ...]


class ColumnStats(NamedTuple):
    """The types of a column's entries, and the length of the longest entry that is bytes."""

    types: set[type]
    max_bytes: int


def column_stats(column: Sequence[object]) -> ColumnStats:
    if record_batch.COMPILED:
        return ColumnStats(*_native.column_stats(column))
    lengths = (len(entry) for entry in column if type(entry) is bytes)
    return ColumnStats(set(map(type, column)), max(lengths, default=0))


def extract_fields(
    parse: Callable[[Any], object], values: Sequence[object], paths: tuple[SlotPath, ...]
) -> tuple[list[object], ...]:
    """Parse each value into a struct, and return one column of fields for each path."""
    if record_batch.COMPILED:
        return _native.extract_fields(parse, values, paths)
    documents = list(map(parse, values))
    return tuple(list(map(slot_getter(path), documents)) for path in paths)


def slot_getter(path: SlotPath) -> Callable[[object], Any]:
    """Return a function that reads the field at `path` from a struct."""
    return attrgetter(".".join(slot.__name__ for slot in path))
