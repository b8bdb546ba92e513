"""Extracts an update from a parsed document, by the dotted paths in the field flags and --where.

A row is the part of a document that the paths start from: the whole document, the payload of a
Connect envelope, or one image of a Debezium event. The path kafka:key means the record's key.
"""

from decimal import Decimal, InvalidOperation
from itertools import islice

from sketch_core.worker_api import MAX_NUMBER_LENGTH, excerpt

from ...errors import BadRecordError
from ...settings.model import SketchSettings
from ...settings.record_format import RECORD_KEY
from ..fields import (
    DELTA_FIELD,
    FILTERED,
    KEY_FIELD,
    MINUS_FIELD,
    TIME_FIELD,
    TOMBSTONE,
    MissingTimeFieldError,
    SkipReason,
    Update,
)
from .connect import ENVELOPE_FIELDS, SchemaAndValue, decode_decimal, unwrap_envelope

_ABSENT = object()  # the result of looking up a path that the row does not have
_JSON_LITERALS = {True: "true", False: "false", None: "null"}
_MAX_LISTED_FIELDS = 8


class FieldExtractor:
    """One sketch's field paths and --where conditions, to be applied to rows.

    With `json`, documents come from `json_decoder`, so bytes are the digits of a number with a
    fraction. Without `time_in_row`, the time field is not looked for in a row, and the caller reads
    it from elsewhere with `extract_time`.
    """

    def __init__(self, settings: SketchSettings, *, json: bool, time_in_row: bool = True) -> None:
        self._json = json
        self._fraction_type = bytes if json else float
        self.rejects_fractional_keys = (
            settings.key_type == "text" and settings.key_field != RECORD_KEY
        )
        self._paths = {role: path.split(".") for role, path in settings.fields.items()}
        self._time_path = self._paths.get(TIME_FIELD, [])
        if not time_in_row:
            del self._paths[TIME_FIELD]
        self._conditions = [
            (path.split("."), _accepted_values(texts))
            for path, texts in settings.conditions.items()
        ]

    def updates(self, document: object, record_key: object) -> list[Update] | SkipReason:
        """Return the document's one update, unless it is a tombstone or does not match --where."""
        row = unwrap_envelope(document)
        if row.value is None and document is not None:
            return TOMBSTONE  # Connect's JSON converter may write one as a null payload
        if not self.matches_where(row, record_key):
            return FILTERED
        return [self.extract_update(row, record_key)]

    def matches_where(self, row: SchemaAndValue, record_key: object) -> bool:
        """Return True if every field that --where names has one of its accepted values."""
        return all(
            self._comparable(_look_up(row, path, record_key), path) in accepted
            for path, accepted in self._conditions
        )

    def first_missing_field(
        self, row: SchemaAndValue, record_key: object, *, null_is_missing: bool
    ) -> str | None:
        """Return the first path that the settings name and the row is missing, if there is one.

        With `null_is_missing`, a null field counts too, except for the time field and for a field
        whose --where accepts null.
        """
        checks = [(path, role == TIME_FIELD) for role, path in self._paths.items()]
        checks += [(path, "null" in accepted) for path, accepted in self._conditions]
        for path, may_be_null in checks:
            value = _look_up(row, path, record_key)
            if value is _ABSENT or (value is None and null_is_missing and not may_be_null):
                return ".".join(path)
        return None

    def extract_update(self, row: SchemaAndValue, record_key: object) -> Update:
        """Read the row's key, delta, minus and time. Raise BadRecordError if one is missing."""
        key = self._required_field(row, KEY_FIELD, record_key)
        if (
            isinstance(key, Decimal)
            and key.is_finite()
            and key.adjusted() < MAX_NUMBER_LENGTH
            and key == key.to_integral_value()
        ):
            key = int(key)
        if self.rejects_fractional_keys and isinstance(key, self._fraction_type):
            raise fractional_key_error(key)
        delta = self._amount(row, DELTA_FIELD) if DELTA_FIELD in self._paths else 1
        minus = self._amount(row, MINUS_FIELD) if MINUS_FIELD in self._paths else 0
        time = self.extract_time(row) if TIME_FIELD in self._paths else None
        return key, delta, minus, time, False

    def extract_time(self, row: SchemaAndValue) -> object:
        """Return the unparsed value of the time field, or raise MissingTimeFieldError."""
        time = _look_up(row, self._time_path, None)
        if time is _ABSENT:
            raise MissingTimeFieldError(_missing_field_message(row, self._time_path, TIME_FIELD))
        return time

    def _comparable(self, value: object, path: list[str]) -> str | int | Decimal | None:
        """Convert a field for --where, which compares text as text and numbers as numbers.

        Return None, which no condition accepts, for a value that is neither.
        """
        if value is None or isinstance(value, bool):
            return _JSON_LITERALS[value]
        if isinstance(value, bytes):
            text = value.decode(errors="surrogateescape")
            return _parse_number(text) if self._json and path != [RECORD_KEY] else text
        if isinstance(value, float | Decimal):
            return _parse_number(str(value))
        return value if isinstance(value, str | int) else None

    def _amount(self, row: SchemaAndValue, role: str) -> object:
        """Return the unparsed value of the delta or minus field, which must not be binary."""
        amount = self._required_field(row, role, None)
        if isinstance(amount, bytes) and not self._json:
            field = ".".join(self._paths[role])
            problem = f"field {field!r} is binary, and has no scale to make it a number"
            raise BadRecordError("not_a_number", f"{problem}; check {role}")
        return amount

    def _required_field(self, row: SchemaAndValue, role: str, record_key: object) -> object:
        path = self._paths[role]
        value = _look_up(row, path, record_key)
        if value is _ABSENT:
            raise BadRecordError("missing_field", _missing_field_message(row, path, role))
        return value


