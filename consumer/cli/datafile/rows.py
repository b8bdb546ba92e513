"""Reads a file once, as validated rows that a worker will be able to count.

Rows are streamed, so memory does not grow with the file. A bad row stops the file, or is skipped
with `--on-bad-record skip`. A row that puts the reading of the whole file in doubt always stops it.
"""

import re
import unicodedata
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import TypeAlias

from sketch_core import InputError
from sketch_core.worker_api import (
    MAX_SCALE,
    TimeRange,
    canonical_ip,
    excerpt,
    format_address,
    parse_ipv4,
    to_int64,
)

from ...decoding.decoder import MAX_DELTA
from ...decoding.timestamps import TimeParser
from .csv_rows import SAMPLE_LINES, CsvReader
from .json_lines import JsonLinesReader
from .line_reader import (
    ENCODING_REMEDY,
    JSON_ARRAY_MESSAGE,
    JSON_ARRAY_START,
    UNDECODED_BYTE,
    LineReader,
)
from .numbers import Number, NumberParser, absolute_value, decimal_places
from .read_errors import AmbiguousFileError, BadRowError, FileError, UnknownDecimalMarkError
from .read_options import ReadOptions
from .row_times import TimestampPolicy, widen_to

# The line on which a row begins, its key, its delta, and any time in epoch milliseconds.
Row: TypeAlias = tuple[int, bytes, Number, int | None]
_RawRow: TypeAlias = tuple[
    int, str, str | Number, object
]  # the same, before parsing and validation

MAX_KEY_BYTES = 2**16  # even with JSON's escapes, such a record is within Kafka's usual size limit
LOOKAHEAD_ROWS = 1000  # how far to look ahead for a number that shows the decimal mark

_MAX_REPORTED_BAD_ROWS = 5
_JSON_OBJECT_START = re.compile(r"""\s*\{\s*(?:["'}]|$)""")
_COMMENT_OR_EMPTY_LINE = re.compile(r"(?:(?:#|//|```).{0,1000})?[\r\n]*")
# The key of a spreadsheet's row of totals, which would double the file's total if it were counted.
_TOTAL_LABEL = re.compile(r"(?:grand )?totals?:?|sum(?:me)?:?|gesamt:?", re.IGNORECASE)


