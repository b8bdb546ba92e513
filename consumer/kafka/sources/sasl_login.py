"""Maps librdkafka's SASL properties to a login for the batch fetcher."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from .interface import CannotServeError
from .unmapped_properties import UnmappedProperties, refusal

_PASSWORD_MECHANISMS = {"PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"}
_RENEW_AFTER = 0.8  # of a token's lifetime, as in librdkafka


@dataclass(frozen=True, repr=False)
class OAuthToken:
    """A bearer token, and the SASL extensions that go with it."""

    value: str
    extensions: dict[str, str]
    renew_at: float  # in epoch seconds


class OAuthTokens:
    """The tokens from a host's `oauth_cb`. All connections share one until it is nearly expired."""

    def __init__(self, callback: Callable[[str | None], Sequence[Any]], config: str | None) -> None:
        self._callback = callback
        self._config = config
        self._lock = threading.Lock()
        self._token: OAuthToken | None = None

    def current(self) -> OAuthToken:
        """Return a valid token, and call the callback if that takes a new one."""
        with self._lock:
            if self._token is None or time.time() >= self._token.renew_at:
                self._token = self._new_token()
            return self._token

    def _new_token(self) -> OAuthToken:
        try:
            value, expires_at, *principal_and_extensions = self._callback(self._config)
            extensions = dict(*principal_and_extensions[1:])
            now = time.time()
            return OAuthToken(value, extensions, now + (expires_at - now) * _RENEW_AFTER)
        except Exception as error:  # noqa: BLE001 - the host's code, whose text may hold a secret
            raise CannotServeError("login", f"oauth_cb raised {type(error).__name__}") from None


@dataclass(frozen=True)
class SaslLogin:
    """A mechanism with its user name and password, or with its tokens."""

    mechanism: str
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tokens: OAuthTokens | None = None


def sasl_login(properties: UnmappedProperties) -> SaslLogin:
    """Take the SASL properties that map exactly, and return their login."""
    mechanism = properties.take_text("sasl.mechanism") or "GSSAPI"
    username = properties.take_text("sasl.username")
    password = properties.take_text("sasl.password")
    if mechanism == "OAUTHBEARER":
        return SaslLogin(mechanism, tokens=_oauth_tokens(properties))
    if mechanism not in _PASSWORD_MECHANISMS:
        raise refusal("sasl.mechanism")
    # kafka-python does not escape the two characters that SCRAM reserves.
    if not username or (mechanism != "PLAIN" and {",", "="} & set(username)):
        raise refusal("sasl.username")
    if not password:
        raise refusal("sasl.password")
    properties.ignore("sasl.kerberos.", "sasl.oauthbearer.", "enable.sasl.", "oauth_cb", "https.")
    return SaslLogin(mechanism, username, password)


def _oauth_tokens(properties: UnmappedProperties) -> OAuthTokens:
    properties.take_choice("sasl.oauthbearer.method", "default")
    if properties.take_flag("enable.sasl.oauthbearer.unsecure.jwt", default=False):
        raise refusal("enable.sasl.oauthbearer.unsecure.jwt")
    callback = properties.take("oauth_cb")
    if not callable(callback):
        raise refusal("sasl.mechanism")
    return OAuthTokens(callback, properties.take_text("sasl.oauthbearer.config"))
