"""Files as people save them give the clean file's rows, or a message that names the cause."""

import codecs
import gzip
import io
import itertools
import json
import zipfile
from decimal import Decimal

import pytest

from ksketch.cli.datafile.line_reader import MAX_ROW_CHARACTERS, LineReader
from ksketch.cli.datafile.numbers import LOOKAHEAD_ROWS
from ksketch.cli.datafile.read_errors import FileError
from ksketch.cli.datafile.read_options import ReadOptions
from ksketch.cli.datafile.rows import MAX_KEY_BYTES, Rows
from ksketch.cli.datafile.sender import VALUE_ENCODERS
from ksketch.errors import SettingsError
from tests.support.allocations import allocating_under
from tests.support.saved_files import CLEAN, LINES, ROWS, SAVED, read, rows_of


class Trickle(io.BytesIO):
    """A pipe that gives one byte at a time."""

    def read1(self, _=-1):
        return self.read(1)


def error_message(content, error=FileError, **options):
    with pytest.raises(error) as caught:
        read(content, **options)
    return str(caught.value)


def deltas(*texts, delimiter=";", **options):
    rows = "".join(f'a{delimiter}"{text}"\n' for text in texts)
    return [delta for _, delta in read(f"key{delimiter}delta\n{rows}", **options)]


def workbook():
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("xl/workbook.xml"), "<workbook/>")
    return data.getvalue()


@pytest.mark.parametrize("name", SAVED)
def test_each_way_of_saving_gives_the_clean_files_rows(name):
    assert read(SAVED[name]) == ROWS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_read_with_or_without_a_mark_gzipped_or_not_however_it_arrives(encoding):
    for text, mark, kind in itertools.product(
        [CLEAN, LINES], ["", "\ufeff"], [io.BytesIO, Trickle]
    ):
        data = (mark + text).encode(encoding)
        members = gzip.compress(data[:1]) + gzip.compress(data[1:])
        for content in data, gzip.compress(data), members:
            assert read(content, kind=kind) == ROWS


@pytest.mark.parametrize("text", [CLEAN, LINES], ids=["CSV", "JSON Lines"])
def test_a_code_page_is_never_guessed(text):
    data = text.encode("cp1252")
    assert "--encoding windows-1252" in error_message(data, on_bad_record="skip")
    assert read(data, encoding="windows-1252") == ROWS
    assert read(codecs.BOM_UTF8 + text.encode(), encoding="windows-1252") == ROWS


def test_a_code_page_does_not_matter_in_a_column_that_is_not_used():
    assert read("key,delta,note\na,1,café\n".encode("cp1252")) == [("a", 1)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[(five, "5") for five in ("+5", "005", "5.0", "5,0", "5e0", "0,5E+01", "\uff15")],
        *[(minus, "-5") for minus in ("\u22125", "\u20135", "(5)", "5-", "- 5")],
        *[(f"1{gap}234{gap}567", "1234567") for gap in ",. '\u00a0\u202f\u2019"],
        ("12,34,567", "1234567"),
        ("0,500", "0.5"),
        ("1234.500", "1234.5"),
        ("-0.0", "0"),
        ("1e-7", "0.0000001"),
        ("9007199254740993", "9007199254740993"),  # 2**53 + 1
        ("90071992547409.93", "90071992547409.93"),
    ],
)
def test_a_number_is_read_exactly_and_written_plainly(text, value):
    (delta,) = deltas(text)
    assert VALUE_ENCODERS["text"](b"a", delta) == value.encode()


def test_a_number_with_two_values_takes_its_mark_from_the_flag_or_the_column():
    assert deltas("1,500", decimal_mark=".") == [1500]
    assert deltas("1,500", decimal_mark=",") == [Decimal("1.5")]
    assert deltas("1,500", "7", "2.5") == [1500, 7, Decimal("2.5")]
    assert deltas("1,500", "7", "2,5") == [Decimal("1.5"), 7, Decimal("2.5")]
    assert deltas("1.500", delimiter=",") == [Decimal("1.5")]


