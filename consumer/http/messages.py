"""What the listener and the routes give each other: requests, responses and refusals."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus


class RefusedError(Exception):
    """A request is not served. The message gives the cause and the remedy."""

    def __init__(
        self, status: HTTPStatus, message: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or {}


@dataclass(frozen=True, kw_only=True)
class HttpRequest:
    """A request's line and headers. Its body is read only if the route asks for it."""

    method: str
    path: str  # with its escapes decoded
    query: str  # the text after the `?`, with its escapes
    headers: Mapping[str, str] = field(repr=False)  # by lower-case name; one may hold the token
    malformed: RefusedError | None  # why the headers could not be read, in which case it has none
    read_body: Callable[[int], Awaitable[bytes]]  # given a limit in bytes; may raise RefusedError
    client_has_left: Callable[[], bool]


@dataclass(frozen=True)
class HttpResponse:
    """A whole response. The listener adds its length."""

    status: HTTPStatus
    headers: Mapping[str, str]
    body: bytes
    urgent: bool = False  # if so, it is not held back during a flood


def text_response(
    status: HTTPStatus, text: str, headers: Mapping[str, str] | None = None, *, urgent: bool = False
) -> HttpResponse:
    """Return a response that is one line of plain text."""
    all_headers = {
        "Content-Type": "text/plain; charset=utf-8",
        "X-Content-Type-Options": "nosniff",
        **(headers or {}),
    }
    return HttpResponse(status, all_headers, f"{text}\n".encode(), urgent)
