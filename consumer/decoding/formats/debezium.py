"""The `debezium` format, which keeps the totals equal to those of a database table.

A change event has up to two images of a row. The `before` image is subtracted from the totals, and
the `after` image is added.
"""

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
from .connect import SchemaAndValue, from_base64, unwrap_envelope
from .documents import read_json
from .field_extractor import FieldExtractor

_IMAGES_BY_OP = {
    "c": ("after",),  # create
    "r": ("after",),  # read, during the connector's initial snapshot
    "u": ("before", "after"),  # update
    "d": ("before",),  # delete
}
# Time fields of the event and not of a row: when the database, or the connector, saw the change.
_EVENT_TIME_FIELD = re.compile(r"(source\.)?ts_[mun]s")
_PLAIN_DECIMAL = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_LOG_WHOLE_ROWS = (
    "have the database log whole rows (in PostgreSQL, ALTER TABLE ... REPLICA IDENTITY FULL)"
)


class DebeziumFormat:
    """A format for change events in JSON or, given `deserialize`, under a registered schema."""

    def __init__(
        self, settings: SketchSettings, deserialize: Callable[[bytes], object] | None
    ) -> None:
        self._deserialize = deserialize
        self._uses_event_time = bool(_EVENT_TIME_FIELD.fullmatch(settings.time_field or ""))
        time_in_row = not self._uses_event_time
        self._json_extractor = FieldExtractor(settings, json=True, time_in_row=time_in_row)
        self._registry_extractor = FieldExtractor(settings, json=False, time_in_row=time_in_row)

    def __call__(self, batch: RecordBatch) -> ExtractedFields:
        return extract_each_record(
            batch, lambda index: self._read_event(batch.keys[index], batch.values[index])
        )

    def _read_event(self, record_key: object, value: bytes) -> list[Update] | SkipReason:
        """Return one update for each of the event's row images that counts."""
        if self._deserialize is not None and has_header(value):
            document = self._deserialize(value)
            extractor = self._registry_extractor
        else:
            document = read_json(value)
            extractor = self._json_extractor
        event = unwrap_envelope(document)
        if event.value is None:
            return TOMBSTONE
        op = event.value.get("op") if isinstance(event.value, dict) else None
        if op == "m":  # a message in the database's log, which changes no row
            return FILTERED
        if not isinstance(op, str) or op not in _IMAGES_BY_OP:
            raise _unsupported_op_error(op)
        updates = []
        for image in _IMAGES_BY_OP[op]:
            update = _read_image(event, image, op, extractor, record_key)
            if update is not None:
                updates.append(update)
        if self._uses_event_time:
            time = extractor.extract_time(event)
            return [
                (key, delta, minus, time, is_retraction)
                for key, delta, minus, _, is_retraction in updates
            ]
        return updates


def _read_image(
    event: SchemaAndValue, image: str, op: str, extractor: FieldExtractor, record_key: object
) -> Update | None:
    """Return the update for the event's "before" or "after" image.

    Return None for a row that SQL's SUM would leave out: one that does not match --where, or whose
    key or amount is null.
    """
    row = event.field(image)
    is_before = image == "before"
    if row.value is None:
        if is_before:
            raise BadRecordError("no_before", f"the change has no row before it; {_LOG_WHOLE_ROWS}")
        raise BadRecordError("bad_change", "the change has no row after it; check its producer")
    if is_before:
        # By default PostgreSQL logs only the primary key. Other columns are then absent or, in a
        # delete, null.
        path = extractor.first_missing_field(row, record_key, null_is_missing=op == "d")
        if path:
            problem = f"the row before the change has no value for {path!r}"
            raise BadRecordError("no_before", f"{problem}; check that name, or {_LOG_WHOLE_ROWS}")
    if not extractor.matches_where(row, record_key):
        return None
    key, delta, minus, time, _ = extractor.extract_update(row, record_key)
    if key is None or delta is None or minus is None:
        return None
    for amount in delta, minus:
        if isinstance(amount, str) and not _PLAIN_DECIMAL.fullmatch(amount) and from_base64(amount):
            raise BadRecordError(
                "encoded_decimal",
                f"{excerpt(amount)} is a decimal in base64, with no schema to give its scale; set "
                "the connector's decimal.handling.mode=string, or schemas.enable=true",
            )
    if time is None:
        time = TIMELESS
    return key, delta, minus, time, is_before


def _unsupported_op_error(op: object) -> BadRecordError:
    """Build the error for a value that is not a change to one row."""
    if op == "t":
        return BadRecordError(
            "truncate",
            "the table was truncated, and its rows cannot be taken out of the totals; "
            "count again from a new snapshot of it, under a new --name",
        )
    problem = "has no field 'op'" if op is None else f"has the unknown op {excerpt(op)}"
    return BadRecordError(
        "bad_change",
        f"the value {problem}; read the connector's events without ExtractNewRecordState, "
        "or use --format json",
    )
