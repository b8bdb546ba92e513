"""`${env:NAME}`, `${file:PATH}` and `${file:PATH:KEY}` in a property's value.

The first and the last are those of Kafka's own config providers. What a reference yields is
never searched for more of them.
"""

import os
import re
from dataclasses import replace
from pathlib import Path

from ..errors import SettingsError
from .entries import Property, PropertyMap, locate
from .property_file import parse_pairs
from .reading import read_settings_file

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
