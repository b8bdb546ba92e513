"""One pass over a file, as rows that a worker will count. Memory does not grow with the file."""

import re
import unicodedata
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import TypeAlias

from sketch_core import InputError
from sketch_core.worker_api import MAX_SCALE, excerpt, format_address, parse_ipv4, to_int64

from ...decoding.decoder import MAX_DELTA
from .csv_rows import SAMPLE_LINES, Delimited
from .json_lines import JsonLines
from .line_reader import IS_JSON_ARRAY, JSON_ARRAY, NOT_UTF8, UNDECODED, LineReader
from .numbers import Number, Numbers, UndecidedError, places, size_of
from .read_options import AmbiguousFileError, BadRowError, FileError, ReadOptions

Row: TypeAlias = tuple[int, bytes, Number]  # the line on which it begins, its key, its delta
_Cells: TypeAlias = tuple[int, str, str | Number]

MAX_KEY_BYTES = 2**16  # even with JSON's escapes, its record is within Kafka's usual limit
LOOKAHEAD_ROWS = 1000
_MAX_REPORTED = 5
_JSON_OBJECT = re.compile(r"""\s*\{\s*(?:["'}]|$)""")
_REMARK = re.compile(r"(?:(?:#|//|```).{0,1000})?[\r\n]*")
_SUM = re.compile(r"(?:grand )?totals?:?|sum(?:me)?:?|gesamt:?", re.IGNORECASE)


