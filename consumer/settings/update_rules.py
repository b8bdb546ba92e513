"""The rules by which a record's fields become updates, from expressions and field flags alike.

A field flag is the expression that names just that field, so the decoders know only one kind of
rule. The exception is --where, whose comparison is stricter than an expression's.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ..errors import SettingsError
from ..expressions import parse_expression
from ..expressions.syntax import (
    CHOOSE,
    ITEM,
    KAFKA,
    PARENT,
    RECORD,
    Field,
    Node,
    Operation,
    array_items,
    fields_in,
    normal_form,
    number_fields_in,
)

RECORD_KEY = "kafka:key"  # as a field flag's path, this means the Kafka record's own key
RECORD_KEY_FIELD = Field(RECORD_KEY)  # unlike kafka.key, it is never decoded
MAX_EXPRESSIONS = 32  # for each flag
MAX_KEY_PARTS = 8
# In Kafka's own tools, --group names the consumer group.
CONSUMER_GROUP_HINT = "--group is an expression that groups keys; the consumer group is --name"


class Rule(NamedTuple):
    """An expression, with the flag that gave it and that a message tells the user to check."""

    flag: str
    node: Node

    @property
    def plain_path(self) -> str | None:
        """The dotted path with which a field flag would name the same field, if there is one."""
        node = self.node
        if not (isinstance(node, Field) and node.root == RECORD and node.path):
            return None
        names = [step for step in node.path if isinstance(step, str) and step.isidentifier()]
        return ".".join(names) if len(names) == len(node.path) else None


class UpdateRules(NamedTuple):
    """A sketch's rules, in the order in which they are applied."""

    each: tuple[Rule, ...]
    where: dict[Field, list[str]]  # the accepted values of each field
    filters: tuple[Rule, ...]
    group: Rule | None  # its value becomes the first part of every key
    keys: tuple[Rule, ...]  # one for each update that a row gives
    deltas: tuple[Rule, ...]  # one for each key, or none under --count
    minus: Rule | None
    time: Rule | None

    @property
    def all_rules(self) -> list[Rule]:
        """Every rule. Each field of --where is one too."""
        where = [Rule("--where", field) for field in self.where]
        optional = [rule for rule in (self.minus, self.time, self.group) if rule is not None]
        return [*self.each, *where, *self.filters, *self.keys, *self.deltas, *optional]

    @property
    def fields(self) -> list[Field]:
        """Every field that a rule names, without repeats."""
        fields = (field for rule in self.all_rules for field in fields_in(rule.node))
        return list(dict.fromkeys(fields))

    @property
    def value_fields(self) -> list[Field]:
        """The fields that a format must read from the record's value."""
        return [field for field in self.fields if field.root == RECORD]

    @property
    def number_fields(self) -> set[Field]:
        """The fields of the record's value that a delta is computed from."""
        amounts = [*self.deltas, *([self.minus] if self.minus else [])]
        fields = (field for rule in amounts for field in number_fields_in(rule.node))
        return {field for field in fields if field.root == RECORD}

    @property
    def evaluates(self) -> bool:
        """Whether any rule does more than a field flag can."""
        nodes = [rule.node for rule in self.all_rules]
        is_plain = all(isinstance(node, Field) and node.root != KAFKA for node in nodes)
        return bool(self.each or self.filters or self.group or not is_plain)


def parse_rules(flag: str, texts: Sequence[str], roots: Collection[str]) -> tuple[Rule, ...]:
    """Parse the expressions of one repeatable flag."""
    _check_count(flag, texts)
    return tuple(Rule(flag, parse_expression(text, flag, roots)) for text in texts)


def parse_group(text: str | None, roots: Collection[str]) -> Rule | None:
    """Parse the expression of --group, which must give one value."""
    if text is None:
        return None
    try:
        node = parse_expression(text, "--group", roots)
    except SettingsError as error:
        raise SettingsError(f"{error}. {CONSUMER_GROUP_HINT}") from None
    if len(key_parts_of(node)) > 1:
        raise SettingsError("--group takes one value, with no comma; put further parts in --key")
    if _looks_like_a_consumer_group(text):
        raise SettingsError(
            f"--group {text} would subtract fields. {CONSUMER_GROUP_HINT}. For a field of that "
            f"name, write record['{text}']"
        )
    return Rule("--group", node)


def _looks_like_a_consumer_group(text: str) -> bool:
    return re.fullmatch(r"[A-Za-z][\w.]*(-[A-Za-z][\w.]*)+", text, re.ASCII) is not None


def parse_each(texts: Sequence[str], roots: Collection[str]) -> tuple[Rule, ...]:
    """Parse the expressions of --each. Each after the first must go into the one before it."""
    _check_count("--each", texts)
    rules = []
    for depth, text in enumerate(texts):
        node = parse_expression(text, "--each", [*roots, *element_roots(depth)])
        if depth and not any(field.root == ITEM for field in fields_in(node)):
            raise SettingsError(
                f"a further --each names an array inside `item`, like item.parts, and "
                f"`{normal_form(node)}` does not; count two arrays in two sketches"
            )
        rules.append(Rule("--each", node))
    return tuple(rules)


def element_roots(each_count: int) -> tuple[str, ...]:
    """Return the names that are not fields of the value after this many --each."""
    return (ITEM, PARENT)[:each_count]


def field_of_path(path: str, roots: Collection[str]) -> Field:
    """Return the field that a field flag's dotted path names. `roots` are those of --each."""
    if path == RECORD_KEY:
        return RECORD_KEY_FIELD
    first, *rest = path.split(".")
    return Field(first, tuple(rest)) if first in roots else Field(RECORD, (first, *rest))


def key_parts_of(key: Node) -> tuple[Node, ...]:
    """Return the expression for each part of a composite key. Any other key is its only part."""
    parts = array_items(key)
    if parts is not None:
        if not 2 <= len(parts) <= MAX_KEY_PARTS:
            raise SettingsError(
                f"a composite --key has 2 to {MAX_KEY_PARTS} parts, like (src, dst), "
                f"and not {len(parts)}"
            )
        return parts
    if isinstance(key, Operation) and key.name == CHOOSE:
        return tuple(_chosen_parts(key))
    return (key,)


def _chosen_parts(key: Operation) -> Iterator[Node]:
    """Turn `(a, b) if c else (d, e)` into the parts `a if c else d` and `b if c else e`."""
    if_true, condition, if_false = key.operands
    true_parts = key_parts_of(if_true)
    false_parts = key_parts_of(if_false)
    if len(true_parts) != len(false_parts):
        raise SettingsError("both sides of the `if` in --key must have the same number of parts")
    for true_part, false_part in zip(true_parts, false_parts, strict=True):
        yield Operation(CHOOSE, (true_part, condition, false_part))


def _check_count(flag: str, texts: Sequence[str]) -> None:
    if len(texts) > MAX_EXPRESSIONS:
        raise SettingsError(
            f"{flag} is given {len(texts)} times, and the limit is {MAX_EXPRESSIONS}; "
            "use --each, or several sketches"
        )
