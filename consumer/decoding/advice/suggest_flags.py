"""Describes a sample of records, and suggests the flags that would read them.

The records' shape gives candidates, each a change to the user's settings, and a real decoder tries
them all. Flags are offered outright only if one candidate fits. Otherwise the advice shows what
each would count, and the user chooses. Flags for Schema Registry cannot be tried, so they are only
mentioned in the description.
"""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from ...settings.model import SketchSettings
from ...settings.update_rules import RECORD_KEY
from ...wording import join_truncated, printable
from ..fields import SkipReason
from ..formats.connect import SchemaAndValue
from ..formats.scalar import INTEGER_BYTES
from ..record_batch import RecordBatch
from ..schema_registry.wire_format import describe_framing
from .field_choices import NUMBER, Changes, choose_fields, json_text_fields, read_columns
from .misreading import counts_by_record_key, counts_only_inserts, find_misreading
from .readings import Reading, for_trials, read_with, try_decoding
from .sample import (
    CHANGE_TOOLS,
    NEARLY_ALL,
    SCHEMA_FORMATS,
    Sample,
    are_little_endian,
    as_text,
    binary_size,
    change_format,
    changed_rows,
    explain_row_states,
    integer_keys,
    number_formats,
    parse_documents,
    schema_id,
)

_MAX_READINGS = 4
_MAX_CHOICES = 8  # how many fields are tried as the key
_MAX_PATH_LENGTH = 100
_DELTA_SETTINGS = ("delta_field", "count")
_DELIMITERS = ",\t;|"
_ROW_PREFIX = re.compile(r"\A(payload\.)?(after|before|data)\.")
# The settings of each format that has its own, as they are when they are not given.
_UNSET: dict[str, Changes] = {
    "csv": {"columns": (), "delimiter": None},
    "regex": {"pattern": None},
    "protobuf": {"descriptor_set": None, "message": None},
}


class Advice(NamedTuple):
    """What a sample's records are, and the ways to read them. As text, it is for a log line."""

    description: str
    readings: list[Reading]
    is_certain: bool  # if so, there is exactly one reading

    def __str__(self) -> str:
        if not self.readings:
            return printable(self.description)
        if self.is_certain:
            return printable(f"{self.description}. This would read them: {self.readings[0].flags}")
        choices = "; ".join(
            f"({number}) {reading.flags}, which {reading.describe_outcome()}"
            for number, reading in enumerate(self.readings, 1)
        )
        return printable(f"{self.description}. They leave doubt. Some ways to read them: {choices}")


class _Shape(NamedTuple):
    """A description of the records, and the changes to the settings that might read them."""

    description: str
    candidates: Sequence[Changes] = ()
    is_guess: bool = False  # whether doubt remains even if only one candidate works


def may_need_other_flags(skip_reason: SkipReason) -> bool:
    """Return False for a record that was rejected after its key and its delta had been read."""
    return not (skip_reason.is_about_time or skip_reason.reason in ("key_out_of_range", "overflow"))


def suggest_flags(
    sample: Sample, *, has_registry: bool, has_counted: bool = False
) -> Advice | None:
    """Return advice for the sample, or None if other flags would be no better.

    If the settings count records and misread them, the advice's description says how.
    `has_counted` tells that they work for other records of the topic.
    """
    batch = sample.batch
    settings = sample.settings
    if not batch.values or settings.updates:
        return None
    misreading = find_misreading(sample)
    given = for_trials(settings)
    as_given = try_decoding(batch, given)
    seems_right = not as_given.bad_records if as_given else has_counted
    if seems_right and not misreading:
        return None
    shape = _inspect_rows_of_schema(sample) if sample.rows else _inspect(batch, given, has_registry)
    if shape is None:
        return Advice(misreading, [], is_certain=False) if misreading else None
    readings = _read_candidates(batch, shape.candidates, given)
    is_certain = (
        len(readings) == 1
        and not shape.is_guess
        and len(sample) - readings[0].rejected >= NEARLY_ALL * len(sample)
        and not _has_binary_keys(readings[0])
    )
    if as_given and not (has_counted or len(as_given.deltas)):
        misreading = None  # nothing is counted, rightly or wrongly
    elif as_given and not misreading:
        # The flags read some records, so the others are more likely at fault than the flags.
        readings = [each for each in readings if each.rejected < len(as_given.bad_records)]
        if not any(each.settings.count == given.count for each in readings):
            return None
    return Advice(misreading or shape.description, readings[:_MAX_READINGS], is_certain)


