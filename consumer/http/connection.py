"""One client's connection: reads its one request and writes the response, within fixed limits.

h11 parses and writes the bytes. Each deadline covers a whole request or response, so a client gains
nothing by sending or reading a byte at a time.
"""

import asyncio
import re
import socket
import string
from collections.abc import Callable
from contextlib import suppress
from email.utils import formatdate
from http import HTTPStatus
from urllib.parse import quote_from_bytes, unquote

import h11

from .messages import HttpRequest, HttpResponse, RefusedError

MAX_HEAD_BYTES = 32 * 1024  # the request line and the headers
MAX_HEADERS = 100
MAX_CHUNKS = 1000  # the pieces of one body, since each takes time to parse
REQUEST_SECONDS = 10.0
RESPONSE_SECONDS = 10.0
_DISCARD_SECONDS = 2.0
_RECEIVE_BYTES = 64 * 1024
_READS_WITHOUT_PAUSE = 8  # enough for any request that is sent at once
_END_OF_HEAD = re.compile(rb"\n\r?\n")


class Connection:
    """An accepted, non-blocking socket. Call `read_request`, and then `send_response`.

    Both raise OSError if the client leaves, or is too slow. `pause_seconds` says how long to wait
    before a response, and between the reads of a request that trickles in.
    """

    def __init__(self, client: socket.socket, pause_seconds: Callable[[], float]) -> None:
        self.is_being_answered = False  # True while it waits for a route, and not for the client
        self._socket = client
        self._pause_seconds = pause_seconds
        self._loop = asyncio.get_running_loop()
        self._request_deadline = self._loop.time() + REQUEST_SECONDS
        self._http = h11.Connection(h11.SERVER, MAX_HEAD_BYTES)
        self._reads = 0
        self._has_unread_bytes = False
        self._method = ""
        self._headers: dict[str, str] = {}

    async def read_request(self) -> HttpRequest:
        """Read the request line and the headers. A malformed request is returned as such."""
        received = b""
        while len(received) <= MAX_HEAD_BYTES and not _END_OF_HEAD.search(received):
            received += await self._receive()
        line, newline, rest = received.partition(b"\n")
        # curl sends a URL's non-ASCII text as it is typed, which h11 would reject.
        escaped_line = quote_from_bytes(line[:MAX_HEAD_BYTES], string.printable)
        self._method, target, *_ = [*escaped_line.split(), "", ""]
        path, _, query = target.partition("?")
        malformed = None
        try:
            _check_head_size(received)
            self._parse_head(escaped_line.encode() + newline + rest)
        except RefusedError as refusal:
            malformed = refusal
            self._has_unread_bytes = True
        self.is_being_answered = True
        return HttpRequest(
            method=self._method,
            path=unquote(path),
            query=query,
            headers=self._headers,
            malformed=malformed,
            read_body=self._read_body,
            client_has_left=self._client_has_left,
        )

    async def send_response(self, response: HttpResponse) -> None:
        """Write the response, after a pause unless it is urgent, and end the stream."""
        self.is_being_answered = False
        data = self._encode(response)
        if not response.urgent and (seconds := self._pause_seconds()):
            try:
                await asyncio.sleep(seconds)
            except asyncio.CancelledError:  # the slot is needed, so send what fits without waiting
                with suppress(OSError):
                    self._socket.send(data)
                raise
        async with asyncio.timeout(RESPONSE_SECONDS):
            await self._loop.sock_sendall(self._socket, data)
        self._socket.shutdown(socket.SHUT_WR)
        if self._has_unread_bytes:
            await self._discard_the_rest()

    def _encode(self, response: HttpResponse) -> bytes:
        headers = {
            **response.headers,
            "Content-Length": str(len(response.body)),
            "Date": formatdate(usegmt=True),
            "Connection": "close",
        }
        status = response.status
        head = h11.Response(status_code=status, reason=status.phrase, headers=[*headers.items()])
        has_body = self._method != "HEAD" and status != HTTPStatus.NOT_MODIFIED
        return (self._http.send(head) or b"") + (response.body if has_body else b"")

    def _parse_head(self, received: bytes) -> None:
        """Parse the request line and the headers, and keep the headers."""
        self._http.receive_data(received)
        try:
            head = self._http.next_event()
        except h11.RemoteProtocolError:  # its message quotes the line, which may hold the token
            head = None
        if not isinstance(head, h11.Request):
            raise RefusedError(
                HTTPStatus.BAD_REQUEST,
                "the request is not valid HTTP/1.1; check its headers, and escape its URL",
            )
        for raw_name, raw_value in head.headers:
            name = raw_name.decode()
            value = raw_value.decode("latin-1")
            earlier = self._headers.get(name)
            self._headers[name] = value if earlier is None else f"{earlier}, {value}"
        is_chunked = "transfer-encoding" in self._headers
        self._has_unread_bytes = is_chunked or self._headers.get("content-length", "0") != "0"

    async def _read_body(self, max_bytes: int) -> bytes:
        """Return the body. Raise RefusedError if it is too large, too slow or malformed."""
        length = self._headers.get("content-length", "").lstrip("0") or "0"
        if len(length) > len(str(max_bytes)) or int(length) > max_bytes:
            raise _body_too_large(max_bytes)
        self.is_being_answered = False
        try:
            if self._http.they_are_waiting_for_100_continue:
                go_on = h11.InformationalResponse(status_code=100, reason="Continue", headers=[])
                await self._loop.sock_sendall(self._socket, self._http.send(go_on) or b"")
            body = await self._read_chunks(max_bytes)
        except TimeoutError:
            raise RefusedError(
                HTTPStatus.REQUEST_TIMEOUT,
                f"the request did not arrive within {REQUEST_SECONDS:g} s; "
                "check its Content-Length, and send it again",
            ) from None
        except h11.RemoteProtocolError:
            raise RefusedError(
                HTTPStatus.BAD_REQUEST, "the body's chunks are malformed; send a Content-Length"
            ) from None
        self._has_unread_bytes = False
        self.is_being_answered = True
        return body

    async def _read_chunks(self, max_bytes: int) -> bytes:
        body = bytearray()
        for _ in range(MAX_CHUNKS + 1):
            while (event := self._http.next_event()) is h11.NEED_DATA:
                self._http.receive_data(await self._receive())
            if not isinstance(event, h11.Data):
                return bytes(body)
            body += event.data
            if len(body) > max_bytes:
                raise _body_too_large(max_bytes)
        raise RefusedError(
            HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
            f"the body comes in over {MAX_CHUNKS} pieces; send it in larger ones",
        )

    async def _receive(self) -> bytes:
        """Return the next bytes of the request. Raise TimeoutError past the request's deadline."""
        async with asyncio.timeout_at(self._request_deadline):
            self._reads += 1
            if self._reads > _READS_WITHOUT_PAUSE:
                await asyncio.sleep(self._pause_seconds())
            received = await self._loop.sock_recv(self._socket, _RECEIVE_BYTES)
        if not received:
            raise ConnectionAbortedError
        return received

    async def _discard_the_rest(self) -> None:
        """Give the client time to finish sending.

        Closing with unread bytes resets the connection, and the client may then lose the response.
        """
        with suppress(TimeoutError):
            async with asyncio.timeout(_DISCARD_SECONDS):
                while await self._loop.sock_recv(self._socket, _RECEIVE_BYTES):
                    await asyncio.sleep(self._pause_seconds())

    def _client_has_left(self) -> bool:
        """Tell whether the client has closed its end. Call it only after the body has been read."""
        try:
            return not self._socket.recv(_RECEIVE_BYTES)
        except BlockingIOError:
            return False
        except OSError:
            return True


def _check_head_size(received: bytes) -> None:
    """Raise RefusedError if the bytes before the blank line are too many."""
    end = _END_OF_HEAD.search(received, 0, MAX_HEAD_BYTES)
    if end is None or received.count(b"\n", 0, end.start()) > MAX_HEADERS:
        raise RefusedError(
            HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE,
            f"the URL and the headers are over {MAX_HEAD_BYTES} bytes or {MAX_HEADERS} lines; "
            "send a long query with POST",
        )


def _body_too_large(max_bytes: int) -> RefusedError:
    return RefusedError(
        HTTPStatus.REQUEST_ENTITY_TOO_LARGE, f"the request is over {max_bytes} bytes; split it"
    )
