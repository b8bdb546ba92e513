"""The settings of `--http-queries`: who may query a worker over HTTP.

The token is not one of the settings. Only a worker and `config check` read it, with `read_token`,
so a client that shares the worker's TOML file does not need it, and no report can hold it.
"""

import ipaddress
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sketch_core.worker_api import excerpt

from ..errors import SettingsError

TOKEN_VARIABLE = "KSKETCH_HTTP_TOKEN"
MAX_TOKEN_LENGTH = 4096

_HOST_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9._-]{0,253}")
_TOKEN = re.compile(rf"[!-~]{{1,{MAX_TOKEN_LENGTH}}}")
_MAKE_A_TOKEN = "a random token, as from `openssl rand -hex 32`"


@dataclass(frozen=True, kw_only=True)
class HttpQuerySettings:
    """Who may use /query and the page."""

    without_token: bool = False  # the user's choice to serve a network with no token
    hosts: tuple[str, ...] = ()  # the names that a Host header may have, besides the defaults

    def __post_init__(self) -> None:
        for host in self.hosts:
            if not _HOST_NAME.fullmatch(host):
                raise SettingsError(
                    "--http-host must be a host name with no scheme, port or wildcard, "
                    f"like ksketch.example.com, not {excerpt(host)}"
                )

    def read_token(self, listen_host: str) -> str | None:
        """Return the token from the environment, or None if the worker may go without one.

        Raise SettingsError if it is unusable, or is missing where it is needed.
        """
        value = os.environ.get(TOKEN_VARIABLE)
        if value is None:
            if self.without_token or is_loopback(listen_host):
                return None
            raise SettingsError(
                f"with --http-queries, anyone who can reach {listen_host} could read every key "
                f"and total; set {TOKEN_VARIABLE} to {_MAKE_A_TOKEN}, listen on 127.0.0.1, "
                "or add --http-without-token"
            )
        token = value.strip()  # a secret that was made from a file often ends in a line break
        if not token:  # it does not count as unset: a secret that failed to load opens nothing
            raise SettingsError(
                f"{TOKEN_VARIABLE} is empty; unset it, or set it to {_MAKE_A_TOKEN}"
            )
        if not _TOKEN.fullmatch(token):
            raise SettingsError(
                f"{TOKEN_VARIABLE} must be up to {MAX_TOKEN_LENGTH} printable ASCII characters "
                f"with no space, to fit in a header; set it to {_MAKE_A_TOKEN}"
            )
        return token


def parse_http_queries(top_level: Mapping[str, Any]) -> HttpQuerySettings | None:
    """Build the settings from the values under their TOML keys. Return None if queries are off."""
    if top_level.get("http_queries"):
        return HttpQuerySettings(
            without_token=top_level.get("http_without_token", False),
            hosts=tuple(top_level.get("http_hosts", ())),
        )
    if "http_queries" not in top_level:  # if it is false, a flag may be overriding the file
        for key in ("http_hosts", "http_without_token"):
            if top_level.get(key):
                raise SettingsError(f"{key} has no effect without HTTP queries; add --http-queries")
    return None


def canonical_host(host: str) -> str:
    """Return a host name in the one spelling in which names are compared."""
    return host.lower().removesuffix(".")


def is_loopback(host: str) -> bool:
    """Tell whether only this machine can reach the host. No name but localhost is trusted to."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return canonical_host(host) == "localhost"