class Rows:
    """One pass over a file's rows. Constructing it reads the header, and iterating reads the rest.

    `count`, `skipped`, `total`, `scale`, `times` and `notes` cover the rows read so far. A row
    whose time `timestamp_policy` rejects is a bad row.
    """

    def __init__(self, line_reader: LineReader, options: ReadOptions) -> None:
        self.timestamp_policy = TimestampPolicy()
        self.line_reader = line_reader
        self._options = options
        self._row_reader = _open_row_reader(line_reader, options)
        self._number_parser = NumberParser(
            options.decimal_mark, assume_point=self._row_reader.assume_decimal_point
        )
        self._time_parser = TimeParser(options.time_zone, options.time_format)
        self.description = self._row_reader.description
        self.count = 0
        self.skipped = 0
        self.total: Number = 0
        self.scale = options.scale or 0  # the lowest scale at which a worker counts every row
        self.times: TimeRange | None = None  # from the oldest row to the newest
        self._max_magnitude: Number = 0
        self._bad_row_reports: list[str] = []
        self._first_non_nfc_key: str | None = None  # NFC is Unicode's usual normal form

    def __iter__(self) -> Iterator[Row]:
        """Yield each valid row, and keep the totals and the scale up to date."""
        has_times = self._options.time_field is not None
        for line, key, delta, raw_time in self._parse_deltas():
            try:
                raw_key = self._encode_key(key)
                if delta == self.total and self.count > 1 and _TOTAL_LABEL.fullmatch(key):
                    raise BadRowError(f"{excerpt(key)} is the sum of the rows above; remove it")
                time = self._parse_time(raw_time) if has_times else None
                # An integer that is no larger than an earlier delta cannot affect the scale.
                if type(delta) is not int or abs(delta) > self._max_magnitude:
                    self._update_scale(delta)
            except BadRowError as error:
                self._reject(line, error)
            except AmbiguousFileError as error:
                raise FileError.at_line(self.line_reader.name, line, error) from None
            else:
                self.count += 1
                self.total += delta
                if time is not None:
                    self.times = widen_to(self.times, time)
                yield line, raw_key, delta, time
        if self.skipped and not self.count:
            raise FileError(f"every row is bad. The first is {self._bad_row_reports[0]}")

    @property
    def notes(self) -> list[str]:
        """Messages for the user about skipped rows, and about a key that is not in NFC."""
        notes = [f"Skipped {report}" for report in self._bad_row_reports]
        if self.skipped:
            notes.append(f"Warning: bad rows skipped: {self.skipped:,}.")
        if self._first_non_nfc_key is not None:
            notes.append(
                f"Warning: the key {excerpt(self._first_non_nfc_key)} is not in Unicode's form "
                "NFC, so the same letters typed in a query may be another key; normalize the file."
            )
        return notes

    def _parse_deltas(self) -> Iterator[tuple[int, str, Number, object]]:
        """Yield the rows in order, with their deltas parsed.

        If a delta cannot be parsed until the decimal mark is known, look ahead for the mark, and
        then parse that delta again.
        """
        raw_rows: Iterator[_RawRow] = self._row_reader.raw_rows(self._reject)
        lookahead: deque[_RawRow] = deque()
        while True:
            raw_row = lookahead.popleft() if lookahead else next(raw_rows, None)
            if raw_row is None:
                return
            line, key, delta, time = raw_row
            try:
                number = self._number_parser.parse(delta) if isinstance(delta, str) else delta
            except BadRowError as error:
                self._reject(line, error)
            except UnknownDecimalMarkError as error:
                if not self._look_ahead_for_mark(raw_rows, lookahead):
                    raise FileError.at_line(self.line_reader.name, line, error) from None
                lookahead.appendleft(raw_row)
            except AmbiguousFileError as error:
                raise FileError.at_line(self.line_reader.name, line, error) from None
            else:
                yield line, key, number, time

    def _look_ahead_for_mark(self, raw_rows: Iterator[_RawRow], lookahead: deque[_RawRow]) -> bool:
        """Move rows to `lookahead` until one shows the decimal mark. Return whether one did."""
        for raw_row in raw_rows:
            lookahead.append(raw_row)
            line, _, delta, _ = raw_row
            try:
                if isinstance(delta, str):
                    self._number_parser.parse(delta)
            except (BadRowError, UnknownDecimalMarkError):
                pass  # the delta is parsed again when its row leaves `lookahead`
            except AmbiguousFileError as error:
                raise FileError.at_line(self.line_reader.name, line, error) from None
            if self._number_parser.mark is not None or len(lookahead) >= LOOKAHEAD_ROWS:
                break
        return self._number_parser.mark is not None

    def _parse_time(self, value: object) -> int:
        """Return a row's time in epoch milliseconds, or raise BadRowError."""
        if value == "":
            raise BadRowError("the time is empty; fill it in")
        try:
            time = self._time_parser.parse(value)
        except InputError as error:
            raise BadRowError(f"the time: {error}") from None
        self.timestamp_policy.check(time)
        return time

    def _encode_key(self, text: str) -> bytes:
        """Validate a key and return its bytes.

        Integers and addresses get one canonical spelling, so that keys which a worker counts as
        one, like 007 and 7, have the same bytes.
        """
        try:
            if self._options.key_type == "int":
                return b"%d" % to_int64(text)
            if self._options.key_type == "ipv4":
                return format_address(parse_ipv4(text)).encode()
            if self._options.key_type == "ip":
                return canonical_ip(text).encode()
            raw_key = text.encode()
        except InputError as error:
            raise BadRowError(f"the key: {error}; check --key-field and the key type") from None
        except UnicodeEncodeError:
            shown = excerpt(UNDECODED_BYTE.sub("?", text))
            encoding = self._options.encoding or "UTF-8"
            raise AmbiguousFileError(
                f"the key {shown} is not {encoding}; {ENCODING_REMEDY}"
            ) from None
        if len(raw_key) > MAX_KEY_BYTES:
            raise BadRowError(f"the key has over {MAX_KEY_BYTES:,} bytes; check --key-field")
        # Warn but do not normalize: the topic's other producers may spell the key as the file does.
        if self._first_non_nfc_key is None and not unicodedata.is_normalized("NFC", text):
            self._first_non_nfc_key = text
        return raw_key

    def _update_scale(self, delta: Number) -> None:
        """Increase `scale` to hold the delta's decimal places, and check that every delta fits.

        A worker has one scale, and rejects a delta of over 2**56 of its smallest unit. A delta that
        cannot fit on its own is a bad row. One that conflicts with earlier deltas stops the file.
        """
        magnitude = absolute_value(delta)
        places = decimal_places(delta)
        given_scale = self._options.scale
        if places <= self.scale and magnitude <= self._max_magnitude:
            return
        subject = f"the delta {excerpt(str(delta))}"
        max_places = MAX_SCALE if given_scale is None else given_scale
        if places > max_places:
            limit = "the limit" if given_scale is None else "the scale"
            remedy = "round it" if places > MAX_SCALE else f"round it, or use --scale {places}"
            raise BadRowError(
                f"{subject} has too many decimal places, as {limit} is {max_places}; {remedy}"
            )
        if magnitude * 10 ** (given_scale or places) > MAX_DELTA:
            remedy = "lower the scale" if given_scale else "round it, or count in larger units"
            raise BadRowError(f"{subject} is over 2**56 of its smallest unit; {remedy}")
        scale = max(self.scale, places)
        max_magnitude = max(self._max_magnitude, magnitude)
        if max_magnitude * 10**scale > MAX_DELTA:
            raise AmbiguousFileError(
                f"no sketch can hold both {scale} decimal places and a delta of {max_magnitude}; "
                "round the column to the places that matter"
            )
        self.scale = scale
        self._max_magnitude = max_magnitude

    def _reject(self, line: int, problem: object) -> None:
        """Handle a bad row: count it as skipped if that is the policy, and otherwise raise."""
        error = FileError.at_line(self.line_reader.name, line, problem)
        if self._options.on_bad_record != "skip":
            raise FileError(f"{error}. --on-bad-record skip leaves such rows out")
        self.skipped += 1
        if len(self._bad_row_reports) < _MAX_REPORTED_BAD_ROWS:
            self._bad_row_reports.append(str(error))


def _open_row_reader(line_reader: LineReader, options: ReadOptions) -> CsvReader | JsonLinesReader:
    """Decide whether the file is CSV or JSON Lines, and return the reader for it.

    The first line that is neither empty nor a comment decides. Blank lines at the top are dropped,
    but comments are passed on to the reader.
    """
    file = line_reader.name
    lines = line_reader.lines(options.encoding)
    blank_lines = 0
    first_lines: list[str] = []  # up to and including the line that decides
    for line in lines:
        if not first_lines and not line.strip():
            blank_lines += 1
            continue
        first_lines.append(line)
        if not _COMMENT_OR_EMPTY_LINE.fullmatch(line) or len(first_lines) == SAMPLE_LINES:
            break
    if not first_lines:
        raise FileError(f"{file} is empty; check what wrote it")
    deciding_line = first_lines[-1]
    if JSON_ARRAY_START.match(deciding_line):
        raise FileError.at_line(file, blank_lines + len(first_lines), JSON_ARRAY_MESSAGE)
    reader_class = JsonLinesReader if _JSON_OBJECT_START.match(deciding_line) else CsvReader
    return reader_class(file, chain(first_lines, lines), blank_lines, options)
