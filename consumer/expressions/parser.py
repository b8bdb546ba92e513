"""Parses an expression's text into a syntax tree, and refuses what the language does not have.

Python's `ast` does the parsing. Only the node types that `_Converter` has a branch for are
accepted. Every refusal is an error that points at the place.
"""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Collection
from decimal import Decimal

from ..errors import ExpressionError, SettingsError
from ..wording import printable, unknown_choice
from .operators import FUNCTIONS, Failure, to_number
from .syntax import (
    ARRAY,
    CHOOSE,
    KAFKA,
    MEMBER,
    NEGATE,
    RECORD,
    Comparison,
    Field,
    Literal,
    Node,
    Operation,
)

MAX_EXPRESSION_LENGTH = 2000
MAX_EXPRESSION_DEPTH = 50

# What can follow `kafka.` and `change.`.
_PROPERTIES = {
    KAFKA: ("key", "headers", "topic", "partition", "size"),
    "change": ("database", "table"),
}
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Is: "==",
    ast.IsNot: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.In: "in",
    ast.NotIn: "not in",
}
# Without a refusal these would be fields that no record has, and so would all be None.
_MISSPELT_CONSTANTS = {"true": "True", "false": "False", "null": "None", "none": "None"}
_TOO_DEEP = f"it is nested over {MAX_EXPRESSION_DEPTH} deep; simplify it"
_SHOWN_BEFORE = 60  # characters of the expression that an error shows on each side of the place
_SHOWN_AFTER = 30

_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
# Habits from other languages, each with its remedy. The first that the text has is reported.
_SYNTAX_REMEDIES = (
    (r"(?<![=!<>])=(?!=)|===", "compare with =="),
    (r"&&|\bAND\b", "write `and`"),
    (r"\|\||\bOR\b", "write `or`"),
    (r"!(?!=)|\bNOT\b", "write `not`"),
    (r"<>", "write !="),
    (r"\bIN\b", "write `in`"),
    (r"\?|\bCASE\b", "write `a if condition else b`"),
    (r"kafka:key", "write kafka.key"),
    (r"^\s*[.$]", "start a field with its name, like item.sku"),
)
_NAME_REMEDY = "for a name that Python cannot spell, write record['the name']"


def parse_expression(text: str, flag: str, roots: Collection[str] = (RECORD, KAFKA)) -> Node:
    """Return the expression's syntax tree, or raise a SettingsError that names `flag`.

    A name in `roots` starts a path of its own. Any other name is a field of the record's value.
    """
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise SettingsError(
            f"{flag} has {len(text):,} characters, and the limit is {MAX_EXPRESSION_LENGTH:,}; "
            "shorten it, or use a custom format"
        )
    source = re.sub(r"[\r\n\t\f]", " ", text).strip()
    if not source:
        raise SettingsError(f"{flag} is empty; give an expression, like a field's name")
    converter = _Converter(source, flag, roots)
    return converter.convert(converter.parse(), depth=1)


