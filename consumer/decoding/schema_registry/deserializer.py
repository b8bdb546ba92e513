"""From the value of one record to a plain document, by the schema that its header names.

A BadRecordError depends only on the record and its schema. Whatever depends on the registry's
health is a RetriableError, and whatever depends on this installation is a SettingsError.

Remembers the ids that the registry does not have, so that garbage does not flood it.

Only the registry can call an id unknown, so when new ids come too fast their records wait. An id
may be registered later, so an answer is checked again once it is a second old. Those checks have
a ration of their own: they must not keep a batch that is read again from reaching its new ids.

Values under a JSON Schema. They describe themselves, so the schema is not consulted.
"""

import re
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress

import msgspec

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError, RetriableError, SettingsError
from ..json_depth import JSON_STRING, count_open_brackets, nesting_depth
from . import avro
from .schema_fetcher import RegisteredSchema, SchemaFetcher, configuration, make_client
from .wire_format import (
    EXACT,
    HEADER_BYTES,
    MAX_DEPTH,
    MAX_VALUES,
    Decode,
    MalformedError,
    UnusableSchemaError,
    has_header,
    too_deep,
    too_many,
)

MAX_IDS = 65_536
NEW_IDS, RECHECKS = 100, 10  # between two rests
REST = 1.0  # seconds


class _Ration:
    def __init__(self, size: int) -> None:
        self._size, self._used = size, 0
        self.rests_until = float("-inf")

    def use(self, now: float) -> None:
        self._used = (self._used + 1) % self._size
        if not self._used:
            self.rests_until = now + REST


class UnknownIds:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._answered: OrderedDict[int, float] = OrderedDict()
        self._new, self._rechecks = _Ration(NEW_IDS), _Ration(RECHECKS)

    def should_ask(self, schema_id: int) -> bool:
        """False if it is known to be unknown."""
        now = self._clock()
        if (answered := self._answered.get(schema_id)) is not None:
            self._answered.move_to_end(schema_id)
            return now >= max(answered + REST, self._rechecks.rests_until)
        if now < self._new.rests_until:
            raise RetriableError(
                f"records name many schemas that Schema Registry does not have, so it is asked "
                f"about {NEW_IDS} a second; check --schema-registry, --format and the producers"
            )
        return True

    def add(self, schema_id: int) -> None:
        now = self._clock()
        (self._rechecks if schema_id in self._answered else self._new).use(now)
        self._answered[schema_id] = now
        if len(self._answered) > MAX_IDS:
            self._answered.popitem(last=False)

    def discard(self, schema_id: int) -> None:
        self._answered.pop(schema_id, None)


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
            return source.kind, decode_json_schema
        decoder = avro.decoder if source.kind == "AVRO" else _protobuf_decoder()
        try:
            return source.kind, decoder(source.text, source.references)
        except (UnusableSchemaError, RecursionError) as error:
            cause = "it is nested too deep" if isinstance(error, RecursionError) else error
            raise RetriableError(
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


_EMPTY = re.compile(rb"[\[{]\s*+[\]}]")

_parse = msgspec.json.Decoder(float_hook=EXACT.create_decimal).decode


def decode_json_schema(value: bytes) -> object:
    body = value[HEADER_BYTES:]
    if len(body) > MAX_VALUES or count_open_brackets(body) > MAX_DEPTH:
        _check_limits(body)
    try:
        return _parse(body)
    except (msgspec.DecodeError, ValueError) as error:
        raise MalformedError(f"it is not JSON in UTF-8 ({error})") from None
    except ArithmeticError:
        raise MalformedError("a number's exponent is out of range") from None


def _check_limits(body: bytes) -> None:
    # A field has at most two strings, its name and its value.
    most_strings = 2 * MAX_VALUES + 1
    bare, strings = JSON_STRING.subn(b"0", body, most_strings + 1)
    if strings > most_strings:
        raise too_many()
    # Within the limit on values, a document has no more brackets than this.
    if nesting_depth(bare, 2 * MAX_VALUES + 2) > MAX_DEPTH:
        raise too_deep()
    # Each value follows a comma or an opening bracket.
    commas, opened = bare.count(b","), count_open_brackets(bare)
    if max(commas, opened - 1) > MAX_VALUES:
        raise too_many()
    if commas + opened - len(_EMPTY.findall(bare)) > MAX_VALUES:
        raise too_many()
