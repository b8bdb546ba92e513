"""The `debezium` format: reads Debezium's change events, and finds the images that are not whole.

A database that does not log whole rows still gives a `before` image for a delete. PostgreSQL's has
the primary key, null in each nullable column, and "", 0 or the default in each other column. That
can look like a real row, so `_judge_delete` weighs the evidence.
"""

import base64
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError
from ...expressions.evaluate import Column
from ...expressions.operators import Failure
from ...expressions.syntax import Field
from ...json_text import parse_json
from ...settings.model import SketchSettings
from ..record_batch import RecordBatch
from ..table import Parse, column_of
from .change_events import RECOUNT, TRUNCATED, Change, ChangeReader, missing_before
from .connect import BASE64_WARNING, SchemaAndValue, decode_decimal, from_base64

_PLAIN_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_LOG_WHOLE_ROWS = (
    "have the database log whole rows (in PostgreSQL, ALTER TABLE ... REPLICA IDENTITY FULL)"
)
_LOG_WHOLE_DOCUMENTS = (
    "enable the collection's changeStreamPreAndPostImages, and set the connector's "
    "capture.mode=change_streams_update_full_with_pre_image"
)
_INCREMENTAL_SNAPSHOT = Failure(
    "incremental_snapshot",
    "an incremental snapshot repeats a row that may have been counted; if the table's rows were "
    f"not in the topic before, empty the topic, run {RECOUNT} with snapshot.mode=initial",
)
_NO_AFTER = Failure("bad_change", "the change has no row after it; check its producer")

# What stands for a large value that the change left as it was: in text, binary and array columns.
_UNAVAILABLE = "__debezium_unavailable_value"
_PLACEHOLDERS = (
    _UNAVAILABLE,
    _UNAVAILABLE.encode(),
    base64.b64encode(_UNAVAILABLE.encode()).decode(),
    [_UNAVAILABLE],
    list(_UNAVAILABLE.encode()),
    {_UNAVAILABLE: _UNAVAILABLE},
)
# The text that stands in for a NOT NULL column: nothing, zero, zero in base64, or the epoch.
_BLANK_TEXT = re.compile(r"|0(\.0+)?|AA==|\{\}|1970-01-01(T00:00:00(\.0+)?Z)?|0{8}(-0{4}){3}-0{12}")
_EXTENDED_JSON_NUMBERS = ("$numberInt", "$numberLong", "$numberDouble", "$numberDecimal")


class DebeziumReader(ChangeReader):
    """Reads Debezium's events. `read_key` returns the parsed key of the record at an index."""

    event_time_fields = re.compile(r"(source\.)?ts_[mun]s")
    prefers_event_time = True
    source_path = ("source",)
    database_field = "db"

    def __init__(
        self,
        settings: SketchSettings,
        parse: Parse,
        read_key: Callable[[RecordBatch, int], SchemaAndValue],
    ) -> None:
        super().__init__(settings, parse)
        self._read_key = read_key
        rules = settings.rules
        self._number_fields = rules.number_fields
        # A null in one of these is harmless even if it stands for a value that was not logged.
        self._may_be_null = {field.name for field, texts in rules.where.items() if "null" in texts}
        self._may_be_null.add(settings.time_field or "")
        self._has_seen_whole_rows = False

    def changes(self, event: SchemaAndValue, batch: RecordBatch, index: int) -> Sequence[Change]:
        op = event.value.get("op") if isinstance(event.value, dict) else None
        if op == "m":  # a message in the database's log
            return []
        if op == "t":
            return [Change(TRUNCATED)]
        if op not in ("c", "r", "u", "d"):  # create, read in a snapshot, update, delete
            raise _unknown_op_error(op)
        source = event.value.get("source")
        snapshot = str(source.get("snapshot")).lower() if isinstance(source, dict) else ""
        if snapshot == "incremental":
            return [Change(_INCREMENTAL_SNAPSHOT)]
        self.note_position(batch, index, is_snapshot=op == "r")
        if op == "r" and snapshot.startswith("first") and batch.offsets[index] > 0:
            self.warn_of_second_snapshot(batch.offsets[index])

        is_mongodb = str in (type(event.value.get("before")), type(event.value.get("after")))
        is_mongodb |= isinstance(source, dict) and source.get("connector") == "mongodb"
        before = self._image(event, "before", is_mongodb) if op in ("u", "d") else None
        after = self._image(event, "after", is_mongodb) if op != "d" else None
        rows = [image.value for image in (before, after) if isinstance(image, SchemaAndValue)]
        names = self.named_columns(*rows)
        if isinstance(before, SchemaAndValue) and not is_mongodb:
            self._mark_unlogged_columns(before, names, op, batch, index)
        for name in names:
            _fill_placeholder(name, rows)
        images = (before, True), (after, False)
        return [Change(image, is_before) for image, is_before in images if image is not None]

    def columns(
        self, changes: list[Change], images: list[SchemaAndValue], events: list[SchemaAndValue]
    ) -> dict[Field, Column]:
        columns = super().columns(changes, images, events)
        for field in self._number_fields:
            if str in columns[field].types:
                columns[field] = column_of(list(map(_refuse_base64, columns[field].values)))
        return columns

    def _image(
        self, event: SchemaAndValue, name: str, is_mongodb: bool
    ) -> SchemaAndValue | Failure:
        """Return the event's "before" or "after" row, whose value is a dict."""
        image = event.field(name)
        if is_mongodb and isinstance(image.value, str):
            document = _from_extended_json(parse_json(image.value.encode(errors="replace")))
            if isinstance(document, dict):
                # A document's fields are optional, and one that it lacks is as good as null.
                return SchemaAndValue(dict.fromkeys(self.named_columns(document)) | document)
        if isinstance(image.value, dict):
            return image
        if name == "after":
            return _NO_AFTER
        remedy = _LOG_WHOLE_DOCUMENTS if is_mongodb else _LOG_WHOLE_ROWS
        return Failure("no_before", f"the change has no row before it; {remedy}")

    def _mark_unlogged_columns(
        self, before: SchemaAndValue, names: list[str], op: str, batch: RecordBatch, index: int
    ) -> None:
        """Put a Failure in each named column of `before` that the database has not logged."""
        row = before.value
        nulls = [name for name in names if row.get(name, 0) is None]
        nulls = [name for name in nulls if name not in self._may_be_null]
        has_blanks = op == "d" and any(_is_blank(before.field(n)) for n in names if n in row)
        is_whole = not (nulls and _has_null_in_required_column(before))
        if is_whole and (nulls or has_blanks):
            key = self._read_key(batch, index).value
            key_names = [name for name in key if name in row] if isinstance(key, dict) else []
            if op == "d":
                is_whole = self._judge_delete(before, key_names, nulls, batch.offsets[index])
            else:
                is_whole = all(row[name] is not None for name in key_names)
        self._has_seen_whole_rows |= is_whole and op == "u"
        for name in names:
            if name not in row or (name in nulls and not is_whole):
                row[name] = missing_before(name, _LOG_WHOLE_ROWS)

    def _judge_delete(
        self, before: SchemaAndValue, key_names: list[str], nulls: list[str], offset: int
    ) -> bool:
        """Return whether a deleted row seems whole, and warn if it is counted despite a doubt.

        A whole row has a real value in its primary key, and another outside it. `nulls` are the
        named columns that are null.
        """
        real = {name for name in before.value if not _is_blank(before.field(name))}
        is_whole = len(real) > 1
        if key_names:
            is_whole = bool(real.intersection(key_names)) and bool(real.difference(key_names))
        delete = f"the delete at offset {offset}"
        if not (is_whole or nulls or self._has_seen_whole_rows):
            self.warnings.setdefault(
                "blank",
                f"{delete} has only empty text, zeros or defaults beside its key. If those are not "
                f"the row's values, the totals keep the deleted row; {_LOG_WHOLE_ROWS}",
            )
        elif is_whole and nulls and before.schema is None and not self._has_seen_whole_rows:
            # With no schema, a column's default passes for a real value.
            self.warnings.setdefault(
                "null",
                f"{delete} has null in {excerpt(nulls[0])}, and changes nothing. That is right if "
                "the database logs whole rows (in PostgreSQL, under REPLICA IDENTITY FULL)",
            )
        return is_whole


