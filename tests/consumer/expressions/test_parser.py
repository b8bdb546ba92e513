"""Any text is an expression with a stable normal form, or is refused with a pointer."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ksketch import SettingsError
from ksketch.expressions import parse_expression
from ksketch.expressions.parser import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH
from ksketch.expressions.syntax import normal_form
from tests.support.commands import in_process
from tests.support.decoded import decoded, settings_of

from .strategies import any_expressions


def parse(text):
    return parse_expression(text, "--key")


@pytest.mark.parametrize(
    ("text", "place", "remedy"),
    [
        ("side = 'BUY'", "= 'BUY'", "compare with =="),
        ("a && b", "&& b", "write `and`"),
        ("a == 1 OR b", "OR b", "write `or`"),
        ("a > 0 ? a : 0", "? a", "a if condition else b"),
        ("from", "from", "record['from']"),
        ("@timestamp", "@timestamp", "record['the name']"),
        ("$.a", "$.a", "start a field with its name"),
        ("a # b", "# b", "# cannot be used"),
        ("'é' + a % 2", "a % 2", "the only arithmetic"),
        ("a == true", "true", "write True"),
        ("1 + lowr(a)", "lowr(a)", "did you mean 'lower'"),
        ("a.lower()", "a.lower()", "no methods"),
        ("int(a)", "int(a)", "leave out int()"),
        ("round(a, 2)", "round(a", "--round"),
        ("abs(a, b)", "abs(a", "write abs(number)"),
        ("net(a, 33, 48)", "33", "from 0 to 32"),
        ("net(a, 24, b)", "b)", "from 0 to 128"),
        ("kafka.offset", "kafka.offset", "part of kafka"),
        ("kafka.headers", "kafka.headers", "name one header"),
        ("kafka.topic.name", "kafka.topic", "does not exist"),
        ("a * 1e999", "1e999", "over 200 digits"),
        ("size_\N{MICRO SIGN}", "size_", "record['the name']"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy_and_a_pointer(text, place, remedy):
    with pytest.raises(SettingsError, match=r"^--key is wrong at character") as caught:
        parse(text)
    problem, shown, pointer = str(caught.value).splitlines()
    assert remedy in problem
    assert shown[pointer.index("^") :].startswith(place)


def test_the_command_line_keeps_the_pointer_on_a_line_of_its_own(tmp_path):
    file = tmp_path / "two\nlines.toml"
    file.write_text("[sketch.a]\ntopics = ['t']\nformat = 'json'\nfilter = \"'\\u001b' = a\"")
    lines = in_process("config", "check", file, status=2).output.splitlines()
    assert lines[0].endswith("[sketch.a]: --filter is wrong at character 5: compare with ==")
    assert lines[1:] == [r"    '\x1b' = a", "           ^"]


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "open('x')",
        "(lambda: 1)()",
        "[x for x in a]",
        "f'{a}'",
        "(a := 1)",
        "a ** 9",
        "a[1:2]",
        "min(*a)",
        "min(a, key=b)",
        "'a'.__class__",
        "{'a': 1}",
        "b'a'",
        "...",
        "await a",
        "a; b",
    ],
)
def test_the_rest_of_python_is_refused(text):
    with pytest.raises(SettingsError):
        parse(text)


@pytest.mark.parametrize("text", ["a.__class__", "record.keys", "lower(a).__doc__", "(a,).count"])
def test_a_dot_reaches_a_field_and_never_an_attribute(text):
    assert decoded([{"a": "x"}], f"--format json --count --key \"{text} or 'none'\"").totals == {
        "none": 1
    }


def test_the_limits_hold_exactly():
    assert parse("a" * MAX_EXPRESSION_LENGTH)
    with pytest.raises(SettingsError, match="2,001 characters"):
        parse("a" * (MAX_EXPRESSION_LENGTH + 1))
    assert parse("-" * (MAX_EXPRESSION_DEPTH - 1) + "a")
    for text in "-" * MAX_EXPRESSION_DEPTH + "a", "-" * 1999 + "a", "a" + "+a" * 999:
        with pytest.raises(SettingsError, match="nested over 50 deep"):
            parse(text)
    with pytest.raises(SettingsError, match="nested"):
        parse("(" * 999 + "a" + ")" * 999)


@pytest.mark.parametrize(
    ("texts", "stored"),
    [
        (["a . b", "record['a']['b']", '(record.a)["b"]'], "a.b"),
        (["record['from'][-1]"], "record['from'][-1]"),
        (["record.kafka", "record['kafka']"], "record.kafka"),
        (["(a*1e3)+(b/2.50)", "a * 1_000 + b / 2.5"], "a * 1000 + b / 2.5"),
        (["a-(b-c)"], "a - (b - c)"),
        (["a is not None", "a != None"], "a != None"),
        (['a in ["é", 0x10]', "a in {'é', 16}"], r"a in ('\xe9', 16)"),
        (["x if(not(a or b))else-y"], "x if not (a or b) else -y"),
        (["json(m)['a'][0]"], "json(m).a[0]"),
    ],
)
def test_the_normal_form_which_snapshots_store_is_fixed(texts, stored):
    assert {normal_form(parse(text)) for text in texts} == {stored}


@settings(max_examples=200)
@given(any_expressions)
def test_the_normal_form_parses_to_the_same_tree(text):
    tree = parse(text)
    assert repr(parse(normal_form(tree))) == repr(tree)


_TOKENS = "a b.c record kafka key item 1 0.5 1e3 'x' \"é\" None ( ) [ ] , . + - * / == < = in not"
_TOKENS += " and or if else abs net json min lambda : # \\ ' \x1b \0 \n \ud800"


@settings(max_examples=500)
@given(st.text() | st.lists(st.sampled_from([*_TOKENS.split(" "), " "]), max_size=9).map(" ".join))
def test_any_text_is_parsed_or_refused_in_printable_words(text):
    problem = ""
    try:
        tree = parse(text)
    except SettingsError as error:
        problem = str(error)
    else:
        assert parse(normal_form(tree)) == tree
    assert problem.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--key a --key b --delta c", 'write --key "(a, b)"'),
        ("--key a --key-field b", "give only one"),
        ("--key a --key '(a, b)' --count", "same number of parts"),
        ("--key '(a,)' --count", "2 to 8 parts"),
        ("--key '(a, b) if c else d' --count", "same number of parts"),
        ("--key '(a, b)' --key-type int", "--key-type"),
        ("--delta a --count", "cannot go with --delta"),
        ("--delta a --minus-field b", 'write --delta "new - old"'),
        ("--filter 'a, b'", "repeat the flag"),
        ("--each a --each b", "inside `item`"),
        ("--key '' --count", "--key is empty"),
        ("--filter a " * 33, "the limit is 32"),
        ("--format text --key a", "add --format json"),
        ("--format packed --key a", "takes no expressions"),
    ],
)
def test_expressions_that_do_not_suit_each_other_are_refused(flags, message):
    with pytest.raises(SettingsError, match=re.escape(message)):
        settings_of(f"--format json {flags}")


def test_only_a_change_of_meaning_changes_the_stored_settings():
    def stored(flags):
        return settings_of(f"--format json {flags}").decoding

    assert stored("--key a.b --delta c") == stored("--key-field a.b --delta-field c")
    assert stored("--filter 'a>1' --filter b") == stored("--filter b --filter '(a) > 1.0'")
    assert stored("--key \"record['a.b']\"") != stored("--key-field a.b")
    assert stored("--each ls --key '(item.a,b)' --delta=-c --filter 'd<2' --round") == {
        "format": "json",
        "key": '["(item.a, b)"]',
        "delta": '["-c"]',
        "filter": '["d < 2"]',
        "each": '["ls"]',
        "key_parts": "2",
        "round": "true",
    }