@pytest.mark.parametrize(
    ("texts", "delimiter"),
    [
        (["1,500", "7"], ","),
        (["1.500"], ";"),
        (["1.500"], "\t"),
        (["1.500", "1,500"], ","),
        (["1.500", "2,5"], ","),
        (["2.5", "2,5"], ";"),
        (["1,500", *["7"] * LOOKAHEAD_ROWS, "2.5"], ";"),
    ],
)
def test_an_ambiguous_decimal_mark_stops_the_file_even_when_bad_rows_are_skipped(texts, delimiter):
    with pytest.raises(FileError, match=r"f, line \d: .*--decimal-mark"):
        deltas(*texts, delimiter=delimiter, on_bad_record="skip")


def test_columns_are_chosen_by_name_by_number_or_by_path():
    table = "Day,Stock code,Qty,2024\nMon,a,5,6\n"
    assert read(table, key_field="stock_CODE", delta_field="qty") == [("a", 5)]
    assert read(table, key_field="2", delta_field="3") == [("a", 5)]
    assert read(table, key_field="2", delta_field="2024") == [("a", 6)]
    assert read(table, key_field="day", count=True) == [("Mon", 1)]
    assert read("Mon,a,3\n", key_field="2", delta_field="3") == [("a", 3)]
    assert read("Doe, J\nRoe\n", count=True, no_header=True, delimiter="\t") == [
        ("Doe, J", 1),
        ("Roe", 1),
    ]
    nested = '{"Item": {"sku": 42}, "n.b": 0.1}'
    assert read(nested, key_field="item.sku", delta_field="n.b") == [("42", Decimal("0.1"))]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b,c\nx,1,2\n", {}, "The columns are 'a', 'b', 'c'; choose with --key-field, and"),
        ("Title\na;b;c\nx;1,5;2\n", {"key_field": "z"}, "no column 'z'. The columns are 'a', 'b'"),
        ('{"a": {"b": 1}, "c": 2}', {}, "The fields are 'a.b', 'c'; choose with"),
        ("key,delta,delta\nx,1,2\n", {}, "columns 2 and 3 are both called 'delta'"),
        ("sku,2024\nx,1\n", {}, "--delta-field '2024' if it is, and --no-header"),
        ("word\nx\n", {"count": True}, "--key-field 'word' if it is, and --no-header"),
        ("word\nx\n", {}, "add --count"),
        ("a;1,5\nb;2,5\n", {}, "commas or by semicolons; give --delimiter"),
        (b"Gr\xf6\xdfe,n,m\n", {"key_field": "Größe"}, "--encoding"),
        (CLEAN, {"key_field": "delta"}, "are one column"),
        (CLEAN, {"encoding": "hex"}, "unknown encoding 'hex'"),
        (CLEAN, {"delimiter": "||"}, "give one character"),
        (CLEAN, {"count": True, "delta_field": "delta"}, "not both"),
    ],
)
def test_what_cannot_be_guessed_gives_an_error_that_names_the_flag(content, options, message):
    assert message in error_message(content, SettingsError, **options)


WRONG_FILES = {
    "is empty": " \n",
    "a workbook": workbook(),
    "JSON array": json.dumps([{"key": "a", "delta": 1}], indent=2),
    "jq -c '.[]'": json.dumps([{"key": "a" * MAX_ROW_CHARACTERS, "delta": 1}]),
    "jq -c .": json.dumps({"key": "a", "delta": 1}, indent=2),
    "zero bytes": b"moves.csv" + bytes(500),
    "after line 4: the gzip data is cut short": gzip.compress(CLEAN.encode())[:-4],
    "the gzip data is damaged": gzip.compress(CLEAN.encode())[:-8] + bytes(8),
    "not utf-16-le, or is cut short": CLEAN.encode("utf-16-le")[:-1],
    "line 2: a quote is not closed": 'key,delta\n"a,1\nb,2\n"c",3\n',
    "line 2: a quote is still open": 'key,delta\n"' + "a,1\n" * MAX_ROW_CHARACTERS,
    "line 3: no sketch can hold both 17 decimal places": "a,100\nb,0\nc,0.30000000000000004\n",
    "every row is bad. The first is f, line 2": "key,delta\na,x\n",
}


