"""The key and the delta of each row of a CSV file."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, islice

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from .csv_layout import DELIMITERS, by_names, by_shape
from .line_reader import MAX_ROW_CHARACTERS
from .read_options import FileError, ReadOptions

SAMPLE_LINES = 50
_DECLARATION = re.compile(r'"?sep=([^"\r\n])"?\1*\s*', re.IGNORECASE)  # Excel's
_PADDING = " \0\u200b"  # what fixed-width exports and web pages leave, beside white space
_QUOTING = 'put a cell that has a quote in quotes, and double its own, like "5"" nail"'


class Delimited:
    def __init__(self, file: str, lines: Iterator[str], before: int, choices: ReadOptions) -> None:
        """`lines` begin with one that is not blank, and `before` lines came before it."""
        csv.field_size_limit(MAX_ROW_CHARACTERS)
        self._file = file
        sample = [next(lines)]
        if declared := _DECLARATION.fullmatch(sample[0]):
            choices = replace(choices, delimiter=choices.delimiter or declared[1])
            sample = ["\n"]
        # A header on the first line is enough, so that a slow pipe's rows are not held up.
        if (layout := by_names(file, sample, choices)) is None:
            size = 0
            for line in islice(lines, SAMPLE_LINES - 1):
                sample.append(line)
                if (size := size + len(line)) > MAX_ROW_CHARACTERS:
                    break
            layout = by_names(file, sample, choices) or by_shape(file, sample, choices)
        if layout.key == layout.delta:
            raise SettingsError(f"{file}: the key and the delta are one column; choose two")
        self._layout = layout
        self._rows = self._parse(chain(sample[layout.start :], lines), before + layout.start)
        self._header: list[str] = []
        self.point_is_usual = layout.delimiter == ","
        header = "no header"
        if layout.has_header:
            line_number, self._header = next(self._rows)
            # The sample may have ended inside a quoted name.
            self._layout = layout._replace(width=max(layout.width, len(self._header)))
            header = f"a header on line {line_number}"
        delta = "1" if layout.delta is None else self._name(layout.delta)
        cells = DELIMITERS.get(layout.delimiter, repr(layout.delimiter))
        self.description = (
            f"CSV with {cells if layout.width > 1 else 'one column'} and {header}; "
            f"the key is {self._name(layout.key)} and the delta is {delta}"
        )

    def cells(self, reject: Callable[[int, object], None]) -> Iterator[tuple[int, str, str]]:
        _, _, _, width, key, delta = self._layout
        header = self._header
        needed = max(key, delta or 0) + 1
        for line, row in self._rows:
            if len(row) < needed or (len(row) > width and _overflows(row, width, delta)):
                reject(line, self._wrong_width(len(row), width))
            elif row == header and width > 1:  # files that were joined
                continue
            elif text := row[key].strip(_PADDING):
                yield line, text, "1" if delta is None else row[delta]
            else:
                reject(line, "the key is empty; fill it in")

    def _parse(self, lines: Iterator[str], before: int) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, trimmed, and the line on which it begins."""
        taken: list[str] = []
        number = before + 1

        def bounded() -> Iterator[str]:
            size = 0
            for line in lines:
                size = len(line) + (size if taken else 0)
                taken.append(line)
                if size > MAX_ROW_CHARACTERS:
                    problem = f"a quote is still open after {MAX_ROW_CHARACTERS:,} characters"
                    raise FileError.at(self._file, number, f"{problem}; {_QUOTING}")
                yield line

        reader = self._reader(bounded())
        while True:
            try:
                row = next(reader)
            except StopIteration:
                return
            except csv.Error:
                row = self._without_padding("".join(taken), number)
            row = list(map(str.strip, row))
            if any(row):
                yield number, row
            number += len(taken)
            taken.clear()

    def _without_padding(self, text: str, line: int) -> list[str]:
        """The csv module allows spaces before an opening quote, but not after a closing one."""
        padding = rf'"[ \t]+?(?={re.escape(self._layout.delimiter)}|[\r\n]|\Z)'
        try:
            return next(self._reader(iter([re.sub(padding, '"', text)])))
        except csv.Error:
            problem = "a quote is not closed, or text follows a closing quote"
            raise FileError.at(self._file, line, f"{problem}; {_QUOTING}") from None

    def _reader(self, lines: Iterator[str]) -> Iterator[list[str]]:
        # Unless it is strict, a stray quote swallows the rows after it.
        delimiter = self._layout.delimiter
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)

    def _wrong_width(self, found: int, expected: int) -> str:
        counts = f"the row has {found} cell{'s' * (found != 1)} and the table has {expected}"
        if found < expected:
            return f"{counts}; complete the row, or remove it"
        return f"{counts}; put quotes around a cell that holds {self._layout.delimiter!r}"

    def _name(self, place: int) -> str:
        named = any(self._header[place : place + 1])
        return excerpt(self._header[place]) if named else f"column {place + 1}"


def _overflows(row: list[str], width: int, delta: int | None) -> bool:
    """The comma in 1,500 pushes 500 into the next column, and maybe only a blank off the end."""
    return any(row[width:]) or (delta is not None and row[delta + 1][:1].isdigit())
