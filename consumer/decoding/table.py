"""A batch as a table: a row for each thing that the records hold, a column for each named field.

Every format that has fields reads a batch into a `Table`, and updates.py applies the settings'
rules to it. Usually a record is one row. A change event has a row for each image, and a text value
has a row for each line.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias

from ..errors import BadRecordError
from ..expressions.evaluate import MISSING, Column
from ..expressions.operators import Failure
from ..expressions.syntax import Field
from .columns import column_stats
from .fields import TOMBSTONE, SkipReason, skip_before_parsing
from .formats.connect import (
    ENVELOPE_FIELDS,
    SchemaAndValue,
    decode_decimal,
    decode_decimals_at,
    unwrap_envelope,
)
from .record_batch import RecordBatch

Path: TypeAlias = tuple[str | int, ...]

# An optional column. A Failure in it makes the row's record a bad record, unless a filter drops
# the row. Its other entries are None.
ROW_ERROR = Field("row error")


class Table(NamedTuple):
    """The rows of a batch. A column's entry is a value, MISSING or a Failure."""

    columns: dict[Field, Column]
    records: Sequence[int]  # each row's record, as an index in the batch, in rising order
    skipped: dict[int, SkipReason]  # by record. A record with no row and no reason is filtered
    row_at: Callable[[int], SchemaAndValue]  # a whole row, for a message; it may be slow
    retractions: Sequence[bool] = ()  # if given, whether each row counts with the opposite sign
    fractions_are_bytes: bool = False  # bytes are the digits of a JSON number, and not binary data
    filter_note: str = ""  # why the format gave no row for a record
    warnings: Sequence[str] = ()


TableReader: TypeAlias = Callable[[RecordBatch], Table]
Parse: TypeAlias = Callable[[RecordBatch, int], object]  # gives the document at a batch's index


def column_of(values: list[object]) -> Column:
    return Column(values, column_stats(values).types)


def select_rows(column: Column, keep: Iterable[object]) -> Column:
    """Return the entries for which `keep` is true."""
    values = list(compress(column.values, keep))
    return Column(values, column.types) if len(column.types) == 1 else column_of(values)


def read_documents(
    batch: RecordBatch, fields: Sequence[Field], parse: Callable[[int], object]
) -> Table:
    """Make a row of each record's document, which `parse` returns for the record's index.

    `parse` is not called for a tombstone or an oversized value. It may return a SkipReason, or
    raise BadRecordError.
    """
    rows: list[SchemaAndValue] = []
    records: list[int] = []
    skipped: dict[int, SkipReason] = {}
    for index in range(len(batch.values)):
        row = read_document(batch, index, parse)
        if isinstance(row, SkipReason):
            skipped[index] = row
        else:
            rows.append(row)
            records.append(index)
    return Table(columns_of_rows(rows, fields), records, skipped, rows.__getitem__)


def read_document(
    batch: RecordBatch, index: int, parse: Callable[[int], object]
) -> SchemaAndValue | SkipReason:
    """Parse one record and take it out of any Connect envelope, or say why it gives no row."""
    try:
        document = skip_before_parsing(batch.values[index]) or parse(index)
    except BadRecordError as error:
        return SkipReason.from_error(error)
    if isinstance(document, SkipReason):
        return document
    row = unwrap_envelope(document)
    if row.value is None and document is not None:
        return TOMBSTONE  # Connect's JSON converter may write one as a null payload
    return row


def columns_of_rows(rows: Sequence[SchemaAndValue], fields: Sequence[Field]) -> dict[Field, Column]:
    return {field: column_of([look_up(row, field.path) for row in rows]) for field in fields}


def column_at(containers: Column, path: Path) -> Column:
    """Return the value at `path` inside each entry of a column."""
    if not path:
        column = containers
    elif len(path) == 1 and containers.types == {dict}:
        name = path[0]
        column = column_of([container.get(name, MISSING) for container in containers.values])
    else:
        return column_of([look_up(SchemaAndValue(value), path) for value in containers.values])
    if dict not in column.types:
        return column
    return column_of([decode_decimal(value, None) for value in column.values])


def look_up(row: SchemaAndValue, path: Path) -> object:
    """Return the value at `path`, with Connect's decimals decoded, or MISSING if there is none.

    If there is no nested field a.b, a field whose own name is "a.b" takes its place.
    """
    if row.envelope is not None:
        row, path = resolve_root(row, path)
    value = _follow(row.value, path)
    if value is MISSING and len(path) > 1:
        path = _join_dotted_names(row.value, path) or path
        value = _follow(row.value, path)
    if row.schema is not None:
        return decode_decimals_at(path, value, row.schema)
    return decode_decimal(value, None) if isinstance(value, dict) else value


def resolve_root(row: SchemaAndValue, path: Path) -> tuple[SchemaAndValue, Path]:
    """Return the value at which the path starts, and the path from there.

    In an envelope a path starts at the payload, unless it begins with "payload" or "schema". Such
    a path starts at the envelope itself.
    """
    if row.envelope is None or not path or path[0] not in ENVELOPE_FIELDS:
        return row, path
    if path[0] == "payload":
        return row, path[1:]
    return SchemaAndValue(row.envelope), path


def step_into(value: object, step: str | int) -> object:
    """Return an object's field or an array's element, or MISSING. A Failure passes on."""
    if isinstance(value, dict):
        return value.get(step, MISSING)
    if isinstance(value, list | tuple) and isinstance(step, int):
        return value[step] if -len(value) <= step < len(value) else MISSING
    return value if isinstance(value, Failure) else MISSING


def _follow(value: object, path: Path) -> object:
    for step in path:
        value = value.get(step, MISSING) if type(value) is dict else step_into(value, step)
    return value


def _join_dotted_names(value: object, path: Path) -> Path | None:
    """Return the path with names joined by dots where the value has them so, or None.

    All names joined come first, then the shortest first name.
    """
    if not path:
        return ()
    names = 0
    while names < len(path) and isinstance(path[names], str):
        names += 1
    for length in dict.fromkeys([max(names, 1), *range(1, names)]):
        step = ".".join(map(str, path[:length])) if names else path[0]
        inner = step_into(value, step)
        rest = None if inner is MISSING else _join_dotted_names(inner, path[length:])
        if rest is not None:
            return (step, *rest)
    return None