def _has_binary_keys(reading: Reading) -> bool:
    """Return whether it counts keys as text that are not, and so may mean something else."""
    keys = [key for key, _ in reading.updates if isinstance(key, bytes)]
    return reading.settings.key_parts == 1 and None in map(as_text, keys)


def _read_candidates(
    batch: RecordBatch, candidates: Sequence[Changes], given: SketchSettings
) -> list[Reading]:
    """Return the candidates' readings with the user's --key-type, or else with text keys."""
    for key_type in dict.fromkeys([given.key_type, "text"]):
        readings: list[Reading] = []
        for candidate in candidates:
            if len(readings) > _MAX_READINGS:
                break
            changes = {"key_type": key_type, "key_format": "text", **candidate}
            for format_name, unset in _UNSET.items():
                if changes.get("format", given.format) != format_name:
                    changes |= unset
            with suppress(SettingsError):
                settings = replace(given, **changes)
                for key_changes in _key_encodings(batch, settings, given):
                    readings += read_with(batch, replace(settings, **key_changes), given)
        if readings:
            return readings
    return []


def _key_encodings(
    batch: RecordBatch, settings: SketchSettings, given: SketchSettings
) -> list[Changes]:
    """Return the ways to read the record's own key, if it is the one that is counted."""
    found = integer_keys(batch.keys) if counts_by_record_key(settings) else None
    if found is None:
        return [{}]
    as_given: Changes = {"key_format": found.key_format}
    as_integer = as_given | {"key_type": "int"}
    if found.key_format == given.key_format or settings.key_parts > 1:
        return [as_given]
    if settings.key_type != "text":
        # No address in use starts with a zero, as a small integer in four bytes does.
        is_small = found.is_certain and found.key_format == "int32"
        return [as_given, as_integer] if is_small and settings.key_type != "int" else [as_given]
    if found.is_certain:
        return [as_integer]
    return [as_integer, as_given | {"key_type": "ipv4"} if found.key_format == "int32" else {}]


def _inspect(batch: RecordBatch, settings: SketchSettings, has_registry: bool) -> _Shape | None:
    """Describe the records. Return None if they need a schema that the user has provided."""
    values = batch.values
    if settings.format in ("csv", "regex") and read_with(batch, settings, settings):
        return _Shape(_describe_first(batch), [{}])
    for format_name in "json", "msgpack":
        if documents := parse_documents(values, format_name):
            return _inspect_documents(batch, documents, format_name, settings)
    return _inspect_other_values(batch, settings, has_registry)


def _inspect_other_values(
    batch: RecordBatch, settings: SketchSettings, has_registry: bool
) -> _Shape | None:
    """Do as `_inspect` does, for values that are not documents."""
    values = batch.values
    if (number := schema_id(values)) is not None:
        if settings.format in SCHEMA_FORMATS or (has_registry and settings.has_fields):
            return None
        description = (
            f"the values have Schema Registry's header, for schema {number}, and so need "
            "--schema-registry URL with --format avro, protobuf or debezium"
        )
        if binary_size(values) is None:
            return _Shape(description)
        return _Shape(f"{description}, unless they are numbers", [{"format": "int64"}], True)
    if formats := number_formats(values):
        return _inspect_numbers(batch, formats)
    texts = [text for text in map(as_text, values) if text is not None]
    if len(texts) >= NEARLY_ALL * len(values):
        return _inspect_texts(batch, texts, settings)
    if settings.format in SCHEMA_FORMATS:
        return None
    if framing := describe_framing(values[0]):
        return _Shape(f"{_describe_first(batch)}; {framing}")
    return _Shape(_describe_first(batch), [{"format": "text", "count": True}], is_guess=True)


