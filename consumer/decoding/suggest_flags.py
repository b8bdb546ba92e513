"""Describes a rejected record, and suggests flags that would read it.

The record's shape gives a list of options, each a set of flags. A real Decoder tries them in order,
and the first option that reads the record is suggested. Flags for Schema Registry cannot be tried,
so they are only mentioned in the description.
"""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from typing import Any

from sketch_core.worker_api import MAX_SCALE, excerpt

from ..errors import BadRecordError, SettingsError
from ..settings.model import SketchSettings
from ..settings.update_rules import RECORD_KEY
from .decoder import DecodedBatch, Decoder
from .formats.connect import SchemaAndValue, decode_decimal, unwrap_envelope
from .formats.documents import read_json, read_msgpack
from .formats.scalar import INTEGER_BYTES
from .record_batch import RecordBatch
from .schema_registry.wire_format import HEADER_BYTES, has_header

_MAX_BYTES = 1 << 20  # a larger value is not examined
_SAMPLE_RECORDS = 20  # the suggested scale must suit this many records
_MAX_FIELDS = 12
_MAX_DEPTH = 4
_MAX_CHOICES = 3  # how many fields are tried as the key, and how many as the delta
_ID_OR_TIME_SUFFIXES = ("id", "time", "timestamp", "_at", "_ms", "ts")

_Flags = dict[str, Any]  # keyed by the names of SketchSettings' fields


def suggest_flags(batch: RecordBatch, settings: SketchSettings) -> str:
    """Describe the batch's first record, and add the flags that read it, if any do.

    That record must not be a tombstone.
    """
    batch = batch.slice(0, _SAMPLE_RECORDS)
    key = batch.keys[0]
    value = batch.values[0]
    if len(value) > _MAX_BYTES:
        return f"the first has {len(value)} bytes"
    description, options = _inspect_record(key, value, settings)
    for option in options:
        flags = _try_flags(batch, option, settings)
        if flags is not None:
            return f"{description}. This would read it: {_format_flags(flags)}"
    return description


def _format_flags(flags: _Flags) -> str:
    """Write the flags as they would be typed in a shell."""
    words = []
    for name, value in flags.items():
        words.append("--" + name.replace("_", "-"))
        if value is not True:
            words.append(shlex.quote(str(value)))
    return " ".join(words)


def _inspect_record(
    key: object, value: bytes, settings: SketchSettings
) -> tuple[str, list[_Flags]]:
    """Return a description of the record, and the options to try, most likely first."""
    for format_name, parse in ("json", read_json), ("msgpack", read_msgpack):
        with suppress(BadRecordError):
            row = unwrap_envelope(parse(value))
            if isinstance(row.value, dict) and row.value:
                return _inspect_document(row, format_name, key, settings)

    if has_header(value) and (schema_id := int.from_bytes(value[1:HEADER_BYTES])):
        description = (
            f"the first has Schema Registry's header, for schema {schema_id}, and so needs "
            "--schema-registry URL with --format avro, protobuf or debezium"
        )
        if len(value) == INTEGER_BYTES["int64"]:
            description += ", unless it is a number for --format int64"
        return description, []

    options: list[_Flags] = [{"format": "text"}]
    text = value.decode(errors="replace").strip()
    if not text.isprintable() or "\ufffd" in text:
        options += [{"format": format_name} for format_name in INTEGER_BYTES]
    options.append({"format": "text", "count": True})
    shown_key = "no key" if key is None else f"the key {excerpt(key)}"
    return f"the first has {shown_key} and the value {excerpt(value)}", options


