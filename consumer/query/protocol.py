"""The control protocol's messages: the request types, their limits, and the wire encoding.

A request is one JSON object or msgpack map, and its reply has the same encoding. `decode_request`
turns the bytes into a document (a plain dict), and `parse_request` validates that document and
returns a `Request`. Keys that are not UTF-8 and decimal amounts are exact in both encodings.
"""

import codecs
import re
from decimal import Decimal
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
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
from ..wording import printable, unknown_choice
from .thresholds import THRESHOLD_ORDERS, Threshold

MAX_REQUEST_BYTES = 256 * 1024
MAX_REPLY_BYTES = 900_000  # Kafka's default cap on a message is about 1 MB
MAX_ID_LENGTH = 256
MAX_KEYS = 10_000
MAX_RANGES = 1_000
MAX_QUANTILES = 1_000
MAX_BLOCKS = 1_000  # the k of a `top` with a prefix
MAX_HISTORY_BUCKETS = 1_000
MAX_HISTORY_OF_KEYS = 5_000  # keys times buckets
MAX_HISTORY_OF_RANGES = 200  # key ranges times buckets
DEFAULT_TIMEOUT_SECONDS = 30.0
MAX_TIMEOUT_SECONDS = 600.0

Encoding: TypeAlias = Literal["json", "msgpack"]
Document: TypeAlias = dict[str, Any]  # a decoded request or reply, or a part of one
RequestId: TypeAlias = str | int | None
MoversOrder: TypeAlias = Literal["absolute", "largest", "smallest"]
MOVERS_ORDERS: tuple[MoversOrder, ...] = get_args(MoversOrder)

_Timeout = Annotated[float, msgspec.Meta(gt=0, le=MAX_TIMEOUT_SECONDS)]
_PartitionNumber = Annotated[str, msgspec.Meta(pattern=r"^(0|[1-9][0-9]{0,8})\Z")]
_Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
_Offset = Annotated[int, msgspec.Meta(ge=0, le=INT64_MAX)]

_MAX_ITEMS = {"keys": MAX_KEYS, "ranges": MAX_RANGES, "q": MAX_QUANTILES}
_TIME_HINT = 'epoch milliseconds, or a time like "2026-01-31T09:00:00Z"'
_AMOUNT_HINT = "an amount in the deltas' units, like 1000 or -19.99"
# What a field should hold, for the error message about a value of the wrong type.
_FIELD_HINTS = {
    "keys": 'a list of keys, like ["sku-7"], or [["a", "b"]] for a composite key',
    "ranges": 'a list of [low, high] pairs or CIDR blocks, like [[10, 20]] or ["10.0.0.0/8"]',
    "q": "a list of numbers from 0 to 1, like [0.5, 0.99]",
    "above": _AMOUNT_HINT,
    "below": _AMOUNT_HINT,
    "prefix": "the length of a CIDR block, from 0 to 32, like 24",
    "with": "the name of another sketch",
    "confidence": "a number above 0 and below 1, like 0.95",
    "last": 'a length of time, like "5m"',
    "since": _TIME_HINT,
    "until": _TIME_HINT,
    "at_least": 'offsets by topic and partition, like {"orders": {"0": 1200}}',
}
_MSGPACK_MAP_FIRST_BYTES = frozenset([*range(0x80, 0x90), 0xDE, 0xDF])
# The fields of a reply or a result that decode as floats. Any other fraction is an exact amount.
_FLOAT_FIELDS = (
    "age_seconds",
    "audit_coverage",
    "audit_mean_absolute_error",
    "confidence",
    "epsilon",
    "q",
    "suggested_epsilon",
)


class Request(msgspec.Struct, frozen=True, kw_only=True):
    """The fields that every request may have. Each op has a subclass."""

    op: str
    sketch: str | None = None
    estimator: Estimator = "auto"
    confidence: Annotated[float, msgspec.Meta(gt=0, lt=1)] | None = None
    fresh: bool = False
    at_least: dict[str, dict[_PartitionNumber, _Offset]] | None = None
    timeout_seconds: _Timeout = DEFAULT_TIMEOUT_SECONDS
    last: str | None = None
    since: int | str | None = None
    until: int | str | None = None

    @property
    def min_positions(self) -> Positions:
        """The offsets of `at_least`, by partition."""
        return {
            TopicPartition(topic, int(number)): offset
            for topic, offsets in (self.at_least or {}).items()
            for number, offset in offsets.items()
        }


class Point(Request, frozen=True, kw_only=True):
    """A request for the total of each key."""

    keys: list[Any]
    history: bool = False


class Range(Request, frozen=True, kw_only=True):
    """A request for the total of each range of keys: a (low, high) pair, or a CIDR block."""

    ranges: list[tuple[int | str, int | str] | str]
    history: bool = False


