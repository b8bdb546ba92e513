"""The `json` format. Where it can, it parses only the fields that the settings name."""

from contextlib import suppress
from typing import Any

import msgspec

from ...settings.model import SketchSettings
from ...settings.record_format import RECORD_KEY
from ..fields import MAX_VALUE_BYTES, ExtractedFields, SkipReason, Update, extract_each_record
from ..record_batch import RecordBatch, SlotPath, column_stats, extract_fields, getter
from .documents import MAX_NESTING, is_too_deep, json_decoder, json_text, read_json
from .field_extractor import FieldExtractor, fractional_key

_UNREADABLE = (msgspec.DecodeError, ValueError, TypeError)
_ENVELOPE_MARK = b'"schema"'


class JsonFormat:
    """Every record is tried against the named fields first, alone or in a run.

    The whole document is parsed more strictly than fields that are skipped, so with any other
    order, what a record becomes would depend on its neighbours.
    """

    def __init__(self, settings: SketchSettings) -> None:
        self._picker = FieldExtractor(settings, json=True)
        self._filters = bool(settings.where)
        fields = {flag: path for flag, path in settings.fields.items() if path != RECORD_KEY}
        schema, slots = _schema([path.split(".") for path in fields.values()])
        # These fields are found in an envelope too, where its schema or a null payload matters.
        self._wary = not fields or any(path.split(".")[0] == "payload" for path in fields.values())
        self._decode = json_decoder(schema).decode
        self._paths = tuple(slots[path] for path in fields.values())
        self._getters = dict(zip(fields, map(getter, self._paths), strict=True))

    def __call__(self, batch: RecordBatch) -> ExtractedFields:
        return self._all(batch) or extract_each_record(
            batch, lambda index: self._one(batch.keys[index], batch.values[index])
        )

    def _all(self, batch: RecordBatch) -> ExtractedFields | None:
        """The fast way, for a run in which every value is plain."""
        if self._filters:
            return None
        values = batch.values
        kinds_of_value, longest, _ = column_stats(values)
        with suppress(*_UNREADABLE):
            if kinds_of_value != {bytes} or longest > MAX_VALUE_BYTES:
                return None
            if longest > MAX_NESTING and any(map(is_too_deep, values)):
                return None
            if self._wary and any(_ENVELOPE_MARK in value for value in values):
                return None
            found = dict(
                zip(self._getters, extract_fields(self._decode, values, self._paths), strict=True)
            )
            kinds = {flag: column_stats(column).kinds for flag, column in found.items()}
            if any(dict in each for each in kinds.values()):
                return None
            if self._picker.text_keys and bytes in kinds["--key-field"]:
                return None
            deltas = found.get("--delta-field") or [1] * len(values)
            keys, minus = found.get("--key-field", batch.keys), found.get("--minus-field")
            return ExtractedFields(
                keys, deltas, {}, minus=minus, times=found.get("--time-field", ())
            )
        return None

    def _one(self, record_key: object, value: bytes) -> list[Update] | SkipReason:
        if not (self._filters or (self._wary and _ENVELOPE_MARK in value)):
            with suppress(*_UNREADABLE):
                document = self._decode(json_text(value))
                found = {flag: get(document) for flag, get in self._getters.items()}
                key = found.get("--key-field", record_key)
                if dict not in map(type, found.values()):  # it may be one of Connect's decimals
                    if self._picker.text_keys and isinstance(key, bytes):
                        raise fractional_key(key)
                    delta, minus = found.get("--delta-field", 1), found.get("--minus-field")
                    return [(key, delta, minus, found.get("--time-field"), False)]
        return self._picker.updates(read_json(value), record_key)


def _schema(paths: list[list[str]]) -> tuple[type, dict[str, SlotPath]]:
    """A struct that decodes only these paths, and each path's slots in it.

    Attributes are numbered, because a JSON name need not be a Python name.
    """
    fields: list[tuple[str, Any]] = []
    names: dict[str, str] = {}
    inside: dict[str, tuple[str, SlotPath]] = {}
    for number, step in enumerate(dict.fromkeys(path[0] for path in paths)):
        attribute = f"field{number}"
        names[attribute] = step
        if rests := [path[1:] for path in paths if path[0] == step and path[1:]]:
            inner, inner_slots = _schema(rests)
            fields.append((attribute, inner))
            inside |= {f"{step}.{path}": (attribute, rest) for path, rest in inner_slots.items()}
        else:
            fields.append((attribute, Any))
            inside[step] = attribute, ()
    struct = msgspec.defstruct("Value", fields, rename=names, gc=False)
    return struct, {path: (getattr(struct, first), *rest) for path, (first, rest) in inside.items()}
