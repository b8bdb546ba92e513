"""The properties of the clients of Kafka and of Schema Registry, gathered from every source.

The environment variables that give client properties.

The list is fixed, and no prefix is mapped: Kubernetes sets KSKETCH_PORT and others for a service.
"""

import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ...errors import SettingsError
from ...logs import log
from ..values import parse_path
from .entries import Property, PropertyMap, check_property_name, locate
from .java import translate
from .property_file import REFERENCE, read_properties, refuse_other_providers, resolved, secret_in
from .redaction import check_addresses
from .reserved import canonical_name, objection
from .schema_registry import PREFIX, registry_config, registry_name
from .tls import for_openssl

_PASSWORD = "KSKETCH_SASL_PASSWORD"
PASSWORD_FILE = "KSKETCH_SASL_PASSWORD_FILE"
VARIABLES = {
    "KSKETCH_SECURITY_PROTOCOL": "security.protocol",
    "KSKETCH_SSL_CA_LOCATION": "ssl.ca.location",
    "KSKETCH_SASL_MECHANISM": "sasl.mechanism",
    "KSKETCH_SASL_USERNAME": "sasl.username",
    _PASSWORD: "sasl.password",
}


def from_environment() -> PropertyMap:
    """An empty variable counts as unset."""
    entries = {
        name: Property(value, variable, literal=True)
        for variable, name in VARIABLES.items()
        if (value := os.environ.get(variable))
    }
    if path := os.environ.get(PASSWORD_FILE):
        if "sasl.password" in entries:
            raise SettingsError(f"{_PASSWORD} and {PASSWORD_FILE} are both set; unset one")
        try:
            secret = secret_in(locate(path, None))
        except SettingsError as error:
            # The two variables are easily confused, so the path may be the password itself.
            cause = str(error).replace(str(locate(path, None)), "the file that it names")
            raise SettingsError(f"{PASSWORD_FILE}: {cause}") from None
        entries["sasl.password"] = Property(secret, PASSWORD_FILE, literal=True)
    return entries


_CONNECTION = (
    *("bootstrap.servers", "security.protocol", "client.rack", "client.dns.lookup", "oauth_cb"),
    *("ssl.", "https.", "sasl.", "enable.ssl.", "enable.sasl.", "plugin.library.paths"),
    *("socket.", "broker.address.", "connections.max.idle.ms", "reconnect.backoff."),
    *("api.version.", "broker.version.fallback", "metadata.recovery."),
)
# A source that gives one side takes the place of the other side in the sources below it.
_ALTERNATIVES = (
    ({"ssl.ca.location"}, {"ssl.ca.pem"}),
    ({"https.ca.location"}, {"https.ca.pem"}),
    ({"ssl.key.location"}, {"ssl.key.pem"}),
    ({"ssl.certificate.location"}, {"ssl.certificate.pem"}),
    ({"ssl.keystore.location"}, {"ssl.key.location", "ssl.key.pem"}),
    ({"ssl.keystore.location"}, {"ssl.certificate.location", "ssl.certificate.pem"}),
)
_CLASSIC_ONLY = {"session.timeout.ms", "heartbeat.interval.ms", "group.protocol.type"}


class ClientProperties(NamedTuple):
    kafka: dict[str, Any]  # for librdkafka: text, but for a host program's callables
    registry: dict[str, str]  # for Confluent's SchemaRegistryClient; empty if there is none

    def __repr__(self) -> str:
        return f"Properties(kafka={list(self.kafka)}, registry={list(self.registry)})"


def merge_properties(document: Mapping[str, Any], flags: Mapping[str, Any]) -> ClientProperties:
    """Each holds settings under the file's names. `_sources` has the order of precedence."""
    kafka: PropertyMap = {}
    registry: PropertyMap = {}
    for source in _sources(document, flags):
        own: PropertyMap = {}
        for name, entry in source.items():
            if (short := registry_name(name)) is None:
                own[canonical_name(name)] = entry
            else:
                registry[short] = entry
        kafka = _overlay(kafka, _in_librdkafkas_words(own))
    config = _kafka_config(kafka)
    return ClientProperties(config, registry_config(registry, config))


def connection_properties(config: Mapping[str, object]) -> dict[str, object]:
    """The part of a consumer's configuration that says how to reach the cluster and log in."""
    return {
        # confluent-kafka takes the text of any other object, such as a Path.
        canonical_name(name): value
        if callable(value) or isinstance(value, int | float)
        else str(value)
        for name, value in config.items()
        if value is not None and canonical_name(name).startswith(_CONNECTION)
    }


