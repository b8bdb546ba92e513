"""Reads the values or keys of a batch by their registered schemas.

A schema's id is in a prefix of the data, or in a record header. The headers of a record that the
plugin's host also holds can be read only by fetching it again. So such a record is read by its
prefix alone, unless that fails or its topic has been seen to have ids in headers.
"""

from collections.abc import Mapping
from contextlib import suppress

from ...errors import BadRecordError
from ...expressions.evaluate import MISSING
from ..record_batch import RecordBatch
from ..schema_registry.deserializer import RegistryDeserializer
from ..schema_registry.wire_format import has_header

ALL_SCHEMA_TYPES = ("AVRO", "PROTOBUF", "JSON")


class RegisteredReader:
    """Reads values, or keys with `is_key`. Close it to release its Schema Registry client."""

    def __init__(
        self, properties: Mapping[str, str], schema_types: tuple[str, ...], *, is_key: bool = False
    ) -> None:
        self._deserializer = RegistryDeserializer(properties, schema_types)
        self._is_key = is_key
        part = "key" if is_key else "value"
        self._header_starts = (f"__{part}_schema_id", f"apicurio.{part}.")
        self._topics_with_id_headers: set[str] = set()

    def close(self) -> None:
        self._deserializer.close()

    def read(self, batch: RecordBatch, index: int) -> object:
        """Return the document of the record at this index, or raise BadRecordError."""
        data = self._data(batch, index)
        topic = batch.partition.topic
        if batch.host_owned and has_header(data) and topic not in self._topics_with_id_headers:
            with suppress(BadRecordError):
                return self._deserializer.read(data, topic=topic, is_key=self._is_key)
        headers = batch.headers_at(index) if self._has_id_header(batch, index) else ()
        return self._deserializer.read(
            data, topic=topic, is_key=self._is_key, headers=lambda: headers
        )

    def read_if_registered(self, batch: RecordBatch, index: int) -> object:
        """Do as `read` does, but return MISSING for data that names no schema."""
        if has_header(self._data(batch, index)) or self._has_id_header(batch, index):
            return self.read(batch, index)
        return MISSING

    def _data(self, batch: RecordBatch, index: int) -> bytes:
        data = batch.keys[index] if self._is_key else batch.values[index]
        assert isinstance(data, bytes)
        return data

    def _has_id_header(self, batch: RecordBatch, index: int) -> bool:
        for name, _ in batch.headers_at(index):
            if name.startswith(self._header_starts):
                self._topics_with_id_headers.add(batch.partition.topic)
                return True
        return False
