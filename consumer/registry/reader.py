"""From the value of one record to a plain document, by the schema that its header names.

A BadRecordError depends only on the record and its schema. Whatever depends on the registry's
health is a NotYetError, and whatever depends on this installation is a SettingsError.
"""

import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress

from sketch_core.excerpts import excerpt

from ..errors import BadRecordError, NotYetError, SettingsError
from . import avro, json_schema
from .fetching import RegisteredSchema, SchemaFetcher
from .properties import configuration, make_client
from .unknown_ids import UnknownIds
from .values import HEADER_BYTES, Decode, MalformedError, UnusableSchemaError, has_header

MAX_SCHEMAS = 1000
_FORMATS = {"AVRO": "avro", "PROTOBUF": "protobuf", "JSON": "json"}


class RegistryDeserializer:
    """For one thread at a time. `kinds` are the schema types to accept."""

    def __init__(
        self,
        properties: Mapping[str, str],
        kinds: tuple[str, ...],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._kinds = kinds
        self._unknown = UnknownIds(clock)
        self._decoders: OrderedDict[bytes, tuple[str, Decode]] = OrderedDict()  # by header
        self._fetcher: SchemaFetcher | None = None
        settings = configuration(properties)
        if kinds == ("PROTOBUF",):
            _protobuf_decoder()
        with suppress(ImportError):
            self._fetcher = SchemaFetcher(make_client(settings), settings["url"], kinds)
        if self._fetcher is None and len(kinds) == 1:
            raise _missing_extra(kinds)

    def read(self, value: bytes) -> object:
        header = value[:HEADER_BYTES]
        if header not in self._decoders:
            self._decoders[header] = self._learn(_schema_id(value))
            if len(self._decoders) > MAX_SCHEMAS:
                self._decoders.popitem(last=False)
        self._decoders.move_to_end(header)
        kind, decode = self._decoders[header]
        try:
            return decode(value)
        except MalformedError as error:
            raise BadRecordError(
                f"bad_{_FORMATS[kind]}",
                f"the value cannot be read by schema {_schema_id(value)}: {error}; "
                "check its producer, and that --schema-registry is the one that it uses",
            ) from None

    def close(self) -> None:
        if self._fetcher is not None:
            self._fetcher.close()

    def _learn(self, schema_id: int) -> tuple[str, Decode]:
        source = self._source(schema_id)
        if source.kind not in self._kinds:
            return source.kind, _refusal(schema_id, source.kind)
        if source.kind == "JSON":
            return source.kind, json_schema.decode_json_schema
        decoder = avro.decoder if source.kind == "AVRO" else _protobuf_decoder()
        try:
            return source.kind, decoder(source.text, source.references)
        except (UnusableSchemaError, RecursionError) as error:
            cause = "it is nested too deep" if isinstance(error, RecursionError) else error
            raise NotYetError(
                f"schema {schema_id} cannot be used as Schema Registry sends it: {cause}; "
                "check --schema-registry, and the schema there"
            ) from None

    def _source(self, schema_id: int) -> RegisteredSchema:
        if self._fetcher is None:
            raise _missing_extra(self._kinds)
        if self._unknown.should_ask(schema_id):
            if source := self._fetcher.fetch(schema_id):
                self._unknown.discard(schema_id)
                return source
            self._unknown.add(schema_id)
        raise BadRecordError(
            "unknown_schema",
            f"Schema Registry has no schema {schema_id}; "
            "check that --schema-registry is the one that the producer uses",
        )


def _schema_id(value: bytes) -> int:
    if not value:
        raise BadRecordError("empty", "the value is empty")
    # Ids are Java's ints and never negative. Asked for a larger one, a registry answers with a
    # plain 404, and the record would wait for ever.
    if has_header(value) and value[1] < 128:
        return int.from_bytes(value[1:HEADER_BYTES])
    problem = f"the value {excerpt(value)} does not begin with a zero byte and a schema's id"
    raise BadRecordError("bad_header", f"{problem}; {_what_it_looks_like(value)}")


def _what_it_looks_like(value: bytes) -> str:
    start = value[:64].removeprefix(b"\xef\xbb\xbf").strip()
    if start.startswith((b"{", b"[")):
        return "it looks like JSON: use --format json"
    if start.isascii() and start.decode().isprintable():
        return "it looks like text: use --format text"
    if value.startswith(b"Obj\x01"):
        looks = "it looks like an Avro container file"
    elif value.startswith(b"\xc3\x01"):
        looks = "it looks like Avro's single-object encoding"
    else:
        looks = "it is binary, perhaps with its schema's id in a record header"
    return f"{looks}: have the producer use Confluent's serializer, with the id in the value"


def _refusal(schema_id: int, kind: str) -> Decode:
    remedy = f"use --format {_FORMATS[kind]}" if kind in _FORMATS else "no --format reads that"

    def refuse(value: bytes) -> object:
        problem = f"the value's schema, {schema_id}, is of type {excerpt(kind)}"
        raise BadRecordError("wrong_schema_type", f"{problem}; {remedy}")

    return refuse


def _protobuf_decoder() -> Callable[[str, Mapping[str, str]], Decode]:
    try:
        # Without the well-known types, a schema that imports them would seem to be at fault.
        import google.type.money_pb2  # noqa: F401

        from .protobuf import decoder
    except ImportError:
        raise _missing_extra(("PROTOBUF",)) from None
    return decoder


def _missing_extra(kinds: tuple[str, ...]) -> SettingsError:
    extras = [_FORMATS[kind] for kind in kinds if kind != "JSON"] or ["avro"]
    commands = " or ".join(f"pip install 'ksketch[{extra}]'" for extra in extras)
    return SettingsError(f"values from Schema Registry need packages that are missing: {commands}")
