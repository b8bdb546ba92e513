"""The reader of files, on generated input."""

import csv
import io
import json
import random
from decimal import Decimal

from hypothesis import given, settings
from hypothesis import strategies as st

from ksketch.cli.datafile.sender import VALUE_ENCODERS
from ksketch.errors import KsketchError
from sketch_core.integers import to_int64
from tests.support.saved_files import SAVED, read, rows_of

KEYS = st.text(st.sampled_from("ab7 ,;|\t\"'\r\né\x1b{["), min_size=1).filter(
    lambda k: k == k.strip()
)


@given(
    st.lists(st.tuples(KEYS, st.decimals(-(10**9), 10**9, places=2))),
    st.sampled_from(",;|\t"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_is_read_back(pairs, delimiter, mark, encoding):
    separator = "," if mark == "." else "."
    marks = str.maketrans({",": separator, ".": mark})
    written = [(key, f"{delta:,}".translate(marks)) for key, delta in pairs]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("key", "delta"), *written])
    assert read(text.getvalue().encode(encoding)) == pairs


def gives_a_clean_error_or_countable_rows(data, options):
    try:
        rows = rows_of(data, **options)
        all_rows = list(rows)
    except KsketchError:
        return False
    for _, key, delta, _ in all_rows:
        assert to_int64(VALUE_ENCODERS["text"](key, delta), rows.scale) == delta * 10**rows.scale
        record = json.loads(VALUE_ENCODERS["json"](key, delta), parse_float=Decimal)
        assert record == {"key": key.decode(), "delta": delta}
    return True


OPTIONS = [
    {},
    {"on_bad_record": "skip"},
    {"on_bad_record": "skip", "count": True, "no_header": True},
    {"key_field": "2", "delta_field": "1", "decimal_mark": ","},
    {"key_field": "key", "delta_field": "3", "key_type": "int", "scale": 1},
    {"delimiter": " ", "encoding": "shift_jis", "key_type": "ipv4"},
    {"encoding": "utf-16"},
]


@settings(max_examples=300)
@given(
    st.sampled_from([b"", b"\x1f\x8b", b"\xff\xfe", b"key,delta\n", b'{"']),
    st.binary(),
    st.sampled_from(OPTIONS),
)
def test_arbitrary_bytes_give_a_clean_error_or_rows(start, rest, options):
    gives_a_clean_error_or_countable_rows(start + rest, options)


def damaged(rng):
    pieces = [*(bytes([byte]) for byte in b'\0\r\n\t ",;|.-(){}[]\\e09#\xff'), b"sep=", b"\\ud800"]
    data = bytearray(rng.choice(list(SAVED.values())).encode())
    for _ in range(rng.randrange(1, 6)):
        index = rng.randrange(len(data) + 1)
        data[index : index + rng.choice([0, 0, 1, 9])] = rng.choice(pieces)
    return bytes(data)


def test_damaged_files_give_a_clean_error_or_rows():
    rng = random.Random(0)
    outcomes = {
        gives_a_clean_error_or_countable_rows(damaged(rng), rng.choice(OPTIONS))
        for _ in range(3000)
    }
    assert outcomes == {True, False}
