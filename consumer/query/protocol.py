"""What a request may say, and its limits.

Control messages as bytes: JSON or msgpack, with keys and decimals that survive both.
"""

import codecs
import re
from decimal import Decimal
from ipaddress import IPv4Address, IPv4Network
from typing import Annotated, Any, Literal, TypeAlias, get_args

import msgpack
import msgspec
import numpy as np

from sketch_core.worker_api import (
    DEFAULT_K,
    ESTIMATORS,
    INT64_MAX,
    ORDERS,
    Estimator,
    Order,
    excerpt,
    unpack_msgpack,
)

from ..errors import QueryError
from ..kafka_types import Positions, TopicPartition
from ..text import printable, unknown_choice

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


MAX_ID_LENGTH = 256
MAX_KEYS = 10_000
MAX_RANGES = 1_000
MAX_QUANTILES = 1_000
DEFAULT_TIMEOUT_SECONDS = 30.0
MAX_TIMEOUT_SECONDS = 600.0

MoversOrder: TypeAlias = Literal["absolute", "largest", "smallest"]
MOVERS_ORDERS: tuple[MoversOrder, ...] = get_args(MoversOrder)
RequestId: TypeAlias = str | int | None
_Timeout = Annotated[float, msgspec.Meta(gt=0, le=MAX_TIMEOUT_SECONDS)]
_Number = Annotated[str, msgspec.Meta(pattern=r"^(0|[1-9][0-9]{0,8})\Z")]
_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Offset = Annotated[int, msgspec.Meta(ge=0, le=INT64_MAX)]


class Request(msgspec.Struct, frozen=True, kw_only=True):
    op: str
    sketch: str | None = None
    estimator: Estimator = "auto"
    confidence: Annotated[float, msgspec.Meta(gt=0, lt=1)] | None = None
    fresh: bool = False
    at_least: dict[str, dict[_Number, _Offset]] | None = None
    timeout_seconds: _Timeout = DEFAULT_TIMEOUT_SECONDS
    last: str | None = None
    since: int | str | None = None
    until: int | str | None = None

    @property
    def least_positions(self) -> Positions:
        return {
            TopicPartition(topic, int(number)): offset
            for topic, offsets in (self.at_least or {}).items()
            for number, offset in offsets.items()
        }


class Point(Request, frozen=True, kw_only=True):
    keys: list[Any]


class Range(Request, frozen=True, kw_only=True):
    ranges: list[tuple[int | str, int | str] | str]


class Top(Request, frozen=True, kw_only=True):
    k: Annotated[int, msgspec.Meta(ge=1)] = DEFAULT_K
    order: Order = "largest"


class Movers(Request, frozen=True, kw_only=True):
    k: Annotated[int, msgspec.Meta(ge=1)] = DEFAULT_K
    order: MoversOrder = "absolute"


class Quantile(Request, frozen=True, kw_only=True):
    q: list[_Share] | _Share


class InnerProduct(Request, frozen=True, kw_only=True):
    other: str = msgspec.field(name="with")


class Info(Request, frozen=True, kw_only=True):
    error: int | float | str | None = None


class Checkpoint(Request, frozen=True, kw_only=True):
    pass


OPS: dict[str, type[Request]] = {
    "point": Point,
    "range": Range,
    "top": Top,
    "movers": Movers,
    "quantile": Quantile,
    "inner_product": InnerProduct,
    "info": Info,
    "checkpoint": Checkpoint,
}
_LIMITS = {"keys": MAX_KEYS, "ranges": MAX_RANGES, "q": MAX_QUANTILES}
_TIME = 'epoch milliseconds, or a time like "2026-01-31T09:00:00Z"'
_SHAPES = {
    "keys": 'a list of keys, like ["sku-7"]',
    "ranges": 'a list of [low, high] pairs or CIDR blocks, like [[10, 20]] or ["10.0.0.0/8"]',
    "q": "a list of numbers from 0 to 1, like [0.5, 0.99]",
    "with": "the name of another sketch",
    "confidence": "a number above 0 and below 1, like 0.95",
    "last": 'a length of time, like "5m"',
    "since": _TIME,
    "until": _TIME,
    "at_least": 'offsets by topic and partition, like {"orders": {"0": 1200}}',
}


def parse_request_id(document: Document) -> RequestId:
    found = document.get("id")
    short_text = isinstance(found, str) and len(found) <= MAX_ID_LENGTH
    if found is None or short_text or (type(found) is int and found.bit_length() <= 64):
        return found
    raise QueryError(
        "bad_request",
        f"id must be an integer or text of up to {MAX_ID_LENGTH} characters, not {excerpt(found)}",
    )


def parse_request(document: Document) -> Request:
    op = document.get("op")
    if op is None:
        raise QueryError("bad_request", f"the request has no op; use one of {', '.join(OPS)}")
    if not isinstance(op, str) or op not in OPS:
        raise QueryError("bad_request", unknown_choice("op", op, OPS))
    fields = ["id", *OPS[op].__struct_encode_fields__]
    for name in document:
        if name not in fields:
            raise QueryError("bad_request", f"op {op!r}: {unknown_choice('field', name, fields)}")
    orders = MOVERS_ORDERS if op == "movers" else ORDERS
    for name, choices in ("estimator", ESTIMATORS), ("order", orders):
        if name in document and document[name] not in choices:
            raise QueryError("bad_request", unknown_choice(name, document[name], choices))

    for name, limit in _LIMITS.items():
        items = document.get(name)
        if isinstance(items, list) and len(items) > limit:
            raise QueryError(
                "too_large",
                f"the request has {len(items)} {name} and the limit is {limit}; split it",
            )
    try:
        return msgspec.convert(document, OPS[op])
    except msgspec.ValidationError as error:
        named = _SHAPES.keys() & re.findall(r"`(?:\$\.)?(\w+)", str(error))
        remedy = "".join(f"; {name} is {_SHAPES[name]}" for name in named)
        raise QueryError("bad_request", f"op {op!r}: {error}{remedy}") from None