@pytest.mark.parametrize("message", WRONG_FILES)
def test_a_file_that_cannot_be_read_is_named_for_what_it_is(message):
    assert message in error_message(WRONG_FILES[message], on_bad_record="skip")


BAD_ROWS = {
    "the delta is empty": "b,,",
    "'NaN' is not a number": "b,NaN,",
    "'1_0' is not a number": "b,1_0,",
    "currency": "b,$5,",
    "the key is empty": ",5,",
    "1 cell and the table has 3": "b",
    "4 cells and the table has 3": "b,1,500,",
    "put quotes around": "b,1,x,y",
    "over 2**56": f"b,{2**56 + 1},",
    "too many decimal places": "b,1e-19,",
    "over 65,536 bytes": "b" * (MAX_KEY_BYTES + 1) + ",1,",
    "'Total' is the sum of the rows above": "Total,3,",
    "JSON is malformed": "{key: 1}",
    "this is an array": "[1]",
    "nested too deeply": '{"a":' * 50_000,
    "no field 'delta', only 'key', 'n'": '{"key": "b", "n": 1}',
    "the key is null": '{"key": null, "delta": 1}',
    "the key is the number '4.0'": '{"key": 4.0, "delta": 1}',
    "the delta is true": '{"key": "b", "delta": true}',
}


@pytest.mark.parametrize("message", BAD_ROWS)
def test_a_bad_row_is_rejected_with_its_line_or_skipped_and_reported(message):
    bad = BAD_ROWS[message]
    content = f'key,delta,note\na,1,"x\ny"\na,2,\n{bad}\nc,4,\n'
    if bad[0] in "{[":
        good = '{{"key": "a", "delta": {}}}\n'.format
        content = f"{good(1)}\n\n{good(2)}{bad}\n{good(4)}"
    problem = error_message(content)
    assert problem.startswith("f, line 5: ")
    assert message in problem
    rows = rows_of(content, on_bad_record="skip")
    assert [delta for _, _, delta, _ in rows] == [1, 2, 4]
    assert rows.skipped == 1
    assert message in rows.notes[0]


def test_the_scale_is_the_lowest_that_keeps_every_digit_and_a_given_one_never_rounds():
    rows = rows_of("a,1.50\nb,19.99\nc,3.00000\n")
    list(rows)
    assert (rows.scale, rows.total) == (2, Decimal("24.49"))
    assert "use --scale 2" in error_message("a,19.99\n", scale=1)


def test_keys_are_checked_against_their_type():
    assert read("007,1\n7.0,1\n", key_type="int") == [("7", 1)] * 2
    assert read("::ffff:10.0.0.1,1\n", key_type="ipv4") == [("10.0.0.1", 1)]
    assert "line 2: the key: 'x' is not a number" in error_message("1,1\nx,1\n", key_type="int")


def test_an_endless_line_is_rejected_without_reading_it():
    file = io.BytesIO(b"key,delta\n" + b"x" * 16 * MAX_ROW_CHARACTERS)
    with pytest.raises(FileError, match="line 2: a row may have 1,048,576 characters"):
        list(Rows(LineReader("f", file, None), ReadOptions()))
    assert file.tell() < 2 * MAX_ROW_CHARACTERS


def test_memory_does_not_grow_with_the_file():
    data = gzip.compress(b"".join(b"%0200d,1\n" % number for number in range(30_000)))
    with allocating_under(30_000 * 200 / 10):
        assert sum(delta for _, _, delta, _ in rows_of(data)) == 30_000


def test_a_key_with_separate_accents_is_kept_and_warned_of():
    rows = rows_of("Cafe\u0301,1\n")
    assert [key for _, key, _, _ in rows] == [b"Cafe\xcc\x81"]
    assert "NFC" in rows.notes[0]


def test_every_spelling_of_an_ip_address_is_one_key():
    text = "key,delta\n2001:DB8:0::A,1\n2001:db8::a,2\n::ffff:192.0.2.1,3\n"
    assert read(text, key_type="ip") == [("2001:db8::a", 1), ("2001:db8::a", 2), ("192.0.2.1", 3)]
    assert "line 2: the key" in error_message("key,delta\nhost,1\n", key_type="ip")
