"""Decides who may use /query and the page: by the Host header, the origin and the token.

The first two protect a worker on loopback, which needs no token, from the web pages that its user
has open. Each check raises RefusedError.
"""

import hashlib
import hmac
import ipaddress
import re
from collections.abc import Iterable
from http import HTTPStatus

from sketch_core.worker_api import excerpt

from ..settings.http_queries import TOKEN_VARIABLE, canonical_host
from .messages import HttpRequest, RefusedError

_HOST_AND_PORT = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>[\w.-]+))(?::[0-9]{1,5})?")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


class AccessRules:
    """The host names that a worker answers to, and its token if it has one."""

    def __init__(self, hosts: Iterable[str], token: str | None) -> None:
        self._hosts = {"localhost", *map(canonical_host, hosts)}
        self._token_digest = None if token is None else _digest(token)

    def check_host(self, request: HttpRequest) -> None:
        """Refuse a name that is not known to be this worker's.

        Anyone can point a name of theirs at this address, and a browser then lets their pages read
        the answers (DNS rebinding). That cannot be done with an IP address, so each is accepted.
        """
        header = request.headers.get("host", "")
        match = _HOST_AND_PORT.fullmatch(header)
        if match is None:
            raise RefusedError(
                HTTPStatus.BAD_REQUEST,
                f"the Host header must be HOST or HOST:PORT, not {excerpt(header)}",
            )
        host = canonical_host(match["ipv6"] or match["name"])
        if host not in self._hosts and not _is_ip_address(host):
            raise RefusedError(
                HTTPStatus.FORBIDDEN,
                f"this worker does not answer to the name {excerpt(host)}; "
                "if the name is yours, start the worker with --http-host and that name",
            )

    def check_origin(self, request: HttpRequest) -> None:
        """Refuse a request that a browser makes for a page of another origin.

        The browser's own verdict comes first, as it is right even if a proxy has changed the Host.
        Browsers give it only over HTTPS and to localhost, so otherwise Origin must match the Host.
        """
        site = request.headers.get("sec-fetch-site")
        origin = request.headers.get("origin")
        if site is not None:
            is_allowed = site in {"same-origin", "none"}  # `none` is a URL that the user typed
        else:
            is_allowed = origin is None or _is_origin_of(origin, request.headers["host"])
        if not is_allowed:
            raise RefusedError(
                HTTPStatus.FORBIDDEN,
                "a page of another origin may not query this worker; "
                "behind a proxy, have it pass the Host header on with its port",
            )

    def check_token(self, request: HttpRequest) -> None:
        """Refuse a request that lacks the token, if there is one."""
        if self._token_digest is None:
            return
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            problem = "this worker needs a token"
        elif not hmac.compare_digest(_digest(given.strip()), self._token_digest):
            problem = "the token is wrong"
        else:
            return
        raise RefusedError(
            HTTPStatus.UNAUTHORIZED,
            f"{problem}; send the worker's {TOKEN_VARIABLE} as `Authorization: Bearer TOKEN`",
            {"WWW-Authenticate": 'Bearer realm="ksketch"'},
        )


def _digest(token: str) -> bytes:
    """Hash a token, so that the time of a comparison does not reveal even its length."""
    return hashlib.sha256(token.encode()).digest()


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _is_origin_of(origin: str, host: str) -> bool:
    """Tell whether the origin has this host and port. It may be https, if a proxy ends TLS."""
    scheme, _, origin_host = origin.lower().partition("://")
    default_port = _DEFAULT_PORTS.get(scheme)
    if default_port is None:
        return False
    return origin_host.removesuffix(default_port) == host.lower().removesuffix(default_port)
