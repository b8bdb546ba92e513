"""From a CSV file's first lines to its delimiter, its header and the two columns that count.

A header that has the wanted names settles all three. Without one, the shape of the rows must.
csv.Sniffer is no help here: it always has an answer, and a title or decimal commas mislead it.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from sketch_core.worker_api import excerpt

from ...errors import SettingsError
from .column_names import listing, matches, not_found
from .numbers import is_number
from .read_options import FileError, ReadOptions

DELIMITERS = {"\t": "tabs", ",": "commas", ";": "semicolons", "|": "pipes"}
_COLUMN_NUMBER = re.compile(r"[1-9][0-9]{0,2}")
_WORD = re.compile(r"[^\W\d]\S*(?: \D+)?")  # sku-7 or green tea, and not EUR 5
_YEAR = re.compile(r"(?:19|20)[0-9]{2}")


class Layout(NamedTuple):
    delimiter: str
    start: int  # how many lines come before the header, or before the first row if there is none
    has_header: bool
    width: int
    key: int
    delta: int | None  # None counts rows


class _Row(NamedTuple):
    start: int
    cells: list[str]


def by_names(file: str, lines: Sequence[str], choices: ReadOptions) -> Layout | None:
    """The first row that has the wanted names is the header."""
    fields = [choices.key_field or "key"]
    fields += [] if choices.count else [choices.delta_field or "delta"]
    if choices.no_header or all(map(_COLUMN_NUMBER.fullmatch, fields)):
        return None
    found = [
        (row, delimiter)
        for delimiter in choices.delimiter or DELIMITERS
        for row in _rows(lines, delimiter)
        if all(_places(field, row.cells) for field in fields)
    ]
    if not found:
        return None
    # For a lone column the tie goes to tabs, which lets its keys hold commas.
    row, delimiter = min(found, key=lambda each: (each[0].start, -len(each[0].cells)))
    key, *delta = (_place(file, field, row.cells) for field in fields)
    return Layout(delimiter, row.start, True, len(row.cells), key, delta[0] if delta else None)


def by_shape(file: str, lines: Sequence[str], choices: ReadOptions) -> Layout:
    delimiter = choices.delimiter or _likeliest_delimiter(file, lines)
    if not (rows := _rows(lines, delimiter)):
        raise FileError(f"{file} has only empty cells in its first {len(lines)} lines; check it")
    width = _usual(max(p for p, cell in enumerate(row.cells, 1) if cell) for row in rows)[0]
    # A title fills one cell, however many empty ones a spreadsheet puts after it.
    table = (row for row in rows if len(row.cells) >= width and _filled(row) >= min(width, 2))
    first = next(table, rows[0])
    key, delta = _columns(file, first, [row for row in rows if row.start >= first.start], choices)
    if _is_header(file, first, key, delta, choices):
        return Layout(delimiter, first.start, True, len(first.cells), key, delta)
    return Layout(delimiter, 0, False, len(first.cells), key, delta)


def _columns(
    file: str, first: _Row, rows: list[_Row], choices: ReadOptions
) -> tuple[int, int | None]:
    cells = first.cells
    chosen: list[int | None] = []
    for field, default in (choices.key_field, "key"), (choices.delta_field, "delta"):
        if choices.no_header and field and not _COLUMN_NUMBER.fullmatch(field):
            raise SettingsError(f"with --no-header give a column's number, not {excerpt(field)}")
        if field and not _places(field, cells):
            raise not_found(file, "column", cells, choices, field)
        known = field or (not choices.no_header and _places(default, cells))
        chosen.append(_place(file, field or default, cells) if known else None)
    chosen = chosen[:1] if choices.count else chosen
    used = {place for row in rows for place, cell in enumerate(row.cells[: len(cells)]) if cell}
    free = sorted(used.difference(chosen))
    if None in chosen and len(free) != chosen.count(None):
        if len(cells) == 1:
            raise SettingsError(
                f"{file} has one column, {listing(cells)}; add --count to count its rows, or give "
                f"--delimiter if its cells are not parted by {', '.join(DELIMITERS.values())}"
            )
        raise not_found(file, "column", cells, choices, None)
    if chosen == [None, None] and _is_delta_first(rows, *free):
        free.reverse()
    key, *delta = (free.pop(0) if place is None else place for place in chosen)
    return key, delta[0] if delta else None


def _is_delta_first(rows: list[_Row], left: int, right: int) -> bool:
    """Only if the right column is words, so that amounts like $5 or N/A are not taken for keys."""
    pairs = [(row.cells[left], row.cells[right]) for row in rows[1:] if len(row.cells) > right]
    words = [word for _, word in pairs]
    return (
        all(is_number(number) for number, _ in pairs)
        and not any(map(is_number, words))
        and len({word for word in words if _WORD.fullmatch(word)}) > 1
    )


def _is_header(file: str, row: _Row, key: int, delta: int | None, choices: ReadOptions) -> bool:
    if choices.no_header:
        return False
    fields = choices.key_field, choices.delta_field
    if any(field and not _COLUMN_NUMBER.fullmatch(field) for field in fields):
        return True
    if delta is not None and not _YEAR.fullmatch(row.cells[delta]):
        return not is_number(row.cells[delta])
    flag, name = ("--key-field", key) if delta is None else ("--delta-field", delta)
    raise SettingsError(
        f"{file}: cannot tell whether line {row.start + 1} is a header; "
        f"give {flag} {excerpt(row.cells[name])} if it is, and --no-header if it is not"
    )


def _likeliest_delimiter(file: str, lines: Sequence[str]) -> str:
    """The one that parts the most rows alike; of several, the one that leaves a number."""
    scores = {}
    for delimiter in DELIMITERS:
        rows = _rows(lines, delimiter)
        width, alike = _usual(len(row.cells) for row in rows)
        if width > 1:
            scores[delimiter] = alike, any(map(is_number, rows[-1].cells))
    best = [delimiter for delimiter, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        kinds = " or by ".join(DELIMITERS[delimiter] for delimiter in best)
        raise SettingsError(f"{file}: its cells could be parted by {kinds}; give --delimiter")
    return best[0] if best else "\t"


def _usual(widths: Iterable[int]) -> tuple[int, int]:
    """The commonest, and how many rows have it."""
    return max(Counter(widths).items(), key=lambda each: each[::-1], default=(0, 0))


def _filled(row: _Row) -> int:
    return sum(map(bool, row.cells))


def _rows(lines: Sequence[str], delimiter: str) -> list[_Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 0
    with suppress(csv.Error):  # it is reported, with its line, when the rows are read
        for cells in reader:
            rows.append(_Row(start, [cell.strip() for cell in cells]))
            start = reader.line_num
    return list(filter(_filled, rows))


def _places(field: str, cells: Sequence[str]) -> list[int]:
    if _COLUMN_NUMBER.fullmatch(field):
        return [int(field) - 1] if int(field) <= len(cells) else []
    return matches(field, cells)


def _place(file: str, field: str, cells: Sequence[str]) -> int:
    place, *others = _places(field, cells)
    if others:
        raise SettingsError(
            f"{file}: columns {place + 1} and {others[0] + 1} are both called {excerpt(field)}; "
            "give the number of the one you mean to --key-field or --delta-field"
        )
    return place