def fractional_key_error(key: object) -> BadRecordError:
    """Build the error for a floating-point key in a sketch of text keys.

    As text, 42.0 and 42 are different keys, so one total would be split in two unnoticed.
    """
    problem = f"the key {excerpt(key)} is a floating-point number"
    return BadRecordError("bad_key", f"{problem}; send text or an integer, or use --key-type int")


def _look_up(row: SchemaAndValue, path: list[str], record_key: object) -> object:
    """Return the value at `path`, with a Connect decimal decoded, or _ABSENT if there is none."""
    if path[0] == RECORD_KEY and len(path) == 1:
        return record_key
    row, path = _resolve_root(row, path)
    value = row.value
    for name in path:
        if not isinstance(value, dict) or name not in value:
            return _ABSENT
        value = value[name]
    if isinstance(value, str) and row.schema is not None:
        # Only the field's schema can tell whether this text is an encoded decimal.
        for name in path:
            row = row.field(name)
        return decode_decimal(value, row.schema)
    return decode_decimal(value, None) if isinstance(value, dict) else value


def _resolve_root(row: SchemaAndValue, path: list[str]) -> tuple[SchemaAndValue, list[str]]:
    """Return the value at which the path starts, and the path from there.

    In an envelope a path starts at the payload, unless it begins with "payload" or "schema". Such
    a path starts at the envelope itself.
    """
    if row.envelope is None or path[0] not in ENVELOPE_FIELDS:
        return row, path
    if path[0] == "payload":
        return row, path[1:]
    return SchemaAndValue(row.envelope), path


def _missing_field_message(row: SchemaAndValue, path: list[str], role: str) -> str:
    """Say that `path` is missing, and what the row holds at the point where the path breaks off."""
    row, names = _resolve_root(row, path)
    parent = row.value
    parent_name = "the value"
    for name in names:
        if not isinstance(parent, dict) or name not in parent:
            break
        parent = parent[name]
        parent_name = repr(name)
    if isinstance(parent, dict):
        listing = ", ".join(map(excerpt, islice(parent, _MAX_LISTED_FIELDS))) or "no fields"
        detail = f"{parent_name} has {listing}"
    else:
        shown = "null" if parent is None else excerpt(parent)
        detail = f"{parent_name} is {shown}, not an object"
    return f"no field {'.'.join(path)!r}: {detail}; check {role}"


def _accepted_values(texts: list[str]) -> set[str | Decimal]:
    """Return a condition's values as text, and also as numbers where they are numbers."""
    accepted: set[str | Decimal] = set(texts)
    for text in texts:
        number = _parse_number(text)
        if number is not None:
            accepted.add(number)
    return accepted


def _parse_number(text: str) -> Decimal | None:
    """Return the finite number that the text spells, or None."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None
