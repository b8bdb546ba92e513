"""The syntax tree of an expression, and its normal form.

The normal form is the text that a snapshot stores. It is part of the snapshot format, so it is
written here and not by `ast.unparse`, whose output depends on the version of Python. Expressions
that differ only in spaces, quotes or needless brackets have the same normal form.
"""

import keyword
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from typing import TypeAlias

# The values at which a field's path can start.
RECORD = "record"  # the record's value, or one row of a change event
KAFKA = "kafka"  # the record's key, headers and place in its topic
ITEM = "item"  # the element of the last --each
PARENT = "parent"  # the element of the --each before it
CHANGE = "change"  # the table that a change event is about
ROOTS = (RECORD, KAFKA, ITEM, PARENT, CHANGE)


@dataclass(frozen=True)
class Literal:
    """A number, a text, True, False or None."""

    value: int | Decimal | str | None


@dataclass(frozen=True)
class Field:
    """A value that the record supplies: the one at a fixed path of names and array indexes."""

    root: str
    path: tuple[str | int, ...] = ()

    @property
    def name(self) -> str:
        """The field as a message names it, like lines[0].sku."""
        steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in self.path)
        starts_with_name = self.root == RECORD and self.path and isinstance(self.path[0], str)
        return "".join(steps)[1:] if starts_with_name else self.root + "".join(steps)


@dataclass(frozen=True)
class Operation:
    """An operator or a function, applied to its operands.

    `name` is the operator as Python spells it, the function's name, or one of the constants below.
    """

    name: str
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Comparison:
    """A chain of comparisons, like 0 < a <= 9. It has one operand more than it has operators."""

    operators: tuple[str, ...]
    operands: tuple["Node", ...]


Node: TypeAlias = Literal | Field | Operation | Comparison

NEGATE = "negate"  # -a
CHOOSE = "if"  # a if condition else b, with the operands in that order
MEMBER = "member"  # a[b], where a is not a field or b is not a literal
ARRAY = "array"  # (a, b) or [a, b]
ARITHMETIC = ("+", "-", "*", "/")

# How tightly each operator binds. A literal, a field, a call and an array bind tightest.
_COMPARISON_PRECEDENCE = 4
_ATOM_PRECEDENCE = 8
_PRECEDENCE = {CHOOSE: 0, "or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, NEGATE: 7}


def fields_in(node: Node) -> Iterator[Field]:
    """Yield each field that the expression names, from left to right."""
    if isinstance(node, Field):
        yield node
    elif not isinstance(node, Literal):
        for operand in node.operands:
            yield from fields_in(operand)


def number_fields_in(node: Node) -> Iterator[Field]:
    """Yield the fields whose values become part of the number that the expression gives."""
    if isinstance(node, Field):
        yield node
    elif isinstance(node, Operation) and node.name == CHOOSE:
        if_true, _, if_false = node.operands
        yield from number_fields_in(if_true)
        yield from number_fields_in(if_false)
    elif isinstance(node, Operation) and node.name in {*ARITHMETIC, NEGATE, "or", "abs"}:
        for operand in node.operands:
            yield from number_fields_in(operand)


def array_items(node: Node) -> tuple[Node, ...] | None:
    """Return the items of an expression like (a, b), or None for any other expression."""
    return node.operands if isinstance(node, Operation) and node.name == ARRAY else None


def normal_form(node: Node) -> str:
    """Write the expression in its normal form, which parses to the same tree."""
    if isinstance(node, Literal):
        return f"{node.value:f}" if isinstance(node.value, Decimal) else ascii(node.value)
    if isinstance(node, Field):
        return _write_field(node)
    if isinstance(node, Operation):
        return _write_operation(node)
    first, *others = (_write_operand(each, _COMPARISON_PRECEDENCE + 1) for each in node.operands)
    pairs = zip(node.operators, others, strict=True)
    return first + "".join(f" {operator} {operand}" for operator, operand in pairs)


def _write_operation(node: Operation) -> str:
    name = node.name
    operands = node.operands
    if name == MEMBER:
        container, index = operands
        step = index.value if isinstance(index, Literal) else None
        written = _write_step(step) if isinstance(step, str) else f"[{normal_form(index)}]"
        return _write_operand(container, _ATOM_PRECEDENCE) + written
    if name not in _PRECEDENCE:
        listing = ", ".join(map(normal_form, operands))
        if name == ARRAY:
            return f"({listing},)" if len(operands) == 1 else f"({listing})"
        return f"{name}({listing})"
    precedence = _PRECEDENCE[name]
    if name == CHOOSE:
        if_true, condition, if_false = operands
        start = f"{_write_operand(if_true, 1)} if {_write_operand(condition, 1)}"
        return f"{start} else {normal_form(if_false)}"
    first = _write_operand(operands[0], precedence)
    if len(operands) == 1:
        return f"-{first}" if name == NEGATE else f"not {first}"
    others = (_write_operand(operand, precedence + 1) for operand in operands[1:])
    return f" {name} ".join([first, *others])


def _write_operand(node: Node, least_precedence: int) -> str:
    """Write an operand, in brackets if it binds less tightly than `least_precedence`."""
    precedence = _ATOM_PRECEDENCE
    if isinstance(node, Comparison):
        precedence = _COMPARISON_PRECEDENCE
    elif isinstance(node, Operation):
        precedence = _PRECEDENCE.get(node.name, _ATOM_PRECEDENCE)
    text = normal_form(node)
    return f"({text})" if precedence < least_precedence else text


def _write_field(field: Field) -> str:
    steps = "".join(map(_write_step, field.path))
    if field.root == RECORD and steps.startswith("."):
        first_name = str(field.path[0])
        if first_name not in ROOTS and first_name.lower() not in ("true", "false", "null", "none"):
            return steps[1:]
    return field.root + steps


def _write_step(step: str | int) -> str:
    is_name = isinstance(step, str) and step.isascii() and step.isidentifier()
    return f".{step}" if is_name and not keyword.iskeyword(str(step)) else f"[{step!a}]"
