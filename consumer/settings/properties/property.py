"""`Property`: the value of a Kafka or Schema Registry client property, and where it was set.

Any value may be a secret. So may the text in a name's position, if a line is mistyped. An error
message therefore gives a property's origin, and gives its name only after `check_property_name`
has accepted that name.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...errors import SettingsError
from ...wording import did_you_mean

# A dotted name like security.protocol, or the name of a callback like oauth_cb.
_NAME_PATTERN = re.compile(r"[a-z][a-z0-9_-]{0,40}(\.[a-z0-9_-]{1,40}){1,12}|[a-z_]{1,40}_cb")
_UNDOTTED_NAMES = (
    "acks",
    "debug",
    "enabled_events",
    "log_level",
    "logger",
    "on_commit",
    "on_delivery",
    "partitioner",
    "retries",
)
_NUL_OR_SURROGATE = re.compile(r"[\0\ud800-\udfff]")  # librdkafka would end the value at a NUL


@dataclass(frozen=True)
class Property:
    """A client property's value and origin. Its name is its key in a `PropertyMap`."""

    value: Any = field(repr=False)  # text, or a host program's callable
    origin: str  # for error messages: a file and line, a flag, or an environment variable
    file: Path | None = None  # set if it is from a properties file, which other programs may share
    literal: bool = False  # if set, text like ${env:NAME} in the value is not a reference

    def __post_init__(self) -> None:
        if isinstance(self.value, str) and _NUL_OR_SURROGATE.search(self.value):
            raise self.error("a value holds a NUL, or is not Unicode; write it as UTF-8")

    def with_value(self, value: str) -> "Property":
        """Return a copy that has another value and the same origin."""
        return replace(self, value=value)

    def error(self, message: str) -> SettingsError:
        """Build an error whose message starts with this property's origin."""
        return SettingsError(f"{self.origin}: {message}")

    def path(self) -> Path:
        """Return the value as a path, resolved as `resolve_path` describes."""
        return resolve_path(self.value, self.file)


PropertyMap = dict[str, Property]


def check_property_name(name: str, origin: str) -> None:
    """Reject text that does not look like a property's name, without showing the text."""
    if name not in _UNDOTTED_NAMES and not _NAME_PATTERN.fullmatch(name):
        suggestion = did_you_mean(name, _UNDOTTED_NAMES)
        hint = suggestion or "; write NAME=VALUE, like security.protocol=ssl"
        raise SettingsError(
            f"{origin}: not the name of a property (it is not shown, in case it is a secret){hint}"
        )


def resolve_path(text: str, named_in: Path | None) -> Path:
    """Expand `~`, and look for a relative path in the folder of the file that names it.

    If nothing is there, the path stays relative to the working directory.
    """
    path = Path(text)
    with suppress(RuntimeError, ValueError):  # no such user
        path = path.expanduser()
    with suppress(OSError):
        if named_in is not None and (named_in.parent / path).exists():
            return named_in.parent / path
    return path
