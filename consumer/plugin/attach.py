"""`ksketch.attach`: from a host's consumer and keyword arguments to a running plugin."""

import os
from collections.abc import Callable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, get_origin

from confluent_kafka import Consumer
from prometheus_client import CollectorRegistry

from ..errors import SettingsError
from ..kafka_types import Record
from ..settings.load import LOG_KEYS, SKETCH_KEYS, TOP_KEYS, check_types, load_settings
from ..settings.properties.merge import connection_properties
from .proxy import AttachedConsumer
from .runner import PluginRunner

_KEYWORDS = {
    name: kind
    for name, kind in (TOP_KEYS | SKETCH_KEYS).items()
    if name not in {"sketch", "bootstrap_server", *LOG_KEYS}  # the host has a cluster, and logging
}
_LISTS = {name for name, (kind, _) in _KEYWORDS.items() if get_origin(kind) is tuple}


def attach(
    consumer: Consumer,
    config: Mapping[str, Any],
    *,
    file: str | os.PathLike[str] | None = None,
    updates: Callable[[Record], object] | None = None,
    registry: CollectorRegistry | None = None,
    on_error: Callable[[Exception], object] | None = None,
    **settings: Any,
) -> AttachedConsumer:
    """Count the partitions that `consumer` is assigned. Use the result in its place.

    `config` is what the consumer was made with. `settings` have the names of the TOML file, with
    `from_` for `from`, and beat those in `file`. `updates` turns a Record into (key, delta) pairs.
    `registry` gets the metrics. `on_error` is called from the next poll if the counting stops.
    docs/plugin.md has the rest.
    """
    _check_arguments(consumer, config, registry, updates=updates, on_error=on_error)
    flags = _flags(settings)
    flags["kafka"] = connection_properties(config) | flags.get("kafka", {})
    if file is None and "topics" not in flags:
        raise SettingsError('say what to count, with topics=["..."] or file=...')
    if updates is not None:
        if "name" not in flags:
            raise SettingsError(
                'with updates=, also give name="...": a snapshot cannot tell one function from '
                "another, so two programs on a topic would mix their counts"
            )
        flags["updates"] = updates
    loaded = load_settings(None if file is None else Path(file), flags)
    if config.get("group.id") in {loaded.names.name, loaded.names.control}:
        raise SettingsError(
            f"ksketch would commit to the consumer's own group, {config['group.id']}; "
            "give another name=..."
        )
    runner = PluginRunner(loaded, registry, listen="listen" in flags)
    return AttachedConsumer(consumer, runner, on_error, shares_records=_is_plain(consumer, config))


def _check_arguments(consumer: object, config: object, registry: object, **calls: object) -> None:
    if not isinstance(consumer, Consumer):
        raise SettingsError(
            f"attach needs a confluent_kafka.Consumer, not {type(consumer).__name__}; "
            "beside any other client, use `ksketch run`"
        )
    if not isinstance(config, Mapping):
        raise SettingsError("config must be the dict that the consumer was made with")
    if not isinstance(registry, CollectorRegistry | None):
        raise SettingsError("registry must be one of prometheus_client's, like its REGISTRY")
    for name, call in calls.items():
        if call is not None and not callable(call):
            raise SettingsError(f"{name} must be a function")


def _flags(settings: Mapping[str, Any]) -> dict[str, Any]:
    """As the file would give them."""
    for name in LOG_KEYS.keys() & settings.keys():
        raise SettingsError(
            f'attach takes no {name}; set up the logger "ksketch" with the logging module'
        )
    flags = {}
    for name, value in settings.items():
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif isinstance(value, timedelta):
            value = f"{value / timedelta(milliseconds=1):f}ms"
        elif name in _LISTS and isinstance(value, str):
            value = [value]
        elif name == "range":
            value = _range_as_text(value)
        elif name == "watch_ranges" and isinstance(value, tuple | list):
            value = list(map(_range_as_text, value))
        if value is not None:
            flags["from" if name == "from_" else name] = value
    return check_types(flags, _KEYWORDS, "attach")


def _range_as_text(value: object) -> object:
    return ":".join(map(str, value)) if isinstance(value, tuple | list) else value


def _is_plain(consumer: Consumer, config: Mapping[str, Any]) -> bool:
    """Whether its messages are the committed records, as they were written."""
    kind = type(consumer)
    committed = config.get("isolation.level", "read_committed") == "read_committed"
    return committed and kind.poll is Consumer.poll and kind.consume is Consumer.consume
