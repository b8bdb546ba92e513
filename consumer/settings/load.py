"""Settings from a TOML file and from flags. A flag beats the file.

Flags arrive under the file's names, with the environment already applied.

The names of the settings, and the type of each.

How a worker logs. These are not in `Settings`: they apply before the rest is checked, and
never in a host program, which has its own logging.
"""

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_origin

import msgspec

from sketch_core.worker_api import excerpt

from ..errors import SettingsError
from ..text import unknown_choice
from .model import DEFAULT_SKETCH, DeploymentNames, Settings, SketchSettings
from .properties.entries import locate
from .properties.merge import merge_properties
from .record_format import FUNCTION_FORMAT
from .values import (
    parse_address_range,
    parse_bytes,
    parse_duration_ms,
    parse_duration_seconds,
    parse_listen_address,
    parse_path,
    parse_range,
    parse_start,
    read_settings_file,
)

_TEXT = (str, "text in quotes")
_WHOLE = (int, "a whole number")
_NUMBER = (float, "a number")
_TABLE = (dict, "a table")
_SWITCH = (bool, "true or false")
SKETCH_KEYS: dict[str, tuple[Any, str]] = {
    "topics": (tuple[str, ...], 'a list of names, like ["orders"]'),
    "format": _TEXT,
    "key_field": _TEXT,
    "delta_field": _TEXT,
    "minus_field": _TEXT,
    "count": _SWITCH,
    "where": (tuple[str, ...], 'a list of conditions, like ["status=paid"]'),
    "key_format": _TEXT,
    "on_bad_record": _TEXT,
    "from": (Any, '"beginning", "end" or a time'),  # TOML has dates and times of its own
    "key_type": _TEXT,
    "scale": _WHOLE,
    "epsilon": _NUMBER,
    "confidence": _NUMBER,
    "seed": _WHOLE,
    "range": (str, 'text like "0:65535"'),
    "range_epsilon": _NUMBER,
    "candidates": _WHOLE,
    "audit_size": _WHOLE,
    "window": (str, 'a length of time, like "1m"'),
    "keep": _WHOLE,
    "time_field": _TEXT,
    "window_epsilon": _NUMBER,
    "watch_keys": (tuple[str | int, ...], 'a list of keys, like ["sku-7"]'),
    "watch_ranges": (tuple[str, ...], 'a list of ranges, like ["10:20"] or ["10.0.0.0/8"]'),
}
LOG_KEYS = {"log_format": _TEXT, "log_level": _TEXT}
TOP_KEYS: dict[str, tuple[Any, str]] = {
    "name": _TEXT,
    "bootstrap_server": _TEXT,
    "checkpoint_dir": _TEXT,
    "restore_from": _TEXT,
    "accept_gaps": _SWITCH,
    "reset_windows": _SWITCH,
    "max_memory": (str | int, 'a size, like "2GB"'),
    "checkpoint_interval": (str | float, 'a duration, like "10s"'),
    "listen": _TEXT,
    "dead_letter_topic": _TEXT,
    "command_config": _TEXT,
    "schema_registry": _TEXT,
    **LOG_KEYS,
    "kafka": _TABLE,
    "sketch": _TABLE,
}
_MAY_HOLD_SECRETS = {"kafka", "bootstrap_server", "schema_registry"}


def check_types(
    table: dict[str, Any], keys: dict[str, tuple[Any, str]], place: str
) -> dict[str, Any]:
    checked = {}
    for key, value in table.items():
        if key not in keys:
            raise SettingsError(f"{place}: {unknown_choice('setting', key, keys)}")
        kind, description = keys[key]
        try:
            checked[key] = msgspec.convert(value, kind)
        except msgspec.ValidationError:
            found = "" if key in _MAY_HOLD_SECRETS else _instead(value, kind)
            raise SettingsError(f"{place}: {key} must be {description}{found}") from None
    return checked


def _instead(value: object, kind: Any) -> str:
    """Where a list is wanted and given, it names the item that is wrong."""
    if get_origin(kind) is tuple and isinstance(value, list | tuple):
        for item in value:
            try:
                msgspec.convert([item], kind)
            except msgspec.ValidationError:
                return f", and {excerpt(item)} cannot be in it"
    return f", not {excerpt(value)}"


LOG_FORMATS = ("text", "json")
LOG_LEVELS = ("info", "warning", "error")


def choose_log_format(document: Mapping[str, Any], flags: Mapping[str, Any]) -> str:
    return _choose("log_format", LOG_FORMATS, {**document, **flags})


def choose_log_level(document: Mapping[str, Any], flags: Mapping[str, Any]) -> str:
    return _choose("log_level", LOG_LEVELS, {**document, **flags})


def _choose(key: str, choices: Sequence[str], given: Mapping[str, Any]) -> str:
    """The first choice is the default. Case does not matter, since levels are often in capitals."""
    value = given.get(key, choices[0])
    if not isinstance(value, str) or value.lower() not in choices:
        raise SettingsError(unknown_choice(key.replace("_", " "), value, choices))
    return value.lower()


def load_settings(file: Path | None, flags: Mapping[str, Any]) -> Settings:
    """`flags` holds only what was given. A sketch's flag applies to every sketch in the file."""
    return build_settings(file, read_toml(file), flags)


