"""Works out a CSV file's layout from its first lines: delimiter, header, key and delta columns.

`_layout_from_header` is tried first. It looks for a row that contains the wanted column names.
Those are given by the field flags or the expressions, or else are `key` and `delta`. Such a row is
the header, and it decides the delimiter and the columns too.

If there is no such row, `_layout_from_shape` infers the layout in four steps:

1. The delimiter is the one that splits the most rows into the same number of cells.
2. The table starts at the first row that is as wide as most rows are. Rows above it are titles.
3. A key or delta column that no name or number identifies is found by elimination. That works only
   if there are exactly as many other columns with data as there are columns still to find.
4. The table's first row is a header if its delta cell is not a number.

Where a step has two possible answers, it raises an error that names the flag to give. csv.Sniffer
is not used, because it always gives an answer, and a title or decimal commas mislead it.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from .column_names import format_names, matching_indices, not_found_error
from .line_reader import MAX_ROW_CHARACTERS
from .numbers import is_number
from .read_errors import FileError
from .read_options import ReadOptions

SAMPLE_LINES = 50  # the layout is worked out from at most this many lines
# Each with its name in messages. The order breaks ties in `_layout_from_header`.
DELIMITERS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "pipes"}

# The roles of the columns. There is no DELTA with --count, and no TIME without --time-field.
KEY = "key"
DELTA = "delta"
TIME = "time"

_COLUMN_NUMBER = re.compile(r"[1-9][0-9]{0,2}")  # 1 to 999, so that 2024 is a column's name
_WORD = re.compile(r"[^\W\d]\S*(?: \D+)?")  # matches sku-7 and green tea, but not EUR 5
_YEAR = re.compile(r"(?:19|20)[0-9]{2}")


class Layout(NamedTuple):
    """How a CSV file is to be read. Column indices start at 0."""

    delimiter: str
    lines_to_skip: int  # the lines above the header; 0 if there is no header
    has_header: bool
    width: int  # the number of cells in a row
    columns: dict[str, int]  # the indices of KEY, DELTA and TIME, or of the expressions' fields


class Sample:
    """A file's first lines. `lines` has only the first, until `fill` takes more from `rest`."""

    def __init__(self, first_line: str, rest: Iterator[str]) -> None:
        self.lines = [first_line]
        self._rest = rest

    def fill(self) -> list[str]:
        """Read the rest of the sample, and return all of its lines. Call it only once."""
        size = 0
        for line in islice(self._rest, SAMPLE_LINES - 1):
            self.lines.append(line)
            size += len(line)
            if size > MAX_ROW_CHARACTERS:
                break
        return self.lines


class _Row(NamedTuple):
    """A row of the sample that is not blank, with its cells trimmed."""

    line_index: int  # of its first line in the sample
    cells: list[str]


def find_layout(file: str, sample: Sample, options: ReadOptions) -> Layout:
    """Find the layout of a file whose rows each have a key, a delta and perhaps a time."""
    wanted = {KEY: options.key_field or "key"}
    if not options.count:
        wanted[DELTA] = options.delta_field or "delta"
    if options.time_field is not None:
        wanted[TIME] = options.time_field
    # A header on the first line is enough. Waiting for more lines would hold up a slow pipe's rows.
    return (
        _layout_from_header(file, sample.lines, options, wanted)
        or _layout_from_header(file, sample.fill(), options, wanted)
        or _layout_from_shape(file, sample.lines, options)
    )


def layout_with_columns(
    file: str, sample: Sample, options: ReadOptions, wanted: Mapping[str, str]
) -> Layout:
    """Find the layout of a file with the columns that are the values of `wanted`. Guess none."""
    lines = sample.fill()
    if layout := _layout_from_header(file, lines, options, wanted):
        return layout
    delimiter, table = _find_table(file, lines, options)
    first_row = table[0]
    columns = {
        role: _given_column(file, first_row.cells, field, options) for role, field in wanted.items()
    }
    if not options.no_header:  # and every column is given by its number
        raise SettingsError(
            f"{file}: cannot tell whether line {first_row.line_index + 1} is a header; "
            "use a column's name if it is, and give --no-header if it is not"
        )
    return Layout(delimiter, 0, False, len(first_row.cells), columns)


