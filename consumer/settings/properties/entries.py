"""A client property's value, with where it came from.

Any value may be a secret, and so may whatever stands where a name should. A message about a
property therefore gives its place and, once `check_property_name` has passed it, its name.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...errors import SettingsError
from ...text import did_you_mean

_DOTTED = re.compile(r"[a-z][a-z0-9_-]{0,40}(\.[a-z0-9_-]{1,40}){1,12}|[a-z_]{1,40}_cb")
_NOT_TEXT = re.compile(r"[\0\ud800-\udfff]")  # C would end the value at a NUL
_UNDOTTED = (
    *("acks", "debug", "enabled_events", "log_level", "logger", "on_commit", "on_delivery"),
    *("partitioner", "retries"),
)


@dataclass(frozen=True)
class Property:
    value: Any = field(repr=False)  # text, or a host program's callable
    origin: str
    file: Path | None = None  # set for a properties file, which other programs may share
    literal: bool = False  # it holds no references, whatever it looks like

    def __post_init__(self) -> None:
        if isinstance(self.value, str) and _NOT_TEXT.search(self.value):
            raise self.error("a value holds a NUL, or is not Unicode; write it as UTF-8")

    def with_value(self, value: str) -> "Property":
        return replace(self, value=value)

    def error(self, message: str) -> SettingsError:
        return SettingsError(f"{self.origin}: {message}")

    def path(self) -> Path:
        return locate(self.value, self.file)


PropertyMap = dict[str, Property]


def check_property_name(name: str, place: str) -> None:
    if name not in _UNDOTTED and not _DOTTED.fullmatch(name):
        hint = did_you_mean(name, _UNDOTTED) or "; write NAME=VALUE, like security.protocol=ssl"
        raise SettingsError(
            f"{place}: not the name of a property (it is not shown, in case it is a secret){hint}"
        )


def locate(text: str, named_in: Path | None) -> Path:
    """A relative path starts beside the file that names it, or else at the working directory."""
    path = Path(text)
    with suppress(RuntimeError, ValueError):  # no such user
        path = path.expanduser()
    with suppress(OSError):
        if named_in is not None and (named_in.parent / path).exists():
            return named_in.parent / path
    return path
