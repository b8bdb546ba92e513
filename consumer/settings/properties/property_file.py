"""Reads a file of client properties, as Java's tools or as kcat would.

The two differ in the backslash: for Java it begins an escape, and for kcat it is a character of
a password. A file is Java's if it has a name that only Java knows. In any other, the values
that could hold a backslash are taken as they stand. Java's syntax covers the rest of both.

`${env:NAME}`, `${file:PATH}` and `${file:PATH:KEY}` in a property's value.

The first and the last are those of Kafka's own config providers. What a reference yields is
never searched for more of them.
"""

import os
import re
from dataclasses import replace
from pathlib import Path

import javaproperties

from ...errors import SettingsError
from ..values import read_settings_file
from .entries import Property, PropertyMap, check_property_name, locate
from .java import is_javas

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


REFERENCE = re.compile(r"\$\{(env|file):([^{}\0]+)\}")


def resolved(entry: Property) -> Property:
    if entry.literal or not isinstance(entry.value, str):
        return entry

    def look_up(match: re.Match[str]) -> str:
        try:
            return _variable(match[2]) if match[1] == "env" else _from_file(match[2], entry.file)
        except SettingsError as error:
            raise entry.error(str(error)) from None

    return replace(entry, value=REFERENCE.sub(look_up, entry.value), literal=True)


def secret_in(file: Path) -> str:
    """Without the line break that an editor or `echo` adds."""
    if not (secret := read_settings_file(file).rstrip("\r\n")):
        raise SettingsError(f"{file} is empty; put the secret in it")
    return secret


def refuse_other_providers(entries: PropertyMap) -> None:
    """Their references would otherwise be sent as they stand, and fail as a wrong password."""
    listed = str(entries["config.providers"].value) if "config.providers" in entries else ""
    for provider in {name.strip() for name in listed.split(",")} - {"env", "file", ""}:
        for name, entry in entries.items():
            if f"${{{provider}:" in str(entry.value):
                raise entry.error(
                    f"{name} refers to a config provider that only Java can run; "
                    "use ${env:NAME} or ${file:PATH}"
                )


def _variable(name: str) -> str:
    if not (value := os.environ.get(name)):
        raise SettingsError(f"the environment variable {name} is not set; set it")
    return value


def _from_file(target: str, named_in: Path | None) -> str:
    path, colon, key = target.partition(":")
    file = locate(path, named_in)
    if not colon:
        return secret_in(file)
    values = {name: value for _, name, value, _ in parse_pairs(read_settings_file(file), file)}
    if key not in values:
        raise SettingsError(f"{file} has no property {key}; add it")
    return values[key]
