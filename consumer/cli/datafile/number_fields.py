"""Finds the fields that expressions use as numbers.

In a CSV file, 1.500 may mean 1500. It must be read so in `quantity * price` and in `quantity > 9`,
and must stay as it is where it is only a key or is compared with text.
"""

from collections import defaultdict
from collections.abc import Iterator
from enum import Enum, auto

from ...expressions.syntax import (
    ARITHMETIC,
    ARRAY,
    CHOOSE,
    NEGATE,
    Comparison,
    Field,
    Literal,
    Node,
    Operation,
    array_items,
)
from ...settings.update_rules import UpdateRules


class _Use(Enum):
    """How an expression uses a value."""

    TEXT = auto()
    CONDITION = auto()
    NUMBER = auto()


def number_fields(rules: UpdateRules) -> list[Field]:
    """Return the fields that are used as numbers, or only as conditions, where 0 is false."""
    uses = defaultdict(set)
    for group, use in (
        (rules.keys, _Use.TEXT),
        (rules.deltas, _Use.NUMBER),
        (rules.filters, _Use.CONDITION),
    ):
        for rule in group:
            for field, field_use in _field_uses(rule.node, use):
                uses[field].add(field_use)
    return [
        field
        for field, its_uses in uses.items()
        if _Use.NUMBER in its_uses or its_uses == {_Use.CONDITION}
    ]


def _field_uses(node: Node, use: _Use) -> Iterator[tuple[Field, _Use]]:
    """Yield each field of an expression whose own value has this use, with the field's use."""
    if isinstance(node, Field):
        yield node, use
    elif not isinstance(node, Literal):
        for operand, operand_use in zip(node.operands, _operand_uses(node, use), strict=True):
            yield from _field_uses(operand, operand_use)


def _operand_uses(node: Operation | Comparison, use: _Use) -> list[_Use]:
    if isinstance(node, Comparison):
        use = _Use.NUMBER if _compares_numbers(node) else _Use.TEXT
    elif node.name == CHOOSE:
        return [use, _Use.CONDITION, use]
    elif node.name == "not":
        use = _Use.CONDITION
    elif node.name in (*ARITHMETIC, NEGATE, "abs", "min", "max"):
        use = _Use.NUMBER
    elif node.name not in ("and", "or", ARRAY):
        use = _Use.TEXT
    return [use] * len(node.operands)


def _compares_numbers(comparison: Comparison) -> bool:
    """Return whether a comparison has a number or arithmetic, or orders fields with no text."""
    items = [item for side in comparison.operands for item in array_items(side) or [side]]
    literals = [item.value for item in items if isinstance(item, Literal)]
    if any(isinstance(value, str) for value in literals):
        return False
    has_number = any(value is not None for value in literals)
    has_arithmetic = any(
        isinstance(item, Operation) and item.name in (*ARITHMETIC, NEGATE, "abs") for item in items
    )
    is_ordering = any(operator[0] in "<>" for operator in comparison.operators)
    return has_number or has_arithmetic or is_ordering
