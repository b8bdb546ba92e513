"""The settings that say how a record becomes a key and a delta: its format, fields and filters."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import EntryPoints, entry_points
from itertools import permutations
from pathlib import Path
from typing import Any

from sketch_core.worker_api import excerpt

from ..errors import SettingsError
from ..expressions.syntax import CHANGE, KAFKA, RECORD, Field, array_items, normal_form
from ..wording import unknown_choice
from .line_formats import check_csv, check_regex
from .time_format import check_time_settings
from .update_rules import (
    CONSUMER_GROUP_HINT,
    RECORD_KEY,
    RECORD_KEY_FIELD,
    Rule,
    UpdateRules,
    element_roots,
    field_of_path,
    key_parts_of,
    parse_each,
    parse_group,
    parse_rules,
)

# In these, the record's key is the key and its value is the delta, unless there are expressions.
SCALAR_FORMATS = ("text", "int64", "int32", "float64", "float32")
FIELDLESS_FORMATS = (*SCALAR_FORMATS, "packed")
CHANGE_FORMATS = ("debezium", "maxwell", "canal")
FORMATS = (
    *("text", "json", "msgpack", "csv", "regex", "int64", "int32", "float64", "float32", "packed"),
    *CHANGE_FORMATS,
    *("avro", "protobuf"),
)
FUNCTION_FORMAT = "function"  # the format's name in a snapshot, when the host gives `updates`
KEY_FORMATS = ("text", "int64", "int32")
MAX_FIELD_DEPTH = 32

_FORMAT_OF_SETTING = {
    "columns": "csv",
    "delimiter": "csv",
    "pattern": "regex",
    "descriptor_set": "protobuf",
    "message": "protobuf",
}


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
    key: tuple[str, ...] = ()  # expressions, in place of key_field
    delta: tuple[str, ...] = ()  # expressions, in place of delta_field
    filter: tuple[str, ...] = ()
    each: tuple[str, ...] = ()
    group: str | None = None  # an expression for the first part of every key
    round: bool = False
    time_zone: str | None = None
    time_format: str | None = None
    columns: tuple[str, ...] = ()
    delimiter: str | None = None  # None means a comma
    pattern: str | None = None
    descriptor_set: Path | None = None
    message: str | None = None

    def __post_init__(self) -> None:
        if self.updates is None and self.format not in FORMATS:
            installed = installed_formats().names
            if self.format not in installed:
                raise SettingsError(unknown_choice("format", self.format, {*FORMATS, *installed}))
        if self.key_format not in KEY_FORMATS:
            raise SettingsError(unknown_choice("key format", self.key_format, KEY_FORMATS))
        if self.count and (self.minus_field is not None or self.delta or self.format == "packed"):
            other = "--delta" if self.delta else "--minus-field"
            other = "--format packed" if self.format == "packed" else other
            raise SettingsError(f"--count makes every delta +1, so it cannot go with {other}")
        self._check_field_flags()
        self._check_expressions()
        self._check_key_format()
        self._check_format_settings()
        self._check_time_settings()

    @property
    def has_fields(self) -> bool:
        """Whether the format's values have named fields, as JSON does."""
        return self.format not in FIELDLESS_FORMATS

    @property
    def has_expressions(self) -> bool:
        return bool(self.key or self.delta or self.filter or self.each or self.group)

    @cached_property
    def rules(self) -> UpdateRules:
        """The parsed expressions and field flags."""
        record_roots = [RECORD, KAFKA, *([CHANGE] if self.format in CHANGE_FORMATS else [])]
        each_roots = element_roots(len(self.each))
        roots = [*record_roots, *each_roots]
        field_rules = {
            flag: Rule(flag, field_of_path(path, each_roots))
            for flag, path in self._field_paths().items()
        }
        if not self.has_fields:
            field_rules["--key-field"] = Rule("--key", RECORD_KEY_FIELD)
            field_rules["--delta-field"] = Rule("--delta", Field(RECORD))
        deltas = parse_rules("--delta", self.delta, roots)
        conditions = self._conditions().items()
        return UpdateRules(
            each=parse_each(self.each, record_roots),
            where={field_of_path(path, each_roots): values for path, values in conditions},
            filters=parse_rules("--filter", self.filter, roots),
            group=parse_group(self.group, roots),
            keys=parse_rules("--key", self.key, roots) or (field_rules["--key-field"],),
            deltas=() if self.count else deltas or (field_rules["--delta-field"],),
            minus=field_rules.get("--minus-field"),
            time=field_rules.get("--time-field"),
        )

    @property
    def key_parts(self) -> int:
        """The number of parts in a key, of which the group is one. It is 1 for a plain key."""
        return len(key_parts_of(self.rules.keys[0].node)) + (self.group is not None)

    @property
    def decoding(self) -> dict[str, str]:
        """These settings in the form that a snapshot stores.

        The keys, their order and their values are part of the snapshot format. So is the rule
        that unused settings are left out. The time's settings belong to the windows, which can be
        added later, and are stored there.
        """
        rules = self.rules
        stored = {"format": self.format}
        stored |= self._stored_pair_half("key", self.key, rules.keys)
        stored |= self._stored_pair_half("delta", self.delta, rules.deltas)
        optional = {
            "minus_field": self.minus_field if self.has_fields else None,
            "key_format": self.key_format if self.key_format != "text" else None,
            "count": "true" if self.count else None,
            "where": _stored_list(sorted(set(self.where))),
            "filter": _stored_list(sorted({normal_form(rule.node) for rule in rules.filters})),
            "each": _stored_list(normal_form(rule.node) for rule in rules.each),
            "group": normal_form(rules.group.node) if rules.group else None,
            "key_parts": str(self.key_parts) if self.key_parts > 1 else None,
            "round": "true" if self.round else None,
            "columns": _stored_list(self.columns),
            "delimiter": self.delimiter if self.delimiter != "," else None,
            "pattern": self.pattern,
            "message": self.message,
        }
        return stored | {name: value for name, value in optional.items() if value is not None}

    def _stored_pair_half(
        self, name: str, expressions: tuple[str, ...], rules: tuple[Rule, ...]
    ) -> dict[str, str]:
        """Return the stored form of the keys or of the deltas.

        An expression that only names a field is stored as its field flag would be, so that one can
        replace the other at a restart.
        """
        if not expressions:
            path = self._field_paths().get(f"--{name}-field")
            return {f"{name}_field": path} if path is not None and self.has_fields else {}
        if len(rules) == 1 and rules[0].plain_path is not None and not self.each:
            return {f"{name}_field": rules[0].plain_path}
        return {name: _stored_list(normal_form(rule.node) for rule in rules) or ""}

    def _field_paths(self) -> dict[str, str]:
        """Return the path of each field flag that is in use, by flag."""
        paths = {
            "--key-field": None if self.key else self.key_field,
            "--delta-field": None if self.count or self.delta else self.delta_field,
            "--minus-field": self.minus_field,
            "--time-field": self.time_field,
        }
        return {flag: path for flag, path in paths.items() if path is not None}

    def _conditions(self) -> dict[str, list[str]]:
        """Return the accepted values of each field that --where filters on, by the field's path."""
        conditions: dict[str, list[str]] = {}
        for condition in sorted(set(self.where)):
            path, equals, value = condition.partition("=")
            if not equals or path.endswith(("!", "<", ">", " ")) or value.startswith("="):
                raise SettingsError(
                    f"--where must be PATH=VALUE, like status=paid, not {excerpt(condition)}; "
                    "for any other condition, use --filter"
                )
            conditions.setdefault(path, []).append(value)
        return conditions

    def _check_field_flags(self) -> None:
        """Check that each field's path is well formed, and that the fields can be used together."""
        paths_by_flag = self._field_paths()
        paths = [*paths_by_flag.values(), *self._conditions()]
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
        if self.minus_field is not None and self.delta:
            raise SettingsError('--minus-field is for --delta-field; write --delta "new - old"')
        if self.minus_field == self.delta_field:
            raise SettingsError(
                "--minus-field is the delta's own field; name the field that holds the old value"
            )
        for outer, inner in permutations(paths, 2):
            if inner.startswith(f"{outer}."):
                raise SettingsError(f"field {inner!r} lies inside field {outer!r}; name two values")

    def _check_expressions(self) -> None:
        """Parse the expressions, and check that they suit each other and the format."""
        if self.format == "packed" and self.has_expressions:
            raise SettingsError("a packed record holds finished updates, and takes no expressions")
        rules = self.rules
        if rules.deltas and len(rules.deltas) != len(rules.keys):
            raise SettingsError(
                f"there are {len(rules.keys)} of --key and {len(rules.deltas)} of --delta. Give "
                'one --delta for each --key, or for one composite key, write --key "(a, b)"'
            )
        if len({len(key_parts_of(rule.node)) for rule in rules.keys}) > 1:
            raise SettingsError("every --key must have the same number of parts")
        if any(array_items(rule.node) is not None for rule in (*rules.deltas, *rules.filters)):
            raise SettingsError(
                "--delta and --filter take one value, with no comma; repeat the flag for several"
            )
        named = [field for field in rules.value_fields if field.path]
        if named and self.has_expressions and not self.has_fields:
            is_group = rules.group is not None and rules.group.node == named[0]
            hint = f". {CONSUMER_GROUP_HINT}" if is_group else ""
            raise SettingsError(
                f"the {self.format} format has no field {excerpt(named[0].name)}, and its whole "
                f"value is `record`; add --format json{hint}"
            )

    def _check_key_format(self) -> None:
        """Check that --key-format has an effect, and that an integer key is not given fields."""
        if self.key_format == "text":
            return
        key_fields = [
            field
            for field in self.rules.fields
            if field == RECORD_KEY_FIELD or (field.root == KAFKA and field.path[0] == "key")
        ]
        if not key_fields or self.format == "packed":
            raise SettingsError(
                f"--key-format is for the record's own key; add --key-field {RECORD_KEY}"
            )
        for field in key_fields:
            if len(field.path) > 1:
                raise SettingsError(f"an integer key has no {field.name}; leave out --key-format")

    def _check_format_settings(self) -> None:
        """Check the settings that belong to one format."""
        for name, its_format in _FORMAT_OF_SETTING.items():
            if getattr(self, name) not in (None, ()) and self.format != its_format:
                flag = "--" + name.replace("_", "-")
                raise SettingsError(f"{flag} has no effect without --format {its_format}; add that")
        if self.message is not None and self.descriptor_set is None:
            raise SettingsError("--message names a message in a --descriptor-set; add that file")
        if self.format == "csv":
            check_csv(self.columns, self.delimiter, self.rules)
        if self.format == "regex":
            check_regex(self.pattern, self.rules)

    def _check_time_settings(self) -> None:
        if self.time_field is None and (self.time_zone, self.time_format) != (None, None):
            raise SettingsError(
                "--time-zone and --time-format say how to read --time-field; add that flag"
            )
        check_time_settings(self.time_zone, self.time_format)


def _stored_list(texts: Iterable[str]) -> str | None:
    """Return the texts as compact JSON, or None if there are none."""
    items = list(texts)
    return json.dumps(items, separators=(",", ":")) if items else None
