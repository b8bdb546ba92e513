"""Reads the key, the delta and any time from each row of a CSV file."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from .column_names import describe_roles
from .csv_layout import DELIMITERS, Layout, layout_from_header, layout_from_shape
from .line_reader import MAX_ROW_CHARACTERS
from .read_errors import FileError
from .read_options import ReadOptions

SAMPLE_LINES = 50  # the layout is worked out from at most this many lines

# Excel's way to declare the delimiter, on the first line: sep=;
_SEP_LINE = re.compile(r'"?sep=(?P<delimiter>[^"\r\n])"?(?P=delimiter)*\s*', re.IGNORECASE)
_KEY_PADDING = " \0\u200b"  # fixed-width exports and web pages leave these, besides white space
_QUOTING_REMEDY = 'put quotes around a cell that has a quote, and double that quote: "5"" nail"'


class CsvReader:
    """A reader of a CSV file's rows. Constructing it works out the layout and reads the header.

    `description` tells the user how the file is being read. `assume_decimal_point` is true for a
    comma-separated file, since files with decimal commas normally use another delimiter.
    """

    def __init__(
        self, file: str, lines: Iterator[str], lines_before: int, options: ReadOptions
    ) -> None:
        """The first of `lines` must not be blank. `lines_before` lines of the file precede it."""
        csv.field_size_limit(MAX_ROW_CHARACTERS)
        self._file = file
        layout, sample = _detect_layout(file, lines, options)
        if layout.key_index == layout.delta_index:
            raise SettingsError(f"{file}: the key and the delta are one column; choose two")
        self._layout = layout
        table_lines = chain(sample[layout.lines_to_skip :], lines)
        self._rows = self._parse_rows(table_lines, lines_before + layout.lines_to_skip)
        self._header: list[str] = []
        header_line = None
        if layout.has_header:
            header_line, self._header = next(self._rows)
            # The sample may have ended inside a quoted name, and so missed some of the columns.
            self._layout = layout._replace(width=max(layout.width, len(self._header)))
        self.assume_decimal_point = layout.delimiter == ","
        self.description = self._describe(layout, header_line)

    def raw_rows(
        self, reject: Callable[[int, object], None]
    ) -> Iterator[tuple[int, str, str, str | None]]:
        """Yield each row's line number, key, unparsed delta and unparsed time.

        For a bad row, call `reject` with its line number and the problem instead.
        """
        width = self._layout.width
        key_index = self._layout.key_index
        delta_index = self._layout.delta_index
        time_index = self._layout.time_index
        header = self._header
        min_cells = max(key_index, delta_index or 0, time_index or 0) + 1
        for line, row in self._rows:
            if len(row) < min_cells or (len(row) > width and _overflows(row, width, delta_index)):
                reject(line, self._describe_wrong_width(len(row), width))
            elif row == header and width > 1:  # concatenated files repeat their header
                continue
            elif key := row[key_index].strip(_KEY_PADDING):
                delta = "1" if delta_index is None else row[delta_index]
                yield line, key, delta, None if time_index is None else row[time_index]
            else:
                reject(line, "the key is empty; fill it in")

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

    def _describe(self, layout: Layout, header_line: int | None) -> str:
        """Describe the layout for the user."""
        if layout.width > 1:
            cells = DELIMITERS.get(layout.delimiter, repr(layout.delimiter))
        else:
            cells = "one column"
        header = "no header" if header_line is None else f"a header on line {header_line}"
        key = self._describe_column(layout.key_index)
        delta = "1" if layout.delta_index is None else self._describe_column(layout.delta_index)
        time = None if layout.time_index is None else self._describe_column(layout.time_index)
        return f"CSV with {cells} and {header}; {describe_roles(key, delta, time)}"

    def _describe_column(self, index: int) -> str:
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


def _detect_layout(
    file: str, lines: Iterator[str], options: ReadOptions
) -> tuple[Layout, list[str]]:
    """Work out the layout. Return it with the sample, which is the lines taken from `lines`."""
    first_line = next(lines)
    if sep_line := _SEP_LINE.fullmatch(first_line):
        options = replace(options, delimiter=options.delimiter or sep_line["delimiter"])
        first_line = "\n"  # blanked and not dropped, so that the line numbers stay right
    sample = [first_line]

    # A header on the first line is enough. Waiting for more lines would hold up a slow pipe's rows.
    layout = layout_from_header(file, sample, options)
    if layout is not None:
        return layout, sample

    sample_size = 0
    for line in islice(lines, SAMPLE_LINES - 1):
        sample.append(line)
        sample_size += len(line)
        if sample_size > MAX_ROW_CHARACTERS:
            break
    layout = layout_from_header(file, sample, options) or layout_from_shape(file, sample, options)
    return layout, sample


def _overflows(row: list[str], width: int, delta_index: int | None) -> bool:
    """Return whether a row that is wider than the table has more than harmless empty cells.

    It does if an extra cell is filled. It also does if the cell after the delta starts with a
    digit: an unquoted 1,500 pushes 500 into that cell, and may push only a blank off the end.
    """
    return any(row[width:]) or (delta_index is not None and row[delta_index + 1][:1].isdigit())