def _inspect_rows_of_schema(sample: Sample) -> _Shape | None:
    """Describe Avro or Protobuf values that the sketch can decode, if they are changes to rows."""
    if change_format(sample.rows) == "debezium":
        return _Shape("the records are Debezium's change events, for --format debezium")
    explanation = explain_row_states(sample.rows)
    return _Shape(explanation) if explanation else None


def _describe_first(batch: RecordBatch) -> str:
    key = batch.keys[0]
    shown_key = "no key" if key is None else f"the key {excerpt(key)}"
    return f"the first has {shown_key} and the value {excerpt(batch.values[0])}"


def _inspect_numbers(batch: RecordBatch, formats: list[str]) -> _Shape:
    """Describe values that are binary numbers in one of these formats."""
    description = _describe_first(batch)
    if formats[0] in INTEGER_BYTES and are_little_endian(batch.values):
        return _Shape(
            f"{description}. The values look like little-endian integers; have their producer "
            "write big-endian ones, as Java does, or text"
        )
    return _Shape(description, [{"format": name} for name in formats], len(formats) > 1)


def _inspect_texts(batch: RecordBatch, texts: list[str], settings: SketchSettings) -> _Shape:
    """Describe values that are numbers, delimited rows, or other text."""
    description = _describe_first(batch)
    if 2 * sum(bool(NUMBER.fullmatch(text)) for text in texts) >= len(texts):
        return _Shape(description, [{"format": "text"}])
    for delimiter in _DELIMITERS:
        if rows := _split_rows(texts, delimiter, settings.columns):
            changes = {"format": "csv", "delimiter": None if delimiter == "," else delimiter}
            shape = _inspect_rows(rows, batch.keys, changes, settings)
            # Any text may have a comma in it, and so may a number.
            return _Shape(description, shape.candidates, shape.is_guess or settings.format != "csv")
    counting: Changes = {"format": "text", "count": True}
    # A binary number's four bytes may all be printable by chance.
    if all(len(value) == 4 for value in batch.values) and not all(map(str.isalpha, texts)):
        return _Shape(description, [counting, {"format": "int32"}, {"format": "float32"}], True)
    may_have_amounts = not settings.count and any(re.search("[0-9]", text) for text in texts)
    if may_have_amounts:
        description += ", in which --format regex can find an amount"
    # Where the user expects another format, these may be stray records.
    return _Shape(description, [counting], may_have_amounts or settings.format != "text")


def _split_rows(texts: list[str], delimiter: str, names: Sequence[str]) -> list[SchemaAndValue]:
    """Return each text's first row, or none unless all have the same few columns."""
    try:
        rows = [next(csv.reader(text.splitlines()[:1], delimiter=delimiter), []) for text in texts]
    except csv.Error:
        return []
    width = len(rows[-1])
    rows = [row for row in rows if len(row) == width]
    if width < 2 or len(rows) < NEARLY_ALL * len(texts) or texts[0].startswith(("{", "[")):
        return []
    if len(names) != width:
        names = [str(number) for number in range(1, width + 1)]
    return [SchemaAndValue(dict(zip(names, row, strict=True))) for row in rows]


