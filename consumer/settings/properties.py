"""The properties of the clients of Kafka and of Schema Registry."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..errors import SettingsError


class Properties(NamedTuple):
    kafka: dict[str, str]  # for librdkafka
    registry: dict[str, str]  # for Confluent's SchemaRegistryClient; empty if there is none


def gather_properties(document: Mapping[str, Any], flags: Mapping[str, Any]) -> Properties:
    """Each holds settings under the file's names. Flags beat the document."""
    kafka: dict[str, str] = {}
    registry: dict[str, str] = {}
    for source in document, flags:
        kafka |= _flatten(source.get("kafka", {}))
        if "bootstrap_server" in source:
            kafka["bootstrap.servers"] = source["bootstrap_server"]
        if "schema_registry" in source:
            registry["url"] = source["schema_registry"]
    if not kafka.get("bootstrap.servers", "").strip():
        raise SettingsError("no broker given; give -b HOST:PORT, or bootstrap_server in the file")
    return Properties(kafka, registry)


def _flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """TOML reads an unquoted `client.id` as a table inside a table."""
    flat: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, str | int | float):
            flat[prefix + key] = str(value).lower() if isinstance(value, bool) else str(value)
        else:
            raise SettingsError(f"Kafka property {prefix}{key} must be text, a number or a boolean")
    return flat
