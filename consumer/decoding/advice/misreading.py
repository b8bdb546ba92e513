"""Finds settings that count a sample's records without complaint, and give wrong totals.

Each check asks for strong evidence, because its warning tells the user to count again.
"""

import re
from collections.abc import Sequence

from sketch_core.worker_api import excerpt

from ...expressions.syntax import KAFKA, RECORD, Field, fields_in, normal_form
from ...settings.model import SketchSettings
from ...settings.record_format import FORMATS, SCALAR_FORMATS
from ...settings.update_rules import RECORD_KEY_FIELD, Rule, key_parts_of
from ..formats.connect import SchemaAndValue
from ..formats.scalar import INTEGER_BYTES
from .field_choices import NUMBER
from .sample import (
    CHANGE_TOOLS,
    SCHEMA_FORMATS,
    Sample,
    are_little_endian,
    as_text,
    change_format,
    explain_row_states,
    integer_keys,
    number_formats,
    parse_documents,
)

_NEW_ROW_FIELDS = {"after", "data"}
_OLD_ROW_FIELDS = {"before", "old"}
_OPERATION_FIELDS = {"op", "type", "__op"}
_INSERTS = {"c", "r", "insert", "bootstrap-insert", "init"}
_UPDATES_AND_DELETES = {"u", "d", "update", "delete"}
_MIN_DISTINCT_VALUES = 3  # for evidence that one or two values could give by chance
_JAVA_TYPES = {"int64": "Long", "int32": "Integer", "float64": "Double", "float32": "Float"}


def find_misreading(sample: Sample) -> str | None:
    """Say what the sketch's settings get wrong about the sample, if anything."""
    batch = sample.batch
    settings = sample.settings
    if not batch.values or settings.format not in FORMATS:
        return None
    if settings.format in SCALAR_FORMATS:
        problem = _misread_numbers(batch.values, settings)
    elif settings.format in ("json", "msgpack"):
        problem = _misread_changes(parse_documents(batch.values, settings.format), settings)
    elif settings.format in SCHEMA_FORMATS:
        problem = _misread_changes(sample.rows, settings)
    else:
        problem = None
    return problem or _misread_keys(batch.keys, settings)


def _misread_numbers(values: Sequence[bytes], settings: SketchSettings) -> str | None:
    """Find binary values of another type, and text that has the size of a binary number."""
    name = settings.format
    if name == "text" or not settings.rules.number_fields:
        return None
    formats = number_formats(values)
    distinct = len(set(values))
    if len(formats) == 1 and formats[0] != name:
        return f"--format is {name}, and the values look like Java's {_JAVA_TYPES[formats[0]]}"
    is_integer = formats == [name] and name in INTEGER_BYTES
    if is_integer and distinct >= _MIN_DISTINCT_VALUES and are_little_endian(values):
        return f"--format {name} is big-endian, and the values look little-endian"
    if distinct > 1 and all(NUMBER.fullmatch(as_text(value) or "") for value in values):
        return f"--format is {name}, and the values are text, like {excerpt(values[0])}"
    return None


def _misread_changes(documents: Sequence[SchemaAndValue], settings: SketchSettings) -> str | None:
    """Find a column of a table's rows that is added up at every change to a row."""
    rules = settings.rules
    if not rules.deltas or counts_only_inserts(settings):
        return None
    sources = [*rules.deltas, *rules.each, *([rules.minus] if rules.minus else [])]
    summed = {name for rule in sources for name in _first_names(rule)}
    name = change_format(documents)
    if name is None:
        return explain_row_states(documents) if summed else None
    # Whoever names both the old row and the new one is taking their difference.
    if summed.isdisjoint(_NEW_ROW_FIELDS) == summed.isdisjoint(_OLD_ROW_FIELDS):
        return None
    return (
        f"the records are {CHANGE_TOOLS[name]}'s change events, and --format {settings.format} "
        f"adds a row again at each change, where --format {name} takes its old values out"
    )


def _first_names(rule: Rule) -> set[str | int]:
    """Return the value's own fields that the rule goes into. Connect's envelope is passed over."""
    paths = [field.path for field in fields_in(rule.node) if field.root == RECORD]
    paths = [path[1:] if path[:1] == ("payload",) else path for path in paths]
    return {str(path[0]).partition(".")[0] for path in paths if path}


def counts_only_inserts(settings: SketchSettings) -> bool:
    """Return whether a condition on the event's operation names inserts, and nothing else."""
    rules = settings.rules
    conditions = [(Rule("--where", field), texts) for field, texts in rules.where.items()]
    for rule in rules.filters:
        text = normal_form(rule.node)
        if "!=" not in text and "not " not in text:
            conditions.append((rule, re.findall(r"(?:== |\(|, )'([\w-]+)'", text)))
    operations = [
        {text.lower() for text in texts}
        for rule, texts in conditions
        if not _OPERATION_FIELDS.isdisjoint(_first_names(rule))
    ]
    return any(named & _INSERTS and not named & _UPDATES_AND_DELETES for named in operations)


def _misread_keys(keys: Sequence[object], settings: SketchSettings) -> str | None:
    """Find integers in binary that are counted as text."""
    if settings.key_format != "text" or settings.key_type != "text":
        return None
    found = integer_keys(keys) if counts_by_record_key(settings) else None
    if found is None or not found.is_certain:
        return None
    return (
        f"the records' keys look like Java's {_JAVA_TYPES[found.key_format]}, and are counted as "
        "text, so a query for a key by its number finds nothing"
    )


def counts_by_record_key(settings: SketchSettings) -> bool:
    """Return whether the record's whole key is the sketch's key, or a part of it."""
    if settings.format == "packed":
        return False
    parts = {part for rule in settings.rules.keys for part in key_parts_of(rule.node)}
    return not parts.isdisjoint({RECORD_KEY_FIELD, Field(KAFKA, ("key",))})