def _has_null_in_required_column(row: SchemaAndValue) -> bool:
    nulls = (row.field(name).schema for name, value in row.value.items() if value is None)
    return any(isinstance(schema, dict) and schema.get("optional") is False for schema in nulls)


def _is_blank(column: SchemaAndValue) -> bool:
    """Return whether the value is one that Debezium gives to a column that was not logged."""
    value = column.value
    if isinstance(column.schema, dict) and column.schema.get("default") == value:
        return True
    if isinstance(value, str):
        return bool(_BLANK_TEXT.fullmatch(value))
    return not decode_decimal(value, None)


def _fill_placeholder(name: str, rows: list[dict[str, object]]) -> None:
    """Give a column that is a placeholder in one row the other row's value, which is the same."""
    placeholders = [row for row in rows if row.get(name) in _PLACEHOLDERS]
    if not placeholders:
        return
    others = [row[name] for row in rows if name in row and row[name] not in _PLACEHOLDERS]
    problem = f"column {excerpt(name)} is Debezium's placeholder for a large, unchanged value"
    unavailable = Failure("unavailable_value", f"{problem}; {_LOG_WHOLE_ROWS}")
    for row in placeholders:
        row[name] = others[0] if others else unavailable


def _refuse_base64(amount: object) -> object:
    if isinstance(amount, str) and not _PLAIN_DECIMAL.fullmatch(amount) and from_base64(amount):
        return Failure(
            "encoded_decimal",
            f"{excerpt(amount)} is a decimal in base64, with no schema to give its scale; set the "
            f"connector's decimal.handling.mode=string, or schemas.enable=true. {BASE64_WARNING}",
        )
    return amount


def _from_extended_json(value: object) -> object:
    """Replace MongoDB's wrappers, such as {"$numberLong": "5"}, with the values that they hold."""
    if isinstance(value, list):
        return list(map(_from_extended_json, value))
    if not isinstance(value, dict):
        return value
    if len(value) == 1:
        ((name, inner),) = value.items()
        if name in _EXTENDED_JSON_NUMBERS and isinstance(inner, str):
            with suppress(BadRecordError):
                number = parse_json(inner.encode(errors="replace"))
                return number if isinstance(number, int | Decimal) else inner
            return inner
        if name in ("$oid", "$date"):
            return _from_extended_json(inner)
    return {name: _from_extended_json(inner) for name, inner in value.items()}


def _unknown_op_error(op: object) -> BadRecordError:
    problem = "has no field 'op'" if op is None else f"has the unknown op {excerpt(op)}"
    return BadRecordError(
        "bad_change",
        f"the value {problem}; read the connector's events without ExtractNewRecordState, "
        "since the sum of rows' states is no total",
    )
