"""Evaluates an expression for many rows at once, a column at a time.

operators.py defines the result for one row. Where all of a column's values have a type for which
Python's own operator gives that same result, the operator is mapped over the column, which runs no
Python code for each row. Both ways give equal results, so a row's result does not depend on the
other rows.

Both branches of `a if c else b`, `and` and `or` are evaluated for every row. That is safe because
a bad value gives a `Failure`, which is dropped with the branch that is not chosen.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import partial, reduce
from types import NoneType
from typing import Any, NamedTuple

from msgspec import UNSET, UnsetType

from . import operators
from .operators import Failure
from .syntax import (
    ARITHMETIC,
    ARRAY,
    CHOOSE,
    MEMBER,
    NEGATE,
    Comparison,
    Field,
    Literal,
    Node,
    Operation,
    array_items,
    normal_form,
)

MISSING = UNSET  # in a field's column, for a row that does not have the field
Missing = UnsetType

_MAX_NAME_LENGTH = 80


class Column(NamedTuple):
    """One value for each row. `types` has the type of every value, and may have other types too."""

    values: list[Any]
    types: set[type]

    @classmethod
    def of(cls, values: list[Any]) -> "Column":
        return cls(values, set(map(type, values)))


class Evaluator:
    """Evaluates expressions over the same rows. `columns` must have every field that they name."""

    def __init__(self, columns: Mapping[Field, Column], row_count: int) -> None:
        self._columns = columns
        self._row_count = row_count

    def value(self, node: Node, *, as_number: bool = False) -> Column:
        """Return the expression's value, or a Failure, for each row.

        `as_number` says that the value will be used as a number. Then `rate or 1` is 1 for the text
        "0", as it is for the number. Otherwise any text but "" is kept, because it may be a key.
        """
        if isinstance(node, Literal):
            return Column([node.value] * self._row_count, {type(node.value)})
        if isinstance(node, Field):
            return _missing_to_none(self._columns[node])
        if isinstance(node, Comparison) or node.name == "not":
            return self.condition(node)
        if node.name in ("and", "or"):
            columns = [self.value(operand, as_number=as_number) for operand in node.operands]
            return reduce(partial(_and_or, node.name, as_number), columns)
        if node.name == CHOOSE:
            if_true, condition, if_false = node.operands
            return _choose(
                self.condition(condition),
                self.value(if_true, as_number=as_number),
                self.value(if_false, as_number=as_number),
            )
        return self._apply(node, as_number)

    def condition(self, node: Node) -> Column:
        """Return True, False or a Failure for each row.

        As in SQL, `or` is true if either side is, and `and` is false if either side is, even when
        the other side is a Failure.
        """
        if isinstance(node, Comparison):
            return self._compare(node)
        if isinstance(node, Operation) and node.name in ("and", "or"):
            return reduce(partial(combine, node.name), map(self.condition, node.operands))
        if isinstance(node, Operation) and node.name == "not":
            return _invert(self.condition(node.operands[0]))
        return _truth(self.value(node), spelled=True)

    def _apply(self, node: Operation, as_number: bool) -> Column:
        """Evaluate arithmetic, a function, an array or a member."""
        name = node.name
        is_numeric = name in (*ARITHMETIC, NEGATE, "abs") or (as_number and name in ("min", "max"))
        columns = [self.value(operand, as_number=is_numeric) for operand in node.operands]
        if not columns:
            return Column([()] * self._row_count, {tuple})
        function: Callable[..., object]
        mapped = None
        if name in ARITHMETIC:
            function = partial(operators.calculate, name)
            mapped = _map_arithmetic(name, *map(_parse_digits, columns))
        elif name == NEGATE:
            function = operators.negate
            mapped = _map_negate(_parse_digits(columns[0]))
        elif name == ARRAY:
            function = _array
        elif name == MEMBER:
            function = operators.member
        else:
            function = operators.FUNCTIONS[name].apply
            if name in ("lower", "upper") and columns[0].types == {str}:
                mapped = Column(list(map(getattr(str, name), columns[0].values)), {str})
        return mapped or _apply_to_rows(function, columns, node.operands)

    def _compare(self, node: Comparison) -> Column:
        if node.operators in (("in",), ("not in",)) and (found := self._in_literals(node)):
            return found if node.operators == ("in",) else _invert(found)
        columns = [self.value(operand) for operand in node.operands]
        links = (
            _compare_pair(name, columns[index : index + 2], node.operands[index : index + 2])
            for index, name in enumerate(node.operators)
        )
        return reduce(partial(combine, "and"), links)

    def _in_literals(self, node: Comparison) -> Column | None:
        """Evaluate `field in (1, 2)` with a set, or return None if the types do not allow that."""
        left, right = node.operands
        items = array_items(right)
        if not isinstance(left, Field) or not items:
            return None
        literals = [item.value for item in items if isinstance(item, Literal)]
        column = self.value(left)
        if len(literals) < len(items) or not _equal_as_in_python(column, Column.of(literals)):
            return None
        return Column(list(map(set(literals).__contains__, column.values)), {bool})


def combine(name: str, left: Column, right: Column) -> Column:
    """Combine two conditions with `and` or `or`."""
    if Failure not in left.types | right.types:
        both = operator.and_ if name == "and" else operator.or_
        return Column(list(map(both, left.values, right.values)), {bool})
    decisive = name == "or"
    values = [
        second if second is decisive or first is (not decisive) else first
        for first, second in zip(left.values, right.values, strict=True)
    ]
    return Column.of(values)


def describe(node: Node) -> str:
    """Name a field or another part of an expression, for a message."""
    if isinstance(node, Field):
        return f"field {node.name[:_MAX_NAME_LENGTH]!r}"
    text = normal_form(node)
    return f"`{text}`" if len(text) <= _MAX_NAME_LENGTH else f"`{text[:_MAX_NAME_LENGTH]}...`"


def blame(failure: Failure, node: Node) -> Failure:
    """Complete a failure about the value of `node`, by naming that node."""
    field = node if isinstance(node, Field) else None
    return Failure(failure.reason, f"{describe(node)} {failure.problem}", None, field)


def _missing_to_none(column: Column) -> Column:
    if Missing not in column.types:
        return column
    values = [None if value is MISSING else value for value in column.values]
    return Column(values, column.types - {Missing} | {NoneType})


def _array(*items: object) -> tuple[object, ...]:
    return items


def _apply_to_rows(
    function: Callable[..., object], columns: Sequence[Column], operands: Sequence[Node]
) -> Column:
    """Apply one of operators.py's functions to each row. A Failure among its operands passes on."""

    def apply_unless_failed(*values: object) -> object:
        for value in values:
            if isinstance(value, Failure):
                return value
        return function(*values)

    has_failures = any(Failure in column.types for column in columns)
    values = map(apply_unless_failed if has_failures else function, *(c.values for c in columns))
    result = Column.of(list(values))
    if Failure in result.types:
        named: dict[Failure, Failure] = {}  # rows often fail alike
        for row, value in enumerate(result.values):
            if isinstance(value, Failure) and value.operand is not None:
                if value not in named:
                    named[value] = blame(value, operands[value.operand])
                result.values[row] = named[value]
    return result