def _inspect_document(
    row: SchemaAndValue, format_name: str, key: object, settings: SketchSettings
) -> tuple[str, list[_Flags]]:
    """Return a description and the options for a value that is a JSON object or a msgpack map."""
    if format_name == "msgpack" and {"keys", "deltas"} <= row.value.keys():
        return "the first is a packed record", [{"format": "packed"}]
    kind = "a JSON object" if format_name == "json" else "a msgpack map"
    images = [image for image in ("after", "before") if isinstance(row.value.get(image), dict)]
    if format_name == "json" and "op" in row.value and images:
        row = row.field(images[0])
        format_name = "debezium"
        kind = "a Debezium change to a row"
    fields = dict(islice(_scalar_fields(row, _MAX_DEPTH), _MAX_FIELDS))

    can_use_record_key = key is not None and format_name != "debezium"
    options = [
        {"format": format_name, **field_flags}
        for field_flags in _field_options(fields, settings, can_use_record_key)
    ]
    listing = ", ".join(map(excerpt, fields)) or "no values"
    return f"the first is {kind} with {listing}", options


def _field_options(
    fields: dict[str, object], settings: SketchSettings, can_use_record_key: bool
) -> Iterator[_Flags]:
    """Yield the likely pairs of a key field and a delta. Fields that the user named come first."""
    amounts = [path for path, value in fields.items() if _looks_like_amount(path, value)]
    texts = [
        path for path, value in fields.items() if isinstance(value, str) and path not in amounts
    ]
    record_key = [RECORD_KEY] if can_use_record_key else []
    key_paths = [
        path
        for path in (settings.key_field, *texts, *record_key, *fields)
        if path in fields or path in record_key
    ]
    delta_paths = [path for path in (settings.delta_field, *amounts) if path in fields]
    for delta_path in delta_paths[:_MAX_CHOICES]:
        for key_path in key_paths[:_MAX_CHOICES]:
            if key_path != delta_path:
                yield {"key_field": key_path, "delta_field": delta_path}
    for key_path in key_paths[:_MAX_CHOICES]:
        yield {"key_field": key_path, "count": True}


def _scalar_fields(row: SchemaAndValue, depth_left: int) -> Iterator[tuple[str, object]]:
    """Yield the dotted path and the value of each field that is not null, an array or an object."""
    for name in row.value:
        if not isinstance(name, str):
            continue
        field = row.field(name)
        value = decode_decimal(field.value, field.schema)
        if isinstance(value, dict) and depth_left:
            for path, inner_value in _scalar_fields(field, depth_left - 1):
                yield f"{name}.{path}", inner_value
        elif not isinstance(value, dict | list | None):
            yield name, value


def _looks_like_amount(path: str, value: object) -> bool:
    """Return True for a number whose field is not named like an id or a time."""
    if path.lower().endswith(_ID_OR_TIME_SUFFIXES):
        return False
    if isinstance(value, str):
        return value.removeprefix("-").replace(".", "", 1).isdigit()
    return isinstance(value, int | float | Decimal | bytes) and not isinstance(value, bool)


def _try_flags(batch: RecordBatch, flags: _Flags, settings: SketchSettings) -> _Flags | None:
    """Complete `flags` with the key flags and the smallest scale that read the first record.

    The scale must also be enough for the rest of the batch. Return None if nothing works.
    """
    base = SketchSettings(topics=settings.topics, epsilon=0.5, candidates=0, audit_size=0)
    for key_flags in _key_options(settings):
        for scale in range(MAX_SCALE + 1):
            attempt = flags | key_flags
            if scale:
                attempt["scale"] = scale
            try:
                decoder = Decoder(replace(base, **attempt))
            except SettingsError:
                break
            first = decoder.decode(batch.slice(0, 1))
            if len(first.key_hashes):
                if not _needs_larger_scale(decoder.decode(batch)):
                    return attempt
            elif not _needs_larger_scale(first):
                break
    return None


def _key_options(settings: SketchSettings) -> list[_Flags]:
    """Return the key flags to try: the user's key type in each key format, and then text keys."""
    if settings.key_type == "text":
        return [{}]
    options: list[_Flags] = [{"key_type": settings.key_type}]
    options += [{"key_type": settings.key_type, "key_format": name} for name in INTEGER_BYTES]
    options.append({"key_type": "text"})
    return options


def _needs_larger_scale(decoded: DecodedBatch) -> bool:
    return any(skip.reason == "too_precise" for skip in decoded.bad_records.values())
