"""Builds the format that a sketch's settings name."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial

from ...errors import SettingsError
from ...expressions.evaluate import MISSING
from ...expressions.syntax import KAFKA
from ...settings.model import SketchSettings
from ...settings.record_format import CHANGE_FORMATS, FORMATS, SCALAR_FORMATS
from ..fields import Format
from ..kafka_fields import KafkaFields
from ..record_batch import RecordBatch
from ..schema_registry.descriptor_set import DescriptorSetDeserializer
from ..table import Parse, Table, TableReader, read_documents
from ..updates import UpdateBuilder
from .binlog_events import CanalReader, MaxwellReader
from .custom import FunctionFormat, load_format
from .debezium import DebeziumReader
from .documents import read_json, read_msgpack
from .json_format import JsonReader
from .lines import CsvReader, RegexReader
from .packed import PackedFormat
from .registered import ALL_SCHEMA_TYPES, RegisteredReader
from .scalar import counting_format, read_scalars, scalar_format, with_integer_keys


def make_format(
    settings: SketchSettings, schema_registry: Mapping[str, str], stack: ExitStack
) -> Format:
    """Return the function that extracts a batch's fields under --format and --key-format.

    `schema_registry` holds the properties of the Schema Registry client, and is empty if there is
    no registry. The client is closed when `stack` is.
    """

    def apply_key_format(batch: RecordBatch) -> RecordBatch:
        if settings.key_format == "text":
            return batch
        # Java has no unsigned int, so half of all addresses are written as negative numbers.
        is_address = settings.key_type in ("ipv4", "ip")
        return with_integer_keys(batch, settings.key_format, signed=not is_address)

    factory = _FormatFactory(settings, schema_registry, stack)
    if settings.format not in FORMATS:
        function = settings.updates or load_format(settings.format)
        custom = FunctionFormat(settings, function, factory.kafka_fields)
        return lambda batch: custom(batch, apply_key_format(batch))
    built_in = factory.built_in_format()
    return lambda batch: built_in(apply_key_format(batch))


class _FormatFactory:
    """Builds the parts of one sketch's format. `stack` closes their registry clients."""

    def __init__(
        self, settings: SketchSettings, schema_registry: Mapping[str, str], stack: ExitStack
    ) -> None:
        self._settings = settings
        self._schema_registry = schema_registry
        self._stack = stack
        fields = settings.rules.fields
        reads_keys = settings.format == "debezium" or any(
            field.root == KAFKA and field.path[0] == "key" for field in fields
        )
        read_key = None
        if schema_registry and reads_keys:
            read_key = self._open_registry(ALL_SCHEMA_TYPES, is_key=True).read_if_registered
        self.kafka_fields = KafkaFields(fields, read_key)

    def built_in_format(self) -> Format:
        settings = self._settings
        if settings.format == "packed":
            return PackedFormat(settings)
        if settings.format in SCALAR_FORMATS and not settings.has_expressions:
            return counting_format if settings.count else partial(scalar_format, settings.format)
        read_table = self._table_reader()
        builder = UpdateBuilder(settings, self.kafka_fields)
        return lambda batch: builder.apply(batch, read_table(batch))

    def _table_reader(self) -> TableReader:
        settings = self._settings
        name = settings.format
        fields = settings.rules.value_fields
        if name in CHANGE_FORMATS:
            return self._change_reader()
        if name == "csv":
            return CsvReader(settings)
        if name == "regex":
            return RegexReader(settings)
        if settings.has_expressions and not fields:
            return partial(read_scalars, None)
        if name in SCALAR_FORMATS:
            return partial(read_scalars, name)
        if name == "json":
            return self._json_reader()
        parse = self._document_parser()

        def read_table(batch: RecordBatch) -> Table:
            return read_documents(batch, fields, partial(parse, batch))

        return read_table

    def _json_reader(self) -> TableReader:
        registered = self._open_registry(("JSON",)) if self._schema_registry else None
        return JsonReader(self._settings.rules, registered.read if registered else None)

    def _document_parser(self) -> Parse:
        """Return the parser of msgpack, Avro or Protobuf."""
        settings = self._settings
        name = settings.format
        if name == "msgpack":
            return lambda batch, index: read_msgpack(batch.values[index])
        if settings.descriptor_set is not None:
            deserializer = DescriptorSetDeserializer(settings.descriptor_set, settings.message)
            return lambda batch, index: deserializer.read(batch.values[index])
        if not self._schema_registry:
            remedy = "add --schema-registry URL"
            if name == "protobuf":
                remedy += ", or --descriptor-set FILE"
            raise SettingsError(f"--format {name} needs its schemas; {remedy}")
        return self._open_registry((name.upper(),)).read

    def _change_reader(self) -> TableReader:
        settings = self._settings
        uses_registry = settings.format == "debezium" and self._schema_registry
        registered = self._open_registry(ALL_SCHEMA_TYPES) if uses_registry else None

        def parse(batch: RecordBatch, index: int) -> object:
            value = batch.values[index]
            # Plain JSON is told by its start, since the plugin must fetch a record for its headers.
            if registered is not None and not (batch.host_owned and value.startswith(b'{"')):
                document = registered.read_if_registered(batch, index)
                if document is not MISSING:
                    return document
            return read_json(value, decimals=True)

        if settings.format == "debezium":
            return DebeziumReader(settings, parse, self.kafka_fields.key_row)
        return (MaxwellReader if settings.format == "maxwell" else CanalReader)(settings, parse)

    def _open_registry(
        self, schema_types: tuple[str, ...], *, is_key: bool = False
    ) -> RegisteredReader:
        reader = RegisteredReader(self._schema_registry, schema_types, is_key=is_key)
        return self._stack.enter_context(closing(reader))