class Top(Request, frozen=True, kw_only=True):
    """A request for the k keys with the largest totals, or the smallest."""

    k: Annotated[int, msgspec.Meta(ge=1)] = DEFAULT_K
    order: Order = "largest"  # `parse_request` makes it "smallest" for `below`
    group: Any = None
    above: int | float | str | None = None
    below: int | float | str | None = None
    prefix: Annotated[int, msgspec.Meta(ge=0, le=32)] | None = None

    @property
    def threshold(self) -> Threshold | None:
        """The request's `above` or `below`. Reading it raises QueryError if that is invalid."""
        if self.above is not None and self.below is not None:
            raise QueryError("bad_request", "give either above or below; each needs its own order")
        if self.above is not None:
            return Threshold.parse("above", self.above)
        return None if self.below is None else Threshold.parse("below", self.below)


class Movers(Request, frozen=True, kw_only=True):
    """A request for the k keys that changed most between a time range and the one before it."""

    k: Annotated[int, msgspec.Meta(ge=1)] = DEFAULT_K
    order: MoversOrder = "absolute"
    group: Any = None


class Groups(Request, frozen=True, kw_only=True):
    """A request for the k tracked groups with the most volume, or for all of them."""

    k: Annotated[int, msgspec.Meta(ge=1)] | None = None


class Quantile(Request, frozen=True, kw_only=True):
    """A request for the key at which the running total reaches each share `q` of the whole."""

    q: list[_Share] | _Share


class InnerProduct(Request, frozen=True, kw_only=True):
    """A request for the sum, over all keys, of the product of two sketches' totals."""

    other: str = msgspec.field(name="with")


class Info(Request, frozen=True, kw_only=True):
    """A request for a sketch's sums, size and accuracy, and an epsilon that reaches `error`."""

    error: int | float | str | None = None


class Sketches(Request, frozen=True, kw_only=True):
    """A request for the name and the topics of every sketch."""


class Checkpoint(Request, frozen=True, kw_only=True):
    """A request to save all that has been counted. The reply comes once it is in the store."""


OPS: dict[str, type[Request]] = {
    "point": Point,
    "range": Range,
    "top": Top,
    "movers": Movers,
    "groups": Groups,
    "quantile": Quantile,
    "inner_product": InnerProduct,
    "info": Info,
    "sketches": Sketches,
    "checkpoint": Checkpoint,
}


def encoding_of(payload: bytes) -> Encoding:
    """Tell a request's encoding from its first byte."""
    return "msgpack" if payload and payload[0] in _MSGPACK_MAP_FIRST_BYTES else "json"


def check_size(payload: bytes) -> None:
    """Raise QueryError if an encoded request is over the size limit."""
    if len(payload) > MAX_REQUEST_BYTES:
        raise QueryError(
            "too_large",
            f"the request has {len(payload)} bytes and the limit is {MAX_REQUEST_BYTES}; split it",
        )


def decode_request(payload: bytes) -> Document:
    """Decode a request's bytes. Raise QueryError unless they are one object or map."""
    check_size(payload)
    remedy = 'send one object, like {"id": "q1", "op": "info"}'
    try:
        if encoding_of(payload) == "msgpack":
            document = unpack_msgpack(payload)
        else:
            document = _decode_json_request(payload.removeprefix(codecs.BOM_UTF8))
    except RecursionError:
        raise QueryError("bad_request", f"the request is nested too deeply; {remedy}") from None
    except (ValueError, TypeError, msgspec.DecodeError) as error:
        raise QueryError(
            "bad_request", f"the request is neither JSON nor msgpack ({error}); {remedy}"
        ) from None
    if not isinstance(document, dict):
        raise QueryError("bad_request", f"the request is {excerpt(document)}; {remedy}")
    return document


def _decode_json_request(payload: bytes) -> Any:
    """Decode JSON. A threshold with a fraction is kept as its text, since a float could round."""
    document = msgspec.json.decode(payload)
    for name in THRESHOLD_ORDERS:
        if isinstance(document, dict) and isinstance(document.get(name), float):
            document[name] = msgspec.json.Decoder(float_hook=str).decode(payload)[name]
    return document


def parse_request_id(document: Document) -> RequestId:
    """Return the request's id. It is read first, so that an invalid request's reply has it too."""
    request_id = document.get("id")
    is_short_text = isinstance(request_id, str) and len(request_id) <= MAX_ID_LENGTH
    is_small_integer = type(request_id) is int and request_id.bit_length() <= 64
    if request_id is None or is_short_text or is_small_integer:
        return request_id
    raise QueryError(
        "bad_request",
        f"id must be an integer or text of up to {MAX_ID_LENGTH} characters, "
        f"not {excerpt(request_id)}",
    )


