"""Hypothesis strategies for the text of expressions over the fields a, b and c, and for values."""

from decimal import Decimal

from hypothesis import strategies as st

_FIELDS = st.sampled_from("abc")
_NUMBERS = st.sampled_from(["0", "1", "3", "0.1", "2.50", "1e18", "1e-30"])
_COMPARISONS = ["==", "!=", "<", "<=", ">", ">="]


def _filled(template, *parts):
    return st.tuples(*parts).map(lambda texts: template.format(*texts))


def _arithmetic(inner):
    comparison = _filled("{} {} {}", inner, st.sampled_from(_COMPARISONS), inner)
    return st.one_of(
        _filled("({} {} {})", inner, st.sampled_from("+-*/"), inner),
        _filled("{} {} {}", inner, st.sampled_from("+-*/"), inner),
        _filled("-{}", inner),
        _filled("abs({})", inner),
        _filled("{}({}, {})", st.sampled_from(["min", "max"]), inner, inner),
        _filled("({} or {})", inner, inner),
        _filled("({} if {} else {})", inner, comparison, inner),
    )


def _anything(inner):
    operators = st.sampled_from([*_COMPARISONS, "in", "not in", "and", "or"])
    return st.one_of(
        _arithmetic(inner),
        _filled("({} {} {})", inner, operators, inner),
        _filled("({} {} {} {} {})", inner, operators, inner, operators, inner),
        _filled("(not {})", inner),
        _filled("({}, {})", inner, inner),
        _filled("({} if {} else {})", inner, inner, inner),
        _filled("{}[{}]", _FIELDS, inner),
        _filled("json({}).a", inner),
        _filled("net({}, 8, 16)", inner),
        _filled("{}({})", st.sampled_from(["len", "lower", "upper", "json", "min"]), inner),
    )


arithmetic_expressions = st.recursive(_FIELDS | _NUMBERS, _arithmetic, max_leaves=6)
_LITERALS = st.sampled_from(["None", "True", "'x'", "'1'", "''", "()", "(1, 3)", "('1', 'x')"])
any_expressions = st.recursive(_FIELDS | _FIELDS | _NUMBERS | _LITERALS, _anything, max_leaves=5)

_integers = st.integers(-3, 3) | st.integers(-(2**64), 2**64)
_decimals = st.tuples(_integers, st.integers(-9, 3)).map(
    lambda pair: Decimal("{}e{}".format(*pair))
)
# Each strategy gives one type, since a column of one type is evaluated in its own way.
number_types = [
    _integers,
    _decimals,
    _integers.map(abs).map(str),
    _decimals.map(str),
    _decimals.map(float),
]
any_types = [
    *number_types,
    st.booleans(),
    st.sampled_from(["x", "X", "", "0", " 1 ", "false", "::1", '{"a": 1}', "1e999", "\ud800"]),
    st.sampled_from([None, b"1", b"\xff", [], [1, "x"], [[1]], {"a": 1}, {1: 2}]),
    st.sampled_from([10**199, Decimal("1e150"), Decimal("1e-150"), Decimal("1e999999")]),
    st.sampled_from([Decimal("NaN"), Decimal("Infinity"), float("nan"), float("inf"), 10**5000]),
]