class _Converter:
    """Converts Python's syntax tree for one line of source to the nodes of syntax.py."""

    def __init__(self, source: str, flag: str, roots: Collection[str]) -> None:
        self._source = source
        self._flag = flag
        self._roots = roots

    def parse(self) -> ast.expr:
        """Parse the source as a Python expression."""
        unquoted = _QUOTED.sub(lambda match: "_" * len(match[0]), self._source)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # such as for the escape in '\d'
                tree = ast.parse(self._source, mode="eval").body
        except SyntaxError as error:
            raise self._syntax_error(error, unquoted) from None
        except (RecursionError, MemoryError):
            raise self._error_at(0, _TOO_DEEP) from None
        except ValueError:
            raise self._error_at(0, "it has a character that cannot be used") from None
        if "#" in unquoted:  # Python would drop the rest as a comment
            raise self._error_at(unquoted.index("#"), f"# cannot be used; {_NAME_REMEDY}")
        return tree

    def convert(self, node: ast.expr, depth: int) -> Node:
        """Convert a node whose value is used, so that `kafka` alone, say, is not enough."""
        converted = self._convert_part(node, depth)
        if isinstance(converted, Field) and converted.root in _PROPERTIES:
            if not converted.path:
                root = converted.root
                listing = ", ".join(f"{root}.{name}" for name in _PROPERTIES[root])
                raise self._error(node, f"write one of {listing}, or record[{root!r}]")
            if converted.path == ("headers",):
                raise self._error(node, "name one header, like kafka.headers['tenant']")
        return converted

    def _convert_part(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_EXPRESSION_DEPTH:
            raise self._error(node, _TOO_DEEP)
        if isinstance(node, ast.Constant):
            return self._literal(node)
        if isinstance(node, ast.Name):
            return self._name(node)
        if isinstance(node, ast.Attribute | ast.Subscript):
            return self._member(node, depth)
        if isinstance(node, ast.Compare):
            operators = tuple(_COMPARISONS[type(operator)] for operator in node.ops)
            return Comparison(operators, self._convert_all([node.left, *node.comparators], depth))
        name, operands = self._operation(node)
        return Operation(name, self._convert_all(operands, depth))

    def _convert_all(self, nodes: list[ast.expr], depth: int) -> tuple[Node, ...]:
        return tuple(self.convert(node, depth + 1) for node in nodes)

    def _operation(self, node: ast.expr) -> tuple[str, list[ast.expr]]:
        """Return the name and the operands of an operator or a call."""
        match node:
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return _ARITHMETIC[type(operator)], [left, right]
            case ast.BinOp():
                raise self._error(node, "the only arithmetic is + - * /, and logic is and, or, not")
            case ast.UnaryOp(ast.USub(), operand):
                return NEGATE, [operand]
            case ast.UnaryOp(ast.UAdd(), operand):
                return "+", [ast.copy_location(ast.Constant(0), node), operand]
            case ast.UnaryOp(ast.Not(), operand):
                return "not", [operand]
            case ast.BoolOp(operator, operands):
                return ("and" if isinstance(operator, ast.And) else "or"), operands
            case ast.IfExp(condition, if_true, if_false):
                return CHOOSE, [if_true, condition, if_false]
            case ast.Tuple(items) | ast.List(items) | ast.Set(items):
                return ARRAY, items
            case ast.Call():
                return self._function_name(node), node.args
        raise self._error(node, "this part of Python cannot be used in an expression")

    def _function_name(self, call: ast.Call) -> str:
        """Return the name of the called function, having checked its number of arguments."""
        if not isinstance(call.func, ast.Name):
            listing = ", ".join(FUNCTIONS)
            raise self._error(call, f"values have no methods; the functions are {listing}")
        name = call.func.id
        if name not in FUNCTIONS:
            problem = unknown_choice("function", name, FUNCTIONS)
            if name in ("int", "float", "str"):
                problem = f"leave out {name}(); text that spells a number is already that number"
            elif name == "round":
                problem = "leave out round(), and give --round with --scale"
            raise self._error(call, problem)
        function = FUNCTIONS[name]
        if call.keywords or len(call.args) not in function.argument_counts:
            raise self._error(call, f"write {function.usage}")
        if name == "net":
            for argument, most in zip(call.args[1:], (32, 128), strict=True):
                bits = argument.value if isinstance(argument, ast.Constant) else None
                if type(bits) is not int or bits > most:
                    raise self._error(argument, f"give a whole number from 0 to {most} here")
        return name

    def _literal(self, node: ast.Constant) -> Literal:
        value = node.value
        if value is None or isinstance(value, bool | str):
            return Literal(value)
        if not isinstance(value, int | float):
            raise self._error(node, "the only literals are numbers, text, True, False and None")
        # A float's own digits are read, since Python has rounded its value to binary.
        digits = str(value) if isinstance(value, int) else self._text_of(node).replace("_", "")
        number = to_number(digits)
        if isinstance(number, Failure):
            raise self._error(node, f"this number {number.problem}")
        if number == int(number):
            return Literal(int(number))
        return Literal(Decimal(f"{number:f}".rstrip("0")))

    def _name(self, node: ast.Name) -> Field:
        name = self._check_spelling(node, node.id)
        if name.lower() in _MISSPELT_CONSTANTS:
            constant = _MISSPELT_CONSTANTS[name.lower()]
            raise self._error(node, f"write {constant}, or record[{name!r}] for a field")
        return Field(name) if name in self._roots else Field(RECORD, (name,))

    def _member(self, node: ast.Attribute | ast.Subscript, depth: int) -> Node:
        """Convert a.b or a[b]. A fixed step from a field makes a longer field."""
        container = self._convert_part(node.value, depth + 1)
        if isinstance(container, Literal):
            raise self._error(node, "a literal has no fields")
        if isinstance(node, ast.Attribute):
            index: Node = Literal(self._check_spelling(node, node.attr))
        else:
            index = self.convert(node.slice, depth + 1)
        step = _fixed_step(index)
        if not isinstance(container, Field) or step is None:
            return Operation(MEMBER, (self._whole_value(container, node.value), index))
        field = Field(container.root, (*container.path, step))
        if field.root in _PROPERTIES:
            self._check_property(node, field)
        return field

    def _whole_value(self, converted: Node, node: ast.expr) -> Node:
        """Check a field whose whole value is used. Any other node has been checked."""
        return self.convert(node, 1) if isinstance(converted, Field) else converted

    def _check_property(self, node: ast.expr, field: Field) -> None:
        """Refuse a path from `kafka` or `change` that leads to nothing."""
        name, *rest = field.path
        if name not in _PROPERTIES[field.root]:
            problem = unknown_choice(f"part of {field.root}", name, _PROPERTIES[field.root])
            raise self._error(node, f"{problem} (a field of that name is record[{field.root!r}])")
        is_header = name == "headers" and len(rest) == 1 and isinstance(rest[0], str)
        if rest and name != "key" and not is_header:
            raise self._error(node, f"{field.name} does not exist")

    def _check_spelling(self, node: ast.expr, name: str) -> str:
        """Return the name, unless Python has changed its letters, as it changes µ to μ."""
        text = self._text_of(node)
        if not text.endswith(name) and unicodedata.normalize("NFKC", text) != text:
            raise self._error(node, _NAME_REMEDY)
        return name

    def _text_of(self, node: ast.expr) -> str:
        return self._source.encode()[node.col_offset : node.end_col_offset].decode()

    def _syntax_error(self, error: SyntaxError, unquoted: str) -> SettingsError:
        """Build the error for text that is not Python, with a remedy where the cause is known."""
        for pattern, remedy in _SYNTAX_REMEDIES:
            if match := re.search(pattern, unquoted):
                return self._error_at(match.start(), remedy)
        for match in re.finditer(r"\w+", unquoted):
            word = match[0]
            is_ours = word in ("and", "or", "not", "in", "is", "if", "else") and word != unquoted
            if keyword.iskeyword(word) and not is_ours and word.islower():
                problem = f"{word} is a word of Python; for a field, write record[{word!r}]"
                return self._error_at(match.start(), problem)
        column = error.offset - 1 if error.offset else len(self._source)
        return self._error_at(column, f"{error.msg}; {_NAME_REMEDY}")

    def _error(self, node: ast.expr, problem: str) -> SettingsError:
        column = len(self._source.encode()[: node.col_offset].decode())
        return self._error_at(column, problem)

    def _error_at(self, column: int, problem: str) -> SettingsError:
        """Build an error that shows the expression, with a caret under the character `column`."""
        before = printable(self._source[max(column - _SHOWN_BEFORE, 0) : column])
        after = printable(self._source[column : column + _SHOWN_AFTER])
        if column > _SHOWN_BEFORE:
            before = f"...{before}"
        if column + _SHOWN_AFTER < len(self._source):
            after += "..."
        return ExpressionError(
            f"{self._flag} is wrong at character {column + 1}: {printable(problem)}\n"
            f"    {before}{after}\n"
            f"    {' ' * len(before)}^"
        )


def _fixed_step(index: Node) -> str | int | None:
    """Return the name or the array index that a literal such as 'a', 0 or -1 gives, or None."""
    if isinstance(index, Operation) and index.name == NEGATE:
        step = _fixed_step(index.operands[0])
        return -step if isinstance(step, int) else None
    value = index.value if isinstance(index, Literal) else None
    return value if isinstance(value, str | int) and not isinstance(value, bool) else None
