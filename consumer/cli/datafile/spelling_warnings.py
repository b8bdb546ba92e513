"""Warns about spellings that give wrong totals and no bad row.

Keys are compared byte for byte, so two that look alike may each have a part of one total. An
expression takes a missing field as None, and compares text exactly. So `rate or 1` goes wrong with
a misspelt name, and `side == 'BUY'` with the value "buy".
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import TypeAlias

from sketch_core.worker_api import excerpt

from ...decoding.formats.connect import ENVELOPE_FIELDS
from ...errors import BadRecordError
from ...expressions.syntax import (
    ITEM,
    PARENT,
    RECORD,
    Comparison,
    Field,
    Literal,
    Node,
    Operation,
    array_items,
    fields_in,
)
from ...json_text import parse_json
from ...settings.update_rules import UpdateRules
from .column_names import format_names

_Path: TypeAlias = tuple[str, ...]  # the names from a record down to a field, with no array indexes

_MAX_COMPARED_LENGTH = 200
_PADDING = re.compile(r"\A[\s\0]+|[\s\0.]+\Z")
_INVISIBLE = re.compile("[\u00a0\u202f\u200b\ufeff]")  # no-break and zero-width spaces


class KeyWarnings:
    """Checks one pass's keys, and changes none: other producers may spell them as the file does."""

    def __init__(self) -> None:
        self._first_not_nfc: str | None = None  # NFC is Unicode's usual normal form
        self._first_with_invisible: str | None = None

    def check(self, key: str) -> None:
        """Look at one key, or at one part of a composite key."""
        if key.strip(" \t\0") != key:
            self._first_with_invisible = self._first_with_invisible or key
        if key.isascii():
            return
        if self._first_with_invisible is None and _INVISIBLE.search(key):
            self._first_with_invisible = key
        if self._first_not_nfc is None and not unicodedata.is_normalized("NFC", key):
            self._first_not_nfc = key

    @property
    def notes(self) -> list[str]:
        """The warnings about the keys so far."""
        notes = []
        if self._first_not_nfc is not None:
            notes.append(
                f"Warning: the key {excerpt(self._first_not_nfc)} is not in Unicode's form NFC, "
                "so the same letters typed in a query may be another key; normalize the file."
            )
        if self._first_with_invisible is not None:
            notes.append(
                f"Warning: the key {excerpt(self._first_with_invisible)} has padding or an unusual "
                "space, so it is counted apart from keys that look the same; correct the file."
            )
        return notes


class ExpressionWarnings:
    """Checks one pass's records against the expressions. It does not look inside json(...)."""

    def __init__(self, rules: UpdateRules) -> None:
        self._paths = _record_paths(rules)
        # Each field that no record has had, with the first names that were found in its place.
        self._unseen: dict[Field, list[str]] = {field: [] for field in self._paths}
        self._texts: dict[Field, set[str]] = defaultdict(set)  # that each field is compared with
        for rule in (*rules.filters, *rules.keys, *rules.deltas):
            for field, text in _compared_texts(rule.node):
                if field in self._paths:
                    self._texts[field].add(text)
        self._near_misses: dict[Field, str] = {}  # the warning about each field's first

    def check(self, line: int, value: bytes) -> None:
        """Look at one record's value."""
        if not self._unseen and not self._texts:
            return
        try:
            document = parse_json(value, decimals=False)
        except BadRecordError:
            return  # the decoder reports the row
        if isinstance(document, dict) and document.keys() == ENVELOPE_FIELDS:
            document = [document["payload"], document]  # a path may start at either
        for field, names in list(self._unseen.items()):
            if _values_at(document, self._paths[field]):
                del self._unseen[field]
            elif not names:
                names.extend(_nearest_names(document, self._paths[field]))
        for field, texts in self._texts.items():
            for found in _values_at(document, self._paths[field]):
                if isinstance(found, str) and found not in texts:
                    self._check_text(line, field, found)

    def _check_text(self, line: int, field: Field, found: str) -> None:
        """Note a value that differs only in its spelling from a text that it is compared with."""
        if field in self._near_misses or len(found) > _MAX_COMPARED_LENGTH:
            return
        if similar := [text for text in self._texts[field] if _loosen(text) == _loosen(found)]:
            self._near_misses[field] = (
                f"Warning: on line {line}, {excerpt(field.name)} is {excerpt(found)}, which "
                f"does not equal {excerpt(min(similar))}. If it should, correct the file, or "
                "compare with lower() or with a list of spellings."
            )

    @property
    def notes(self) -> list[str]:
        """The warnings about the records so far."""
        unseen = [
            f"Warning: no row has the field {excerpt(field.name)}, so it is None. "
            f"The fields at that level are {format_names(names)}."
            for field, names in self._unseen.items()
            if names
        ]
        return [*unseen, *self._near_misses.values()]


def _record_paths(rules: UpdateRules) -> dict[Field, _Path]:
    """Return where each field of the rules is in a record, if that can be told."""
    roots: dict[str, _Path | None] = {RECORD: ()}

    def path_of(field: Field) -> _Path | None:
        root = roots.get(field.root)
        names = (step for step in field.path if isinstance(step, str))
        return None if root is None else (*root, *names)

    paths: dict[Field, _Path | None] = {}
    for rule in rules.each:
        paths |= {field: path_of(field) for field in fields_in(rule.node) if field.root == RECORD}
        array = _array_field(rule.node)
        array_path = None if array is None else path_of(array)
        roots[PARENT] = roots.get(ITEM)
        roots[ITEM] = array_path
    for rule in rules.all_rules[len(rules.each) :]:
        paths |= {field: path_of(field) for field in fields_in(rule.node)}
    return {field: path for field, path in paths.items() if path}


def _array_field(node: Node) -> Field | None:
    """Return the field of an --each like `lines` or `lines or []`, and otherwise None."""
    if isinstance(node, Operation) and node.name == "or" and len(list(fields_in(node))) == 1:
        node = node.operands[0]
    return node if isinstance(node, Field) else None


def _values_at(value: object, path: _Path) -> list[object]:
    """Return the values at a path. It leads into every element of an array."""
    if isinstance(value, list) and value:
        return [found for element in value for found in _values_at(element, path)]
    if not path:
        return [value]
    values = []
    if isinstance(value, dict):
        for length in range(1, len(path) + 1):  # a.b also finds a field that is called "a.b"
            name = ".".join(path[:length])
            if name in value:
                values += _values_at(value[name], path[length:])
    return values


def _nearest_names(document: object, path: _Path) -> list[str]:
    """Return the fields of the object in which the path cannot be followed any further."""
    for length in reversed(range(len(path))):
        if values := _values_at(document, path[:length]):
            return next((list(value) for value in values if isinstance(value, dict)), [])
    return []


def _compared_texts(node: Node) -> Iterator[tuple[Field, str]]:
    """Yield each field that is compared with a text, and that text."""
    if isinstance(node, Field | Literal):
        return
    if isinstance(node, Comparison):
        items = [item for side in node.operands for item in array_items(side) or [side]]
        fields = [item for item in items if isinstance(item, Field)]
        for item in items:
            if isinstance(item, Literal) and isinstance(item.value, str):
                yield from ((field, item.value) for field in fields)
    for operand in node.operands:
        yield from _compared_texts(operand)


@lru_cache(maxsize=4096)
def _loosen(text: str) -> str:
    """Remove differences of case and Unicode form, the padding around text, and a full stop."""
    return _PADDING.sub("", unicodedata.normalize("NFKC", text).casefold())
