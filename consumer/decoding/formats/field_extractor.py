"""Takes an update out of a document, by the settings' dotted paths."""

from decimal import Decimal, InvalidOperation
from itertools import islice

from sketch_core.worker_api import MAX_NUMBER_LENGTH, excerpt

from ...errors import BadRecordError
from ...settings.model import SketchSettings
from ...settings.record_format import RECORD_KEY
from ..fields import FILTERED, TOMBSTONE, SkipReason, Update
from .documents import ENVELOPE, SchemaAndValue, decode_decimal, unwrap_envelope

_ABSENT = object()
_WORDS = {True: "true", False: "false", None: "null"}


class FieldExtractor:
    def __init__(self, settings: SketchSettings, *, json: bool, timed: bool = True) -> None:
        """In a document from `json`, bytes are the digits of a number with a fraction.

        Unless it is `timed`, the time field is no part of a row.
        """
        self._json = json
        self.text_keys = settings.key_type == "text" and settings.key_field != RECORD_KEY
        self._paths = {flag: path.split(".") for flag, path in settings.fields.items()}
        self._time_path = self._paths.get("--time-field", [])
        if not timed:
            del self._paths["--time-field"]
        self._conditions = [
            (path.split("."), {*values, *map(_number, values)} - {None})
            for path, values in settings.conditions.items()
        ]

    def updates(self, document: object, record_key: object) -> list[Update] | SkipReason:
        row = unwrap_envelope(document)
        if row.value is None and document is not None:
            return TOMBSTONE  # as Connect's JSON converter may write one
        return [self.pick(row, record_key)] if self.passes(row, record_key) else FILTERED

    def passes(self, row: SchemaAndValue, record_key: object) -> bool:
        return all(
            self._comparable(_find(row, path, record_key), path) in wanted
            for path, wanted in self._conditions
        )

    def first_blank(self, row: SchemaAndValue, record_key: object, *, nulls: bool) -> str | None:
        """A field that the settings name and the row lacks; with `nulls`, or that is null."""
        named = [(path, nulls and flag != "--time-field") for flag, path in self._paths.items()]
        named += [(path, nulls and _WORDS[None] not in wanted) for path, wanted in self._conditions]
        for path, null_is_blank in named:
            value = _find(row, path, record_key)
            if value is _ABSENT or (value is None and null_is_blank):
                return ".".join(path)
        return None

    def pick(self, row: SchemaAndValue, record_key: object) -> Update:
        key = self._field(row, "--key-field", record_key)
        if isinstance(key, Decimal) and key.is_finite() and key.adjusted() < MAX_NUMBER_LENGTH:
            key = int(key) if key == key.to_integral_value() else key
        if self.text_keys and isinstance(key, bytes if self._json else float):
            raise fractional_key(key)
        delta = self._amount(row, "--delta-field") if "--delta-field" in self._paths else 1
        minus = self._amount(row, "--minus-field") if "--minus-field" in self._paths else 0
        time = self.time_in(row) if "--time-field" in self._paths else None
        return key, delta, minus, time, False

    def time_in(self, row: SchemaAndValue) -> object:
        if (time := _find(row, self._time_path, None)) is _ABSENT:
            raise _missing(row, self._time_path, "--time-field")
        return time

    def _comparable(self, value: object, path: list[str]) -> str | int | Decimal | None:
        """Text is compared as text, and a number as a number. None equals nothing."""
        if value is None or isinstance(value, bool):
            return _WORDS[value]
        if isinstance(value, bytes):
            text = value.decode(errors="surrogateescape")
            return _number(text) if self._json and path != [RECORD_KEY] else text
        if isinstance(value, float | Decimal):
            return _number(str(value))
        return value if isinstance(value, str | int) else None

    def _amount(self, row: SchemaAndValue, flag: str) -> object:
        amount = self._field(row, flag, None)
        if isinstance(amount, bytes) and not self._json:
            field = ".".join(self._paths[flag])
            problem = f"field {field!r} is binary, and has no scale to make it a number"
            raise BadRecordError("not_a_number", f"{problem}; check {flag}")
        return amount

    def _field(self, row: SchemaAndValue, flag: str, record_key: object) -> object:
        value = _find(row, self._paths[flag], record_key)
        if value is _ABSENT:
            raise _missing(row, self._paths[flag], flag)
        return value


def fractional_key(key: object) -> BadRecordError:
    """As text, 42.0 would be a key apart from 42, and the total would be split unnoticed."""
    problem = f"the key {excerpt(key)} is a floating-point number"
    return BadRecordError("bad_key", f"{problem}; send text or an integer, or use --key-type int")


def _find(row: SchemaAndValue, path: list[str], record_key: object) -> object:
    if path[0] == RECORD_KEY and len(path) == 1:
        return record_key
    row, path = _rooted(row, path)
    value = row.value
    for step in path:
        if not isinstance(value, dict) or step not in value:
            return _ABSENT
        value = value[step]
    if isinstance(value, str) and row.schema is not None:
        for step in path:
            row = row.field(step)
        return decode_decimal(value, row.schema)
    return decode_decimal(value, None) if isinstance(value, dict) else value


def _rooted(row: SchemaAndValue, path: list[str]) -> tuple[SchemaAndValue, list[str]]:
    """A path that begins at one of the envelope's own fields is taken at its word."""
    if row.envelope is None or path[0] not in ENVELOPE:
        return row, path
    return (row, path[1:]) if path[0] == "payload" else (SchemaAndValue(row.envelope), path)


def _missing(row: SchemaAndValue, path: list[str], flag: str) -> BadRecordError:
    row, steps = _rooted(row, path)
    part, place = row.value, "the value"
    for step in steps:
        if not isinstance(part, dict) or step not in part:
            break
        part, place = part[step], repr(step)
    if isinstance(part, dict):
        found = f"{place} has {', '.join(map(excerpt, islice(part, 8))) or 'no fields'}"
    else:
        found = f"{place} is {'null' if part is None else excerpt(part)}, not an object"
    return BadRecordError("missing_field", f"no field {'.'.join(path)!r}: {found}; check {flag}")


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None