class Rows:
    """To make one reads the header. Its figures are those of the rows that it has given so far."""

    def __init__(self, source: LineReader, choices: ReadOptions) -> None:
        self.source, self._choices = source, choices
        self._table = _open_table(source, choices)
        self._numbers = Numbers(choices.decimal_mark, usual=self._table.point_is_usual)
        self.description = self._table.description
        self.count = self.skipped = 0
        self.total: Number = 0
        self.scale = choices.scale or 0  # the least at which a worker counts every row
        self._largest: Number = 0
        self._reports: list[str] = []
        self._decomposed: str | None = None  # the first key that is not in Unicode's form NFC

    def __iter__(self) -> Iterator[Row]:
        for line, key, delta in self._with_numbers():
            try:
                row = line, self._key(key), delta
                if delta == self.total and self.count > 1 and _SUM.fullmatch(key):
                    raise BadRowError(f"{excerpt(key)} is the sum of the rows above; remove it")
                if type(delta) is not int or abs(delta) > self._largest:
                    self._fit(delta)
            except BadRowError as error:
                self._reject(line, error)
            except AmbiguousFileError as error:
                raise FileError.at(self.source.name, line, error) from None
            else:
                self.count += 1
                self.total += delta
                yield row
        if self.skipped and not self.count:
            raise FileError(f"every row is bad. The first is {self._reports[0]}")

    @property
    def notes(self) -> list[str]:
        """What was left out, and what may not count as the user expects."""
        notes = [f"Skipped {each}" for each in self._reports]
        if self.skipped:
            notes.append(f"Warning: bad rows skipped: {self.skipped:,}.")
        if self._decomposed is not None:
            notes.append(
                f"Warning: the key {excerpt(self._decomposed)} is not in Unicode's form NFC, so "
                "the same letters typed in a question may be another key; normalize the file."
            )
        return notes

    def _with_numbers(self) -> Iterator[tuple[int, str, Number]]:
        cells: Iterator[_Cells] = self._table.cells(self._reject)
        held: deque[_Cells] = deque()
        while each := (held.popleft() if held else next(cells, None)):
            line, key, delta = each
            try:
                number = self._numbers.read(delta) if isinstance(delta, str) else delta
            except BadRowError as error:
                self._reject(line, error)
            except AmbiguousFileError as error:
                if not (isinstance(error, UndecidedError) and self._look_ahead(cells, held)):
                    raise FileError.at(self.source.name, line, error) from None
                held.appendleft(each)
            else:
                yield line, key, number

    def _look_ahead(self, cells: Iterator[_Cells], held: deque[_Cells]) -> bool:
        """Hold rows back until one shows the decimal mark. False if none does."""
        for line, key, delta in cells:
            held.append((line, key, delta))
            try:
                if isinstance(delta, str):
                    self._numbers.read(delta)
            except (BadRowError, UndecidedError):
                pass  # the row is read again in its turn
            except AmbiguousFileError as error:
                raise FileError.at(self.source.name, line, error) from None
            if self._numbers.mark is not None or len(held) >= LOOKAHEAD_ROWS:
                break
        return self._numbers.mark is not None

    def _key(self, text: str) -> bytes:
        """Keys that a worker takes for one are spelled alike."""
        try:
            if self._choices.key_type == "int":
                return b"%d" % to_int64(text)
            if self._choices.key_type == "ipv4":
                return format_address(parse_ipv4(text)).encode()
            key = text.encode()
        except InputError as error:
            raise BadRowError(f"the key: {error}; check --key-field and the key type") from None
        except UnicodeEncodeError:
            shown = excerpt(UNDECODED.sub("?", text))
            encoding = self._choices.encoding or "UTF-8"
            raise AmbiguousFileError(f"the key {shown} is not {encoding}; {NOT_UTF8}") from None
        if len(key) > MAX_KEY_BYTES:
            raise BadRowError(f"the key has over {MAX_KEY_BYTES:,} bytes; check --key-field")
        # It is not changed, because the topic's other producers may spell it as the file does.
        if self._decomposed is None and not unicodedata.is_normalized("NFC", text):
            self._decomposed = text
        return key

    def _fit(self, delta: Number) -> None:
        """A worker has one scale, and refuses a delta of over 2**56 of its smallest unit."""
        size, needed, fixed = size_of(delta), places(delta), self._choices.scale
        if needed <= self.scale and size <= self._largest:
            return
        shown = f"the delta {excerpt(str(delta))}"
        if needed > (MAX_SCALE if fixed is None else fixed):
            limit = f"the limit is {MAX_SCALE}" if fixed is None else f"the scale is {fixed}"
            remedy = "round it" if needed > MAX_SCALE else f"round it, or use --scale {needed}"
            raise BadRowError(f"{shown} has too many decimal places, as {limit}; {remedy}")
        if size * 10 ** (fixed or needed) > MAX_DELTA:
            remedy = "lower the scale" if fixed else "round it, or count in larger units"
            raise BadRowError(f"{shown} is over 2**56 of its smallest unit; {remedy}")
        scale, largest = max(self.scale, needed), max(self._largest, size)
        if largest * 10**scale > MAX_DELTA:
            raise AmbiguousFileError(
                f"no sketch can hold both {scale} decimal places and a delta of {largest}; "
                "round the column to the places that matter"
            )
        self.scale, self._largest = scale, largest

    def _reject(self, line: int, problem: object) -> None:
        error = FileError.at(self.source.name, line, problem)
        if self._choices.on_bad_record != "skip":
            raise FileError(f"{error}. --on-bad-record skip leaves such rows out")
        self.skipped += 1
        if len(self._reports) < _MAX_REPORTED:
            self._reports.append(str(error))


def _open_table(source: LineReader, choices: ReadOptions) -> Delimited | JsonLines:
    lines = source.lines(choices.encoding)
    before = 0
    opening: list[str] = []  # up to the first line that tells what the file is
    for line in lines:
        if not (opening or line.strip()):
            before += 1
            continue
        opening.append(line)
        if not _REMARK.fullmatch(line) or len(opening) == SAMPLE_LINES:
            break
    if not opening:
        raise FileError(f"{source.name} is empty; check what wrote it")
    if JSON_ARRAY.match(opening[-1]):
        raise FileError.at(source.name, before + len(opening), IS_JSON_ARRAY)
    kind = JsonLines if _JSON_OBJECT.match(opening[-1]) else Delimited
    return kind(source.name, chain(opening, lines), before, choices)
