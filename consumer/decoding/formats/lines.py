"""The `csv` and `regex` formats, in which a value is a line of text and every field is text.

A value may hold several lines, as log shippers send them, and each line is a row. Line ends, a byte
order mark and the spaces around a field are dropped.
"""

import csv
import io
import re
from collections.abc import Callable, Sequence
from typing import TypeAlias

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError
from ...expressions.syntax import Field
from ...settings.line_formats import column_index, compile_pattern
from ...settings.model import SketchSettings
from ..fields import SkipReason, skip_before_parsing
from ..record_batch import RecordBatch
from ..table import Table, column_of
from .connect import SchemaAndValue

# A pattern can take far more than linear time on a line that it nearly matches.
MAX_LINE_LENGTH = 65_536

_Cells: TypeAlias = Sequence[str | None]

_PADDING = " \t\r"
_LINE_END = re.compile(r"\r\n?|\n")
_DELIMITERS = {",": ",", ";": "';'", "\t": "tab", "|": "'|'"}  # each as it is typed in a shell
_LINES_TRIED_IN_ANY_CASE = 1000


def _read_lines(
    batch: RecordBatch,
    indexes: dict[Field, int],
    names: Sequence[str],
    read_rows: Callable[[str], Sequence[_Cells]],
) -> Table:
    """Build the table from `read_rows`, which splits one value's text into rows of cells.

    `indexes` gives each field's place in a row, and `names` are the names of those places.
    """
    rows: list[_Cells] = []
    records: list[int] = []
    skipped: dict[int, SkipReason] = {}
    for index, value in enumerate(batch.values):
        if skip_reason := skip_before_parsing(value):
            skipped[index] = skip_reason
            continue
        try:
            new_rows = read_rows(_decode(value))
        except BadRecordError as error:
            skipped[index] = SkipReason.from_error(error)
            continue
        rows += new_rows
        records += [index] * len(new_rows)
    columns = {
        field: column_of([(cell := row[place]) and cell.strip(_PADDING) for row in rows])
        for field, place in indexes.items()
    }

    def row_at(row: int) -> SchemaAndValue:
        return SchemaAndValue(dict(zip(names, rows[row], strict=False)))

    return Table(columns, records, skipped, row_at)


def _decode(value: bytes) -> str:
    """Return the value's text. Bytes that are not UTF-8 matter only in a field that is used."""
    text = value.decode(errors="surrogateescape").removeprefix("\ufeff")
    if "\0" in text:
        problem = f"the value {excerpt(value)} has a zero byte, so it is binary or UTF-16"
        raise BadRecordError("bad_text", f"{problem}; check --format, or have it sent as UTF-8")
    return text


