"""Formats find each record's key and delta. What those are worth is decided in decode.py."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

import msgspec
import numpy as np

from sketch_core.integers import excerpt

from ..settings.model import RECORD_KEY, SketchSettings

# Fixed, so that what a record becomes does not depend on how much stack the decoder has left.
MAX_NESTING = 256
_JSON_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)


class Fault(NamedTuple):
    reason: str  # from the fixed set in docs/configuration.md; it becomes a metric label
    message: str


class Fields(NamedTuple):
    """One entry for each record. The delta is None for a tombstone or a fault."""

    keys: list[object]
    deltas: list[object]
    faults: dict[int, Fault]


Format: TypeAlias = Callable[[list[object], list[object]], Fields]


def choose_format(settings: SketchSettings) -> Format:
    if settings.format == "json":
        return JsonFormat(settings)
    return text_format


def text_format(keys: list[object], values: list[object]) -> Fields:
    return Fields(keys, values, {})


class JsonFormat:
    def __init__(self, settings: SketchSettings) -> None:
        self._fields = settings.key_field, settings.delta_field
        self._text_keys = settings.key_type == "text" and settings.key_field != RECORD_KEY
        self._paths = [field.split(".") for field in self._fields if field != RECORD_KEY]
        schema, attributes = _schema(self._paths)
        self._getters = {path: attrgetter(attribute) for path, attribute in attributes.items()}
        # A number with a fraction stays as the bytes that were written, so it is never rounded.
        self._decode: Callable[[bytes], object] = msgspec.json.Decoder(
            schema, float_hook=str.encode
        ).decode
        self._decode_any = msgspec.json.Decoder(float_hook=str.encode).decode

    def __call__(self, keys: list[object], values: list[Any]) -> Fields:
        faults: dict[int, Fault] = {}
        documents = self._all(values)
        if documents is None:
            documents = [self._one(value, index, faults) for index, value in enumerate(values)]

        def column(field: str) -> list[object]:
            if field == RECORD_KEY:
                return keys
            get = self._getters[field]
            return [None if document is None else get(document) for document in documents]

        fields = Fields(column(self._fields[0]), column(self._fields[1]), faults)
        if self._text_keys and bytes in set(map(type, fields.keys)):
            _refuse_fractional_keys(fields)
        return fields

    def _all(self, values: list[Any]) -> list[object] | None:
        """The fast way, for a run in which every value is good."""
        with suppress(msgspec.DecodeError, ValueError, TypeError):
            if max(map(len, values)) <= MAX_NESTING or not any(map(_too_deep, values)):
                return list(map(self._decode, values))
        return None

    def _one(self, value: bytes | None, index: int, faults: dict[int, Fault]) -> object:
        if value is None:
            return None
        if _too_deep(value):
            faults[index] = Fault("bad_json", f"the value is nested over {MAX_NESTING} deep")
            return None
        value = value.removeprefix(codecs.BOM_UTF8)
        try:
            try:
                return self._decode(value)
            except msgspec.ValidationError:
                faults[index] = self._what_is_missing(self._decode_any(value))
        except (msgspec.DecodeError, ValueError) as error:
            faults[index] = (
                Fault("bad_json", f"the value {excerpt(value)} is not JSON in UTF-8 ({error})")
                if value.strip()
                else Fault("empty", "the value is empty")
            )
        return None

    def _what_is_missing(self, document: object) -> Fault:
        for path in self._paths:
            part, place = document, "the value"
            for step in path:
                if not isinstance(part, dict):
                    found = f"{place} is {'null' if part is None else excerpt(part)}, not an object"
                elif step not in part:
                    found = f"{place} has {', '.join(map(excerpt, islice(part, 8))) or 'no fields'}"
                else:
                    part, place = part[step], repr(step)
                    continue
                flag = "--key-field" if ".".join(path) == self._fields[0] else "--delta-field"
                return Fault("missing_field", f"no field {'.'.join(path)!r}: {found}; check {flag}")
        return Fault("bad_json", "the value repeats a field with another shape")


def _refuse_fractional_keys(fields: Fields) -> None:
    """As text, 42.0 would be a key apart from 42, and the total would be split unnoticed."""
    for index, key in enumerate(fields.keys):
        if isinstance(key, bytes):
            problem = f"the key {excerpt(key)} is a floating-point number"
            remedy = "send text or an integer, or use --key-type int"
            fields.faults[index] = Fault("bad_key", f"{problem}; {remedy}")
            fields.deltas[index] = None


def _too_deep(value: bytes) -> bool:
    if value.count(b"[") + value.count(b"{") <= MAX_NESTING:
        return False
    bare = np.frombuffer(_JSON_STRING.sub(b"", value), np.uint8)
    steps = np.isin(bare, list(b"[{")).astype(np.int32) - np.isin(bare, list(b"]}"))
    return bool(steps.cumsum().max(initial=0) > MAX_NESTING)


def _schema(paths: list[list[str]]) -> tuple[type, dict[str, str]]:
    """A struct that decodes only these paths, and each path's attribute in it.

    Attributes are numbered, because a JSON name need not be a Python name.
    """
    fields: list[tuple[str, Any]] = []
    names: dict[str, str] = {}
    attributes: dict[str, str] = {}
    for number, step in enumerate(dict.fromkeys(path[0] for path in paths)):
        attribute = f"field{number}"
        names[attribute] = step
        if rests := [path[1:] for path in paths if path[0] == step and path[1:]]:
            inner, inner_attributes = _schema(rests)
            fields.append((attribute, inner))
            attributes |= {f"{step}.{k}": f"{attribute}.{v}" for k, v in inner_attributes.items()}
        else:
            fields.append((attribute, Any))
            attributes[step] = attribute
    return msgspec.defstruct("Value", fields, rename=names, gc=False), attributes
