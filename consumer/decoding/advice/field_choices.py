"""Lists the fields of a sample's rows that could be the key, and those that could be the delta.

A field that the user has named is the only choice, if the rows have it. Otherwise every field that
fits is a choice, so that the advice can tell one obvious answer from a guess.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

from ...settings.model import SketchSettings
from ...settings.update_rules import RECORD_KEY
from ..formats.connect import SchemaAndValue, decode_decimal
from .sample import NEARLY_ALL, as_text

Changes: TypeAlias = dict[str, Any]  # to a SketchSettings, by the names of its fields
Columns: TypeAlias = dict[str, list[object]]  # by path: the values that are not null

NUMBER = re.compile(r"\s*[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?\s*")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+")
_NUMBER_TYPES = (int, float, Decimal)
_MAX_FIELDS = 200
_MAX_DEPTH = 4
# The last words of names of numbers that nobody adds up.
_TIME_WORDS = {"time", "timestamp", "ts", "at", "date", "epoch"}
_LABEL_WORDS = {"id", "no", "number", "key", "code", "status", "port", "zip", "year", "version"}
_UNIT_WORDS = {"ms", "us", "ns", "millis"}


class FieldChoices(NamedTuple):
    """The ways to take a key and a delta from the rows, the likeliest first."""

    keys: list[Changes]
    deltas: list[Changes]
    is_guess: bool  # even if there is only one of each


def read_columns(rows: Sequence[SchemaAndValue]) -> Columns:
    """Return the values of each field that is not an array or an object."""
    columns: Columns = defaultdict(list)
    for row in rows:
        for path, value in islice(_scalar_fields(row, _MAX_DEPTH), _MAX_FIELDS):
            columns[path] += [] if value is None else [value]
    return dict(columns)


def _scalar_fields(row: SchemaAndValue, depth_left: int) -> Iterator[tuple[str, object]]:
    for name in row.value:
        if not isinstance(name, str):
            continue
        field = row.field(name)
        value = decode_decimal(field.value, field.schema)
        if isinstance(value, dict) and depth_left:
            for path, inner_value in _scalar_fields(field, depth_left - 1):
                yield f"{name}.{path}", inner_value
        elif not isinstance(value, dict | list):
            yield name, value


def choose_fields(
    columns: Columns, record_keys: Sequence[object], settings: SketchSettings
) -> FieldChoices:
    """Return the choices for these columns. `record_keys` is empty if they cannot be the key."""
    numbers = [path for path, values in columns.items() if values and _are_numbers(values)]
    amounts = [path for path in numbers if not (_is_time(path) or _is_label(path))]
    is_guess = False

    deltas: list[Changes] = [{}]
    if not (settings.delta or settings.count or settings.each or settings.delta_field in columns):
        amounts = [path for path in amounts if path != settings.key_field]
        deltas = [{"delta_field": path} for path in amounts] or [{"count": True}]
        # Where no field seems to be an amount, any beside the key may hold one after all.
        others = [path for path in columns if not _is_time(path)]
        is_guess = not amounts and (len(others) > 1 or bool(json_text_fields(columns)))

    keys: list[Changes] = [{}]
    names_key = settings.key_field in columns or settings.key_field == RECORD_KEY
    if not (settings.key or settings.each or names_key):
        others = [path for path in columns if columns[path] and path != settings.delta_field]
        paths = [path for path in others if path not in amounts and _may_be_key(path, columns)]
        paths.sort(key=numbers.__contains__)
        if _adds_a_key(record_keys, [columns[path] for path in paths]):
            paths.append(RECORD_KEY)
        is_guess |= not paths
        keys = [{"key_field": path} for path in paths or others if not _is_time(path)]
    return FieldChoices(keys, deltas, is_guess)


def json_text_fields(columns: Columns) -> list[str]:
    """Return the fields whose text is a JSON object."""
    firsts = {path: values[0] for path, values in columns.items() if values}
    return [path for path, text in firsts.items() if isinstance(text, str) and text[:2] == '{"']


def _are_numbers(values: list[object]) -> bool:
    """Return whether nearly all values are numbers. JSON's fractions arrive as their bytes."""
    texts = (as_text(value) if isinstance(value, bytes) else value for value in values)
    count = sum(
        bool(NUMBER.fullmatch(value)) if type(value) is str else type(value) in _NUMBER_TYPES
        for value in texts
    )
    return count >= NEARLY_ALL * len(values)


def _may_be_key(path: str, columns: Columns) -> bool:
    """Return False for a time, a boolean, and the row's own id, which groups nothing."""
    first = columns[path][0]
    is_date = isinstance(first, str) and _DATE.match(first)
    return not (is_date or _is_time(path) or isinstance(first, bool) or _words(path) == ["id"])


def _adds_a_key(record_keys: Sequence[object], columns: list[list[object]]) -> bool:
    """Return whether the records have keys that are not structured, and not a copy of a column."""
    keys = [key for key in record_keys if isinstance(key, bytes)]
    if not keys or len(keys) < NEARLY_ALL * len(record_keys) or keys[0].startswith(b"{"):
        return False
    texts = [as_text(key) or str(int.from_bytes(key[:8], signed=True)) for key in keys]
    return all(list(map(str, column)) != texts for column in columns)


def _words(path: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(path)] or [""]


def _is_time(path: str) -> bool:
    words = _words(path)
    has_time = not _TIME_WORDS.isdisjoint(words)
    return words[-1] in _TIME_WORDS or (has_time and words[-1] in _UNIT_WORDS)


def _is_label(path: str) -> bool:
    return _words(path)[-1] in _LABEL_WORDS
