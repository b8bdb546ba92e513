"""The configuration of Confluent's SchemaRegistryClient, from `schema.registry.*` and the like."""

import re
from typing import Any
from urllib.parse import unquote

from ..text import did_you_mean
from .certificates import for_openssl
from .entries import Entries, Entry
from .java import is_harmless
from .references import resolved

PREFIX = "schema.registry."
_USER_INFO = "basic.auth.user.info"
_SOURCE = "basic.auth.credentials.source"
_NUMBERS = {
    "timeout": float,
    "cache.capacity": int,
    "cache.latest.ttl.sec": int,
    "max.retries": int,
    "retries.wait.ms": int,
    "retries.max.wait.ms": int,
}
_BEARER = (
    *("credentials.source", "token", "client.id", "client.secret", "scope"),
    *("issuer.endpoint.url", "issuer.endpoint.query", "logical.cluster", "identity.pool.id"),
)
_NAMES = {
    *("url", "proxy", _USER_INFO, _SOURCE, *_NUMBERS),
    *("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.key.password"),
    "ssl.keystore.location",
    *(f"bearer.auth.{name}" for name in _BEARER),
}
_UNUSED = {
    *("ssl.keystore.password", "ssl.endpoint.identification.algorithm"),
    *("bearer.auth.scope.claim.name", "bearer.auth.sub.claim.name"),
    "bearer.auth.cache.expiry.buffer.seconds",
}
# Up to the last @, because a password that was not escaped may hold any character.
_WITH_LOGIN = re.compile(r"([a-z]+://)?(.*)@(.*)", re.IGNORECASE | re.DOTALL)


def registry_name(name: str) -> str | None:
    """What the registry's client calls a property, or None if it is Kafka's."""
    if not name.startswith((PREFIX, "basic.auth.", "bearer.auth.")):
        return None
    name = name.removeprefix(PREFIX)
    return "ssl.ca.location" if name == "ssl.truststore.location" else name


def registry_config(entries: Entries, kafka: dict[str, Any]) -> dict[str, Any]:
    """Empty without a URL. The URL that it gives holds no password, so messages may show it."""
    for name, entry in entries.items():
        if name not in _NAMES | _UNUSED and not is_harmless(name):
            hint = did_you_mean(name, _NAMES) or "; take it out"
            raise entry.error(f"the client of Schema Registry has no property {name}{hint}")
    entries = {name: e for name, e in entries.items() if name in _NAMES and e.value != ""}
    if "url" not in entries:
        return {}
    entries = for_openssl({name: resolved(entry) for name, entry in entries.items()}, PREFIX)
    config = {name: _typed(name, entry) for name, entry in entries.items()}
    config["url"], login = _without_login(config["url"])
    if config.pop(_SOURCE, "").upper() == "SASL_INHERIT":
        if not kafka.keys() >= {"sasl.username", "sasl.password"}:
            raise entries[_SOURCE].error("SASL_INHERIT needs sasl.username and sasl.password")
        config[_USER_INFO] = f"{kafka['sasl.username']}:{kafka['sasl.password']}"
    if login is not None:
        config[_USER_INFO] = login
    return config


def _typed(name: str, entry: Entry) -> Any:
    try:
        return _NUMBERS.get(name, str)(entry.value)
    except ValueError:
        raise entry.error(f"{PREFIX}{name} must be a number") from None


def _without_login(urls: str) -> tuple[str, str | None]:
    plain, login = [], None
    for url in re.split(r",\s*(?=https?://)", urls.strip()):
        if match := _WITH_LOGIN.fullmatch(url):
            user, _, password = match[2].partition(":")
            login = login or f"{unquote(user)}:{unquote(password)}"
        plain.append((match[1] or "") + match[3] if match else url)
    return ",".join(plain), login
