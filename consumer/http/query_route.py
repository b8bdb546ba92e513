"""The route /query: a control request comes in by GET or POST, and its reply goes out.

The cheap checks come first, so that no body is read for a client that may not query. Whatever goes
wrong, the response has the body of the control protocol's error reply.
"""

from collections.abc import Callable, Mapping
from functools import partial
from http import HTTPStatus

import msgspec
from prometheus_client import CollectorRegistry, Counter

from ..errors import QueryError
from ..query import protocol
from .access import AccessRules
from .messages import HttpRequest, HttpResponse, RefusedError
from .parameters import request_from_parameters
from .query_runner import QueryRunner

# For the responder's error replies.
STATUS_BY_CODE = {
    "bad_request": HTTPStatus.BAD_REQUEST,
    "too_large": HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    "refused": HTTPStatus.UNPROCESSABLE_ENTITY,
    "busy": HTTPStatus.TOO_MANY_REQUESTS,
    "internal": HTTPStatus.INTERNAL_SERVER_ERROR,
    "unavailable": HTTPStatus.SERVICE_UNAVAILABLE,
    "timeout": HTTPStatus.GATEWAY_TIMEOUT,
}
# For the refusals of requests that the responder does not answer.
CODE_BY_STATUS = {status: code for code, status in STATUS_BY_CODE.items()} | {
    HTTPStatus.UNAUTHORIZED: "unauthorized",
    HTTPStatus.FORBIDDEN: "forbidden",
    HTTPStatus.METHOD_NOT_ALLOWED: "bad_request",
    HTTPStatus.REQUEST_TIMEOUT: "timeout",
    HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE: "too_large",
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _Error(msgspec.Struct):
    """The part of a reply's `error` that decides the status."""

    code: str


class _Reply(msgspec.Struct):
    """A reply, read without its results."""

    error: _Error | None = None


class QueryRoute:
    """Checks a request to /query, has the runner answer it, and gives the reply a status."""

    def __init__(
        self, access: AccessRules, runner: QueryRunner, registry: CollectorRegistry
    ) -> None:
        self._access = access
        self._runner = runner
        self._refusals = Counter(
            "ksketch_http_refusals_total",
            "Requests to /query that were refused without being answered, by error code.",
            ["code"],
            registry=registry,
        )
        for code in ("busy", "forbidden", "unauthorized"):
            self._refusals.labels(code)  # a series that starts at zero lets rate() see its first

    async def respond(self, request: HttpRequest) -> HttpResponse:
        """Return the reply to the request, or the reason why it is refused."""
        try:
            if request.malformed is not None:
                raise request.malformed
            self._access.check_host(request)
            self._access.check_origin(request)
            self._access.check_token(request)
            encode_request = await _read(request)
            reply = await self._runner.answer(encode_request, request.client_has_left)
        except RefusedError as refusal:
            code = CODE_BY_STATUS[refusal.status]
            self._refusals.labels(code).inc()
            body = {"id": None, **protocol.error_body(QueryError(code, str(refusal)))}
            return _response(refusal.status, protocol.encode(body), refusal.headers)
        return _response(_status_of(reply), reply, {})


async def _read(request: HttpRequest) -> Callable[[], bytes]:
    """Read a POST's body. Return a function that gives the control request, encoded."""
    if request.method in {"GET", "HEAD"}:
        return partial(_encode_parameters, request.query)
    if request.method != "POST":
        raise RefusedError(
            HTTPStatus.METHOD_NOT_ALLOWED, "use GET or POST", {"Allow": "GET, HEAD, POST"}
        )
    if request.query:
        raise RefusedError(
            HTTPStatus.BAD_REQUEST,
            "a POST takes no parameters in its URL; put every field in the body, or use GET",
        )
    body = await request.read_body(protocol.MAX_REQUEST_BYTES)
    return lambda: body


def _encode_parameters(query: str) -> bytes:
    document = request_from_parameters(query)
    if document.get("op") == "checkpoint":  # link previews and crawlers send GETs by themselves
        raise RefusedError(
            HTTPStatus.METHOD_NOT_ALLOWED,
            'a checkpoint writes to the store, so GET cannot take one; POST {"op": "checkpoint"}',
            {"Allow": "POST"},
        )
    return protocol.encode(document)


def _status_of(reply: bytes) -> HTTPStatus:
    if protocol.encoding_of(reply) == "json":
        error = msgspec.json.decode(reply, type=_Reply).error
    else:
        error = msgspec.msgpack.decode(reply, type=_Reply).error
    return HTTPStatus.OK if error is None else STATUS_BY_CODE[error.code]


def _response(status: HTTPStatus, reply: bytes, headers: Mapping[str, str]) -> HttpResponse:
    encoding = protocol.encoding_of(reply)
    if encoding == "json":
        reply += b"\n"  # for a terminal
    content_type = {"Content-Type": f"application/{encoding}"}
    is_answer = status == HTTPStatus.OK  # the runner's budget limits those already
    return HttpResponse(status, {**content_type, **_HEADERS, **headers}, reply, urgent=is_answer)