def _parse_digits(column: Column) -> Column:
    """Convert a column of texts to integers if each is a short run of digits, as CSV often has."""
    texts = column.values
    if column.types == {str} and all(texts) and max(map(len, texts), default=0) < 19:
        joined = "".join(texts)
        if joined.isascii() and joined.isdigit():
            return Column(list(map(int, texts)), {int})
    return column


def _are_finite_numbers(column: Column) -> bool:
    if Decimal not in column.types:
        return column.types == {int}
    return column.types <= {int, Decimal} and all(map(operators.DECIMALS.is_finite, column.values))


def _map_arithmetic(name: str, left: Column, right: Column) -> Column | None:
    """Calculate with Python's operators, or return None if some row needs `calculate`."""
    if name != "/" and left.types == right.types == {int}:
        values = list(map(operators.EXACT_OPERATORS[name], left.values, right.values))
        is_within_limit = sum(map(abs, values)) < operators.NUMBER_LIMIT
        return Column(values, {int}) if is_within_limit else None
    if _are_finite_numbers(left) and _are_finite_numbers(right):
        with suppress(ArithmeticError):
            values = list(map(operators.DECIMAL_OPERATORS[name], left.values, right.values))
            return Column(values, {Decimal})
    return None


def _map_negate(column: Column) -> Column | None:
    if column.types == {int}:
        return Column(list(map(operator.neg, column.values)), {int})
    if _are_finite_numbers(column):
        return Column(list(map(operators.DECIMALS.copy_negate, column.values)), {Decimal})
    return None


def _equal_as_in_python(left: Column, right: Column) -> bool:
    """Return whether Python's == gives the same result as `equal` for these columns."""
    types = (left.types | right.types) - {NoneType}
    return types <= {str} or types <= {int, bool}


def _compare_pair(name: str, columns: Sequence[Column], operands: Sequence[Node]) -> Column:
    left, right = columns
    if name in operators.ORDERINGS:
        if int in left.types | right.types:
            left = _parse_digits(left)
            right = _parse_digits(right)
        if _are_finite_numbers(left) and _are_finite_numbers(right):
            return Column(list(map(operators.ORDERINGS[name], left.values, right.values)), {bool})
        return _apply_to_rows(partial(operators.order, name), columns, operands)
    if name in ("in", "not in"):
        result = _apply_to_rows(operators.contains, columns, operands)
    elif _equal_as_in_python(left, right):
        compare = operator.eq if name == "==" else operator.ne
        return Column(list(map(compare, left.values, right.values)), {bool})
    else:
        result = _apply_to_rows(operators.equal, columns, operands)
    return result if name in ("in", "==") else _invert(result)


def _invert(condition: Column) -> Column:
    if Failure not in condition.types:
        return Column(list(map(operator.not_, condition.values)), {bool})
    values = [value if isinstance(value, Failure) else not value for value in condition.values]
    return Column(values, condition.types)


def _truth(column: Column, *, spelled: bool) -> Column:
    """Return each value's truth. With `spelled`, text that spells 0 or false is false."""
    if column.types == {bool}:
        return column
    is_true = operators.is_true if spelled and str in column.types else bool
    if Failure not in column.types:
        return Column(list(map(is_true, column.values)), {bool})
    values = [value if isinstance(value, Failure) else is_true(value) for value in column.values]
    return Column(values, {bool, Failure})


def _choose(condition: Column, if_true: Column, if_false: Column) -> Column:
    rows = zip(condition.values, if_true.values, if_false.values, strict=True)
    if Failure in condition.types:
        return Column.of(
            [a if test is True else b if test is False else test for test, a, b in rows]
        )
    values = [a if test else b for test, a, b in rows]
    types = if_true.types | if_false.types
    return Column(values, types) if len(types) == 1 else Column.of(values)


def _and_or(name: str, as_number: bool, left: Column, right: Column) -> Column:
    """Return Python's `left and right` or `left or right`, which is one of the two values."""
    truth = _truth(left, spelled=as_number)
    return _choose(truth, right, left) if name == "and" else _choose(truth, left, right)
