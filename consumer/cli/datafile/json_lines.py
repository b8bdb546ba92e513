"""Reads the key, the delta and any time from each line of a JSON Lines file.

A number with a fraction or an exponent is decoded as the bytes that were written, so that it is
never rounded. In this module a value of type `bytes` is therefore a number.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import msgspec

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from ...json_text import json_decoder
from .column_names import describe_roles, format_names, matching_indices, not_found_error
from .line_reader import ENCODING_REMEDY
from .numbers import Number, parse_json_number
from .read_errors import BadRowError, FileError
from .read_options import ReadOptions

_MISSING = object()  # None cannot mean this, because it is JSON's null
# Limits on the list of a document's fields in an error message.
_MAX_LISTED_DEPTH = 4
_MAX_LISTED_PATHS = 100
_MAX_LISTED_NAME_LENGTH = 100

_decode = json_decoder().decode


class JsonLinesReader:
    """A reader of a JSON Lines file's rows. Constructing it chooses the fields from the first line.

    `description` tells the user how the file is being read.
    """

    assume_decimal_point = True  # for a delta that is written as a string

    def __init__(
        self, file: str, lines: Iterator[str], lines_before: int, options: ReadOptions
    ) -> None:
        """The first of `lines` must not be blank. `lines_before` lines of the file precede it."""
        numbered_lines = number_json_lines(file, lines, lines_before, options)
        first_line, first_text = next(numbered_lines)
        self._file = file
        self._options = options
        self._lines = chain([(first_line, first_text)], numbered_lines)
        self._key_path = options.key_field or "key"
        self._delta_path = options.delta_field or "delta"
        with suppress(BadRowError):  # `raw_rows` rejects a bad first line, like any other
            self._choose_fields(self._parse_object(first_text, first_line))
        key = excerpt(self._key_path)
        delta = "1" if options.count else excerpt(self._delta_path)
        time = None if options.time_field is None else excerpt(options.time_field)
        self.description = f"JSON Lines; {describe_roles(key, delta, time)}"

    def raw_rows(
        self, reject: Callable[[int, object], None]
    ) -> Iterator[tuple[int, str, str | Number, object]]:
        """Yield each row's line number, key, delta and time. A string stays unparsed.

        For a bad row, call `reject` with its line number and the problem instead.
        """
        time_path = self._options.time_field
        for line, text in self._lines:
            if text.strip():
                try:
                    document = self._parse_object(text, line)
                    key = self._extract_key(document)
                    delta = self._extract_delta(document)
                    time = time_path and _require(document, time_path, "--time-field")
                except BadRowError as error:
                    reject(line, error)
                else:
                    yield line, key, delta, time

    def _choose_fields(self, first: dict[str, Any]) -> None:
        """Check that the first object has the wanted fields, or else guess them, or raise.

        Only a field that the user did not name is guessed. If the user named every missing field
        and bad rows are skipped, the first object is just a bad row.
        """
        options = self._options
        missing: list[str | None] = []  # for each missing field, the name that the user gave
        if _is_missing(first, self._key_path):
            missing.append(options.key_field)
        if not options.count and _is_missing(first, self._delta_path):
            missing.append(options.delta_field)
        if options.time_field is not None and _is_missing(first, options.time_field):
            missing.append(options.time_field)
        if not missing:
            return
        given_names = [name for name in missing if name]
        if len(given_names) == len(missing) and options.on_bad_record == "skip":
            return
        if not given_names and not options.count and self._guess_fields_by_type(first):
            return
        missing_name = given_names[0] if given_names else None
        raise not_found_error(self._file, "field", list(_field_paths(first)), options, missing_name)

    def _guess_fields_by_type(self, first: dict[str, Any]) -> bool:
        """Use an object's string as the key and its number as the delta. Return whether it worked.

        An object's fields have no order, so only their types can tell them apart. The object must
        have exactly these two fields, besides its time. A field that was found by its name is kept.
        """
        if time_path := self._options.time_field:
            time_indices = matching_indices(time_path, list(first))
            first = dict(item for n, item in enumerate(first.items()) if n not in time_indices)
        strings = [name for name, value in first.items() if type(value) is str]
        numbers = [name for name, value in first.items() if type(value) in (int, bytes)]
        if len(first) != 2 or not strings or not numbers:
            return False
        if _is_missing(first, self._key_path):
            self._key_path = strings[0]
        if _is_missing(first, self._delta_path):
            self._delta_path = numbers[0]
        return _find(first, self._key_path) is not _find(first, self._delta_path)

    def _parse_object(self, text: str, line: int) -> dict[str, Any]:
        """Parse one line, which must hold a JSON object."""
        try:
            document = _decode(text)
        except UnicodeError:
            problem = f"the text is not UTF-8; {ENCODING_REMEDY}"
            raise FileError.at_line(self._file, line, problem) from None
        except msgspec.DecodeError as error:
            problem = f"{error}, in {excerpt(text.strip())}"
            raise BadRowError(f"{problem}; write one whole object on each line") from None
        except RecursionError:
            raise BadRowError("the JSON is nested too deeply; flatten it") from None
        if not isinstance(document, dict):
            raise BadRowError(f"this is {_describe(document)}; write one object on each line")
        return document

    def _extract_key(self, document: dict[str, Any]) -> str:
        """Return the document's key as text."""
        key = _require(document, self._key_path, "--key-field")
        if type(key) in (str, int):
            return str(key)
        # A number like 42.0 is allowed only as an integer key. As text it would be a different
        # key from 42, and the total would be split unnoticed.
        if type(key) is bytes and self._options.key_type == "int":
            return key.decode()
        raise BadRowError(f"the key is {_describe(key)}, not text or an integer; check --key-field")

    def _extract_delta(self, document: dict[str, Any]) -> str | Number:
        """Return the document's delta: a number, or a string that is still to be parsed."""
        if self._options.count:
            return 1
        delta = _require(document, self._delta_path, "--delta-field")
        if type(delta) is str or type(delta) is int:
            return delta
        if type(delta) is bytes:
            return parse_json_number(delta.decode())
        raise BadRowError(f"the delta is {_describe(delta)}, not a number; check --delta-field")


