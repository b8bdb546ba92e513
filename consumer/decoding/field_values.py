"""Turns a rule's values into the keys and amounts that the decoder parses, and applies --where.

Most columns are of a type that needs no change, and are returned as they are.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from types import NoneType

from sketch_core import InputError
from sketch_core.worker_api import excerpt, join_key_part_columns, join_key_parts, key_bytes

from ..expressions.evaluate import MISSING, Column, Evaluator, describe
from ..expressions.operators import NULL, Failure, show, whole_number
from ..expressions.syntax import KAFKA, Field, Node
from ..settings.model import SketchSettings
from ..settings.update_rules import RECORD_KEY_FIELD, Rule, key_parts_of
from .rows import Rows
from .table import column_of

_JSON_LITERALS = {True: "true", False: "false", None: "null"}
_WHOLE_KEYS = (RECORD_KEY_FIELD, Field(KAFKA, ("key",)))
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


class FieldValues:
    """Computes the columns of keys and amounts for one sketch. A bad entry is a Failure."""

    def __init__(self, settings: SketchSettings) -> None:
        self._keys_are_text = settings.key_type == "text"
        self._scale = settings.scale
        self._rounds = settings.round
        self._uses_raw_key = any(rule.node in _WHOLE_KEYS for rule in settings.rules.keys)

    def groups(self, rows: Rows, rule: Rule) -> Column:
        """Return each row's group, as the bytes of its text."""
        return _encode(self._key_part(rows, rule.node), rule.node)

    def keys(self, rows: Rows, rule: Rule, groups: Column | None) -> Column:
        """Return each row's key. Its parts are joined, after its group if there are `groups`."""
        nodes = key_parts_of(rule.node)
        parts = [self._key_part(rows, node) for node in nodes]
        if len(parts) == 1 and groups is None:
            return parts[0]
        encoded = [_encode(part, node) for part, node in zip(parts, nodes, strict=True)]
        if groups is not None:
            encoded.insert(0, groups)
        columns = [column.values for column in encoded]
        if any(Failure in column.types for column in encoded):
            return column_of(list(map(_join_unless_failed, *columns)))
        return Column(join_key_part_columns(columns), {bytes})

    def keys_may_be_binary(self, rows: Rows) -> bool:
        """Return whether a key that is bytes comes from a binary field, and is not text."""
        return not (self._uses_raw_key or rows.table.fractions_are_bytes)

    def amounts(self, rows: Rows, rule: Rule) -> Column:
        """Return each row's delta, or its --minus-field, in a form that the kernel parses."""
        column = Evaluator(rows.columns, len(rows)).value(rule.node, as_number=True)
        if column.types == {Decimal}:
            return Column(list(map(str, column.values)), {str})
        converters: dict[type, Callable[..., object]] = {
            NoneType: lambda _: null_failure(rule.node),
            Decimal: str,
            Fraction: lambda fraction: self._fraction_as_text(fraction, rule.node),
        }
        if not rows.table.fractions_are_bytes:
            converters[bytes] = lambda _: Failure(
                "not_a_number",
                f"{describe(rule.node)} is binary, with no scale to make it a number",
            )
        return _convert(column, converters)

    def _key_part(self, rows: Rows, node: Node) -> Column:
        converters: dict[type, Callable[..., object]] = {
            NoneType: lambda _: null_failure(node),
            Decimal: _whole_key,
            Fraction: _whole_key,
        }
        if self._keys_are_text:
            converters[float] = _fractional_key
            if rows.table.fractions_are_bytes and node != RECORD_KEY_FIELD:
                converters[bytes] = _fractional_key
        return _convert(Evaluator(rows.columns, len(rows)).value(node), converters)

    def _fraction_as_text(self, fraction: Fraction, node: Node) -> str | Failure:
        """Write the result of a division as a decimal with the sketch's scale."""
        units = fraction * 10**self._scale
        if units.denominator != 1 and not self._rounds:
            problem = (
                f"{describe(node)} is {show(fraction)}, which --scale {self._scale} cannot hold"
            )
            return Failure("too_precise", f"{problem}; add --round")
        if abs(units) >= 2**63:
            return Failure("too_large", f"{describe(node)} does not fit in 64 bits")
        return f"{round(units)}e-{self._scale}"


