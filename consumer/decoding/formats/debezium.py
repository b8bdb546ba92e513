"""Debezium's change events: the row before is taken away, and the row after is added."""

import re
from collections.abc import Callable

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError
from ...settings.model import SketchSettings
from ..fields import (
    FILTERED,
    TIMELESS,
    TOMBSTONE,
    ExtractedFields,
    SkipReason,
    Update,
    extract_each_record,
)
from ..record_batch import RecordBatch
from ..schema_registry.wire_format import has_header
from .documents import SchemaAndValue, from_base64, read_json, unwrap_envelope
from .field_extractor import FieldExtractor

# By op: create, read in a snapshot, update, delete.
_IMAGES = {"c": ("after",), "r": ("after",), "u": ("before", "after"), "d": ("before",)}
_EVENT_TIME = re.compile(r"(source\.)?ts_[mun]s")  # when the database, or the connector, saw it
_PLAIN_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_WHOLE_ROWS = (
    "have the database log whole rows (in PostgreSQL, ALTER TABLE ... REPLICA IDENTITY FULL)"
)


class DebeziumFormat:
    def __init__(
        self, settings: SketchSettings, read_registered: Callable[[bytes], object] | None
    ) -> None:
        self._read_registered = read_registered
        self._event_time = bool(_EVENT_TIME.fullmatch(settings.time_field or ""))
        self._pickers = {
            json: FieldExtractor(settings, json=json, timed=not self._event_time)
            for json in (True, False)
        }

    def __call__(self, batch: RecordBatch) -> ExtractedFields:
        return extract_each_record(
            batch, lambda index: self._read(batch.keys[index], batch.values[index])
        )

    def _read(self, record_key: object, value: bytes) -> list[Update] | SkipReason:
        if self._read_registered is not None and has_header(value):
            document, picker = self._read_registered(value), self._pickers[False]
        else:
            document, picker = read_json(value), self._pickers[True]
        event = unwrap_envelope(document)
        if event.value is None:
            return TOMBSTONE
        op = event.value.get("op") if isinstance(event.value, dict) else None
        if op == "m":  # a message in the database's log, about no row
            return FILTERED
        if not isinstance(op, str) or op not in _IMAGES:
            raise _no_change(op)
        images = (_image(event, name, op, picker, record_key) for name in _IMAGES[op])
        updates = [update for update in images if update is not None]
        if self._event_time:
            time = picker.time_in(event)
            return [(key, delta, minus, time, undone) for key, delta, minus, _, undone in updates]
        return updates


def _image(
    event: SchemaAndValue, name: str, op: str, picker: FieldExtractor, record_key: object
) -> Update | None:
    """None for a row that SQL's SUM would leave out: one that is filtered, or holds a null."""
    row = event.field(name)
    if row.value is None:
        if name == "before":
            raise BadRecordError("no_before", f"the change has no row before it; {_WHOLE_ROWS}")
        raise BadRecordError("bad_change", "the change has no row after it; check its producer")
    # By default, PostgreSQL logs only the primary key: the rest is absent, or in a delete null.
    if name == "before" and (path := picker.first_blank(row, record_key, nulls=op == "d")):
        problem = f"the row before the change has no value for {path!r}"
        raise BadRecordError("no_before", f"{problem}; check that name, or {_WHOLE_ROWS}")
    if not picker.passes(row, record_key):
        return None
    key, delta, minus, time, _ = picker.pick(row, record_key)
    if key is None or delta is None or minus is None:
        return None
    for amount in delta, minus:
        if isinstance(amount, str) and not _PLAIN_DECIMAL.fullmatch(amount) and from_base64(amount):
            raise BadRecordError(
                "encoded_decimal",
                f"{excerpt(amount)} is a decimal in base64, with no schema to give its scale; set "
                "the connector's decimal.handling.mode=string, or schemas.enable=true",
            )
    return key, delta, minus, TIMELESS if time is None else time, name == "before"


def _no_change(op: object) -> BadRecordError:
    if op == "t":
        return BadRecordError(
            "truncate",
            "the table was truncated, and its rows cannot be taken out of the totals; "
            "count again from a new snapshot of it, under a new --name",
        )
    found = "has no field 'op'" if op is None else f"has the unknown op {excerpt(op)}"
    return BadRecordError(
        "bad_change",
        f"the value {found}; read the connector's events without ExtractNewRecordState, "
        "or use --format json",
    )