class CsvReader:
    """Reads a batch of delimited rows, quoted as RFC 4180 says, into a table."""

    def __init__(self, settings: SketchSettings) -> None:
        self._delimiter = settings.delimiter or ","
        self._names = settings.columns
        self._header = [name.casefold() for name in settings.columns]
        self._named = set(self._header) - {""}
        self._indexes = {
            field: column_index(field, self._names) or 0 for field in settings.rules.value_fields
        }
        self._least_width = max(self._indexes.values(), default=0) + 1
        self._usual_width = len(self._names)  # without --columns, that of the first row
        self._warnings: dict[str, str] = {}  # by kind

    def __call__(self, batch: RecordBatch) -> Table:
        table = _read_lines(batch, self._indexes, self._names, self._read_rows)
        return table._replace(
            filter_note="the value is a header row", warnings=tuple(self._warnings.values())
        )

    def _read_rows(self, text: str) -> list[list[str]]:
        """Split a value into rows, leave out any header row, and check each row's width."""
        text = text.rstrip("\r\n")
        if not text.strip():
            raise BadRecordError("empty", "the value is empty")
        if '"' in text or "\n" in text or "\r" in text or self._delimiter == " ":
            rows = self._parse_quoted(text)
        else:
            rows = [text.split(self._delimiter)]
        for row in rows:
            if len(row) != self._usual_width:
                self._check_width(row, text)
        return [row for row in rows if not self._is_header(row)] if self._header else rows

    def _parse_quoted(self, text: str) -> list[list[str]]:
        if '"' in text and self._delimiter not in " \t":
            # The parser takes no space after a closing quote. The same change inside a quoted field
            # would alter it, so it is made only if the text does not parse as it is.
            attempts = [text, re.sub(rf'" +(?={re.escape(self._delimiter)}|\r|\n|$)', '"', text)]
        else:
            attempts = [text.strip(" ") if self._delimiter == " " else text]
        for attempt in attempts:
            lines = io.StringIO(attempt, newline="")
            reader = csv.reader(
                lines, delimiter=self._delimiter, skipinitialspace=True, strict=True
            )
            try:
                return [row for row in reader if len(row) > 1 or "".join(row).strip(_PADDING)]
            except csv.Error as error:
                problem = f"the value {excerpt(text)} is not CSV ({error})"
        remedy = self._suggest_delimiter(text) or 'write a quote inside a quoted field as ""'
        raise BadRecordError("bad_csv", f"{problem}; {remedy}")

    def _check_width(self, row: list[str], text: str) -> None:
        """Reject a row that lacks a column or differs from --columns. Warn of other odd widths."""
        suggestion = self._suggest_delimiter(text)
        has = f"the row {excerpt(text)} has {len(row)} column{'s' * (len(row) != 1)}"
        unquoted = "a field that holds the delimiter must be in quotes"
        if self._names:
            remedy = suggestion or f"name every column, and note that {unquoted}"
            problem = f"{has}, and --columns has {len(self._names)}"
            raise BadRecordError("bad_csv", f"{problem}; {remedy}")
        if len(row) < self._least_width:
            problem = f"{has}, and column {self._least_width} is needed"
            raise BadRecordError("bad_csv", f"{problem}; {suggestion or 'check --delimiter'}")
        if self._usual_width:
            self._warnings.setdefault(
                "width",
                f"{has}, and an earlier row has {self._usual_width}, so the wrong columns may be "
                f"counted; {unquoted}, and --columns makes such a row a bad record",
            )
        else:
            self._usual_width = len(row)
            if suggestion and len(row) == 1:
                self._warnings["delimiter"] = f"{has}; if it has more, {suggestion}"

    def _suggest_delimiter(self, text: str) -> str:
        """Name the delimiter that the text has more of than of the present one, if there is one."""
        best = max(_DELIMITERS, key=text.count)
        is_better = text.count(best) > text.count(self._delimiter)
        return f"give --delimiter {_DELIMITERS[best]}" if is_better else ""

    def _is_header(self, row: list[str]) -> bool:
        """Return whether the row holds the names in --columns, in any letter case.

        If it has them in another order, so do the rows after it, and BadRecordError is raised.
        """
        if len(row) == 1 or not self._named:  # a single cell may be a key of that name
            return False
        if self._header[0] and row[0].strip(_PADDING).casefold() not in self._named:
            return False
        cells = [cell.strip(_PADDING).casefold() for cell in row]
        if not self._named.issubset(cells):
            return False
        if any(name and name != cell for name, cell in zip(self._header, cells, strict=True)):
            problem = f"the header row {excerpt(','.join(row))} has the columns in another order"
            raise BadRecordError("bad_csv", f"{problem}; give --columns in the order of the rows")
        return True


class RegexReader:
    """Reads a batch of lines into a table, whose fields are the named groups of --pattern."""

    def __init__(self, settings: SketchSettings) -> None:
        self._pattern = compile_pattern(settings.pattern)
        self._any_case = re.compile(self._pattern.pattern, re.IGNORECASE)
        places = {name: number - 1 for name, number in self._pattern.groupindex.items()}
        self._indexes = {field: places[field.name] for field in settings.rules.value_fields}
        self._unmatched_count = 0
        self._unmatched_line = ""
        self._warnings: dict[str, str] = {}  # by kind

    def __call__(self, batch: RecordBatch) -> Table:
        self._unmatched_line = ""
        table = _read_lines(batch, self._indexes, (), self._read_rows)
        return table._replace(
            filter_note=f"the line {excerpt(self._unmatched_line)} does not match --pattern",
            warnings=tuple(self._warnings.values()),
        )

    def _read_rows(self, text: str) -> list[_Cells]:
        """Return the groups of the first match in each line."""
        rows: list[_Cells] = []
        for line in _LINE_END.split(text) if "\n" in text or "\r" in text else (text,):
            if len(line) > MAX_LINE_LENGTH:
                problem = (
                    f"a line has {len(line):,} characters, and the limit is {MAX_LINE_LENGTH:,}"
                )
                raise BadRecordError("oversized", f"{problem}; have its producer shorten it")
            line = line.strip(_PADDING)
            if match := line and self._pattern.search(line):
                rows.append(match.groups())
            elif line:
                self._note_unmatched(line)
        return rows

    def _note_unmatched(self, line: str) -> None:
        """Warn if one of the first unmatched lines would match in another case or spacing."""
        self._unmatched_line = self._unmatched_line or line
        self._unmatched_count += 1
        if self._unmatched_count > _LINES_TRIED_IN_ANY_CASE:
            return
        filtered = f"the line {excerpt(line)} is filtered out, and would match --pattern"
        if self._any_case.search(line):
            self._warnings.setdefault(
                "case", f"{filtered} in another letter case; to count it, start with (?i)"
            )
        elif any(map(self._pattern.search, (" ".join(line.split()), "".join(line.split())))):
            self._warnings.setdefault(
                "spaces", rf"{filtered} with fewer spaces; to count it, allow them with \s*"
            )
