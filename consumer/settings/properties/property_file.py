"""Reads a file of client properties, as Java's tools or as kcat would.

The two differ over the backslash. For Java it begins an escape, while for kcat it is an ordinary
character, which a password may contain. A file is read as Java's if it has a Java-only property.
In any other file, backslashes are literal in the values that are likely to contain one, such as
secrets and paths. Everything else is parsed with Java's syntax, which covers both dialects.
"""

import re
from pathlib import Path
from typing import NamedTuple

import javaproperties

from ...errors import SettingsError
from ..text_file import read_settings_file
from .java import is_java_only
from .property import Property, PropertyMap, check_property_name

_PROPERTY_LINE = re.compile(r"^[ \t\f]*(?P<name>[a-z][a-z0-9._-]*)[ \t\f=:].*", re.MULTILINE)
# Java never reads these, so their backslashes are literal even in a file for Java.
_NEVER_READ_BY_JAVA = {"sasl.username", "sasl.password"}
# In a file that is not for Java, backslashes are literal where the name ends in one of these.
_FREE_TEXT_SUFFIXES = (
    ".password",
    ".secret",
    ".passphrase",
    ".user.info",
    ".token",
    ".location",
    ".file",
    ".keytab",
    ".cmd",
    ".oauthbearer.config",
)
# The one name that may be alone on its line. For Java, an empty value turns off host name checks.
_MAY_STAND_ALONE = "ssl.endpoint.identification.algorithm"


class Pair(NamedTuple):
    """One NAME=VALUE of a properties file."""

    line: int  # the line on which it begins
    name: str
    value: str  # trimmed, as both kinds of client do
    source_text: str


def read_properties(file: Path) -> PropertyMap:
    """Read a properties file, and check that each line starts with a plausible name."""
    entries: PropertyMap = {}
    for line, name, value, source_text in read_pairs(file):
        origin = f"{file}, line {line}"
        if source_text.strip() == name and name != _MAY_STAND_ALONE:
            raise SettingsError(
                f"{origin}: write NAME=VALUE; "
                "if this continues the line above, end that one with \\"
            )
        check_property_name(name, origin)
        # Move a repeated name to the end, so that it also overrides an alias on an earlier line.
        entries.pop(name, None)
        entries[name] = Property(value, origin, file)
    return entries


def read_pairs(file: Path) -> list[Pair]:
    """Read a properties file into its pairs, in order, without checking their names."""
    text = re.sub(r"\r\n?", "\n", read_settings_file(file))
    pairs = []
    line = 1
    try:
        for element in javaproperties.parse(_escape_literal_backslashes(text)):
            if isinstance(element, javaproperties.KeyValue):
                pairs.append(Pair(line, element.key, element.value.strip(), element.source))
            line += element.source.count("\n")
    except javaproperties.InvalidUEscapeError:
        raise SettingsError(
            f"{file}, line {line}: \\u needs four hex digits; write a backslash as \\\\"
        ) from None
    return pairs


def _escape_literal_backslashes(text: str) -> str:
    """Double the backslashes that are meant literally, so that Java's syntax preserves them."""
    is_for_java = any(is_java_only(match["name"]) for match in _PROPERTY_LINE.finditer(text))

    def escape_line(match: re.Match[str]) -> str:
        line = match.group()
        name = match["name"]
        if name in _NEVER_READ_BY_JAVA or (not is_for_java and name.endswith(_FREE_TEXT_SUFFIXES)):
            return line.replace("\\", "\\\\")
        return line

    return _PROPERTY_LINE.sub(escape_line, text)