def build_settings(
    file: Path | None, content: dict[str, Any], flags: Mapping[str, Any]
) -> Settings:
    """For a file that has been read already: a pipe can be read only once."""
    document = {} if file is None else _checked(file, content)
    top = {**document, **{key: flags[key] for key in TOP_KEYS if key in flags}}
    tables = document.get("sketch") or {DEFAULT_SKETCH: {}}
    if "topics" in flags and len(tables) > 1:
        raise SettingsError(f"{file} defines several sketches, so -t is ambiguous; leave it out")

    sketches = {}
    for name, table in tables.items():
        try:
            overriding = {key: flags[key] for key in (*SKETCH_KEYS, "updates") if key in flags}
            sketches[name] = build_sketch_settings({**table, **overriding})
        except SettingsError as error:
            place = f"{file}, [sketch.{name}]: " if "sketch" in document else ""
            raise SettingsError(f"{place}{error}") from None

    as_given = {"accept_gaps", "reset_windows", "dead_letter_topic"}
    optional = {key: top[key] for key in top.keys() & as_given}
    for key in top.keys() & {"checkpoint_dir", "restore_from"}:
        optional[key] = parse_path(key, top[key])
    if "checkpoint_interval" in top:
        text = str(top["checkpoint_interval"])
        optional["checkpoint_interval"] = parse_duration_seconds("the checkpoint interval", text)
    if "max_memory" in top:
        optional["max_memory"] = parse_bytes("--max-memory", str(top["max_memory"]))
    if "listen" in top:
        optional["listen"] = parse_listen_address(top["listen"])
    properties = merge_properties(document, flags)
    return Settings(
        names=DeploymentNames.choose(top.get("name"), next(iter(sketches.values())).topics),
        sketches=sketches,
        properties=properties.kafka,
        schema_registry=properties.registry,
        **optional,
    )


class ConnectionSettings(NamedTuple):
    """Only what a client needs to reach a deployment."""

    names: DeploymentNames
    properties: dict[str, str]
    checkpoint_dir: Path | None

    def __repr__(self) -> str:  # the properties may hold secrets
        return f"Connection({self.names!r}, checkpoint_dir={self.checkpoint_dir!r})"


def load_connection(file: Path | None, flags: Mapping[str, Any]) -> ConnectionSettings:
    if file is not None:
        settings = load_settings(file, flags)
        return ConnectionSettings(
            settings.names, dict(settings.properties), settings.checkpoint_dir
        )
    if "name" not in flags and "topics" not in flags:
        raise SettingsError("say which deployment to ask, with -t TOPIC, --name or --config")
    folder = flags.get("checkpoint_dir")
    return ConnectionSettings(
        DeploymentNames.choose(flags.get("name"), flags.get("topics", ())),
        merge_properties({}, flags).kafka,
        None if folder is None else parse_path("checkpoint_dir", folder),
    )


def build_sketch_settings(values: dict[str, Any]) -> SketchSettings:
    addresses = values.get("key_type") == "ipv4"
    if "range" in values:
        values["range"] = (parse_address_range if addresses else parse_range)(values["range"])
    elif "range_epsilon" in values and not addresses:
        raise SettingsError("range_epsilon has no effect without a range; add --range LOW:HIGH")
    if "window" in values:
        values["window"] = parse_duration_ms("--window", values["window"])
    elif idle := sorted(values.keys() & {"keep", "time_field", "window_epsilon"}):
        raise SettingsError(f"{idle[0]} has no effect without a window; add one, like --window 1m")
    if "from" in values:
        values["start"] = parse_start(values.pop("from"))
    if "updates" in values:
        if "format" in values:
            raise SettingsError("the `updates` function takes the place of a format; give only one")
        values["format"] = FUNCTION_FORMAT
    sketch = SketchSettings(**{"topics": (), **values})
    if not sketch.has_fields and values.keys() & {
        "key_field",
        "delta_field",
        "minus_field",
        "where",
    }:
        raise SettingsError(f"the {sketch.format} format has no fields to name; add --format json")
    if sketch.count and "delta_field" in values:
        raise SettingsError("--count makes every delta +1, so it cannot go with --delta-field")
    return sketch


def read_toml(file: Path | None) -> dict[str, Any]:
    try:
        return {} if file is None else tomllib.loads(read_settings_file(file))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettingsError(f"{file} is not valid TOML: {error}") from None


def _checked(file: Path, document: dict[str, Any]) -> dict[str, Any]:
    for key in document.keys() & SKETCH_KEYS.keys():
        raise SettingsError(f"{file}: {key} belongs to a sketch; move it under [sketch.NAME]")
    document = check_types(document, TOP_KEYS, str(file))
    if document.get("command_config"):
        document["command_config"] = str(locate(document["command_config"], file))
    for name, table in document.get("sketch", {}).items():
        if not isinstance(table, dict):
            raise SettingsError(f"{file}: a sketch needs a name; write [sketch.NAME], not [sketch]")
        place = f"{file}, [sketch.{name}]"
        for key in table.keys() & TOP_KEYS.keys():
            raise SettingsError(f"{place}: {key} is for the deployment; move it above all tables")
        document["sketch"][name] = check_types(table, SKETCH_KEYS, place)
    return document
