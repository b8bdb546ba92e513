"""Reads a file of client properties, as Java's tools or as kcat would.

The two differ in the backslash: for Java it begins an escape, and for kcat it is a character of
a password. A file is Java's if it has a name that only Java knows. In any other, the values
that could hold a backslash are taken as they stand. Java's syntax covers the rest of both.
"""

import re
from pathlib import Path

import javaproperties

from ..errors import SettingsError
from .entries import Property, PropertyMap, check_property_name
from .java import is_javas
from .reading import read_settings_file

_LINE = re.compile(r"^[ \t\f]*([a-z][a-z0-9._-]*)[ \t\f=:].*", re.MULTILINE)
_NEVER_READ_BY_JAVA = {"sasl.username", "sasl.password"}
_FREE_TEXT = (
    *(".password", ".secret", ".passphrase", ".user.info", ".token"),
    *(".location", ".file", ".keytab", ".cmd", ".oauthbearer.config"),
)
_MAY_STAND_ALONE = "ssl.endpoint.identification.algorithm"


def read_properties(file: Path) -> PropertyMap:
    return parse_properties(read_settings_file(file), file)


def parse_properties(text: str, file: Path) -> PropertyMap:
    entries: PropertyMap = {}
    for line, name, value, source in parse_pairs(text, file):
        place = f"{file}, line {line}"
        if source.strip() == name != _MAY_STAND_ALONE:
            raise SettingsError(
                f"{place}: write NAME=VALUE; if this continues the line above, end that one with \\"
            )
        check_property_name(name, place)
        entries.pop(name, None)  # so that of a name and its alias, the later line wins
        entries[name] = Property(value, place, file)
    return entries


def parse_pairs(text: str, file: Path) -> list[tuple[int, str, str, str]]:
    """Each pair's first line, name, value and source. Both kinds of client trim values."""
    text = re.sub(r"\r\n?", "\n", text)
    for_java = any(is_javas(match[1]) for match in _LINE.finditer(text))

    def escape(match: re.Match[str]) -> str:
        literal = match[1] in _NEVER_READ_BY_JAVA or (
            not for_java and match[1].endswith(_FREE_TEXT)
        )
        return match[0].replace("\\", "\\\\") if literal else match[0]

    pairs, line = [], 1
    try:
        for part in javaproperties.parse(_LINE.sub(escape, text)):
            if isinstance(part, javaproperties.KeyValue):
                pairs.append((line, part.key, part.value.strip(), part.source))
            line += part.source.count("\n")
    except javaproperties.InvalidUEscapeError:
        raise SettingsError(
            f"{file}, line {line}: \\u needs four hex digits; write a backslash as \\\\"
        ) from None
    return pairs