def _layout_from_header(
    file: str, lines: Sequence[str], options: ReadOptions, wanted: Mapping[str, str]
) -> Layout | None:
    """Take the first row that has the wanted column names as the header. None if no row does."""
    fields = wanted.values()
    if options.no_header or all(_COLUMN_NUMBER.fullmatch(field) for field in fields):
        return None

    candidates = []
    for delimiter in [options.delimiter] if options.delimiter else DELIMITERS:
        for row in _split_rows(lines, delimiter):
            if all(_matching_columns(field, row.cells) for field in fields):
                candidates.append((row, delimiter))
    if not candidates:
        return None

    def earliest_then_widest(candidate: tuple[_Row, str]) -> tuple[int, int]:
        row, _ = candidate
        return row.line_index, -len(row.cells)

    # With a single column every delimiter ties. Tabs then win, so the keys may contain commas.
    header, delimiter = min(candidates, key=earliest_then_widest)
    return Layout(
        delimiter,
        lines_to_skip=header.line_index,
        has_header=True,
        width=len(header.cells),
        columns={
            role: _only_matching_column(file, field, header.cells) for role, field in wanted.items()
        },
    )


def _layout_from_shape(file: str, lines: Sequence[str], options: ReadOptions) -> Layout:
    """Infer the layout from the shape of the rows, in the four steps that the module describes."""
    delimiter, table = _find_table(file, lines, options)
    first_row = table[0]
    time_index = None
    if options.time_field is not None:
        time_index = _given_column(file, first_row.cells, options.time_field, options)
    key_index, delta_index = _choose_columns(file, table, time_index, options)
    has_header = _is_header(file, first_row, key_index, delta_index, options)
    # Without a header nothing is skipped, because what looked like a title may be a bad row.
    lines_to_skip = first_row.line_index if has_header else 0
    indices = {KEY: key_index, DELTA: delta_index, TIME: time_index}
    columns = {role: index for role, index in indices.items() if index is not None}
    return Layout(delimiter, lines_to_skip, has_header, len(first_row.cells), columns)


def _find_table(file: str, lines: Sequence[str], options: ReadOptions) -> tuple[str, list[_Row]]:
    """Return the delimiter, and the sample's rows from the first that is not a title."""
    delimiter = options.delimiter or _guess_delimiter(file, lines)
    rows = _split_rows(lines, delimiter)
    if not rows:
        raise FileError(f"{file} has only empty cells in its first {len(lines)} lines; check it")
    return delimiter, _skip_titles(rows)


def _guess_delimiter(file: str, lines: Sequence[str]) -> str:
    """Return the delimiter that splits the most rows into the same number of cells, above one.

    Of several that do equally well, prefer the one that leaves a number in the last row. If that
    is a tie too, as for `a;1,5`, raise. If no delimiter splits the rows, the file has one column,
    and is read with tabs.
    """
    scores = {}
    for delimiter in DELIMITERS:
        rows = _split_rows(lines, delimiter)
        width, rows_of_that_width = _most_common_width(len(row.cells) for row in rows)
        if width > 1:
            last_row_has_number = any(is_number(cell) for cell in rows[-1].cells)
            scores[delimiter] = (rows_of_that_width, last_row_has_number)
    if not scores:
        return "\t"
    best_score = max(scores.values())
    best = [delimiter for delimiter, score in scores.items() if score == best_score]
    if len(best) > 1:
        names = " or by ".join(DELIMITERS[delimiter] for delimiter in best)
        raise SettingsError(f"{file}: its cells could be separated by {names}; give --delimiter")
    return best[0]


def _skip_titles(rows: list[_Row]) -> list[_Row]:
    """Return the rows from the first one that looks like part of the table, or else all of them.

    Such a row is at least as wide as most rows are, and fills two cells unless the table has one
    column. A title fills one cell, however many empty cells a spreadsheet puts after it.
    """
    width, _ = _most_common_width(_filled_width(row) for row in rows)
    for index, row in enumerate(rows):
        filled_cells = [cell for cell in row.cells if cell]
        if len(row.cells) >= width and len(filled_cells) >= min(width, 2):
            return rows[index:]
    return rows


def _choose_columns(
    file: str, table: list[_Row], time_index: int | None, options: ReadOptions
) -> tuple[int, int | None]:
    """Return the indices of the key column and of the delta column, which is None with --count.

    A column that no name or number identifies is found by elimination, among the columns that hold
    any data. If both are found that way, the key is the left one, unless `_is_delta_first`.
    """
    first_cells = table[0].cells
    key_index = _identify_column(file, first_cells, options.key_field, "key", options)
    delta_index = _identify_column(file, first_cells, options.delta_field, "delta", options)
    identified = [key_index] if options.count else [key_index, delta_index]
    unidentified_count = identified.count(None)

    with_data = {
        index for row in table for index, cell in enumerate(row.cells[: len(first_cells)]) if cell
    }
    remaining = sorted(with_data.difference(identified, [time_index]))
    if unidentified_count and len(remaining) != unidentified_count:
        if len(first_cells) == 1:
            raise SettingsError(
                f"{file} has one column, {format_names(first_cells)}; add --count to count its "
                "rows, or give --delimiter if its cells are not separated by "
                f"{', '.join(DELIMITERS.values())}"
            )
        raise not_found_error(file, "column", first_cells, options, None)

    if unidentified_count == 2:
        left, right = remaining
        return (right, left) if _is_delta_first(table, left, right) else (left, right)
    if key_index is None:
        (key_index,) = remaining
    if options.count:
        return key_index, None
    if delta_index is None:
        (delta_index,) = remaining
    return key_index, delta_index