def _sources(document: Mapping[str, Any], flags: Mapping[str, Any]) -> Iterator[PropertyMap]:
    """The weakest first. A properties file ranks just below the place that names it."""
    if "command_config" in document and "command_config" not in flags:
        yield _shared_file(document["command_config"])
    yield _settings(document, "[kafka]")
    if "command_config" in flags:
        yield _shared_file(flags["command_config"])
    yield from_environment()
    yield _settings(flags, "-X")


def _shared_file(path: object) -> PropertyMap:
    """Other programs read it too, and what it tells them about groups and offsets is theirs."""
    file = parse_path("command_config", str(path))
    entries = read_properties(file)
    theirs = [
        name
        for name, entry in entries.items()
        if name == "group.instance.id" or objection(canonical_name(name), entry.value)
    ]
    if theirs:
        log.warning(
            "%s: ignoring %s; ksketch keeps its own group and offsets", file, ", ".join(theirs)
        )
    return {name: entry for name, entry in entries.items() if name not in theirs}


def _settings(source: Mapping[str, Any], place: str) -> PropertyMap:
    entries = _flatten(source.get("kafka", {}), place)
    for key, name in ("bootstrap_server", "bootstrap.servers"), ("schema_registry", f"{PREFIX}url"):
        if key in source:
            entries.pop(name, None)  # so that it also comes after any alias
            entries[name] = Property(source[key], key)
    return entries


def _flatten(table: Mapping[str, Any], place: str, prefix: str = "") -> PropertyMap:
    """TOML reads an unquoted `client.id` as a table inside a table."""
    flat: PropertyMap = {}
    for key, value in table.items():
        name = prefix + key
        if isinstance(value, dict):
            flat |= _flatten(value, place, f"{name}.")
            continue
        check_property_name(name, place)
        if isinstance(value, str | int | float):
            flat[name] = Property(
                str(value).lower() if isinstance(value, bool) else str(value), place
            )
        elif callable(value) and not name.startswith(("ssl.", "sasl.", "https.", "bootstrap.")):
            flat[name] = Property(value, place)
        else:
            raise SettingsError(f"Kafka property {name} must be text, a number or a boolean")
    return flat


def _in_librdkafkas_words(entries: PropertyMap) -> PropertyMap:
    refuse_other_providers(entries)
    # A reference inside the login is resolved after it is parsed, so its text needs no quoting.
    login = entries.get("sasl.jaas.config")
    if login is not None and REFERENCE.fullmatch(login.value):
        entries = {**entries, "sasl.jaas.config": resolved(login)}
    return translate(entries)


def _overlay(below: PropertyMap, above: PropertyMap) -> PropertyMap:
    replaced: set[str] = set()
    for sides in _ALTERNATIVES:
        for one, other in sides, sides[::-1]:
            if one & above.keys():
                replaced |= other
    return {name: entry for name, entry in below.items() if name not in replaced} | above


def _kafka_config(entries: PropertyMap) -> dict[str, Any]:
    # Templates leave what they do not use empty.
    entries = {
        name: resolved(entry)
        for name, entry in entries.items()
        if entry.value != "" or not name.startswith(("ssl.", "sasl."))
    }
    _check_brokers(entries.get("bootstrap.servers"))
    if "ssl" in _lowered(entries, "security.protocol"):
        entries = for_openssl(entries)
    if _lowered(entries, "group.protocol") == "consumer":  # there, the broker sets these
        entries = {n: e for n, e in entries.items() if e.file is None or n not in _CLASSIC_ONLY}
    config = {name: entry.value for name, entry in entries.items()}
    if "sasl.oauthbearer.token.endpoint.url" in config and "oauth_cb" not in config:
        config.setdefault("sasl.oauthbearer.method", "oidc")
    return config


def _lowered(entries: PropertyMap, name: str) -> str:
    return str(entries[name].value).lower() if name in entries else ""


def _check_brokers(entry: Property | None) -> None:
    if entry is None or not entry.value.strip():
        raise SettingsError(
            "no broker given; give -b HOST:PORT, bootstrap_server in the TOML file, "
            "or bootstrap.servers in the file of -F"
        )
    check_addresses(entry.value, entry.origin)
