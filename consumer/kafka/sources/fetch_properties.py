"""Maps the user's librdkafka properties to the batch fetcher's, or says which one does not map.

A property is followed exactly, or is known to have no bearing on fetching. Any other property
makes the batch fetcher step aside, so its connections are never weaker than the user has asked.
"""

import re
import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass

from .fetch_types import Address
from .sasl_login import SaslLogin, sasl_login
from .tls_context import tls_context
from .unmapped_properties import UnmappedProperties, refusal

_MIB = 1024 * 1024
_IDLE_WAIT_MS = 100
_DEFAULT_PORT = 9092
_BROKER = re.compile(
    r"(?:(?P<protocol>\w+)://)?(?:\[(?P<ipv6>[^]]+)\]|(?P<host>[^:/]+))(?::(?P<port>[0-9]{1,5}))?"
)
_SOCKET_BUFFERS = {
    "socket.receive.buffer.bytes": socket.SO_RCVBUF,
    "socket.send.buffer.bytes": socket.SO_SNDBUF,
}
# The starts of the names of properties that neither protect a connection nor change what is read.
_NO_BEARING = (
    # groups and commits
    *("group.", "session.timeout.ms", "heartbeat.interval.ms", "max.poll.", "coordinator."),
    *("auto.commit.interval.ms", "on_commit", "consume.callback.max.messages"),
    # producers
    *("acks", "retries", "linger.ms", "batch.", "compression.", "partitioner", "sticky."),
    *("message.", "queue.buffering.", "queuing.strategy", "request.timeout.ms", "delivery."),
    *("enable.idempotence", "enable.gapless.guarantee", "transaction.timeout.ms", "on_delivery"),
    # librdkafka's logs and statistics
    *("debug", "log_level", "log.", "logger", "statistics.", "enable.metrics.push"),
    *("stats_cb", "error_cb", "throttle_cb", "client.software."),
    # librdkafka's own queues, caches and retries; the batch fetcher always checks CRCs
    *("queued.min.messages", "fetch.queue.backoff.ms", "fetch.error.backoff.ms", "check.crcs"),
    *("topic.metadata.", "metadata.max.age.ms", "metadata.recovery.", "broker.address.ttl"),
    *("retry.backoff.", "max.in.flight", "socket.max.fails", "socket.nagle.disable"),
    *("connections.max.idle.ms", "api.version.request.timeout.ms", "api.version.fallback.ms"),
    "broker.version.fallback",
)


@dataclass(frozen=True)
class FetchProperties:
    """How the batch fetcher connects, and how much it asks for."""

    bootstrap: list[Address]
    tls: ssl.SSLContext | None
    login: SaslLogin | None
    client_id: str
    rack: str
    socket_options: dict[int, int]  # at the level SOL_SOCKET
    connect_seconds: float
    request_seconds: float
    backoff_seconds: float
    max_backoff_seconds: float
    # A fetch returns as soon as a record arrives, but a newly assigned partition has to wait for
    # it. So fetches wait longer once no partition has been assigned for a while.
    wait_ms: int
    idle_wait_ms: int
    min_bytes: int
    max_bytes: int
    partition_max_bytes: int
    max_response_bytes: int
    max_queued_bytes: int


def map_properties(given: Mapping[str, object], default_wait_ms: int) -> FetchProperties:
    """Map properties that have librdkafka's canonical names, or raise CannotServeError."""
    properties = UnmappedProperties(given)
    properties.ignore(*_NO_BEARING)
    protocol = properties.take_choice(
        "security.protocol", "plaintext", "ssl", "sasl_plaintext", "sasl_ssl"
    )
    tls = tls_context(properties) if protocol.endswith("ssl") else None
    if tls is None:
        properties.ignore("ssl.", "enable.ssl.")
    login = sasl_login(properties) if protocol.startswith("sasl") else None
    if login is None:
        properties.ignore("sasl.", "enable.sasl.", "oauth_cb", "https.")
    # Only librdkafka's defaults for these are what Python's sockets and kafka-python do.
    properties.take_choice("broker.address.family", "any")
    properties.take_choice("client.dns.lookup", "use_all_dns_ips")
    properties.take_choice("api.version.request", "true")

    wait_ms = properties.take_number("fetch.wait.max.ms", -1)  # -1 if it is not set
    backoff_ms = properties.take_number("reconnect.backoff.ms", 100)
    max_backoff_ms = properties.take_number("reconnect.backoff.max.ms", max(backoff_ms, 1000))
    max_bytes = properties.take_number("fetch.max.bytes", 4 * _MIB)
    mapped = FetchProperties(
        bootstrap=_addresses(properties.take_text("bootstrap.servers") or "", protocol),
        tls=tls,
        login=login,
        client_id=properties.take_text("client.id") or "ksketch",
        rack=properties.take_text("client.rack") or "",
        socket_options=_socket_options(properties),
        connect_seconds=properties.take_number("socket.connection.setup.timeout.ms", 30_000) / 1000,
        request_seconds=properties.take_number("socket.timeout.ms", 60_000) / 1000,
        backoff_seconds=backoff_ms / 1000,
        max_backoff_seconds=max_backoff_ms / 1000,
        wait_ms=default_wait_ms if wait_ms < 0 else wait_ms,
        idle_wait_ms=_IDLE_WAIT_MS if wait_ms < 0 else wait_ms,
        min_bytes=properties.take_number("fetch.min.bytes", 1),
        max_bytes=max_bytes,
        partition_max_bytes=properties.take_number("fetch.message.max.bytes", 4 * _MIB),
        max_response_bytes=properties.take_number(
            "receive.message.max.bytes", max(100_000_000, max_bytes + _MIB)
        ),
        max_queued_bytes=properties.take_number("queued.max.messages.kbytes", 8192) * 1024,
    )
    properties.refuse_the_rest()
    return mapped


def _addresses(brokers: str, protocol: str) -> list[Address]:
    """Parse `bootstrap.servers`. A broker may name a protocol, if it is `security.protocol`."""
    addresses = []
    for broker in brokers.replace(",", " ").split():
        parts = _BROKER.fullmatch(broker)
        if parts is None or (parts["protocol"] or protocol).lower() != protocol:
            raise refusal("bootstrap.servers")
        port = int(parts["port"] or _DEFAULT_PORT)
        addresses.append(Address(parts["ipv6"] or parts["host"], port))
    if not addresses:
        raise refusal("bootstrap.servers")
    return addresses


def _socket_options(properties: UnmappedProperties) -> dict[int, int]:
    options = {}
    if properties.take_flag("socket.keepalive.enable", default=False):
        options[int(socket.SO_KEEPALIVE)] = 1
    for name, option in _SOCKET_BUFFERS.items():
        if size := properties.take_number(name, 0):  # 0 leaves it to the system
            options[option] = size
    return options
