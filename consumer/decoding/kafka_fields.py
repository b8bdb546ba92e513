"""Reads the fields that come from outside a record's value: its key, its headers and its place."""

from collections.abc import Sequence

from ..errors import BadRecordError
from ..expressions.evaluate import MISSING, Column
from ..expressions.operators import Failure, text_if_utf8
from ..expressions.syntax import KAFKA, Field
from ..json_text import parse_json
from ..settings.update_rules import RECORD_KEY_FIELD
from .fields import MAX_VALUE_BYTES, SkipReason
from .formats.connect import SchemaAndValue, unwrap_envelope
from .record_batch import RecordBatch
from .schema_registry.wire_format import HEADER_BYTES, has_header
from .table import Parse, column_of, look_up


class KafkaFields:
    """A reader for those of `fields` that are `kafka.` fields or kafka:key.

    `read_key` gives the document of a key that has a registered schema, and MISSING for any other.
    """

    def __init__(self, fields: Sequence[Field], read_key: Parse | None) -> None:
        self._fields = [field for field in fields if field.root in (KAFKA, RECORD_KEY_FIELD.root)]
        self._read_registered_key = read_key

    def columns(self, batch: RecordBatch, records: Sequence[int]) -> dict[Field, Column]:
        """Return each field's column, with an entry for each of `records`."""
        columns = {}
        key_rows: list[SchemaAndValue] | None = None
        for field in self._fields:
            if field == RECORD_KEY_FIELD:
                columns[field] = _raw_keys(batch, records)
            elif field.path[0] != "key":
                columns[field] = column_of(_metadata(field, batch, records))
            elif len(field.path) == 1:
                columns[field] = self._whole_keys(batch, records)
            else:
                key_rows = key_rows or [self.key_row(batch, index) for index in records]
                columns[field] = column_of([look_up(row, field.path[1:]) for row in key_rows])
        return columns

    def key_row(self, batch: RecordBatch, index: int) -> SchemaAndValue:
        """Parse a structured key: by its registered schema, or else as JSON.

        The result's value is None if the record has no key, and a Failure if the key is bad.
        """
        key = batch.keys[index]
        if not isinstance(key, bytes):
            return SchemaAndValue(key)
        if len(key) > MAX_VALUE_BYTES:
            problem = f"the key has {len(key)} bytes, and the limit is {MAX_VALUE_BYTES}"
            return SchemaAndValue(Failure("oversized", problem))
        document = self._registered_key(batch, index)
        if document is not MISSING:
            return SchemaAndValue(document)
        try:
            return unwrap_envelope(parse_json(key[HEADER_BYTES:] if has_header(key) else key))
        except BadRecordError as error:
            problem = str(error).replace("the value", "the record's key", 1)
            remedy = "; Avro and Protobuf need --schema-registry" if has_header(key) else ""
            return SchemaAndValue(Failure("bad_key", problem + remedy))

    def _whole_keys(self, batch: RecordBatch, records: Sequence[int]) -> Column:
        """Return the column of kafka.key: text, an integer, or what a registered schema gives."""
        keys = []
        for index, key in zip(records, _raw_keys(batch, records).values, strict=True):
            document = self._registered_key(batch, index) if isinstance(key, bytes) else MISSING
            keys.append(text_if_utf8(key) if document is MISSING else document)
        return column_of(keys)

    def _registered_key(self, batch: RecordBatch, index: int) -> object:
        if self._read_registered_key is None:
            return MISSING
        try:
            return self._read_registered_key(batch, index)
        except BadRecordError as error:
            return Failure(error.reason, f"in the record's key: {error}")


def _raw_keys(batch: RecordBatch, records: Sequence[int]) -> Column:
    """Return the records' keys after --key-format."""
    is_whole_batch = records == range(len(batch.keys))
    column = column_of(batch.keys if is_whole_batch else [batch.keys[index] for index in records])
    if SkipReason not in column.types:
        return column
    return column_of(
        [Failure(*key[:2]) if isinstance(key, SkipReason) else key for key in column.values]
    )


def _metadata(field: Field, batch: RecordBatch, records: Sequence[int]) -> list[object]:
    """Return the values of a header, or of kafka.size, kafka.topic or kafka.partition."""
    if field.path[0] == "headers":
        # Of several headers with one name, the last counts, as in Java's `lastHeader`.
        headers = (dict(batch.headers_at(index)) for index in records)
        return [text_if_utf8(each.get(str(field.path[1]), MISSING)) for each in headers]
    if field.path[0] == "size":
        return [len(batch.values[index]) for index in records]
    topic, partition = batch.partition
    return [topic if field.path[0] == "topic" else partition] * len(records)
