"""What a request may say, and its limits."""

import re
from typing import Annotated, Any, Literal, TypeAlias, get_args

import msgspec

from sketch_core.estimators import ESTIMATORS, Estimator
from sketch_core.excerpts import excerpt
from sketch_core.integers import INT64_MAX
from sketch_core.ranking import DEFAULT_K, ORDERS, Order

from ..errors import QueryError
from ..records.runs import TopicPartition
from ..state.source import Positions
from ..text import unknown_choice
from .wire import Document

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