def number_json_lines(
    file: str, lines: Iterator[str], lines_before: int, options: ReadOptions
) -> Iterator[tuple[int, str]]:
    """Check that the options and the first line suit JSON Lines. Return the numbered lines."""
    if options.no_header or options.delimiter:
        raise SettingsError(f"{file} is JSON Lines; leave out --no-header and --delimiter")
    first_text = next(lines)
    first_line = lines_before + 1
    if first_text.lstrip().startswith("{") and first_text.rstrip().endswith(("{", "[")):
        problem = "the object continues on the next line, so this is not JSON Lines"
        raise FileError.at_line(file, first_line, f"{problem}; pipe it through jq -c .")
    return enumerate(chain([first_text], lines), start=first_line)


def _find(value: object, path: str) -> object:
    """Return the value at a dotted path, or `_MISSING`.

    A field whose own name contains the dots is preferred to a nested field. An exact name is
    preferred to a loose match, and a loose match counts only if it is the only one.
    """
    if not isinstance(value, dict):
        return _MISSING
    if path in value:
        return value[path]
    first_name, _, rest = path.partition(".")
    if rest and first_name in value:
        return _find(value[first_name], rest)
    names = list(value)
    indices = matching_indices(path, names)
    if len(indices) == 1:
        return value[names[indices[0]]]
    if rest:
        indices = matching_indices(first_name, names)
        if len(indices) == 1:
            return _find(value[names[indices[0]]], rest)
    return _MISSING


def _is_missing(document: dict[str, Any], path: str) -> bool:
    return _find(document, path) is _MISSING


def _require(document: dict[str, Any], path: str, flag: str) -> object:
    """Return the value at a dotted path, or raise BadRowError with the fields that do exist."""
    value = _find(document, path)
    if value is _MISSING:
        names = format_names(islice(_field_paths(document), _MAX_LISTED_PATHS))
        raise BadRowError(f"there is no field {excerpt(path)}, only {names}; check {flag}")
    return value


def _field_paths(document: dict[str, Any], depth: int = 1) -> Iterator[str]:
    """Yield the dotted path of each of a document's fields, for an error message."""
    for name, value in document.items():
        if value and isinstance(value, dict) and depth < _MAX_LISTED_DEPTH:
            for path in _field_paths(value, depth + 1):
                yield f"{name[:_MAX_LISTED_NAME_LENGTH]}.{path}"
        else:
            yield name


def _describe(value: object) -> str:
    """Describe a decoded value for an error message, in JSON's terms."""
    if value is None or isinstance(value, bool):
        return msgspec.json.encode(value).decode()
    return f"the number {excerpt(value)}" if isinstance(value, bytes) else excerpt(value)