def null_failure(node: Node) -> Failure:
    """Return the failure for a value that is needed, and is null or missing."""
    return Failure(
        NULL, f"{describe(node)} is null", field=node if isinstance(node, Field) else None
    )


def _convert(column: Column, converters: dict[type, Callable[..., object]]) -> Column:
    """Apply to each entry the converter for its type, if there is one."""
    by_type = {
        kind: convert
        for kind in column.types
        for base, convert in converters.items()
        if issubclass(kind, base)
    }
    if not by_type:
        return column
    return column_of(
        [
            by_type[type(value)](value) if type(value) in by_type else value
            for value in column.values
        ]
    )


def _whole_key(number: Decimal | Fraction) -> int | Failure:
    whole = whole_number(number)
    if whole is None:
        return Failure("bad_key", f"the key {show(number)} is not a whole number, or is too long")
    return whole


def _fractional_key(key: object) -> Failure:
    """Reject a floating-point key. As text, 42.0 and 42 would split one total in two unnoticed."""
    problem = f"the key {show(key)} is a floating-point number"
    return Failure("bad_key", f"{problem}; send text or an integer, or use --key-type int")


def _encode(part: Column, node: Node) -> Column:
    """Convert one part of a composite key to the bytes of its text."""
    if part.types == {str}:
        with suppress(UnicodeEncodeError):
            return Column(list(map(str.encode, part.values)), {bytes})
    encoded: list[object] = []
    for value in part.values:
        try:
            encoded.append(value if isinstance(value, Failure) else key_bytes(value))
        except InputError as error:
            encoded.append(Failure("bad_key", f"{describe(node)}: {key_problem(value, error)}"))
    return column_of(encoded)


def key_problem(key: object, error: InputError) -> str:
    """Say what is wrong with a key. A line format keeps bytes that are not UTF-8 as surrogates."""
    if isinstance(key, str) and _UNDECODED_BYTE.search(key):
        shown = excerpt(_UNDECODED_BYTE.sub("\N{REPLACEMENT CHARACTER}", key))
        return f"{shown} is not UTF-8, so have its producer convert it"
    return str(error)


def _join_unless_failed(*parts: bytes | Failure) -> bytes | Failure:
    encoded = []
    for part in parts:
        if isinstance(part, Failure):
            return part
        encoded.append(part)
    return join_key_parts(encoded)


def matches_where(rows: Rows, field: Field, texts: list[str]) -> Column:
    """Return whether each row's field has one of the values that --where accepts, or a Failure.

    Text is compared as text, and a number as a number. A missing field matches nothing.
    """
    accepted = {*texts, *map(_parse_number, texts)} - {None}
    column = rows.columns[field]
    if column.types <= {str, int}:
        return Column(list(map(accepted.__contains__, column.values)), {bool})
    bytes_are_numbers = rows.table.fractions_are_bytes and field != RECORD_KEY_FIELD
    return column_of(
        [
            value
            if isinstance(value, Failure)
            else _comparable(value, bytes_are_numbers) in accepted
            for value in column.values
        ]
    )


def _comparable(value: object, bytes_are_numbers: bool) -> str | int | Decimal | None:
    """Convert a value to text or a number. Return None, which nothing accepts, if it is neither."""
    if value is MISSING:
        return None
    if value is None or isinstance(value, bool):
        return _JSON_LITERALS[value]
    if isinstance(value, bytes):
        text = value.decode(errors="surrogateescape")
        return _parse_number(text) if bytes_are_numbers else text
    if isinstance(value, float | Decimal):
        return _parse_number(str(value))
    return value if isinstance(value, str | int) else None


def _parse_number(text: str) -> Decimal | None:
    """Return the finite number that the text spells, or None."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None
