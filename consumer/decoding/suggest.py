"""Says what a rejected record looks like, and which flags would read it.

Flags are offered only once they have read the record. Those for Schema Registry cannot be tried.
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
from ..settings.record_format import RECORD_KEY
from .decoder import DecodedBatch, Decoder
from .formats.documents import (
    SchemaAndValue,
    decode_decimal,
    read_json,
    read_msgpack,
    unwrap_envelope,
)
from .formats.scalar import INTEGER_BYTES
from .record_batch import RecordBatch
from .schema_registry.wire_format import HEADER_BYTES, has_header

_MAX_BYTES = 1 << 20
_SAMPLE = 20  # records, by which the scale is judged
_MAX_FIELDS, _MAX_DEPTH = 12, 4
_Flags = dict[str, Any]  # under the settings' names


def suggest_flags(batch: RecordBatch, settings: SketchSettings) -> str:
    """About the run's first record, which is not a tombstone."""
    batch = batch.slice(0, _SAMPLE)
    key, value = batch.keys[0], batch.values[0]
    if len(value) > _MAX_BYTES:
        return f"the first has {len(value)} bytes"
    looks, candidates = _look(key, value, settings)
    for flags in filter(None, (_fitted(batch, each, settings) for each in candidates)):
        words = (f"--{name.replace('_', '-')} {shlex.quote(str(v))}" for name, v in flags.items())
        return f"{looks}. This would read it: {' '.join(words).replace('--count True', '--count')}"
    return looks


def _look(key: object, value: bytes, settings: SketchSettings) -> tuple[str, list[_Flags]]:
    for name, read in ("json", read_json), ("msgpack", read_msgpack):
        with suppress(BadRecordError):
            row = unwrap_envelope(read(value))
            if isinstance(row.value, dict) and row.value:
                return _look_into(row, name, key, settings)
    if has_header(value) and (schema := int.from_bytes(value[1:HEADER_BYTES])):
        return (
            f"the first has Schema Registry's header, for schema {schema}, and so needs "
            "--schema-registry URL with --format avro, protobuf or debezium"
            + ", unless it is a number for --format int64"
            * (len(value) == INTEGER_BYTES["int64"])
        ), []
    shown = "no key" if key is None else f"the key {excerpt(key)}"
    text = value.decode(errors="replace").strip()
    binary = [] if text.isprintable() and "\ufffd" not in text else list(INTEGER_BYTES)
    candidates: list[_Flags] = [{"format": name} for name in ("text", *binary)]
    candidates.append({"format": "text", "count": True})
    return f"the first has {shown} and the value {excerpt(value)}", candidates


def _look_into(
    row: SchemaAndValue, name: str, key: object, settings: SketchSettings
) -> tuple[str, list[_Flags]]:
    kind = {"json": "a JSON object", "msgpack": "a msgpack map"}[name]
    if name == "msgpack" and {"keys", "deltas"} <= row.value.keys():
        return "the first is a packed record", [{"format": "packed"}]
    images = [image for image in ("after", "before") if isinstance(row.value.get(image), dict)]
    if name == "json" and "op" in row.value and images:
        row, name, kind = row.field(images[0]), "debezium", "a Debezium change to a row"
    leaves = dict(islice(_leaves(row, _MAX_DEPTH), _MAX_FIELDS))
    raw_keys = [path for path, leaf in leaves.items() if isinstance(leaf, str)]
    numbers = [path for path, leaf in leaves.items() if _is_amount(path, leaf)]
    own_key = [RECORD_KEY] * (key is not None and name != "debezium")
    # The fields that the user has named go first, if they are there.
    keys = [settings.key_field, *(p for p in raw_keys if p not in numbers), *own_key, *leaves]
    deltas: list[_Flags] = [
        {"delta_field": path} for path in (settings.delta_field, *numbers) if path in leaves
    ]
    candidates = [
        {"format": name, "key_field": path, **delta}
        for delta in [*deltas[:3], {"count": True}]
        for path in [each for each in keys if each in {*leaves, *own_key}][:3]
        if path != delta.get("delta_field")
    ]
    return f"the first is {kind} with {', '.join(map(excerpt, leaves)) or 'no values'}", candidates


def _leaves(row: SchemaAndValue, depth: int) -> Iterator[tuple[str, object]]:
    for name in (name for name in row.value if isinstance(name, str)):
        field = row.field(name)
        value = decode_decimal(field.value, field.schema)
        if isinstance(value, dict) and depth:
            yield from ((f"{name}.{path}", leaf) for path, leaf in _leaves(field, depth - 1))
        elif not isinstance(value, dict | list | None):
            yield name, value


def _is_amount(path: str, value: object) -> bool:
    if path.lower().endswith(("id", "time", "timestamp", "_at", "_ms", "ts")):
        return False
    if isinstance(value, str):
        return value.removeprefix("-").replace(".", "", 1).isdigit()
    return isinstance(value, int | float | Decimal | bytes) and not isinstance(value, bool)


def _too_precise(found: DecodedBatch) -> bool:
    return any(fault.reason == "too_precise" for fault in found.faults.values())


def _fitted(batch: RecordBatch, flags: _Flags, settings: SketchSettings) -> _Flags | None:
    """These flags, with the scale and the kind of key that the record needs."""
    base = SketchSettings(topics=settings.topics, epsilon=0.5, candidates=0, audit_size=0)
    kept: _Flags = {} if settings.key_type == "text" else {"key_type": settings.key_type}
    keyings = [
        kept,
        *({**kept, "key_format": name} for name in INTEGER_BYTES),
        {"key_type": "text"},
    ]
    for keying in keyings if kept else [{}]:
        for scale in range(MAX_SCALE + 1):
            tried: _Flags = flags | keying | ({"scale": scale} if scale else {})
            try:
                decoder = Decoder(replace(base, **tried))
            except SettingsError:
                break
            first = decoder.decode(batch.slice(0, 1))
            if not (len(first.key_hashes) or _too_precise(first)):
                break
            if len(first.key_hashes) and not _too_precise(decoder.decode(batch)):
                return tried
    return None
