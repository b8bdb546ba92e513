"""`ksketch.attach`: turns a host's consumer and keyword arguments into a running plugin."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any, get_origin

from confluent_kafka import Consumer
from prometheus_client import CollectorRegistry

from sketch_core.worker_api import excerpt

from ..errors import SettingsError
from ..record import Record
from ..settings.load import LOG_KEYS, SKETCH_KEYS, TOP_KEYS, check_types, load_settings
from ..settings.model import DEFAULT_LISTEN
from ..settings.properties.merge import connection_properties
from .proxy import AttachedConsumer
from .runner import PluginRunner

# The settings that `attach` takes as keywords. The host chooses the cluster and sets up logging.
_KEYWORDS = {
    name: kind
    for name, kind in (TOP_KEYS | SKETCH_KEYS).items()
    if name not in {"sketch", "bootstrap_server", *LOG_KEYS}
}
_LIST_KEYWORDS = {name for name, (kind, _) in _KEYWORDS.items() if get_origin(kind) is tuple}
_PATH_KEYWORDS = ("checkpoint_dir", "restore_from", "command_config", "descriptor_set")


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
    """Count the partitions that `consumer` is assigned, and return a consumer to use in its place.

    Call it before you subscribe, and after any fork. It connects before it returns, and then counts
    on threads of its own. docs/python.md#the-plugin has the details.

    Args:
        consumer: a confluent-kafka consumer. ksketch never commits, seeks or assigns on it.
        config: the dict that the consumer was made with. Only the properties that reach the cluster
            and log in are used.
        file: a TOML file of settings.
        updates: a function from a `Record` to (key, delta) pairs, in place of a format. It runs on
            the plugin's thread, and needs the setting `name`.
        registry: a prometheus_client registry for the metrics.
        on_error: a function that the next `poll` or `consume` calls once, if the counting stops. It
            gets the KsketchError that `sketches.failure` holds.
        settings: any settings under their names in the TOML file, with `from_` for `from`. They
            override those in `file`.

    Raises:
        SettingsError: an argument, a setting or a Kafka property is wrong, or the address in
            `listen` cannot be bound.
        ClusterError: Kafka cannot be reached, or a topic or a permission is missing.
        StateError: the stored snapshots, or those in `restore_from`, cannot be used.
        StoreError: the checkpoint folder or the state topic cannot be read or written.
    """
    _check_arguments(consumer, config, registry, updates=updates, on_error=on_error)
    if file is not None:
        _check_path("file", file)
    flags = _flags_from_keywords(settings)
    for name in _PATH_KEYWORDS:
        if name in flags:
            _check_path(name, flags[name])
    _check_property_names(flags.get("kafka", {}))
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
    if "listen" not in flags:  # a file alone opens no port, as its address is for `ksketch run`
        flags.setdefault("http_queries", False)
        if flags["http_queries"]:
            flags["listen"] = DEFAULT_LISTEN
    loaded = load_settings(None if file is None else Path(file), flags)
    if config.get("group.id") in (loaded.names.name, loaded.names.control):
        raise SettingsError(
            f"ksketch would commit to the consumer's own group, {config['group.id']}; "
            "give another name=..."
        )
    shares_records = _can_share_records(consumer, config)
    runner = PluginRunner(loaded, registry, listen="listen" in flags, shares_records=shares_records)
    return AttachedConsumer(consumer, runner, on_error)


def _check_arguments(
    consumer: object, config: object, registry: object, **functions: object
) -> None:
    """Raise SettingsError for an argument of the wrong type."""
    if not isinstance(consumer, Consumer):
        raise SettingsError(
            f"attach needs a confluent_kafka.Consumer, not {type(consumer).__name__}; "
            "beside any other client, use `ksketch run`"
        )
    if not (isinstance(config, Mapping) and all(isinstance(name, str) for name in config)):
        raise SettingsError("config must be the dict that the consumer was made with")
    if not isinstance(registry, CollectorRegistry | None):
        raise SettingsError("registry must be one of prometheus_client's, like its REGISTRY")
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise SettingsError(f"{name} must be a function")


def _check_path(name: str, value: Any) -> None:
    """Raise SettingsError unless the value is a path that the operating system could open."""
    with suppress(TypeError, UnicodeError):
        if b"\0" not in os.fsencode(Path(value)):
            return
    raise SettingsError(f"{name} must be a path, as text or a Path, not {excerpt(value)}")


def _check_property_names(properties: Mapping[Any, object]) -> None:
    """Raise SettingsError unless every name is text, in nested tables too."""
    for name, value in properties.items():
        if not isinstance(name, str):
            raise SettingsError('the names in kafka must be text, like "client.id"')
        if isinstance(value, dict):
            _check_property_names(value)


def _flags_from_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Convert keyword arguments to the names and types of the TOML file, and check them."""
    for name in LOG_KEYS:
        if name in keywords:
            raise SettingsError(
                f'attach takes no {name}; set up the logger "ksketch" with the logging module'
            )
    flags = {}
    for name, value in keywords.items():
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif isinstance(value, timedelta):
            value = f"{value / timedelta(milliseconds=1):f}ms"
        elif name in _LIST_KEYWORDS and isinstance(value, str):
            value = [value]
        elif name == "range":
            value = _range_as_text(value)
        elif name == "watch_ranges" and isinstance(value, tuple | list):
            value = list(map(_range_as_text, value))
        if value is not None:
            flags["from" if name == "from_" else name] = value
    return check_types(flags, _KEYWORDS, "attach")


def _range_as_text(value: object) -> object:
    """Turn a (low, high) pair into "low:high", and leave any other value as it is."""
    return ":".join(map(str, value)) if isinstance(value, tuple | list) else value


def _can_share_records(consumer: Consumer, config: Mapping[str, Any]) -> bool:
    """Tell whether the consumer returns only committed records, with their bytes as written."""
    kind = type(consumer)
    committed = config.get("isolation.level", "read_committed") == "read_committed"
    return committed and kind.poll is Consumer.poll and kind.consume is Consumer.consume
