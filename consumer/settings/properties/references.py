"""Resolves `${env:NAME}`, `${file:PATH}` and `${file:PATH:KEY}` in a property's value.

`${env:NAME}` and `${file:PATH:KEY}` mean what they do for Kafka's own config providers.
`${file:PATH}` is the whole content of a file. Text that a reference yields is never searched for
further references.
"""

import os
import re
from dataclasses import replace
from pathlib import Path

from ...errors import SettingsError
from ..text_file import read_settings_file
from .property import Property, PropertyMap, resolve_path
from .property_file import read_pairs

REFERENCE = re.compile(r"\$\{(?P<provider>env|file):(?P<target>[^{}\0]+)\}")


def resolve_references(entry: Property) -> Property:
    """Return the property with each reference replaced by the text that it refers to."""
    if entry.literal or not isinstance(entry.value, str):
        return entry

    def look_up(reference: re.Match[str]) -> str:
        try:
            if reference["provider"] == "env":
                return _look_up_variable(reference["target"])
            return _look_up_file(reference["target"], entry.file)
        except SettingsError as error:
            raise entry.error(str(error)) from None

    return replace(entry, value=REFERENCE.sub(look_up, entry.value), literal=True)


def read_secret(file: Path, *, shown_as: str | None = None) -> str:
    """Read a file that holds one secret, and drop the line break that an editor or `echo` adds.

    If `shown_as` is given, errors call the file by that text instead of by its path.
    """
    secret = read_settings_file(file, shown_as=shown_as).rstrip("\r\n")
    if not secret:
        raise SettingsError(f"{shown_as or file} is empty; put the secret in it")
    return secret


def reject_other_providers(entries: PropertyMap) -> None:
    """Reject a reference to any provider in `config.providers` other than `env` and `file`.

    Such a reference would otherwise be sent unresolved, and would fail as a wrong password.
    """
    listed = str(entries["config.providers"].value) if "config.providers" in entries else ""
    other_providers = {name.strip() for name in listed.split(",")} - {"env", "file", ""}
    for provider in other_providers:
        for name, entry in entries.items():
            if f"${{{provider}:" in str(entry.value):
                raise entry.error(
                    f"{name} refers to a config provider that only Java can run; "
                    "use ${env:NAME} or ${file:PATH}"
                )


def _look_up_variable(name: str) -> str:
    """Return an environment variable's value. An empty variable counts as unset."""
    value = os.environ.get(name)
    if not value:
        raise SettingsError(f"the environment variable {name} is not set; set it")
    return value


def _look_up_file(target: str, named_in: Path | None) -> str:
    """Return a file's content if `target` is PATH, or one property's value if it is PATH:KEY."""
    path, colon, key = target.partition(":")
    file = resolve_path(path, named_in)
    if not colon:
        return read_secret(file)
    values = {pair.name: pair.value for pair in read_pairs(file)}
    if key not in values:
        raise SettingsError(f"{file} has no property {key}; add it")
    return values[key]
