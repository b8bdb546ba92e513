"""The `json` format. Where it can, it parses only the fields that the settings name.

There are three ways to read a value, and they are tried in this order:

1. Parse the named fields of the whole batch into columns, in one loop.
2. Parse the named fields of one record.
3. Parse one record's whole document. This handles Connect's envelopes and the rarer kinds of names
   with dots, and explains what is wrong with a bad record.

A record in a batch that fails step 1 must go through step 2 before step 3. The parser checks a
field that it skips less strictly than a field that it reads, so otherwise a record's outcome would
depend on the other records in its batch.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any, TypeAlias

import msgspec

from ...errors import BadRecordError
from ...expressions.evaluate import MISSING, Column, Missing
from ...expressions.operators import Failure
from ...expressions.syntax import Field, Node
from ...json_text import MAX_NESTING, is_too_deep, json_decoder
from ...settings.update_rules import UpdateRules
from ..columns import SlotPath, column_stats, extract_fields, slot_getter
from ..fields import MAX_VALUE_BYTES, SkipReason, skip_before_parsing
from ..record_batch import RecordBatch
from ..schema_registry.wire_format import has_header
from ..table import Parse, Table, column_at, column_of, look_up, read_document, select_rows
from .connect import ENVELOPE_FIELDS, SchemaAndValue, from_base64, unwrap_envelope
from .documents import json_text, read_json

_Names: TypeAlias = tuple[str, ...]

_PARSE_ERRORS = (msgspec.DecodeError, ValueError, TypeError)
_ENVELOPE_MARKER = b'"schema"'


class JsonReader:
    """Reads a batch of JSON values into a table that has one row for each.

    `read_registered` parses a value by its JSON Schema. It is used only for a value whose number
    may be a decimal in base64, which nothing but the schema can tell.
    """

    def __init__(self, rules: UpdateRules, read_registered: Parse | None = None) -> None:
        self._read_registered = read_registered
        self._number_fields = rules.number_fields
        self._fields = rules.value_fields
        self._decimals = rules.evaluates
        # The struct has a slot for each field, or for a field that holds it. A nested field has a
        # second slot, for a field with dots in its own name.
        self._nested = _struct_paths(self._fields)
        self._dotted = {
            field: (".".join(names),)
            for field, names in self._nested.items()
            if len(names) > 1 and names == field.path
        }
        self._needs_documents = not all(self._nested.values())
        paths = [] if self._needs_documents else [*self._nested.values(), *self._dotted.values()]
        struct, self._slots = _define_struct(paths)
        self._empty_struct = struct()
        self.parse_struct = json_decoder(struct, decimals=self._decimals).decode
        # An envelope usually has none of the fields, and so reaches step 3. With these paths it
        # would have them, and its schema or its null payload would be overlooked.
        self._checks_for_envelope = not paths or any(path[0] in ENVELOPE_FIELDS for path in paths)

    def __call__(self, batch: RecordBatch) -> Table:
        values = batch.values
        if self._needs_documents:
            columns = {field: column_of([MISSING] * len(values)) for field in self._fields}
            unread = set(range(len(values)))
        else:
            columns, unread = self._read_named_fields(values)
        skipped = self._read_documents(batch, sorted(unread), columns) if unread else {}
        if self._read_registered is not None:
            self._decode_base64(batch, columns, self._read_registered)
        records: Sequence[int] = range(len(values))
        if skipped:
            keep = [index not in skipped for index in records]
            columns = {field: select_rows(column, keep) for field, column in columns.items()}
            records = [index for index in records if keep[index]]
        return Table(
            columns,
            records,
            skipped,
            row_at=lambda row: _row_for_message(values[records[row]]),
            fractions_are_bytes=not self._decimals,
        )

    def slot_path(self, node: Node) -> SlotPath | None:
        """Return where `parse_struct` puts this field, or None if that alone cannot read it."""
        if self._needs_documents or self._checks_for_envelope or not isinstance(node, Field):
            return None
        names = self._nested.get(node)
        return self._slots[names] if names and names == node.path else None

    def _read_named_fields(self, values: list[Any]) -> tuple[dict[Field, Column], set[int]]:
        """Read the fields by step 1 or 2. Also return the records that need step 3."""
        slots, unread = self._extract(values, list(self._nested.values()))
        columns = {
            field: column_at(slot, field.path[len(names) :])
            for (field, names), slot in zip(self._nested.items(), slots, strict=True)
        }
        if not any(Missing in column.types for column in columns.values()):
            return columns, unread
        incomplete = [field for field in self._dotted if Missing in columns[field].types]
        if incomplete:
            slots, _ = self._extract(values, [self._dotted[field] for field in incomplete])
            for field, slot in zip(incomplete, slots, strict=True):
                pairs = zip(columns[field].values, column_at(slot, ()).values, strict=True)
                columns[field] = column_of([b if a is MISSING else a for a, b in pairs])
        missing = {field: _missing_rows(column) for field, column in columns.items()}
        unread |= set.intersection(*missing.values())
        return columns, unread.union(*(rows for f, rows in missing.items() if len(f.path) > 1))

    def _extract(self, values: list[Any], paths: list[_Names]) -> tuple[list[Column], set[int]]:
        """Return a column for each of the struct's paths, and the records that do not parse."""
        slots = tuple(self._slots[path] for path in paths)
        if self._can_parse_at_once(values):
            with suppress(*_PARSE_ERRORS):
                return list(map(column_of, extract_fields(self.parse_struct, values, slots))), set()
        structs = list(map(self._parse_one, values))
        unparsed = {index for index, struct in enumerate(structs) if struct is self._empty_struct}
        return [column_of(list(map(slot_getter(slot), structs))) for slot in slots], unparsed

    def _can_parse_at_once(self, values: list[Any]) -> bool:
        stats = column_stats(values)
        if stats.types != {bytes} or stats.max_bytes > MAX_VALUE_BYTES:
            return False
        if stats.max_bytes > MAX_NESTING and any(map(is_too_deep, values)):
            return False
        return not (self._checks_for_envelope and any(_ENVELOPE_MARKER in v for v in values))

    def _parse_one(self, value: bytes) -> object:
        """Parse one record's named fields, or return the empty struct if it needs step 3."""
        if skip_before_parsing(value) or (self._checks_for_envelope and _ENVELOPE_MARKER in value):
            return self._empty_struct
        text = json_text(value)
        try:
            return self._empty_struct if is_too_deep(text) else self.parse_struct(text)
        except _PARSE_ERRORS:
            return self._empty_struct

    def _read_documents(
        self, batch: RecordBatch, indexes: list[int], columns: dict[Field, Column]
    ) -> dict[int, SkipReason]:
        """Read these records by step 3, into `columns`. Return why any gives no row."""

        def parse(index: int) -> object:
            return read_json(batch.values[index], decimals=self._decimals)

        skipped = {}
        for index in indexes:
            row = read_document(batch, index, parse)
            if isinstance(row, SkipReason):
                skipped[index] = row
                continue
            for field, column in columns.items():
                column.values[index] = look_up(row, field.path)
        for field, column in columns.items():
            columns[field] = column_of(column.values)
        return skipped

    def _decode_base64(
        self, batch: RecordBatch, columns: dict[Field, Column], parse: Parse
    ) -> None:
        """Read each number that could be base64 again, by its record's schema if it has one."""
        for field in self._number_fields:
            if str not in columns[field].types:
                continue
            values = columns[field].values
            for index, value in enumerate(values):
                if (
                    isinstance(value, str)
                    and has_header(batch.values[index])
                    and from_base64(value)
                ):
                    with suppress(BadRecordError):
                        values[index] = look_up(unwrap_envelope(parse(batch, index)), field.path)
            columns[field] = column_of(values)