def parse_request(document: Document) -> Request:
    """Validate a decoded request, and return it as its op's type. Raise QueryError if invalid."""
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
    for name, choices in [("estimator", ESTIMATORS), ("order", orders)]:
        if name in document and document[name] not in choices:
            raise QueryError("bad_request", unknown_choice(name, document[name], choices))

    for name, limit in _MAX_ITEMS.items():
        items = document.get(name)
        if isinstance(items, list) and len(items) > limit:
            raise QueryError(
                "too_large",
                f"the request has {len(items)} {name} and the limit is {limit}; split it",
            )
    try:
        request = msgspec.convert(document, OPS[op])
    except msgspec.ValidationError as error:
        raise QueryError("bad_request", f"op {op!r}: {error}{_field_hints(error)}") from None
    return _checked_top(request, document.get("order")) if isinstance(request, Top) else request


def _checked_top(request: Top, given_order: Order | None) -> Top:
    """Check the fields that depend on each other. Return the request with its threshold's order."""
    if request.prefix is not None and request.k > MAX_BLOCKS:
        raise QueryError(
            "too_large", f"with a prefix, k can be at most {MAX_BLOCKS}; request fewer blocks"
        )
    threshold = request.threshold
    if threshold is None:
        return request
    if given_order not in {None, threshold.order}:
        raise QueryError(
            "bad_request",
            f"{threshold.field} lists the {threshold.order} totals, so the order cannot be "
            f"{given_order}; leave the order out",
        )
    return msgspec.structs.replace(request, order=threshold.order)


def _field_hints(error: msgspec.ValidationError) -> str:
    """Say what the invalid field should hold. msgspec names the field only in its error's text."""
    names = _FIELD_HINTS.keys() & re.findall(r"`(?:\$\.)?(\w+)", str(error))
    return "".join(f"; {name} is {_FIELD_HINTS[name]}" for name in names)


def _to_json_type(value: object) -> object:
    """Convert the numpy values and IP addresses that a caller may put in a request."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, IPv4Address | IPv4Network | IPv6Address | IPv6Network):
        return str(value)
    raise TypeError(f"JSON has no form for the type {type(value).__name__}")


_JSON_ENCODER = msgspec.json.Encoder(decimal_format="number", enc_hook=_to_json_type)


def encode(document: Document, encoding: Encoding = "json") -> bytes:
    """Encode a request or a reply, with its amounts exact."""
    if encoding == "json":
        return _JSON_ENCODER.encode(document)
    # msgpack has no decimal type and no integer past 64 bits. A float would round, so use text.
    return bytes(msgpack.packb(document, default=lambda amount: format(Decimal(amount), "f")))


def error_body(error: QueryError) -> Document:
    """Return the fields of the reply that reports this error."""
    return {"ok": False, "error": {"code": error.code, "message": printable(error.message)}}


class _ErrorFields(msgspec.Struct):
    """The `error` of a reply."""

    code: str
    message: str


class _ReplyFields(msgspec.Struct):
    """The fields of a reply that a client reads itself, and so must validate."""

    ok: bool
    results: list[Document] = []
    error: _ErrorFields | None = None

    def __post_init__(self) -> None:
        if not self.ok and self.error is None:
            raise ValueError("it is not ok, and has no error")


def decode_reply(payload: bytes) -> Document:
    """Decode a JSON reply. An amount with decimal places becomes a Decimal, and so stays exact.

    Raise QueryError if the bytes are not a reply.
    """
    try:
        reply: Document = msgspec.json.Decoder(dict, float_hook=Decimal).decode(payload)
        msgspec.convert(reply, _ReplyFields)
    except (ValueError, ArithmeticError, RecursionError, msgspec.DecodeError) as error:
        raise QueryError(
            "internal",
            f"the reply cannot be read ({printable(str(error))}); "
            "check that only ksketch's workers write to the replies topic",
        ) from None
    for part in [reply, *reply.get("results", ())]:
        for name in _FLOAT_FIELDS:
            if isinstance(part.get(name), Decimal):
                part[name] = float(part[name])
    return reply


def in_user_units(amount: int, scale: int) -> int | Decimal:
    """Convert a counter's value to the deltas' units: divide it by 10**scale, exactly."""
    # From text, because Decimal arithmetic would round to the caller's context.
    return Decimal(f"{amount}e-{scale}") if scale else amount


def encode_key(key: bytes) -> str | dict[str, str]:
    """Return a raw key as messages carry it: as text if it is UTF-8, else as {"hex": ...}."""
    try:
        return key.decode()
    except UnicodeDecodeError:
        return {"hex": key.hex()}


def decode_key(key: object) -> object:
    """Turn {"hex": ...} into bytes. Return any other value as it is, for the sketch to validate."""
    if not (isinstance(key, dict) and key.keys() == {"hex"}):
        return key
    try:
        return bytes.fromhex(key["hex"])
    except (TypeError, ValueError):
        raise QueryError(
            "bad_request", f"the key's hex must be pairs of hex digits, not {excerpt(key['hex'])}"
        ) from None
