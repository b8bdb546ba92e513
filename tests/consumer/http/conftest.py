"""A real HTTP server on loopback, in front of a rig."""

from contextlib import ExitStack

import pytest

from ksketch.monitoring.http_server import Health, HttpServer
from ksketch.settings.http_queries import HttpQuerySettings
from tests.support.memory_topic import MemoryTopic
from tests.support.rig import Rig, messages

MOVES = [("a", 5), ("b", 9), ("007", 3), ("7", 1), ("a", -1), ("é &", 2)]


@pytest.fixture
def rig():
    rig = Rig(MemoryTopic()).assign(0).ingest(messages(MOVES))
    rig.ends[0] = len(MOVES)
    return rig


@pytest.fixture
def serve():
    """Starts a server for a rig, which is closed after the test."""

    def serve(rig, *, started=True, **settings):
        queries = HttpQuerySettings(**settings)
        server = HttpServer(("127.0.0.1", 0), rig.registry, Health().probes, queries)
        stack.callback(server.close)
        if started:
            server.start_queries(rig.new_responder)
        return server

    with ExitStack() as stack:
        yield serve


@pytest.fixture
def server(serve, rig):
    return serve(rig)


@pytest.fixture
def url(server):
    return server.url