def _missing_rows(column: Column) -> set[int]:
    if Missing not in column.types:
        return set()
    return {row for row, value in enumerate(column.values) if value is MISSING}


def _row_for_message(value: bytes) -> SchemaAndValue:
    try:
        return unwrap_envelope(read_json(value))
    except BadRecordError as error:  # the fault is in a field that the struct skips
        return SchemaAndValue(Failure(error.reason, str(error)))


def _struct_paths(fields: Sequence[Field]) -> dict[Field, _Names]:
    """Return the path that the struct reads for each field. It is empty if the struct cannot.

    The path stops before an array's index, and at another field that holds this one.
    """

    def can_be_slot(step: str | int) -> bool:
        return isinstance(step, str) and step.isprintable() and not {'"', "\\"} & set(step)

    leading = {field: tuple(map(str, takewhile(can_be_slot, field.path))) for field in fields}
    return {
        field: min((other for other in leading.values() if names[: len(other)] == other), key=len)
        for field, names in leading.items()
    }


def _define_struct(paths: Sequence[_Names]) -> tuple[type, dict[_Names, SlotPath]]:
    """Define a msgspec struct that has only these paths. Also return each path's slots.

    Every field is optional. Attributes are numbered, because a JSON name need not be a Python name.
    """
    attributes: list[tuple[str, Any, object]] = []
    json_names: dict[str, str] = {}
    # By path: the attribute of this struct, and the slots of the structs nested in it.
    locations: dict[_Names, tuple[str, SlotPath]] = {}
    for number, name in enumerate(dict.fromkeys(path[0] for path in paths)):
        attribute = f"field{number}"
        json_names[attribute] = name
        inner_paths = [path[1:] for path in paths if path[0] == name and len(path) > 1]
        if inner_paths:
            inner_struct, inner_slots = _define_struct(inner_paths)
            attributes.append((attribute, inner_struct, inner_struct()))
            for inner_path, slots in inner_slots.items():
                locations[name, *inner_path] = (attribute, slots)
        else:
            attributes.append((attribute, Any, MISSING))
            locations[(name,)] = (attribute, ())
    struct = msgspec.defstruct("Value", attributes, rename=json_names, frozen=True, gc=False)
    slots_by_path = {
        path: (getattr(struct, attribute), *slots) for path, (attribute, slots) in locations.items()
    }
    return struct, slots_by_path
