"""Splits a CSV file into rows of cells, and reads the key, the delta and any time from each."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from .column_names import describe_roles
from .csv_layout import DELIMITERS, DELTA, KEY, TIME, Layout, Sample, find_layout
from .line_reader import MAX_ROW_CHARACTERS
from .read_errors import FileError
from .read_options import ReadOptions

CELL_PADDING = " \0\u200b"  # fixed-width exports and web pages leave these, besides white space

# Excel's way to declare the delimiter, on the first line: sep=;
_SEP_LINE = re.compile(r'"?sep=(?P<delimiter>[^"\r\n])"?(?P=delimiter)*\s*', re.IGNORECASE)
_QUOTING_REMEDY = 'put quotes around a cell that has a quote, and double that quote: "5"" nail"'


class CsvReader:
    """A reader of a CSV file's rows. Constructing it works out the layout and reads the header.

    `description` tells the user how the file is being read.
    """

    def __init__(
        self, file: str, lines: Iterator[str], lines_before: int, options: ReadOptions
    ) -> None:
        """The first of `lines` must not be blank. `lines_before` lines of the file precede it."""
        self._table = CsvTable(file, lines, lines_before, options, find_layout)
        columns = self._table.columns
        if columns[KEY] == columns.get(DELTA):
            raise SettingsError(f"{file}: the key and the delta are one column; choose two")
        self.assume_decimal_point = self._table.assume_decimal_point
        names = {role: self._table.describe_column(index) for role, index in columns.items()}
        roles = describe_roles(names[KEY], names.get(DELTA, "1"), names.get(TIME))
        self.description = f"{self._table.description}; {roles}"

    def raw_rows(
        self, reject: Callable[[int, object], None]
    ) -> Iterator[tuple[int, str, str, str | None]]:
        """Yield each row's line number, key, unparsed delta and unparsed time.

        For a bad row, call `reject` with its line number and the problem instead.
        """
        key_index = self._table.columns[KEY]
        delta_index = self._table.columns.get(DELTA)
        time_index = self._table.columns.get(TIME)
        for line, row in self._table.rows(reject, [] if delta_index is None else [delta_index]):
            if key := row[key_index].strip(CELL_PADDING):
                delta = "1" if delta_index is None else row[delta_index]
                yield line, key, delta, None if time_index is None else row[time_index]
            else:
                reject(line, "the key is empty; fill it in")


class CsvTable:
    """A CSV file's rows of cells. Constructing it calls `choose_layout`, and reads the header.

    `assume_decimal_point` is true for a comma-separated file, since files with decimal commas
    normally use another delimiter.
    """

    def __init__(
        self,
        file: str,
        lines: Iterator[str],
        lines_before: int,
        options: ReadOptions,
        choose_layout: Callable[[str, Sample, ReadOptions], Layout],
    ) -> None:
        csv.field_size_limit(MAX_ROW_CHARACTERS)
        self._file = file
        first_line = next(lines)
        if sep_line := _SEP_LINE.fullmatch(first_line):
            options = replace(options, delimiter=options.delimiter or sep_line["delimiter"])
            first_line = "\n"  # blanked and not dropped, so that the line numbers stay right
        sample = Sample(first_line, lines)
        layout = choose_layout(file, sample, options)
        self._layout = layout
        table_lines = chain(sample.lines[layout.lines_to_skip :], lines)
        self._rows = self._parse_rows(table_lines, lines_before + layout.lines_to_skip)
        self._header: list[str] = []
        header_line = None
        if layout.has_header:
            header_line, self._header = next(self._rows)
            # The sample may have ended inside a quoted name, and so missed some of the columns.
            self._layout = layout._replace(width=max(layout.width, len(self._header)))
        self.columns = layout.columns
        self.assume_decimal_point = layout.delimiter == ","
        self.description = _describe(layout, header_line)

    def rows(
        self, reject: Callable[[int, object], None], number_indices: Sequence[int]
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's line number and cells. For a row of the wrong width, call `reject`."""
        width = self._layout.width
        header = self._header
        min_cells = max(self.columns.values(), default=0) + 1
        for line, row in self._rows:
            if len(row) < min_cells or (
                len(row) > width and _overflows(row, width, number_indices)
            ):
                reject(line, self._describe_wrong_width(len(row), width))
            elif row != header or width == 1:  # concatenated files repeat their header
                yield line, row

    def _parse_rows(
        self, lines: Iterator[str], lines_before: int
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield the first line number and the trimmed cells of each row that is not blank."""
        row_lines: list[str] = []  # the current row's lines; a quoted cell may span several
        line_number = lines_before + 1

        def record_lines() -> Iterator[str]:
            """Pass the lines on, keeping them in `row_lines` and limiting the size of a row."""
            row_size = 0
            for line in lines:
                if not row_lines:
                    row_size = 0
                row_size += len(line)
                row_lines.append(line)
                if row_size > MAX_ROW_CHARACTERS:
                    problem = f"a quote is still open after {MAX_ROW_CHARACTERS:,} characters"
                    raise FileError.at_line(
                        self._file, line_number, f"{problem}; {_QUOTING_REMEDY}"
                    )
                yield line

        reader = self._strict_reader(record_lines())
        while True:
            try:
                row = next(reader)
            except StopIteration:
                return
            except csv.Error:
                row = self._parse_padded_row("".join(row_lines), line_number)
            row = list(map(str.strip, row))
            if any(row):
                yield line_number, row
            line_number += len(row_lines)
            row_lines.clear()

    def _parse_padded_row(self, text: str, line: int) -> list[str]:
        """Parse a row again without the spaces after its closing quotes, or raise FileError.

        The csv module allows spaces before an opening quote, but not after a closing one.
        """
        padded_quote = rf'"[ \t]+?(?={re.escape(self._layout.delimiter)}|[\r\n]|\Z)'
        unpadded = re.sub(padded_quote, '"', text)
        try:
            return next(self._strict_reader(iter([unpadded])))
        except csv.Error:
            problem = "a quote is not closed, or text follows a closing quote"
            raise FileError.at_line(self._file, line, f"{problem}; {_QUOTING_REMEDY}") from None

    def _strict_reader(self, lines: Iterator[str]) -> Iterator[list[str]]:
        """Return a csv reader that raises at a stray quote, instead of swallowing later rows."""
        delimiter = self._layout.delimiter
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)

    def describe_column(self, index: int) -> str:
        """Return a column's quoted name or, if it has none, its number."""
        if index < len(self._header) and self._header[index]:
            return excerpt(self._header[index])
        return f"column {index + 1}"

    def _describe_wrong_width(self, actual: int, expected: int) -> str:
        """Return the problem and the remedy for a row with too few or too many cells."""
        noun = "cell" if actual == 1 else "cells"
        problem = f"the row has {actual} {noun} and the table has {expected}"
        if actual < expected:
            return f"{problem}; complete the row, or remove it"
        return f"{problem}; put quotes around a cell that holds {self._layout.delimiter!r}"


def _describe(layout: Layout, header_line: int | None) -> str:
    """Describe the layout for the user."""
    if layout.width > 1:
        cells = DELIMITERS.get(layout.delimiter, repr(layout.delimiter))
    else:
        cells = "one column"
    header = "no header" if header_line is None else f"a header on line {header_line}"
    return f"CSV with {cells} and {header}"


def _overflows(row: list[str], width: int, number_indices: Sequence[int]) -> bool:
    """Return whether a row that is wider than the table has more than harmless empty cells.

    It does if an extra cell is filled. It also does if the cell after a number starts with a
    digit: an unquoted 1,500 pushes 500 into that cell, and may push only a blank off the end.
    """
    return any(row[width:]) or any(row[index + 1][:1].isdigit() for index in number_indices)
