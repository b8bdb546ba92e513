"""Builds the configuration of Confluent's SchemaRegistryClient.

It comes from the properties that start with `schema.registry.`, `basic.auth.` or `bearer.auth.`.
"""

from typing import Any

from ...wording import did_you_mean
from .java import is_ignorable
from .property import PropertyMap
from .references import resolve_references
from .tls import prepare_for_openssl

PREFIX = "schema.registry."

_USER_INFO = "basic.auth.user.info"
_CREDENTIALS_SOURCE = "basic.auth.credentials.source"
_SUPPORTED_NAMES = {
    "url",
    "proxy",
    _USER_INFO,
    _CREDENTIALS_SOURCE,
    "timeout",
    "cache.capacity",
    "cache.latest.ttl.sec",
    "max.retries",
    "retries.wait.ms",
    "retries.max.wait.ms",
    "ssl.ca.location",
    "ssl.certificate.location",
    "ssl.key.location",
    "ssl.key.password",
    "ssl.keystore.location",
    "bearer.auth.credentials.source",
    "bearer.auth.token",
    "bearer.auth.client.id",
    "bearer.auth.client.secret",
    "bearer.auth.scope",
    "bearer.auth.issuer.endpoint.url",
    "bearer.auth.issuer.endpoint.query",
    "bearer.auth.logical.cluster",
    "bearer.auth.identity.pool.id",
}
# These are accepted, but are not passed to the client.
_IGNORED_NAMES = {
    "ssl.keystore.password",
    "ssl.endpoint.identification.algorithm",
    "bearer.auth.scope.claim.name",
    "bearer.auth.sub.claim.name",
    "bearer.auth.cache.expiry.buffer.seconds",
}


def registry_name(name: str) -> str | None:
    """Return the Schema Registry client's name for a property, or None for a Kafka property."""
    if not name.startswith((PREFIX, "basic.auth.", "bearer.auth.")):
        return None
    name = name.removeprefix(PREFIX)
    return "ssl.ca.location" if name == "ssl.truststore.location" else name


def registry_config(entries: PropertyMap, kafka: dict[str, Any]) -> dict[str, str]:
    """Return the client's configuration, which is empty if no URL is set.

    Unknown names are rejected here. The values are validated later, and only if a format needs
    the registry. `kafka` supplies the login for SASL_INHERIT.
    """
    for name, entry in entries.items():
        if name not in _SUPPORTED_NAMES | _IGNORED_NAMES and not is_ignorable(name):
            hint = did_you_mean(name, _SUPPORTED_NAMES) or "; take it out"
            raise entry.error(f"the Schema Registry client has no property {name}{hint}")
    entries = {
        name: entry
        for name, entry in entries.items()
        if name in _SUPPORTED_NAMES and entry.value != ""
    }
    if "url" not in entries:
        return {}
    entries = {name: resolve_references(entry) for name, entry in entries.items()}
    entries = prepare_for_openssl(entries, PREFIX)
    config = {name: entry.value for name, entry in entries.items()}
    credentials_source = config.get(_CREDENTIALS_SOURCE)
    if credentials_source == "SASL_INHERIT":
        if "sasl.username" not in kafka or "sasl.password" not in kafka:
            raise entries[_CREDENTIALS_SOURCE].error(
                "SASL_INHERIT needs sasl.username and sasl.password"
            )
        config[_USER_INFO] = f"{kafka['sasl.username']}:{kafka['sasl.password']}"
    if credentials_source in {"SASL_INHERIT", "USER_INFO", "URL"}:
        del config[_CREDENTIALS_SOURCE]  # only Java's client takes it
    return config
