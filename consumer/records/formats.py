"""Chooses the format that a sketch's settings name."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial

from ..errors import SettingsError
from ..registry.reader import RegistryReader
from ..settings.decoding import BARE_FORMATS, FORMATS
from ..settings.model import SketchSettings
from .bare import counting_format, integer_format, text_format, with_integer_keys
from .debezium import DebeziumFormat
from .documents import read_msgpack
from .fields import Fields, Format, one_by_one
from .functions import FunctionFormat, load_format
from .json_format import JsonFormat
from .packed import PackedFormat
from .picker import Picker
from .runs import Run


def choose_format(
    settings: SketchSettings, registry: Mapping[str, str], stack: ExitStack
) -> Format:
    """`registry` has the properties of Schema Registry's client, or none. `stack` closes it."""

    def with_keys(run: Run) -> Run:
        if settings.key_format == "text":
            return run
        # Java has no unsigned int, so half of all addresses are written as negative numbers.
        return with_integer_keys(run, settings.key_format, signed=settings.key_type != "ipv4")

    if settings.format not in FORMATS:
        foreign = FunctionFormat(settings, settings.updates or load_format(settings.format))
        return lambda run: foreign(run, with_keys(run).keys)
    built_in = _built_in(settings, registry, stack)
    return lambda run: built_in(with_keys(run))


def _built_in(settings: SketchSettings, registry: Mapping[str, str], stack: ExitStack) -> Format:
    def registered(*kinds: str) -> Callable[[bytes], object]:
        return stack.enter_context(closing(RegistryReader(registry, kinds))).read

    name = settings.format
    if name in BARE_FORMATS and settings.count:
        return counting_format
    if name in BARE_FORMATS:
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
    picker = Picker(settings, json=False)

    def document_format(run: Run) -> Fields:
        keys, values = run.keys, run.values
        return one_by_one(run, lambda at: picker.updates(read(values[at]), keys[at]))

    return document_format
