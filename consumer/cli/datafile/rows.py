"""Reads a file once, as validated rows that a worker will be able to count.

Rows are streamed, so memory does not grow with the file. A bad row stops the file, or is skipped
with `--on-bad-record skip`. A row that puts the reading of the whole file in doubt always stops it.
"""

import re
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
from .bad_rows import BadRows, reject_total_label
from .csv_layout import SAMPLE_LINES
from .csv_rows import CsvReader
from .json_lines import JsonLinesReader
from .line_reader import (
    ENCODING_REMEDY,
    JSON_ARRAY_MESSAGE,
    JSON_ARRAY_START,
    UNDECODED_BYTE,
    LineReader,
)
from .numbers import (
    LOOKAHEAD_ROWS,
    Number,
    NumberParser,
    absolute_value,
    decimal_places,
    round_to_places,
)
from .read_errors import AmbiguousFileError, BadRowError, FileError, UnknownDecimalMarkError
from .read_options import ReadOptions
from .row_times import TimestampPolicy, reject_spreadsheet_date, widen_to
from .spelling_warnings import KeyWarnings

# The line on which a row begins, its key, its delta, and any time in epoch milliseconds.
Row: TypeAlias = tuple[int, bytes, Number, int | None]
_RawRow: TypeAlias = tuple[
    int, str, str | Number, object
]  # the same, before parsing and validation

MAX_KEY_BYTES = 2**16  # even with JSON's escapes, such a record is within Kafka's usual size limit

_JSON_OBJECT_START = re.compile(r"""\s*\{\s*(?:["'}]|$)""")
_COMMENT_OR_EMPTY_LINE = re.compile(r"(?:(?:#|//|```).{0,1000})?[\r\n]*")


class Rows:
    """One pass over a file's rows. Constructing it reads the header, and iterating reads the rest.

    `count`, `skipped`, `total`, `scale`, `times` and `notes` cover the rows read so far. A row
    whose time `timestamp_policy` rejects is a bad row.
    """

    key_parts = 1  # only expressions make composite keys
    filtered = 0  # or leave rows out

    def __init__(self, line_reader: LineReader, options: ReadOptions) -> None:
        self.timestamp_policy = TimestampPolicy()
        self.line_reader = line_reader
        self._options = options
        is_json, lines, lines_before = detect_format(line_reader, options)
        reader_class = JsonLinesReader if is_json else CsvReader
        self._row_reader = reader_class(line_reader.name, lines, lines_before, options)
        self._number_parser = NumberParser(
            options.decimal_mark, assume_point=self._row_reader.assume_decimal_point
        )
        self._time_parser = TimeParser(options.time_zone, options.time_format)
        self.description = self._row_reader.description
        self.count = 0
        self.total: Number = 0
        self.scale = options.scale or 0  # the lowest scale at which a worker counts every row
        self.times: TimeRange | None = None  # from the oldest row to the newest
        self._max_magnitude: Number = 0
        self._bad_rows = BadRows(line_reader.name, options.on_bad_record)
        self._key_warnings = KeyWarnings()

    def __iter__(self) -> Iterator[Row]:
        """Yield each valid row, and keep the totals and the scale up to date."""
        has_times = self._options.time_field is not None
        rounds = self._options.round
        unrounded_total: Number = 0
        for line, key, unrounded, raw_time in self._parse_deltas():
            delta = round_to_places(unrounded, self.scale) if rounds else unrounded
            try:
                raw_key = self._encode_key(key)
                if unrounded == unrounded_total and self.count > 1:
                    reject_total_label(key)
                time = self._parse_time(raw_time) if has_times else None
                # An integer that is no larger than an earlier delta cannot affect the scale.
                if type(delta) is not int or abs(delta) > self._max_magnitude:
                    self._update_scale(delta)
            except BadRowError as error:
                self._bad_rows.reject(line, error)
            except AmbiguousFileError as error:
                raise FileError.at_line(self.line_reader.name, line, error) from None
            else:
                self.count += 1
                self.total += delta
                unrounded_total += unrounded
                if time is not None:
                    self.times = widen_to(self.times, time)
                yield line, raw_key, delta, time
        self._bad_rows.check_not_all(self.count)

    @property
    def skipped(self) -> int:
        return self._bad_rows.skipped

    @property
    def notes(self) -> list[str]:
        """Messages for the user about skipped rows, and about keys that are spelt oddly."""
        return [*self._bad_rows.notes, *self._key_warnings.notes]

    def _parse_deltas(self) -> Iterator[tuple[int, str, Number, object]]:
        """Yield the rows in order, with their deltas parsed.

        If a delta cannot be parsed until the decimal mark is known, look ahead for the mark, and
        then parse that delta again.
        """
        raw_rows: Iterator[_RawRow] = self._row_reader.raw_rows(self._bad_rows.reject)
        lookahead: deque[_RawRow] = deque()
        while True:
            raw_row = lookahead.popleft() if lookahead else next(raw_rows, None)
            if raw_row is None:
                return
            line, key, delta, time = raw_row
            try:
                number = self._number_parser.parse(delta) if isinstance(delta, str) else delta
            except BadRowError as error:
                self._bad_rows.reject(line, error)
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
        if self._options.time_format is None and isinstance(value, str):
            reject_spreadsheet_date(value)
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
        self._key_warnings.check(text)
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
            remedy = self._rounding_remedy("round it")
            if places <= MAX_SCALE:
                remedy += f", or use --scale {places}"
            raise BadRowError(
                f"{subject} has too many decimal places, as {limit} is {max_places}; {remedy}"
            )
        if magnitude * 10 ** (given_scale or places) > MAX_DELTA:
            remedy = "lower the scale" if given_scale else "round it, or count in larger units"
            raise BadRowError(f"{subject} is over 2**56 of its smallest unit; {remedy}")
        scale = max(self.scale, places)
        max_magnitude = max(self._max_magnitude, magnitude)
        if max_magnitude * 10**scale > MAX_DELTA:
            remedy = self._rounding_remedy("round the column to the places that matter")
            raise AmbiguousFileError(
                f"no sketch can hold both {scale} decimal places and a delta of {max_magnitude}; "
                f"{remedy}"
            )
        self.scale = scale
        self._max_magnitude = max_magnitude

    def _rounding_remedy(self, in_the_file: str) -> str:
        """Return the flags that round the deltas, or `in_the_file` if the command has none."""
        if not self._options.has_round_flag:
            return in_the_file
        return "add --round, and a --scale like 2" if self._options.scale is None else "add --round"


def detect_format(line_reader: LineReader, options: ReadOptions) -> tuple[bool, Iterator[str], int]:
    """Return whether the file is JSON Lines and not CSV, its lines, and how many precede those.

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
    return bool(_JSON_OBJECT_START.match(deciding_line)), chain(first_lines, lines), blank_lines
