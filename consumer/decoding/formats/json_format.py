"""The `json` format. Where it can, it parses only the fields that the settings name.

There are three ways to read a value, and they are tried in this order:

1. Parse the named fields of the whole batch into columns, in one loop.
2. Parse the named fields of one record.
3. Parse one record's whole document. This handles --where, Connect's envelopes and decimals, and
   explains what is wrong with a bad record.

A record in a batch that fails step 1 must go through step 2 before step 3. The parser checks a
field that it skips less strictly than a field that it reads, so otherwise a record's outcome would
depend on the other records in its batch.
"""

from contextlib import suppress
from typing import Any

import msgspec

from ...settings.model import SketchSettings
from ...settings.record_format import RECORD_KEY
from ..fields import (
    DELTA_FIELD,
    KEY_FIELD,
    MAX_VALUE_BYTES,
    MINUS_FIELD,
    TIME_FIELD,
    ExtractedFields,
    SkipReason,
    Update,
    extract_each_record,
)
from ..record_batch import RecordBatch, SlotPath, column_stats, extract_fields, slot_getter
from .documents import MAX_NESTING, is_too_deep, json_decoder, json_text, read_json
from .field_extractor import FieldExtractor, fractional_key_error

_PARSE_ERRORS = (msgspec.DecodeError, ValueError, TypeError)
_ENVELOPE_MARKER = b'"schema"'


class JsonFormat:
    """A format for JSON values, each of which gives at most one update."""

    def __init__(self, settings: SketchSettings) -> None:
        self._extractor = FieldExtractor(settings, json=True)
        self._has_where = bool(settings.where)
        paths = {role: path for role, path in settings.fields.items() if path != RECORD_KEY}
        split_paths = [path.split(".") for path in paths.values()]
        struct, slots_by_path = _define_struct(split_paths)
        # An envelope usually fails to parse as the struct, and so reaches step 3. With these paths
        # it would parse, and its schema or its null payload would be overlooked.
        self._checks_for_envelope = not paths or any(path[0] == "payload" for path in split_paths)
        self._parse_struct = json_decoder(struct).decode
        self._slot_paths = tuple(slots_by_path[path] for path in paths.values())
        self._getters = {role: slot_getter(slots_by_path[path]) for role, path in paths.items()}

    def __call__(self, batch: RecordBatch) -> ExtractedFields:
        fields = self._read_batch(batch)
        if fields is not None:
            return fields
        return extract_each_record(
            batch, lambda index: self._read_record(batch.keys[index], batch.values[index])
        )

    def _read_batch(self, batch: RecordBatch) -> ExtractedFields | None:
        """Read the whole batch by step 1, or return None if any record needs a later step."""
        if self._has_where:
            return None
        values = batch.values
        stats = column_stats(values)
        with suppress(*_PARSE_ERRORS):
            if stats.types != {bytes} or stats.max_bytes > MAX_VALUE_BYTES:
                return None
            if stats.max_bytes > MAX_NESTING and any(map(is_too_deep, values)):
                return None
            if self._checks_for_envelope and any(_ENVELOPE_MARKER in value for value in values):
                return None
            extracted = extract_fields(self._parse_struct, values, self._slot_paths)
            columns = dict(zip(self._getters, extracted, strict=True))
            types_by_role = {role: column_stats(column).types for role, column in columns.items()}
            if any(dict in types for types in types_by_role.values()):
                return None  # a dict may be one of Connect's decimals
            if self._extractor.rejects_fractional_keys and bytes in types_by_role[KEY_FIELD]:
                return None
            keys = columns.get(KEY_FIELD, batch.keys)
            deltas = columns.get(DELTA_FIELD) or [1] * len(values)
            return ExtractedFields(
                keys, deltas, {}, minus=columns.get(MINUS_FIELD), times=columns.get(TIME_FIELD, ())
            )
        return None

    def _read_record(self, record_key: object, value: bytes) -> list[Update] | SkipReason:
        """Read one record by step 2 or, if that is not enough, by step 3."""
        if not (self._has_where or (self._checks_for_envelope and _ENVELOPE_MARKER in value)):
            with suppress(*_PARSE_ERRORS):
                struct = self._parse_struct(json_text(value))
                fields = {role: get(struct) for role, get in self._getters.items()}
                key = fields.get(KEY_FIELD, record_key)
                if dict not in map(type, fields.values()):  # it may be one of Connect's decimals
                    if self._extractor.rejects_fractional_keys and isinstance(key, bytes):
                        raise fractional_key_error(key)
                    delta = fields.get(DELTA_FIELD, 1)
                    minus = fields.get(MINUS_FIELD)
                    time = fields.get(TIME_FIELD)
                    return [(key, delta, minus, time, False)]
        return self._extractor.updates(read_json(value), record_key)


def _define_struct(paths: list[list[str]]) -> tuple[type, dict[str, SlotPath]]:
    """Define a msgspec struct that has only these paths. Also return each dotted path's slots.

    Attributes are numbered, because a JSON name need not be a valid Python name.
    """
    attributes: list[tuple[str, Any]] = []
    json_names: dict[str, str] = {}
    # By dotted path: the attribute of this struct, and the slots of the structs nested in it.
    locations: dict[str, tuple[str, SlotPath]] = {}
    for number, name in enumerate(dict.fromkeys(path[0] for path in paths)):
        attribute = f"field{number}"
        json_names[attribute] = name
        inner_paths = [rest for first, *rest in paths if first == name and rest]
        if inner_paths:
            inner_struct, inner_slots = _define_struct(inner_paths)
            attributes.append((attribute, inner_struct))
            for inner_path, slots in inner_slots.items():
                locations[f"{name}.{inner_path}"] = (attribute, slots)
        else:
            attributes.append((attribute, Any))
            locations[name] = (attribute, ())
    struct = msgspec.defstruct("Value", attributes, rename=json_names, gc=False)
    slots_by_path = {
        path: (getattr(struct, attribute), *slots) for path, (attribute, slots) in locations.items()
    }
    return struct, slots_by_path
