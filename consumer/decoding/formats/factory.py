"""Builds the format that a sketch's settings name."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial

from ...errors import SettingsError
from ...settings.model import SketchSettings
from ...settings.record_format import FORMATS, SCALAR_FORMATS
from ..fields import ExtractedFields, Format, extract_each_record
from ..record_batch import RecordBatch
from ..schema_registry.deserializer import RegistryDeserializer
from .custom import FunctionFormat, load_format
from .debezium import DebeziumFormat
from .documents import read_msgpack
from .field_extractor import FieldExtractor
from .json_format import JsonFormat
from .packed import PackedFormat
from .scalar import counting_format, integer_format, text_format, with_integer_keys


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
        return with_integer_keys(batch, settings.key_format, signed=settings.key_type != "ipv4")

    if settings.format not in FORMATS:
        custom = FunctionFormat(settings, settings.updates or load_format(settings.format))
        return lambda batch: custom(batch, apply_key_format(batch).keys)
    built_in = _built_in_format(settings, schema_registry, stack)
    return lambda batch: built_in(apply_key_format(batch))


def _built_in_format(
    settings: SketchSettings, schema_registry: Mapping[str, str], stack: ExitStack
) -> Format:
    """Make the built-in format that the settings name. `stack` closes its registry client."""

    def open_deserializer(*schema_types: str) -> Callable[[bytes], object]:
        deserializer = RegistryDeserializer(schema_registry, schema_types)
        stack.enter_context(closing(deserializer))
        return deserializer.read

    name = settings.format
    if name in SCALAR_FORMATS and settings.count:
        return counting_format
    if name == "text":
        return text_format
    if name in SCALAR_FORMATS:
        return partial(integer_format, name)
    if name == "json":
        return JsonFormat(settings)
    if name == "packed":
        return PackedFormat(settings)
    if name == "msgpack":
        return _document_format(settings, read_msgpack)
    if name == "debezium":
        deserialize = open_deserializer("AVRO", "PROTOBUF", "JSON") if schema_registry else None
        return DebeziumFormat(settings, deserialize)
    if not schema_registry:
        raise SettingsError(f"--format {name} needs its schemas; add --schema-registry URL")
    return _document_format(settings, open_deserializer(name.upper()))


def _document_format(settings: SketchSettings, parse: Callable[[bytes], object]) -> Format:
    """Return a format that parses each value into a document, and extracts the named fields."""
    extractor = FieldExtractor(settings, json=False)

    def document_format(batch: RecordBatch) -> ExtractedFields:
        keys = batch.keys
        values = batch.values
        return extract_each_record(
            batch, lambda index: extractor.updates(parse(values[index]), keys[index])
        )

    return document_format
