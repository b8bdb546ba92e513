"""Turns a record's value or key into a plain document, by the schema that the record names.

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
from typing import NamedTuple

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError, RetriableError, SettingsError
from . import avro, json_schema
from .client_config import configuration, make_client
from .schema_fetcher import RegisteredSchema, SchemaFetcher, SchemaLookup
from .schema_ids import (
    Headers,
    SchemaId,
    check_after_id,
    find_id_header,
    id_in_prefix,
    split_id_header,
)
from .wire_format import (
    HEADER_BYTES,
    Decode,
    MalformedError,
    UnusableSchemaError,
    describe_framing,
    has_header,
)

MAX_SCHEMAS = 1000  # cached decoders
MAX_UNKNOWN_IDS = 65_536  # cached ids that the registry does not have
NEW_IDS = 100  # new ids that may turn out unknown before such lookups pause
RECHECKS = 10  # cached ids that may turn out still unknown before rechecks pause
PAUSE_SECONDS = 1.0  # also the minimum time between two lookups of one unknown id

_FORMAT_BY_SCHEMA_TYPE = {"AVRO": "avro", "PROTOBUF": "protobuf", "JSON": "json"}


class _Decoder(NamedTuple):
    schema_type: str
    decode: Decode


class RegistryDeserializer:
    """A deserializer for data whose schema is one of `schema_types`. It is not thread-safe."""

    def __init__(
        self,
        properties: Mapping[str, str],
        schema_types: tuple[str, ...],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._schema_types = schema_types
        self._unknown_ids = UnknownIdCache(clock)
        # By id, topic, and "key" or "value". The least recently used comes first.
        self._decoders: OrderedDict[tuple[SchemaId, str | None, str], _Decoder] = OrderedDict()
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

    def read(
        self,
        data: bytes,
        *,
        topic: str | None = None,
        is_key: bool = False,
        headers: Callable[[], Headers] | None = None,
    ) -> object:
        """Return the document in a value or key, fetching its schema first if that is not cached.

        `topic` selects the registry's context. `headers` returns the record's headers, and whatever
        it raises is passed on. Avro data can start with any bytes, including those of a prefix, so
        it is called for every record if Avro is accepted. Otherwise it is called only for data with
        no prefix, since neither Protobuf nor JSON starts with a zero byte.
        """
        part = "key" if is_key else "value"
        id_header = None
        if headers is not None and ("AVRO" in self._schema_types or not has_header(data)):
            id_header = find_id_header(headers(), data, part)
        if id_header is None:
            return self._read_by_prefix(data, topic, part)
        try:
            return self._read_by_header(id_header, data, topic, part)
        except BadRecordError as error:
            # A stream processor may copy the header from its input, and write a prefix of its own.
            # Only a header that is shown not to fit the data gives way to that prefix.
            if has_header(data) and error.reason != "unknown_schema":
                with suppress(BadRecordError):
                    return self._read_by_prefix(data, topic, part)
            raise

    def close(self) -> None:
        if self._schema_fetcher is not None:
            self._schema_fetcher.close()

    def _read_by_prefix(self, data: bytes, topic: str | None, part: str) -> object:
        schema_id = id_in_prefix(data, part)
        try:
            decoder = self._decoder(schema_id, topic, part)
        except BadRecordError:
            if framing := describe_framing(data):
                problem = f"the {part} {excerpt(data)} is not in Confluent's wire format"
                raise BadRecordError("bad_header", f"{problem}; {framing}") from None
            raise
        try:
            return decoder.decode(data, HEADER_BYTES)
        except MalformedError as error:
            raise _malformed_error(error, decoder.schema_type, schema_id, part) from None

    def _read_by_header(
        self, id_header: bytes, data: bytes, topic: str | None, part: str
    ) -> object:
        schema_id, after_id = split_id_header(id_header, part)
        decoder = self._decoder(schema_id, topic, part)
        try:
            if decoder.schema_type in self._schema_types:
                check_after_id(after_id, decoder.schema_type)
            return decoder.decode(after_id + data, 0)
        except MalformedError as error:
            raise _malformed_error(error, decoder.schema_type, schema_id, part) from None

    def _decoder(self, schema_id: SchemaId, topic: str | None, part: str) -> _Decoder:
        """Return the schema's decoder from the cache, after loading it if it is not there."""
        key = schema_id, topic, part
        decoder = self._decoders.get(key)
        if decoder is not None:
            self._decoders.move_to_end(key)
            return decoder
        subject = None if topic is None else f"{topic}-{part}"
        schema = self._fetch_schema(SchemaLookup(schema_id, subject))
        decoder = _Decoder(schema.schema_type, self._compile(schema, schema_id, part))
        self._decoders[key] = decoder
        if len(self._decoders) > MAX_SCHEMAS:
            self._decoders.popitem(last=False)
        return decoder

    def _compile(self, schema: RegisteredSchema, schema_id: SchemaId, part: str) -> Decode:
        if schema.schema_type not in self._schema_types:
            return _rejecting_decoder(schema_id, schema.schema_type, part)
        try:
            if schema.schema_type == "JSON":
                return json_schema.make_decoder(schema.text)
            if schema.schema_type == "AVRO":
                return avro.make_decoder(schema.text, schema.references)
            return _import_protobuf_support()(schema.text, schema.references)
        except (UnusableSchemaError, RecursionError) as error:
            cause = "it is nested too deep" if isinstance(error, RecursionError) else error
            raise RetriableError(
                f"schema {schema_id} cannot be used as Schema Registry sends it: {cause}; "
                "check --schema-registry, and the schema there"
            ) from None

    def _fetch_schema(self, lookup: SchemaLookup) -> RegisteredSchema:
        """Return the schema, or raise BadRecordError if the registry does not have it."""
        if self._schema_fetcher is None:
            raise _missing_extra_error(self._schema_types)
        if self._unknown_ids.should_look_up(lookup):
            schema = self._schema_fetcher.fetch(lookup)
            if schema is not None:
                self._unknown_ids.discard(lookup)
                return schema
            self._unknown_ids.add(lookup)
        raise BadRecordError(
            "unknown_schema",
            f"Schema Registry has no schema {lookup.schema_id}; "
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
        # The least recently used comes first.
        self._checked_at: OrderedDict[SchemaLookup, float] = OrderedDict()
        self._new_id_limit = _RateLimit(NEW_IDS)
        self._recheck_limit = _RateLimit(RECHECKS)

    def should_look_up(self, lookup: SchemaLookup) -> bool:
        """Return False if the id is cached as unknown and its recheck is not due.

        Raise RetriableError for a new id while the lookups of new ids are paused.
        """
        now = self._clock()
        checked_at = self._checked_at.get(lookup)
        if checked_at is not None:
            self._checked_at.move_to_end(lookup)
            return now >= max(checked_at + PAUSE_SECONDS, self._recheck_limit.paused_until)
        if now < self._new_id_limit.paused_until:
            raise RetriableError(
                "records name many schemas that Schema Registry does not have, so lookups are "
                f"limited to {NEW_IDS} a second; "
                "check --schema-registry, --format and the producers"
            )
        return True

    def add(self, lookup: SchemaLookup) -> None:
        """Record that the registry has just reported the id as unknown."""
        now = self._clock()
        limit = self._recheck_limit if lookup in self._checked_at else self._new_id_limit
        limit.count_lookup(now)
        self._checked_at[lookup] = now
        if len(self._checked_at) > MAX_UNKNOWN_IDS:
            self._checked_at.popitem(last=False)

    def discard(self, lookup: SchemaLookup) -> None:
        self._checked_at.pop(lookup, None)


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


def _malformed_error(
    error: MalformedError, schema_type: str, schema_id: SchemaId, part: str
) -> BadRecordError:
    return BadRecordError(
        f"bad_{_FORMAT_BY_SCHEMA_TYPE[schema_type]}",
        f"the {part} cannot be read by schema {schema_id}: {error}; "
        "check its producer, and that --schema-registry is the one that it uses",
    )


def _rejecting_decoder(schema_id: SchemaId, schema_type: str, part: str) -> Decode:
    """Return a decoder that rejects every value, for a schema whose type is not accepted.

    It is cached like any other decoder, so the schema is fetched only once.
    """
    if schema_type in _FORMAT_BY_SCHEMA_TYPE:
        remedy = f"use --format {_FORMAT_BY_SCHEMA_TYPE[schema_type]}"
    else:
        remedy = "no --format reads that"

    def reject(value: bytes, start: int) -> object:
        problem = f"the {part}'s schema, {schema_id}, is of type {excerpt(schema_type)}"
        raise BadRecordError("wrong_schema_type", f"{problem}; {remedy}")

    return reject


def _import_protobuf_support() -> Callable[[str, Mapping[str, str]], Decode]:
    """Return `protobuf.make_decoder`, or raise SettingsError if its packages are not installed."""
    try:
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
