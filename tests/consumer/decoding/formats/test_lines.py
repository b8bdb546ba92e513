"""Lines as people write them give the clean result in csv and regex, or a message says why not."""

import csv
import io
import random
from collections import Counter

import pytest

from ksketch import SettingsError
from ksketch.decoding.formats.lines import MAX_LINE_LENGTH
from tests.support.decoded import case, decoded, rejection, settings_of, totals

NUMBERED = "--format csv --key-field 1 --delta-field 3"
NAMED = "--format csv --columns sku,shop,qty --key sku --delta qty"
STATSD = (
    r"--format regex --pattern '^(?P<name>[^:]+):(?P<value>-?[\d.]+)\|c(\|@(?P<rate>[\d.]+))?$' "
    "--key name --delta 'value / (rate or 1)'"
)


@pytest.mark.parametrize("flags", [NUMBERED, NAMED])
def test_a_column_is_named_by_its_number_or_its_name(flags):
    assert totals(case("delimited.csv"), flags) == {"mug": 3, "bowl, large": 4}


@pytest.mark.parametrize("flags", [NUMBERED, NAMED])
@pytest.mark.parametrize(
    "value",
    [
        "mug,leeds,5\n",
        "mug,leeds,5\r\n",
        "mug,leeds,5\r",
        "\ufeffmug,leeds,5",
        " mug , leeds ,\t5 ",
        '"mug","leeds","5"',
        '"mug" , "leeds, west" , "5" ',
        'mug,"a ""b""\nc",+5.0',
        "mug,leeds,2\r\n\r\nmug,york,3\r\n",
        "mug,leeds,2\n  \nmug,york,3\n  ",
        "mug,münster,5".encode("cp1252"),
    ],
)
def test_quotes_spaces_and_line_ends_change_nothing(value, flags):
    assert totals([value], flags) == {"mug": 5}


@pytest.mark.parametrize(("delimiter", "typed"), [(";", "';'"), ("\t", "tab"), ("|", "'|'")])
@pytest.mark.parametrize("row", ["mug,leeds,5", '"mug","leeds","5"'])
@pytest.mark.parametrize("flags", [NUMBERED, NAMED])
def test_another_delimiter_is_named_and_then_read(flags, row, delimiter, typed):
    value = row.replace(",", delimiter)
    assert f"give --delimiter {typed}" in rejection(value, flags)
    assert totals([value], f"{flags} --delimiter {typed}") == {"mug": 5}


@pytest.mark.parametrize("delimiter", ",;\t| ")
def test_whatever_a_csv_writer_writes_is_read_back(delimiter):
    rng, expected, values = random.Random(1), Counter(), []
    for _ in range(300):
        sku = "a" + "".join(rng.choices('b,;\t| "\n', k=rng.randrange(4))) + "z"
        qty, text = rng.randint(-9, 9), io.StringIO()
        csv.writer(text, delimiter=delimiter).writerow([sku, "shop", qty])
        values.append(text.getvalue())
        expected[sku] += qty
    assert totals(values, f"{NAMED} --delimiter '{delimiter}'") == expected


@pytest.mark.parametrize("key", ["--key kafka.key", "--key-field kafka:key"])
def test_rows_are_counted_even_if_no_column_is_named(key):
    records = [("k", "a,b"), ("k", "1,2\n3,4\n5,6")]
    assert totals(records, f"--format csv --columns a,b {key} --count") == {"k": 3}


def test_a_header_row_is_filtered_in_any_letter_case():
    result = decoded(["SKU, Shop, Qty", "sku,shop,qty\nmug,leeds,5"], NAMED)
    assert (result.totals, result.filtered, result.rejected) == ({"mug": 5}, 1, {})


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("mug,leeds,1,500", "bad_csv: the row 'mug,leeds,1,500' has 4 columns"),
        ("qty,shop,sku\n5,leeds,7", "bad_csv: the header row 'qty,shop,sku' has the columns in an"),
        ("mug,5", "bad_csv: the row 'mug,5' has 2 columns"),
        ('"mug,leeds,5', "bad_csv: the value"),
        ('mug,leeds,"1,5"', "separator: "),
        ("mug,leeds,", "empty: "),
        ("\r\n", "empty: "),
        ("mug,leeds,5".encode("utf-16"), "bad_text: "),
        (
            "münster,leeds,5".encode("cp1252"),
            "bad_key: the key from field 'sku': 'm\ufffdnster' is not UTF-8",
        ),
    ],
)
def test_a_row_that_cannot_be_read_says_why(value, message):
    assert rejection(value, NAMED).startswith(message)


def test_with_no_names_a_row_of_another_width_gets_a_warning():
    (warning,) = decoded(["mug,leeds,5", "mug,leeds,1,500"], NUMBERED).warnings
    assert "wrong columns may be counted" in warning
    (warning,) = decoded(["mug;leeds"], "--format csv --key-field 1 --count").warnings
    assert "give --delimiter ';'" in warning


def test_statsd_counters_are_summed_over_their_sampling_rates():
    expected = {"shop.cart.add": 2, "shop.login": 10}
    result = decoded(case("statsd.txt"), STATSD)
    assert (result.totals, result.filtered, result.rejected) == (expected, 1, {})
    for line_end in "\n", "\r\n", " \r":
        assert totals([line_end.join([*case("statsd.txt"), ""])], STATSD) == expected


@pytest.mark.parametrize(("line", "remedy"), [("a:1|C", "(?i)"), ("a:1 | c", r"\s*")])
def test_a_line_that_nearly_matches_gets_a_warning(line, remedy):
    result = decoded([line], STATSD)
    assert (result.totals, result.filtered) == ({}, 1)
    assert remedy in result.warnings[0]


def test_a_line_over_the_limit_is_not_searched():
    assert rejection("a" * (MAX_LINE_LENGTH + 1), STATSD).startswith("oversized")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--format csv", "name the columns with --columns"),
        ("--format csv --columns sku,qty --key Sku --delta qty", "did you mean 'sku'"),
        ("--format csv --columns a,a --key a --count", "has 'a' twice"),
        ("--format csv --key-field 0 --count", "not a column"),
        ("--format csv --key-field 1 --delta 3", "write --delta-field 3"),
        (f"{NUMBERED} --delimiter '||'", "one character"),
        ("--format json --columns a,b", "without --format csv"),
        ("--format regex", "needs a --pattern"),
        ("--format regex --pattern '(?P<key>a'", "at position 0"),
        ("--format regex --pattern '(?<key>a)'", r"as \(\?P<name>"),
        ("--format regex --pattern '%{IP:key}'", "Grok"),
        ("--format regex --pattern '(?P<key>[[:digit:]])' --count", "Python's syntax"),
        ("--format regex --pattern '(?P<key>a)'", "'delta', which is not a group"),
    ],
)
def test_settings_that_could_read_no_line_are_refused(flags, message):
    with pytest.raises(SettingsError, match=message):
        settings_of(flags)
