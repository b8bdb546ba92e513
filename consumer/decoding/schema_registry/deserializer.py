"""Turns a record's value into a plain document, by the schema that the value's header names.

Each schema is fetched once and compiled into a decoder, which is cached. The type of an error says
who is at fault:

- BadRecordError depends only on the record and its schema.
- RetriableError covers whatever depends on the registry's health. The record waits.
- SettingsError covers whatever depends on this installation, such as a missing package.
"""

import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError, RetriableError, SettingsError
from . import avro, json_schema
from .client_config import configuration, make_client
from .schema_fetcher import RegisteredSchema, SchemaFetcher
from .wire_format import HEADER_BYTES, Decode, MalformedError, UnusableSchemaError, has_header

MAX_SCHEMAS = 1000  # cached decoders
MAX_UNKNOWN_IDS = 65_536  # cached ids that the registry does not have
NEW_IDS = 100  # new ids that may turn out unknown before such lookups pause
RECHECKS = 10  # cached ids that may turn out still unknown before rechecks pause
PAUSE_SECONDS = 1.0  # also the minimum time between two lookups of one unknown id

_FORMAT_BY_SCHEMA_TYPE = {"AVRO": "avro", "PROTOBUF": "protobuf", "JSON": "json"}


class RegistryDeserializer:
    """A deserializer for values whose schema is one of `schema_types`. It is not thread-safe."""

    def __init__(
        self,
        properties: Mapping[str, str],
        schema_types: tuple[str, ...],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._schema_types = schema_types
        self._unknown_ids = UnknownIdCache(clock)
        # By header: the schema's type and decoder. The least recently used comes first.
        self._decoders: OrderedDict[bytes, tuple[str, Decode]] = OrderedDict()
        self._schema_fetcher: SchemaFetcher | None = None
        config = configuration(properties)
        # With one schema type, a missing package is reported now. With several, the package may
        # never be needed, so it is reported by the first record that needs it.
        if schema_types == ("PROTOBUF",):
            _import_protobuf_support()
        with suppress(ImportError):
            self._schema_fetcher = SchemaFetcher(make_client(config), config["url"], schema_types)
        if self._schema_fetcher is None and len(schema_types) == 1:
            raise _missing_extra_error(schema_types)

    def read(self, value: bytes) -> object:
        """Return the value's document, fetching its schema first if that is not cached."""
        header = value[:HEADER_BYTES]
        if header not in self._decoders:
            self._decoders[header] = self._load_decoder(_schema_id(value))
            if len(self._decoders) > MAX_SCHEMAS:
                self._decoders.popitem(last=False)
        self._decoders.move_to_end(header)
        schema_type, decode = self._decoders[header]
        try:
            return decode(value)
        except MalformedError as error:
            raise BadRecordError(
                f"bad_{_FORMAT_BY_SCHEMA_TYPE[schema_type]}",
                f"the value cannot be read by schema {_schema_id(value)}: {error}; "
                "check its producer, and that --schema-registry is the one that it uses",
            ) from None

    def close(self) -> None:
        if self._schema_fetcher is not None:
            self._schema_fetcher.close()

    def _load_decoder(self, schema_id: int) -> tuple[str, Decode]:
        """Fetch a schema, and return its type and the decoder of its values."""
        schema = self._fetch_schema(schema_id)
        schema_type = schema.schema_type
        if schema_type not in self._schema_types:
            return schema_type, _rejecting_decoder(schema_id, schema_type)
        if schema_type == "JSON":
            return schema_type, json_schema.decode
        make_decoder = avro.make_decoder if schema_type == "AVRO" else _import_protobuf_support()
        try:
            return schema_type, make_decoder(schema.text, schema.references)
        except (UnusableSchemaError, RecursionError) as error:
            cause = "it is nested too deep" if isinstance(error, RecursionError) else error
            raise RetriableError(
                f"schema {schema_id} cannot be used as Schema Registry sends it: {cause}; "
                "check --schema-registry, and the schema there"
            ) from None

    def _fetch_schema(self, schema_id: int) -> RegisteredSchema:
        """Return the schema, or raise BadRecordError if the registry does not have it."""
        if self._schema_fetcher is None:
            raise _missing_extra_error(self._schema_types)
        if self._unknown_ids.should_look_up(schema_id):
            schema = self._schema_fetcher.fetch(schema_id)
            if schema is not None:
                self._unknown_ids.discard(schema_id)
                return schema
            self._unknown_ids.add(schema_id)
        raise BadRecordError(
            "unknown_schema",
            f"Schema Registry has no schema {schema_id}; "
            "check that --schema-registry is the one that the producer uses",
        )


class UnknownIdCache:
    """The ids that the registry does not have, kept so that garbage records do not flood it.

    Only the registry can say that an id is unknown, so when new ids come too fast, their records
    wait. An id may be registered later, so it is rechecked once its last lookup is a second old.
    Rechecks have their own rate limit. If they shared one with new ids, a batch that is read again
    could use it up on rechecks and never reach its new ids.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._checked_at: OrderedDict[int, float] = OrderedDict()  # least recently used first
        self._new_id_limit = _RateLimit(NEW_IDS)
        self._recheck_limit = _RateLimit(RECHECKS)

    def should_look_up(self, schema_id: int) -> bool:
        """Return False if the id is cached as unknown and its recheck is not due.

        Raise RetriableError for a new id while the lookups of new ids are paused.
        """
        now = self._clock()
        checked_at = self._checked_at.get(schema_id)
        if checked_at is not None:
            self._checked_at.move_to_end(schema_id)
            return now >= max(checked_at + PAUSE_SECONDS, self._recheck_limit.paused_until)
        if now < self._new_id_limit.paused_until:
            raise RetriableError(
                "records name many schemas that Schema Registry does not have, so lookups are "
                f"limited to {NEW_IDS} a second; "
                "check --schema-registry, --format and the producers"
            )
        return True

    def add(self, schema_id: int) -> None:
        """Record that the registry has just reported the id as unknown."""
        now = self._clock()
        limit = self._recheck_limit if schema_id in self._checked_at else self._new_id_limit
        limit.count_lookup(now)
        self._checked_at[schema_id] = now
        if len(self._checked_at) > MAX_UNKNOWN_IDS:
            self._checked_at.popitem(last=False)

    def discard(self, schema_id: int) -> None:
        self._checked_at.pop(schema_id, None)


class _RateLimit:
    """A counter that starts a pause of PAUSE_SECONDS after every `burst` lookups."""

    def __init__(self, burst: int) -> None:
        self._burst = burst
        self._lookups = 0
        self.paused_until = float("-inf")

    def count_lookup(self, now: float) -> None:
        self._lookups += 1
        if self._lookups == self._burst:
            self._lookups = 0
            self.paused_until = now + PAUSE_SECONDS


def _schema_id(value: bytes) -> int:
    """Return the id in the value's header, or raise BadRecordError if it has no valid header."""
    if not value:
        raise BadRecordError("empty", "the value is empty")
    # An id is a Java int and is never negative. For a larger id the registry returns a plain 404,
    # without the code for an unknown schema, and the record would wait for ever.
    if has_header(value) and value[1] < 128:
        return int.from_bytes(value[1:HEADER_BYTES])
    problem = f"the value {excerpt(value)} does not begin with a zero byte and a schema's id"
    raise BadRecordError("bad_header", f"{problem}; {_advice_for_missing_header(value)}")


def _advice_for_missing_header(value: bytes) -> str:
    """Say what a value with no header looks like, and what to do about it."""
    start = value[:64].removeprefix(b"\xef\xbb\xbf").strip()
    if start.startswith((b"{", b"[")):
        return "it looks like JSON: use --format json"
    if start.isascii() and start.decode().isprintable():
        return "it looks like text: use --format text"
    if value.startswith(b"Obj\x01"):
        description = "it looks like an Avro container file"
    elif value.startswith(b"\xc3\x01"):
        description = "it looks like Avro's single-object encoding"
    else:
        description = "it is binary, perhaps with its schema's id in a record header"
    return f"{description}: have the producer use Confluent's serializer, with the id in the value"


def _rejecting_decoder(schema_id: int, schema_type: str) -> Decode:
    """Return a decoder that rejects every value, for a schema whose type is not accepted.

    It is cached like any other decoder, so the schema is fetched only once.
    """
    if schema_type in _FORMAT_BY_SCHEMA_TYPE:
        remedy = f"use --format {_FORMAT_BY_SCHEMA_TYPE[schema_type]}"
    else:
        remedy = "no --format reads that"

    def reject(value: bytes) -> object:
        problem = f"the value's schema, {schema_id}, is of type {excerpt(schema_type)}"
        raise BadRecordError("wrong_schema_type", f"{problem}; {remedy}")

    return reject


def _import_protobuf_support() -> Callable[[str, Mapping[str, str]], Decode]:
    """Return `protobuf.make_decoder`, or raise SettingsError if its packages are not installed."""
    try:
        # Without the well-known types, a schema that imports them would seem to be at fault.
        import google.type.money_pb2  # noqa: F401

        from .protobuf import make_decoder
    except ImportError:
        raise _missing_extra_error(("PROTOBUF",)) from None
    return make_decoder


def _missing_extra_error(schema_types: tuple[str, ...]) -> SettingsError:
    """Build the error that says which of ksketch's extras to install."""
    extras = [_FORMAT_BY_SCHEMA_TYPE[name] for name in schema_types if name != "JSON"]
    if not extras:
        extras = ["avro"]  # JSON needs only the registry's client, which any extra installs
    commands = " or ".join(f"pip install 'ksketch[{extra}]'" for extra in extras)
    return SettingsError(f"values from Schema Registry need packages that are missing: {commands}")
