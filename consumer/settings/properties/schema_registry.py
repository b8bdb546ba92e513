"""The configuration of Confluent's SchemaRegistryClient, from `schema.registry.*` and the like."""

from typing import Any

from ...text import did_you_mean
from .entries import PropertyMap
from .java import is_harmless
from .property_file import resolved
from .tls import for_openssl

PREFIX = "schema.registry."
_USER_INFO = "basic.auth.user.info"
_SOURCE = "basic.auth.credentials.source"
_BEARER = (
    *("credentials.source", "token", "client.id", "client.secret", "scope"),
    *("issuer.endpoint.url", "issuer.endpoint.query", "logical.cluster", "identity.pool.id"),
)
_NAMES = {
    *("url", "proxy", _USER_INFO, _SOURCE, "timeout", "cache.capacity", "cache.latest.ttl.sec"),
    *("max.retries", "retries.wait.ms", "retries.max.wait.ms"),
    *("ssl.ca.location", "ssl.certificate.location", "ssl.key.location", "ssl.key.password"),
    "ssl.keystore.location",
    *(f"bearer.auth.{name}" for name in _BEARER),
}
_UNUSED = {
    *("ssl.keystore.password", "ssl.endpoint.identification.algorithm"),
    *("bearer.auth.scope.claim.name", "bearer.auth.sub.claim.name"),
    "bearer.auth.cache.expiry.buffer.seconds",
}


def registry_name(name: str) -> str | None:
    """What the registry's client calls a property, or None if it is Kafka's."""
    if not name.startswith((PREFIX, "basic.auth.", "bearer.auth.")):
        return None
    name = name.removeprefix(PREFIX)
    return "ssl.ca.location" if name == "ssl.truststore.location" else name


def registry_config(entries: PropertyMap, kafka: dict[str, Any]) -> dict[str, str]:
    """Empty without a URL. The values are checked only where a format needs the registry."""
    for name, entry in entries.items():
        if name not in _NAMES | _UNUSED and not is_harmless(name):
            hint = did_you_mean(name, _NAMES) or "; take it out"
            raise entry.error(f"the client of Schema Registry has no property {name}{hint}")
    entries = {name: e for name, e in entries.items() if name in _NAMES and e.value != ""}
    if "url" not in entries:
        return {}
    entries = for_openssl({name: resolved(entry) for name, entry in entries.items()}, PREFIX)
    config = {name: entry.value for name, entry in entries.items()}
    if config.get(_SOURCE) == "SASL_INHERIT":
        if not kafka.keys() >= {"sasl.username", "sasl.password"}:
            raise entries[_SOURCE].error("SASL_INHERIT needs sasl.username and sasl.password")
        config[_USER_INFO] = f"{kafka['sasl.username']}:{kafka['sasl.password']}"
    if config.get(_SOURCE) in {"SASL_INHERIT", "USER_INFO", "URL"}:
        del config[_SOURCE]  # only Java's client takes it
    return config
