"""Chooses the format that a sketch's settings name."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial

from ..errors import SettingsError
from ..registry.reader import RegistryDeserializer
from ..settings.decoding import FORMATS, SCALAR_FORMATS
from ..settings.model import SketchSettings
from .bare import counting_format, integer_format, text_format, with_integer_keys
from .debezium import DebeziumFormat
from .documents import read_msgpack
from .fields import ExtractedFields, Format, extract_each_record
from .functions import FunctionFormat, load_format
from .json_format import JsonFormat
from .packed import PackedFormat
from .picker import FieldExtractor
from .runs import RecordBatch


def choose_format(
    settings: SketchSettings, registry: Mapping[str, str], stack: ExitStack
) -> Format:
    """`registry` has the properties of Schema Registry's client, or none. `stack` closes it."""

    def with_keys(batch: RecordBatch) -> RecordBatch:
        if settings.key_format == "text":
            return batch
        # Java has no unsigned int, so half of all addresses are written as negative numbers.
        return with_integer_keys(batch, settings.key_format, signed=settings.key_type != "ipv4")

    if settings.format not in FORMATS:
        foreign = FunctionFormat(settings, settings.updates or load_format(settings.format))
        return lambda batch: foreign(batch, with_keys(batch).keys)
    built_in = _built_in(settings, registry, stack)
    return lambda batch: built_in(with_keys(batch))


def _built_in(settings: SketchSettings, registry: Mapping[str, str], stack: ExitStack) -> Format:
    def registered(*kinds: str) -> Callable[[bytes], object]:
        return stack.enter_context(closing(RegistryDeserializer(registry, kinds))).read

    name = settings.format
    if name in SCALAR_FORMATS and settings.count:
        return counting_format
    if name in SCALAR_FORMATS:
        return text_format if name == "text" else partial(integer_format, name)
    if name == "json":
        return JsonFormat(settings)
    if name == "packed":
        return PackedFormat(settings)
    if name == "msgpack":
        return _document_format(settings, read_msgpack)
    if name == "debezium":
        return DebeziumFormat(
            settings, registered("AVRO", "PROTOBUF", "JSON") if registry else None
        )
    if not registry:
        raise SettingsError(f"--format {name} needs its schemas; add --schema-registry URL")
    return _document_format(settings, registered(name.upper()))


def _document_format(settings: SketchSettings, read: Callable[[bytes], object]) -> Format:
    picker = FieldExtractor(settings, json=False)

    def document_format(batch: RecordBatch) -> ExtractedFields:
        keys, values = batch.keys, batch.values
        return extract_each_record(batch, lambda at: picker.updates(read(values[at]), keys[at]))

    return document_format
