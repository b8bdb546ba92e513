"""Control messages as bytes: JSON or msgpack, with keys and decimals that survive both."""

import codecs
from decimal import Decimal
from ipaddress import IPv4Address, IPv4Network
from typing import Any, Literal, TypeAlias

import msgpack
import msgspec
import numpy as np

from sketch_core.excerpts import excerpt
from sketch_core.unpacking import unpack_msgpack

from ..errors import QueryError
from ..text import printable

MAX_REQUEST_BYTES = 256 * 1024
MAX_REPLY_BYTES = 900_000  # Kafka's default cap on a message is about 1 MB

Encoding: TypeAlias = Literal["json", "msgpack"]
Document: TypeAlias = dict[str, Any]

_MSGPACK_MAP = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
# The fields of a reply or a result that have a fraction, and are no exact amounts.
_FLOATS = (
    "age_seconds",
    "audit_coverage",
    "audit_mean_absolute_error",
    "confidence",
    "epsilon",
    "q",
    "suggested_epsilon",
)


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, IPv4Address | IPv4Network):
        return str(value)
    raise TypeError(f"JSON has no form for the type {type(value).__name__}")


_JSON = msgspec.json.Encoder(decimal_format="number", enc_hook=_plain)


def encoding_of(payload: bytes) -> Encoding:
    return "msgpack" if payload and payload[0] in _MSGPACK_MAP else "json"


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_REQUEST_BYTES:
        raise QueryError(
            "too_large",
            f"the request has {len(payload)} bytes and the limit is {MAX_REQUEST_BYTES}; split it",
        )


def decode_request(payload: bytes) -> Document:
    check_size(payload)
    example = 'send one object, like {"id": "q1", "op": "info"}'
    try:
        if encoding_of(payload) == "msgpack":
            document = unpack_msgpack(payload)
        else:
            document = msgspec.json.decode(payload.removeprefix(codecs.BOM_UTF8))
    except RecursionError:
        raise QueryError("bad_request", f"the request is nested too deeply; {example}") from None
    except (ValueError, TypeError, msgspec.DecodeError) as error:
        raise QueryError(
            "bad_request", f"the request is neither JSON nor msgpack ({error}); {example}"
        ) from None
    if not isinstance(document, dict):
        raise QueryError("bad_request", f"the request is {excerpt(document)}; {example}")
    return document


def encode(document: Document, encoding: Encoding = "json") -> bytes:
    if encoding == "json":
        return _JSON.encode(document)
    # msgpack has no decimal type and no integer past 64 bits, and a float would round.
    return bytes(msgpack.packb(document, default=lambda amount: format(Decimal(amount), "f")))


def error_body(error: QueryError) -> Document:
    return {"ok": False, "error": {"code": error.code, "message": printable(error.message)}}


def decode_reply(payload: bytes) -> Document:
    """A JSON reply. Amounts with decimal places stay exact."""
    reply: Document = msgspec.json.Decoder(dict, float_hook=Decimal).decode(payload)
    for part in reply, *reply.get("results", ()):
        part |= {name: float(part[name]) for name in _FLOATS if isinstance(part.get(name), Decimal)}
    return reply


def in_user_units(amount: int, scale: int) -> int | Decimal:
    # From text, because Decimal arithmetic would round to the caller's context.
    return Decimal(f"{amount}e-{scale}") if scale else amount


def encode_key(key: bytes) -> str | dict[str, str]:
    """A text key as messages carry it: as text if it is UTF-8, else as {"hex": ...}."""
    try:
        return key.decode()
    except UnicodeDecodeError:
        return {"hex": key.hex()}


def decode_key(key: object) -> object:
    """The inverse of `encode_key`. Any other value is left for the sketch to judge."""
    if not (isinstance(key, dict) and key.keys() == {"hex"}):
        return key
    try:
        return bytes.fromhex(key["hex"])
    except (TypeError, ValueError):
        raise QueryError(
            "bad_request", f"the key's hex must be pairs of hex digits, not {excerpt(key['hex'])}"
        ) from None
