"""The names of the settings, and the type of each."""

from typing import Any, get_origin

import msgspec

from sketch_core.excerpts import excerpt

from ..errors import SettingsError
from ..text import unknown_choice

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
