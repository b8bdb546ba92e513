"""Serves the live page: `index.html` at /, and each other file of `page/` at /page/NAME.

The files are listed and read once. A request's path is only looked up in that listing, and never
reaches the file system. They hold no data, so they need no token, and any site may link to them.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from http import HTTPStatus
from importlib import resources
from pathlib import PurePath

from ..http.access import AccessRules
from ..http.messages import HttpRequest, HttpResponse, RefusedError, text_response
from ..wording import printable

_CONTENT_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
)
_HEADERS = {
    "Cache-Control": "no-cache",  # the browser asks each time, so an upgrade shows at once
    "Content-Security-Policy": "; ".join(_POLICY),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class PageRoute:
    """The page's files, for the hosts that `access` accepts."""

    def __init__(self, access: AccessRules) -> None:
        self._access = access
        self._responses = dict(_read_files())

    def serves(self, path: str) -> bool:
        """Tell whether one of the page's files is at this path."""
        return path in self._responses

    def respond(self, request: HttpRequest) -> HttpResponse:
        """Return the file at the request's path, which must be one that this route serves."""
        try:
            if request.malformed is not None:
                raise request.malformed
            self._access.check_host(request)
        except RefusedError as refusal:
            return text_response(refusal.status, printable(str(refusal)))
        if request.method not in {"GET", "HEAD"}:
            return text_response(
                HTTPStatus.METHOD_NOT_ALLOWED,
                "use GET for the page, and send queries to /query",
                {"Allow": "GET, HEAD"},
            )
        response = self._responses[request.path]
        if response.headers["ETag"] in request.headers.get("if-none-match", ""):
            return replace(response, status=HTTPStatus.NOT_MODIFIED)
        return response


def _read_files() -> Iterator[tuple[str, HttpResponse]]:
    """Yield the URL path of each file, and the response that has it."""
    for file in (resources.files(__package__) / "page").iterdir():
        content_type = _CONTENT_TYPES.get(PurePath(file.name).suffix)
        if content_type is not None:
            content = file.read_bytes()
            etag = f'"{hashlib.sha256(content).hexdigest()[:32]}"'
            headers = {"Content-Type": content_type, "ETag": etag, **_HEADERS}
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            yield path, HttpResponse(HTTPStatus.OK, headers, content)