def _inspect_documents(
    batch: RecordBatch, documents: list[SchemaAndValue], format_name: str, settings: SketchSettings
) -> _Shape:
    """Describe values that are JSON objects or msgpack maps."""
    if format_name == "msgpack" and {"keys", "deltas"} <= documents[0].value.keys():
        return _Shape("the records are packed", [{"format": "packed"}])
    if format_name == "json" and (name := change_format(documents)):
        return _inspect_changes(documents, name, settings)
    sums_states = not (settings.count or counts_only_inserts(settings))
    if sums_states and (explanation := explain_row_states(documents)):
        return _Shape(explanation)

    shape = _inspect_rows(documents, batch.keys, {"format": format_name}, settings)
    kind = "JSON objects" if format_name == "json" else "msgpack maps"
    description = f"the records are {kind} with {shape.description}"
    arrays = [
        name
        for document in documents
        for name, value in document.value.items()
        if isinstance(value, list) and value and isinstance(value[0], dict)
    ]
    keeps_the_delta = any(each.keys().isdisjoint(_DELTA_SETTINGS) for each in shape.candidates)
    if arrays and not keeps_the_delta:
        description += f", and the array {excerpt(arrays[0])}, whose elements --each can count"
        return _Shape(description, shape.candidates, is_guess=True)
    return shape._replace(description=description)


def _inspect_changes(events: list[SchemaAndValue], name: str, settings: SketchSettings) -> _Shape:
    """Describe change events. The user's field flags may name a column by its path in the event."""
    rows = [row for event in events for row in changed_rows(event, name)]
    changes = _as_columns(settings)
    with suppress(SettingsError):
        settings = replace(settings, **changes)
    shape = _inspect_rows(rows, (), changes | {"format": name}, settings)
    return shape._replace(
        description=f"the records are {CHANGE_TOOLS[name]}'s change events, for --format {name}, "
        f"to rows with {shape.description}"
    )


def _as_columns(settings: SketchSettings) -> Changes:
    """Return the field flags without the part of each path that leads to an event's row."""
    changes: Changes = {"where": tuple(_ROW_PREFIX.sub("", text) for text in settings.where)}
    prefix = _ROW_PREFIX
    if settings.each in (("data",), ("payload.data",)):
        changes["each"] = ()
        prefix = re.compile(r"\Aitem\.")
    changes["key_field"] = prefix.sub("", settings.key_field)
    changes["delta_field"] = prefix.sub("", settings.delta_field)
    # The format itself subtracts the old row.
    if settings.minus_field and settings.minus_field.startswith(("before.", "old.")):
        changes["minus_field"] = None
    return changes


def _inspect_rows(
    rows: Sequence[SchemaAndValue],
    record_keys: Sequence[object],
    changes: Changes,
    settings: SketchSettings,
) -> _Shape:
    """List the rows' fields, and add each choice of a key and a delta to `changes`."""
    columns = read_columns(rows)
    choices = choose_fields(columns, record_keys, settings)
    candidates = []
    deltas = choices.deltas[:_MAX_READINGS]
    keys = choices.keys[:_MAX_CHOICES]
    # In this order, the first few readings show several keys and several deltas.
    for delta_index, key_index in sorted(product(range(len(deltas)), range(len(keys))), key=sum):
        delta = deltas[delta_index]
        key = keys[key_index]
        key_path = key.get("key_field", RECORD_KEY)
        delta_path = delta.get("delta_field", "")
        if key_path != delta_path and max(len(key_path), len(delta_path)) <= _MAX_PATH_LENGTH:
            candidates.append(changes | key | delta)
    # A field stays a choice even if the decoder cannot read it, unless --key-type rules it out.
    has_key_choice = len(choices.keys) > 1 and settings.key_type == "text"
    is_guess = choices.is_guess or has_key_choice or len(choices.deltas) > 1
    is_guess |= len(choices.keys) > _MAX_CHOICES
    listing = join_truncated(list(map(excerpt, columns))) or "no values"
    if paths := json_text_fields(columns):
        listing += f" ({excerpt(paths[0])} holds JSON, which an expression reads with json())"
    return _Shape(listing, candidates, is_guess)
