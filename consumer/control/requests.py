"""What a request may say, and its limits."""

from typing import Annotated, Any, TypeAlias

import msgspec

from sketch_core.estimators import ESTIMATORS, Estimator
from sketch_core.integers import INT64_MAX, excerpt

from ..errors import QueryError
from ..records.runs import Partition
from ..state.source import Positions
from ..text import unknown
from .wire import Document

MAX_ID_LENGTH = 256
MAX_KEYS = 10_000
MAX_RANGES = 1_000
DEFAULT_TIMEOUT_SECONDS = 30.0
MAX_TIMEOUT_SECONDS = 600.0

RequestId: TypeAlias = str | int | None
_Timeout = Annotated[float, msgspec.Meta(gt=0, le=MAX_TIMEOUT_SECONDS)]
_Number = Annotated[str, msgspec.Meta(pattern=r"^(0|[1-9][0-9]{0,8})\Z")]
_Offset = Annotated[int, msgspec.Meta(ge=0, le=INT64_MAX)]


class Request(msgspec.Struct, frozen=True, kw_only=True):
    op: str
    sketch: str | None = None
    estimator: Estimator = "auto"
    fresh: bool = False
    at_least: dict[str, dict[_Number, _Offset]] | None = None
    timeout_seconds: _Timeout = DEFAULT_TIMEOUT_SECONDS

    @property
    def least_positions(self) -> Positions:
        return {
            Partition(topic, int(number)): offset
            for topic, offsets in (self.at_least or {}).items()
            for number, offset in offsets.items()
        }


class Point(Request, frozen=True, kw_only=True):
    keys: list[Any]


class Range(Request, frozen=True, kw_only=True):
    ranges: list[tuple[int, int]]


class Info(Request, frozen=True, kw_only=True):
    pass


class Checkpoint(Request, frozen=True, kw_only=True):
    pass


OPS: dict[str, type[Request]] = {
    "point": Point,
    "range": Range,
    "info": Info,
    "checkpoint": Checkpoint,
}
_LIMITS = {"keys": MAX_KEYS, "ranges": MAX_RANGES}
_SHAPES = {
    "keys": 'a list of keys, like ["sku-7"]',
    "ranges": "a list of [low, high] pairs of integers, like [[10, 20]]",
    "at_least": 'offsets by topic and partition, like {"orders": {"0": 1200}}',
}


def read_id(document: Document) -> RequestId:
    found = document.get("id")
    short_text = isinstance(found, str) and len(found) <= MAX_ID_LENGTH
    if found is None or short_text or (type(found) is int and found.bit_length() <= 64):
        return found
    raise QueryError(
        "bad_request",
        f"id must be an integer or text of up to {MAX_ID_LENGTH} characters, not {excerpt(found)}",
    )


def read_request(document: Document) -> Request:
    op = document.get("op")
    if op is None:
        raise QueryError("bad_request", f"the request has no op; use one of {', '.join(OPS)}")
    if not isinstance(op, str) or op not in OPS:
        raise QueryError("bad_request", unknown("op", op, OPS))
    fields = ["id", *OPS[op].__struct_fields__]
    for name in document:
        if name not in fields:
            raise QueryError("bad_request", f"op {op!r}: {unknown('field', name, fields)}")
    if document.get("estimator", "auto") not in ESTIMATORS:
        raise QueryError("bad_request", unknown("estimator", document["estimator"], ESTIMATORS))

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
        remedy = "".join(f"; {n} is {shape}" for n, shape in _SHAPES.items() if n in str(error))
        raise QueryError("bad_request", f"op {op!r}: {error}{remedy}") from None
