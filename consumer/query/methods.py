"""The questions as methods, whichever way they travel to a responder."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any

from ..errors import QueryError, SettingsError
from . import protocol
from .protocol import MAX_TIMEOUT_SECONDS

_Binary = bytes | bytearray | memoryview


class QueryMethods(ABC):
    """Each method returns the reply as docs/protocol.md describes it, or raises QueryError.

    Their `options` are the request's optional fields: `sketch`, `estimator`, `confidence`,
    `fresh`, `at_least`, `timeout_seconds`, and `last` or `since` and `until`.
    """

    def __init__(self, timeout_seconds: float) -> None:
        self._timeout = _checked_timeout(timeout_seconds)

    def point(self, keys: Iterable[str | bytes | int], **options: object) -> dict[str, Any]:
        """The estimated total of each key."""
        return self.request("point", keys=keys, **options)

    def range(
        self, low: int | str, high: int | str | None = None, **options: object
    ) -> dict[str, Any]:
        """The estimated total of the keys from `low` to `high`, or of the CIDR block `low`."""
        return self.request("range", ranges=[low if high is None else [low, high]], **options)

    def top(
        self, k: int | None = None, order: str | None = None, **options: object
    ) -> dict[str, Any]:
        """The k keys (10) with the `largest` totals, or the `smallest`."""
        return self.request("top", k=k, order=order, **options)

    def movers(
        self, k: int | None = None, order: str | None = None, **options: object
    ) -> dict[str, Any]:
        """The k keys (10) whose totals differ most between a span and the one before it."""
        return self.request("movers", k=k, order=order, **options)

    def quantile(self, q: float | Sequence[float], **options: object) -> dict[str, Any]:
        """For each q, the least key at which the running total reaches that share of the whole."""
        return self.request("quantile", q=q, **options)

    def inner_product(self, other: str, **options: object) -> dict[str, Any]:
        """The sum, over the keys, of a sketch's total times that of the sketch called `other`."""
        return self.request("inner_product", **{"with": other}, **options)

    def info(self, **options: object) -> dict[str, Any]:
        """A sketch's exact totals, size and accuracy; with `error`, an epsilon that reaches it."""
        return self.request("info", **options)

    def checkpoint(self, **options: object) -> dict[str, Any]:
        """Make what has been counted durable."""
        return self.request("checkpoint", **options)

    def request(self, op: str, **fields: object) -> dict[str, Any]:
        """Send any request. A field that is None is left out."""
        request_id = uuid.uuid4().hex
        document: protocol.Document = {"timeout_seconds": self._timeout}
        document |= {name: value for name, value in fields.items() if value is not None}
        if "keys" in document:
            document["keys"] = _shown(document["keys"])
        for name in document.keys() & {"last", "since", "until"}:
            document[name] = _time_shown(name, document[name])
        timeout = _checked_timeout(document["timeout_seconds"])
        try:
            payload = protocol.encode(document | {"id": request_id, "op": op})
        except (TypeError, ValueError, OverflowError) as error:
            raise QueryError("bad_request", f"the request cannot be written: {error}") from None
        protocol.check_size(payload)
        reply = self._exchange(request_id.encode(), payload, timeout)
        if not reply["ok"]:
            raise QueryError(reply["error"]["code"], reply["error"]["message"])
        return reply

    @abstractmethod
    def _exchange(self, key: bytes, payload: bytes, timeout: float) -> protocol.Document:
        """The reply to this request."""


def _shown(keys: object) -> list[object]:
    """Left as bytes, a key would be written in base64, and be taken for another key."""
    if isinstance(keys, str | _Binary) or not isinstance(keys, Iterable):
        raise QueryError("bad_request", "keys must be a list of keys, not one key")
    return [protocol.encode_key(bytes(key)) if isinstance(key, _Binary) else key for key in keys]


def _time_shown(name: str, value: object) -> object:
    if isinstance(value, datetime) and value.utcoffset() is None:
        raise QueryError("bad_request", f"{name} has no time zone; give it one, such as UTC")
    return f"{value // timedelta(milliseconds=1)}ms" if isinstance(value, timedelta) else value


def _checked_timeout(seconds: object) -> float:
    if isinstance(seconds, int | float) and 0 < seconds <= MAX_TIMEOUT_SECONDS:
        return seconds
    raise SettingsError(
        f"the timeout must be a number above 0 and at most {MAX_TIMEOUT_SECONDS:g} seconds"
    )
