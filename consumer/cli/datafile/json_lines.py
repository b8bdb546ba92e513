"""The key and the delta of each line of a JSON Lines file."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import msgspec

from sketch_core.worker_api import excerpt

from ...decoding.formats.documents import json_decoder
from ...errors import SettingsError
from .column_names import listing, matches, not_found
from .line_reader import NOT_UTF8
from .numbers import Number, from_json
from .read_options import BadRowError, FileError, ReadOptions

_ABSENT = object()
_MAX_LISTED_DEPTH = 4
_decode = json_decoder().decode


class JsonLines:
    point_is_usual = True

    def __init__(self, file: str, lines: Iterator[str], before: int, choices: ReadOptions) -> None:
        """`lines` begin with one that is not blank, and `before` lines came before it."""
        if choices.no_header or choices.delimiter:
            raise SettingsError(f"{file} is JSON Lines; leave out --no-header and --delimiter")
        first = next(lines)
        if first.lstrip().startswith("{") and first.rstrip().endswith(("{", "[")):
            problem = "the object goes on past its line, so this is not JSON Lines"
            raise FileError.at(file, before + 1, f"{problem}; pipe it through jq -c .")
        self._file, self._choices = file, choices
        self._lines = enumerate(chain([first], lines), before + 1)
        self._key, self._delta = choices.key_field or "key", choices.delta_field or "delta"
        with suppress(BadRowError):  # it is rejected when its turn comes
            self._choose_fields(self._object(first, before + 1))
        delta = "1" if choices.count else excerpt(self._delta)
        self.description = f"JSON Lines; the key is {excerpt(self._key)} and the delta is {delta}"

    def cells(
        self, reject: Callable[[int, object], None]
    ) -> Iterator[tuple[int, str, str | Number]]:
        for line, text in self._lines:
            if text.strip():
                try:
                    document = self._object(text, line)
                    cells = line, self._key_in(document), self._delta_in(document)
                except BadRowError as error:
                    reject(line, error)
                else:
                    yield cells

    def _choose_fields(self, first: dict[str, Any]) -> None:
        """An object's fields have no order, so two without our names must differ in type."""
        choices = self._choices
        wanted = [(self._key, choices.key_field), (self._delta, choices.delta_field)]
        absent = [given for path, given in wanted[: 2 - choices.count] if _lacks(first, path)]
        if not absent or (all(absent) and choices.on_bad_record == "skip"):
            return
        texts = [name for name, value in first.items() if type(value) is str]
        numbers = [name for name, value in first.items() if type(value) in (int, bytes)]
        if not (any(absent) or choices.count) and len(first) == 2 and texts and numbers:
            self._key = texts[0] if _lacks(first, self._key) else self._key
            self._delta = numbers[0] if _lacks(first, self._delta) else self._delta
            if _find(first, self._key) is not _find(first, self._delta):
                return
        named = next(filter(None, absent), None)
        raise not_found(self._file, "field", list(_paths(first)), choices, named)

    def _object(self, text: str, line: int) -> dict[str, Any]:
        try:
            document = _decode(text)
        except UnicodeError:
            raise FileError.at(self._file, line, f"the text is not UTF-8; {NOT_UTF8}") from None
        except msgspec.DecodeError as error:
            problem = f"{error}, in {excerpt(text.strip())}"
            raise BadRowError(f"{problem}; write one whole object on each line") from None
        except RecursionError:
            raise BadRowError("the JSON is nested too deeply; flatten it") from None
        if not isinstance(document, dict):
            raise BadRowError(f"this is {_shown(document)}; write one object on each line")
        return document

    def _key_in(self, document: dict[str, Any]) -> str:
        key = _require(document, self._key, "--key-field")
        if type(key) in (str, int):
            return str(key)
        # As text, 42.0 would be a key apart from 42, and the total would be split unnoticed.
        if type(key) is bytes and self._choices.key_type == "int":
            return key.decode()
        raise BadRowError(f"the key is {_shown(key)}, not text or an integer; check --key-field")

    def _delta_in(self, document: dict[str, Any]) -> str | Number:
        delta = 1 if self._choices.count else _require(document, self._delta, "--delta-field")
        if type(delta) is str or type(delta) is int:
            return delta
        if type(delta) is bytes:
            return from_json(delta.decode())
        raise BadRowError(f"the delta is {_shown(delta)}, not a number; check --delta-field")


def _find(value: object, path: str) -> object:
    """A name that has dots of its own comes before a path."""
    if not isinstance(value, dict):
        return _ABSENT
    if path in value:
        return value[path]
    step, _, rest = path.partition(".")
    if rest and step in value:
        return _find(value[step], rest)
    names = list(value)
    if len(found := matches(path, names)) == 1:
        return value[names[found[0]]]
    if rest and len(found := matches(step, names)) == 1:
        return _find(value[names[found[0]]], rest)
    return _ABSENT


def _lacks(document: dict[str, Any], path: str) -> bool:
    return _find(document, path) is _ABSENT


def _require(document: dict[str, Any], path: str, flag: str) -> object:
    if (value := _find(document, path)) is _ABSENT:
        names = listing(islice(_paths(document), 100))
        raise BadRowError(f"there is no field {excerpt(path)}, only {names}; check {flag}")
    return value


def _paths(document: dict[str, Any], depth: int = 1) -> Iterator[str]:
    for name, value in document.items():
        if value and isinstance(value, dict) and depth < _MAX_LISTED_DEPTH:
            yield from (f"{name[:100]}.{path}" for path in _paths(value, depth + 1))
        else:
            yield name


def _shown(value: object) -> str:
    if value is None or isinstance(value, bool):
        return msgspec.json.encode(value).decode()
    return f"the number {excerpt(value)}" if isinstance(value, bytes) else excerpt(value)
