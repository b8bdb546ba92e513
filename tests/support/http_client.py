"""A plain HTTP client for a worker that a test has started, and a flood of queries made with it."""

import http.client
import json
import socket
import threading
from collections import Counter
from contextlib import closing, contextmanager
from typing import NamedTuple
from urllib.parse import urlsplit

TIMEOUT_SECONDS = 60


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def reply(self):
        return json.loads(self.body)

    @property
    def refusal(self):
        """The status, the code and the message of a response that must be an error reply."""
        assert self.reply.keys() == {"id", "ok", "error"}
        assert self.reply["ok"] is False
        assert self.headers["Content-Type"] == "application/json"
        return self.status, self.reply["error"]["code"], self.reply["error"]["message"]


def address_of(url):
    parts = urlsplit(url)
    return parts.hostname, parts.port


def fetch(url, target, body=None, headers=None, method=None):
    """Send a GET to the server of `url`, or a POST if there is a body. A dict is sent as JSON."""
    if isinstance(body, dict):
        body = json.dumps(body).encode()
    with closing(http.client.HTTPConnection(*address_of(url), timeout=TIMEOUT_SECONDS)) as client:
        client.request(method or ("GET" if body is None else "POST"), target, body, headers or {})
        with client.getresponse() as response:
            return Response(response.status, response.headers, response.read())


def connect(url, data=b""):
    """Return a socket that has sent these bytes, for what a well-behaved client cannot do."""
    client = socket.create_connection(address_of(url), TIMEOUT_SECONDS)
    client.sendall(data)
    return client


def read_response(client):
    with http.client.HTTPResponse(client) as response:
        response.begin()
        return Response(response.status, response.headers, response.read())


def exchange(url, data):
    """Send these bytes as they are, and return the response."""
    with connect(url, data) as client:
        return read_response(client)


@contextmanager
def flood(url, target, clients):
    """Have each client repeat a GET without pause. Yield a function that counts the outcomes.

    An outcome is a status, or the name of the error that came in place of one.
    """
    stop = threading.Event()
    outcomes = []

    def repeat():
        while not stop.is_set():
            try:
                outcomes.append(fetch(url, target).status)
            except (OSError, http.client.HTTPException) as error:
                outcomes.append(type(error).__name__)

    threads = [threading.Thread(target=repeat) for _ in range(clients)]
    for thread in threads:
        thread.start()
    try:
        yield lambda: Counter(outcomes.copy())
    finally:
        stop.set()
        for thread in threads:
            thread.join()