def _given_column(file: str, first_cells: list[str], field: str, options: ReadOptions) -> int:
    """Return the index of the column that the user gave as `field`. Raise if there is none."""
    if options.no_header and not _COLUMN_NUMBER.fullmatch(field):
        form = ", like record['3']" if options.has_expressions else ""
        raise SettingsError(f"with --no-header give a column's number{form}, not {excerpt(field)}")
    if not _matching_columns(field, first_cells):
        raise not_found_error(file, "column", first_cells, options, field)
    return _only_matching_column(file, field, first_cells)


def _identify_column(
    file: str, first_cells: list[str], field: str | None, default_name: str, options: ReadOptions
) -> int | None:
    """Return the index of the column that the user gave as `field`, which must exist.

    If the user gave none, return the index of the column called `default_name`, or else None.
    """
    if field:
        return _given_column(file, first_cells, field, options)
    if not options.no_header and _matching_columns(default_name, first_cells):
        return _only_matching_column(file, default_name, first_cells)
    return None


def _is_delta_first(table: list[_Row], left: int, right: int) -> bool:
    """Return whether the left column holds the deltas and the right one the keys.

    The left column must be all numbers. The right one must have no numbers and at least two
    different words, so that amounts like $5 or N/A are not taken for keys. The first row is
    ignored, because it may be a header.
    """
    rows = [row for row in table[1:] if len(row.cells) > right]
    left_cells = [row.cells[left] for row in rows]
    right_cells = [row.cells[right] for row in rows]
    return (
        all(is_number(cell) for cell in left_cells)
        and not any(is_number(cell) for cell in right_cells)
        and len({cell for cell in right_cells if _WORD.fullmatch(cell)}) > 1
    )


def _is_header(
    file: str, row: _Row, key_index: int, delta_index: int | None, options: ReadOptions
) -> bool:
    """Decide whether the table's first row is a header.

    It is if the user chose a column by name, or if its delta cell is not a number. Two cases cannot
    be decided, and raise: with --count there is no delta cell to test, and a year such as 2024
    could be either a column's name or a delta.
    """
    if options.no_header:
        return False
    for field in (options.key_field, options.delta_field, options.time_field):
        if field and not _COLUMN_NUMBER.fullmatch(field):
            return True
    if delta_index is None:
        flag = "--key-field"
        cell = row.cells[key_index]
    else:
        flag = "--delta-field"
        cell = row.cells[delta_index]
        if not _YEAR.fullmatch(cell):
            return not is_number(cell)
    raise SettingsError(
        f"{file}: cannot tell whether line {row.line_index + 1} is a header; "
        f"give {flag} {excerpt(cell)} if it is, and --no-header if it is not"
    )


def _split_rows(lines: Sequence[str], delimiter: str) -> list[_Row]:
    """Split the sample into rows with this delimiter, and drop the blank ones."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    line_index = 0
    with suppress(csv.Error):  # the error is reported, with its line, when the rows are read
        for cells in reader:
            rows.append(_Row(line_index, [cell.strip() for cell in cells]))
            line_index = reader.line_num
    return [row for row in rows if any(row.cells)]


def _filled_width(row: _Row) -> int:
    """Return the row's number of cells, not counting the empty ones at its end."""
    return max(number for number, cell in enumerate(row.cells, start=1) if cell)


def _most_common_width(widths: Iterable[int]) -> tuple[int, int]:
    """Return the most common width and how often it occurs. A tie goes to the larger width."""
    counts = Counter(widths)
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    return width, counts[width]


def _matching_columns(field: str, cells: Sequence[str]) -> list[int]:
    """Return the indices of the columns that `field` means, as a number from 1 or as a name."""
    if _COLUMN_NUMBER.fullmatch(field):
        return [int(field) - 1] if int(field) <= len(cells) else []
    return matching_indices(field, cells)


def _only_matching_column(file: str, field: str, cells: Sequence[str]) -> int:
    """Return the index of the column that `field` means. It must exist. Raise if several match."""
    index, *others = _matching_columns(field, cells)
    if others:
        raise SettingsError(
            f"{file}: columns {index + 1} and {others[0] + 1} are both called {excerpt(field)}; "
            "give the number of the one you mean, in place of its name"
        )
    return index
