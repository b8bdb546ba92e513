"""Expressions give what exact arithmetic gives, and a row's result does not depend on its batch."""

import re
from decimal import Decimal, localcontext
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ksketch.expressions import parse_expression
from ksketch.expressions.evaluate import Column, Evaluator
from ksketch.expressions.operators import Failure
from ksketch.expressions.syntax import RECORD, Field

from .strategies import any_expressions, any_types, arithmetic_expressions, number_types


def evaluator(rows):
    columns = {Field(RECORD, (name,)): Column.of([row.get(name) for row in rows]) for name in "abc"}
    return Evaluator(columns, len(rows))


def draw_rows(data, types):
    """Draw rows in which each field has one type, or else any of them."""
    fields = {name: data.draw(st.sampled_from([*types, st.one_of(types)])) for name in "abc"}
    return data.draw(st.lists(st.fixed_dictionaries(fields), min_size=1, max_size=3))


def by_python(text, row):
    """Return what Python itself computes with fractions."""
    with_fractions = re.sub(r"[0-9][0-9.]*(e-?[0-9]+)?", r"Fraction('\g<0>')", text)
    names = {name: Fraction(str(value)) for name, value in row.items()}
    return eval(with_fractions, {"Fraction": Fraction}, names)


@settings(max_examples=400)
@given(arithmetic_expressions, st.data())
def test_arithmetic_equals_that_of_fractions(text, data):
    rows = draw_rows(data, number_types)
    results = evaluator(rows).value(parse_expression(text, "--delta"), as_number=True).values
    for row, result in zip(rows, results, strict=True):
        try:
            expected = by_python(text, row)
        except ZeroDivisionError:
            assert result.reason == "division_by_zero"
        else:
            assert Fraction(str(result)) == expected


@settings(max_examples=400)
@given(any_expressions.filter(lambda text: not re.search(r"[abc]\[(-*[0-9]|')", text)), st.data())
def test_any_values_give_a_result_that_is_the_same_alone_as_in_a_batch(text, data):
    node, rows = parse_expression(text, "--key"), draw_rows(data, any_types)
    for evaluate in Evaluator.value, Evaluator.condition:
        column = evaluate(evaluator(rows), node)
        assert set(map(type, column.values)) <= column.types
        for row, result in zip(rows, column.values, strict=True):
            (alone,) = evaluate(evaluator([row]), node).values
            assert alone is result or alone == result
            if isinstance(result, Failure):
                assert result.problem.isprintable()
                assert result.problem.startswith(("field '", "`"))


@given(any_expressions.filter(lambda text: "[" not in text), st.sampled_from([int, str, Decimal]))
def test_a_column_whose_rows_were_all_filtered_gives_no_results(text, kind):
    columns = {Field(RECORD, (name,)): Column([], {kind}) for name in "abc"}
    assert Evaluator(columns, 0).value(parse_expression(text, "--key")).values == []


@pytest.mark.parametrize(
    ("text", "a", "expected"),
    [
        ("0.1 + 0.2 == 0.3", None, True),
        ("a == 443", "443", True),
        ("a == '443'", 443, True),
        ("a == '443'", "443.0", False),
        ("a in (80, 443)", " 443", True),
        ("a > '9'", "10", True),
        ("a >= '2026-01'", "2026-02", True),
        ("a == True", "true", True),
        ("a", "0", False),
        ("a", "False", False),
        ("a == 0", None, False),
        ("a != 'x'", None, True),
        ("a is None or a > 1", None, True),
        ("a > 1 and False", None, False),
        ("'rr' in a", "error", True),
        ("'k' in a", {"k": None}, True),
        ("1 < a <= 2", 2.0, True),
    ],
)
def test_conditions_read_text_as_the_value_that_it_spells(text, a, expected):
    assert evaluator([{"a": a}]).condition(parse_expression(text, "--filter")).values == [expected]


def test_the_threads_decimal_context_changes_nothing():
    with localcontext(prec=2):
        column = evaluator([{"a": "-1.2345"}]).value(parse_expression("abs(a) * -a + 1", "--delta"))
    assert column.values == [Decimal("2.52399025")]
