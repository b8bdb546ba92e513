"""The settings that say how a record becomes a key and a delta: its format, fields and filters."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import EntryPoints, entry_points
from itertools import permutations
from typing import Any

from sketch_core.worker_api import excerpt

from ..errors import SettingsError
from ..wording import unknown_choice

SCALAR_FORMATS = ("text", "int64", "int32")  # the record's key is the key, and its value the delta
FIELDLESS_FORMATS = (*SCALAR_FORMATS, "packed")
FORMATS = ("text", "json", "msgpack", "int64", "int32", "packed", "debezium", "avro", "protobuf")
FUNCTION_FORMAT = "function"  # the format's name in a snapshot, when the host gives `updates`
KEY_FORMATS = ("text", "int64", "int32")
RECORD_KEY = "kafka:key"  # as a field's path, this means the Kafka record's own key
MAX_FIELD_DEPTH = 32


def installed_formats() -> EntryPoints:
    """Return the entry points of the custom formats that installed packages provide."""
    return entry_points(group="ksketch.formats")


@dataclass(frozen=True, kw_only=True)
class RecordFormatSettings:
    """The part of a sketch's settings that the decoders use. It validates itself when built."""

    format: str = "text"
    updates: Callable[[Any], object] | None = None  # the host's own decoder, in place of a format
    key_format: str = "text"
    key_field: str = "key"
    delta_field: str = "delta"
    minus_field: str | None = None
    time_field: str | None = None
    count: bool = False
    where: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.updates is None and self.format not in FORMATS:
            installed = installed_formats().names
            if self.format not in installed:
                raise SettingsError(unknown_choice("format", self.format, {*FORMATS, *installed}))
        if self.key_format not in KEY_FORMATS:
            raise SettingsError(unknown_choice("key format", self.key_format, KEY_FORMATS))
        if self.key_format != "text" and not self._uses_record_key():
            raise SettingsError(
                f"--key-format is for the record's own key; add --key-field {RECORD_KEY}"
            )
        if self.count and (self.minus_field is not None or self.format == "packed"):
            other = "--format packed" if self.format == "packed" else "--minus-field"
            raise SettingsError(f"--count makes every delta +1, so it cannot go with {other}")
        self._check_fields()

    @property
    def has_fields(self) -> bool:
        """Whether the format's values have named fields, as JSON does."""
        return self.format not in FIELDLESS_FORMATS

    @property
    def fields(self) -> dict[str, str]:
        """The paths of the fields that an update is made from, keyed by the flag for each."""
        paths = {
            "--key-field": self.key_field,
            "--delta-field": None if self.count else self.delta_field,
            "--minus-field": self.minus_field,
            "--time-field": self.time_field,
        }
        return {flag: path for flag, path in paths.items() if path is not None}

    @property
    def conditions(self) -> dict[str, list[str]]:
        """The accepted values of each field that `where` filters on, keyed by the field's path."""
        conditions: dict[str, list[str]] = {}
        for condition in sorted(set(self.where)):
            path, equals, value = condition.partition("=")
            if not equals or path.endswith(("!", "<", ">", " ")) or value.startswith("="):
                raise SettingsError(
                    f"--where must be PATH=VALUE, like status=paid, not {excerpt(condition)}"
                )
            conditions.setdefault(path, []).append(value)
        return conditions

    @property
    def decoding(self) -> dict[str, str]:
        """These settings in the form that a snapshot stores.

        The keys, their order and their values are part of the snapshot format. So is the rule
        that unused settings are left out.
        """
        stored = {"format": self.format}
        if self.has_fields:
            # time_field is not stored here. It belongs to the windows, which can be added later.
            for flag, path in self.fields.items():
                if flag != "--time-field":
                    stored[flag.removeprefix("--").replace("-", "_")] = path
        if self.key_format != "text":
            stored["key_format"] = self.key_format
        if self.count:
            stored["count"] = "true"
        if self.where:
            stored["where"] = json.dumps(sorted(set(self.where)), separators=(",", ":"))
        return stored

    def _uses_record_key(self) -> bool:
        """Return whether the Kafka record's own key is counted, or is tested by `where`."""
        return self.format in SCALAR_FORMATS or RECORD_KEY in {self.key_field, *self.conditions}

    def _check_fields(self) -> None:
        """Check that each field's path is well formed, and that the fields can be used together."""
        paths = [*self.fields.values(), *self.conditions]
        for path in paths:
            names = path.split(".")
            is_plain_text = path.isprintable() and '"' not in path and "\\" not in path
            if not (is_plain_text and all(names) and len(names) <= MAX_FIELD_DEPTH):
                raise SettingsError(
                    f"field {path!r} is not valid; "
                    f"write up to {MAX_FIELD_DEPTH} names joined by dots, like item.sku"
                )
        if RECORD_KEY in {self.delta_field, self.minus_field}:
            raise SettingsError(f"the delta must be a field of the value, not {RECORD_KEY}")
        if self.time_field is not None and (self.time_field == RECORD_KEY or not self.has_fields):
            raise SettingsError(
                "--time-field names a field of a structured value, as with --format json; "
                "leave it out to use the record's timestamp"
            )
        if self.minus_field == self.delta_field:
            raise SettingsError(
                "--minus-field is the delta's own field; name the field that holds the old value"
            )
        for outer, inner in permutations(paths, 2):
            if inner.startswith(f"{outer}."):
                raise SettingsError(f"field {inner!r} lies inside field {outer!r}; name two values")
