"""Settings from a TOML file and from flags. A flag beats the file.

Flags arrive under the file's names, with the environment already applied.
"""

import codecs
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from sketch_core.integers import excerpt

from ..errors import SettingsError
from ..text import unknown
from .model import DEFAULT_SKETCH, Names, Settings, SketchSettings
from .values import parse_address, parse_address_range, parse_duration, parse_path, parse_range

MAX_FILE_BYTES = 1 << 20

_TEXT = (str, "text in quotes")
_WHOLE = (int, "a whole number")
_NUMBER = (float, "a number")
_TABLE = (dict, "a table")
SKETCH_KEYS: dict[str, tuple[Any, str]] = {
    "topics": (tuple[str, ...], 'a list of names, like ["orders"]'),
    "format": _TEXT,
    "key_field": _TEXT,
    "delta_field": _TEXT,
    "key_type": _TEXT,
    "scale": _WHOLE,
    "epsilon": _NUMBER,
    "confidence": _NUMBER,
    "seed": _WHOLE,
    "range": (str, 'text like "0:65535"'),
    "range_epsilon": _NUMBER,
    "candidates": _WHOLE,
    "audit_size": _WHOLE,
}
TOP_KEYS: dict[str, tuple[Any, str]] = {
    "name": _TEXT,
    "bootstrap_server": _TEXT,
    "checkpoint_dir": _TEXT,
    "restore_from": _TEXT,
    "accept_gaps": (bool, "true or false"),
    "checkpoint_interval": (str | float, 'a duration, like "10s"'),
    "listen": _TEXT,
    "kafka": _TABLE,
    "sketch": _TABLE,
}


def load_settings(file: Path | None, flags: Mapping[str, Any]) -> Settings:
    """`flags` holds only what was given. A sketch's flag applies to every sketch in the file."""
    document = {} if file is None else _read(file)
    top = {**document, **{key: flags[key] for key in TOP_KEYS if key in flags}}
    tables = document.get("sketch") or {DEFAULT_SKETCH: {}}
    if "topics" in flags and len(tables) > 1:
        raise SettingsError(f"{file} defines several sketches, so -t is ambiguous; leave it out")

    sketches = {}
    for name, table in tables.items():
        try:
            sketches[name] = sketch_from(
                {**table, **{k: flags[k] for k in SKETCH_KEYS if k in flags}}
            )
        except SettingsError as error:
            place = f"{file}, [sketch.{name}]: " if "sketch" in document else ""
            raise SettingsError(f"{place}{error}") from None

    optional: dict[str, Any] = {"accept_gaps": top.get("accept_gaps", False)}
    for key in top.keys() & {"checkpoint_dir", "restore_from"}:
        optional[key] = parse_path(key, top[key])
    if "checkpoint_interval" in top:
        text = str(top["checkpoint_interval"])
        optional["checkpoint_interval"] = parse_duration("the checkpoint interval", text)
    if "listen" in top:
        optional["listen"] = parse_address(top["listen"])
    return Settings(
        names=Names.choose(top.get("name"), next(iter(sketches.values())).topics),
        sketches=sketches,
        properties=_properties(document, flags),
        **optional,
    )


class Connection(NamedTuple):
    """Only what a client needs to reach a deployment."""

    names: Names
    properties: dict[str, str]
    checkpoint_dir: Path | None


def load_connection(file: Path | None, flags: Mapping[str, Any]) -> Connection:
    if file is not None:
        settings = load_settings(file, flags)
        return Connection(settings.names, dict(settings.properties), settings.checkpoint_dir)
    if "name" not in flags and "topics" not in flags:
        raise SettingsError("say which deployment to ask, with -t TOPIC, --name or --config")
    folder = flags.get("checkpoint_dir")
    return Connection(
        Names.choose(flags.get("name"), flags.get("topics", ())),
        _properties({}, flags),
        None if folder is None else parse_path("checkpoint_dir", folder),
    )


def sketch_from(values: dict[str, Any]) -> SketchSettings:
    addresses = values.get("key_type") == "ipv4"
    if "range" in values:
        values["range"] = (parse_address_range if addresses else parse_range)(values["range"])
    elif "range_epsilon" in values and not addresses:
        raise SettingsError("range_epsilon has no effect without a range; add --range LOW:HIGH")
    sketch = SketchSettings(**{"topics": (), **values})
    if sketch.format == "text" and values.keys() & {"key_field", "delta_field"}:
        raise SettingsError("the text format has no fields to name; add --format json")
    return sketch


def _properties(*sources: Mapping[str, Any]) -> dict[str, str]:
    properties: dict[str, str] = {}
    for source in sources:
        properties |= _flatten(source.get("kafka", {}))
        if "bootstrap_server" in source:
            properties["bootstrap.servers"] = source["bootstrap_server"]
    if not properties.get("bootstrap.servers", "").strip():
        raise SettingsError("no broker given; give -b HOST:PORT, or bootstrap_server in the file")
    return properties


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


def _read(file: Path) -> dict[str, Any]:
    try:
        document = tomllib.loads(_text_of(file))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SettingsError(f"{file} is not valid TOML: {error}") from None
    for key in document.keys() & SKETCH_KEYS.keys():
        raise SettingsError(f"{file}: {key} belongs to a sketch; move it under [sketch.NAME]")
    document = _typed(document, TOP_KEYS, str(file))
    for name, table in document.get("sketch", {}).items():
        if not isinstance(table, dict):
            raise SettingsError(f"{file}: a sketch needs a name; write [sketch.NAME], not [sketch]")
        place = f"{file}, [sketch.{name}]"
        for key in table.keys() & TOP_KEYS.keys():
            raise SettingsError(f"{place}: {key} is for the deployment; move it above all tables")
        document["sketch"][name] = _typed(table, SKETCH_KEYS, place)
    return document


def _text_of(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            data = stream.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SettingsError(f"cannot read {file}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise SettingsError(f"{file} is over {MAX_FILE_BYTES} bytes; is it the right file?")
    marked_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if marked_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{file}, line {line}: not UTF-8; save the file as UTF-8") from None


def _typed(table: dict[str, Any], keys: dict[str, tuple[Any, str]], place: str) -> dict[str, Any]:
    checked = {}
    for key, value in table.items():
        if key not in keys:
            raise SettingsError(f"{place}: {unknown('setting', key, keys)}")
        kind, description = keys[key]
        try:
            checked[key] = msgspec.convert(value, kind)
        except msgspec.ValidationError:
            found = "" if key == "kafka" else f", not {excerpt(value)}"
            raise SettingsError(f"{place}: {key} must be {description}{found}") from None
    return checked
