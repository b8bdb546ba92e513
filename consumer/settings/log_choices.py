"""How a worker logs. These are not in `Settings`: they apply before the rest is checked, and
never in a host program, which has its own logging.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import SettingsError
from ..text import unknown_choice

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
