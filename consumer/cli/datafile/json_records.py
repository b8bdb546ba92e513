"""Turns each row of a file into the value of a JSON record, which expressions can then read.

A line of JSON Lines is such a value already. A row of CSV becomes an object with the cells that the
expressions name, each as text. An expression reads only plain numbers, so where it uses a cell as a
number, one like 1.234,5 or (5) is first rewritten.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import TypeAlias

import msgspec

from sketch_core.worker_api import excerpt

from ...decoding.fields import SkipReason
from ...errors import SettingsError
from ...expressions.syntax import ITEM, PARENT, RECORD, Field, fields_in, normal_form
from ...settings.model import SketchSettings
from ...settings.update_rules import UpdateRules
from .bad_rows import reject_total_label
from .csv_layout import layout_with_columns
from .csv_rows import CELL_PADDING, CsvTable
from .json_lines import number_json_lines
from .line_reader import ENCODING_REMEDY
from .number_fields import number_fields
from .numbers import LOOKAHEAD_ROWS, Number, NumberParser, is_number, is_plain_number
from .read_errors import AmbiguousFileError, BadRowError, FileError
from .read_options import ReadOptions
from .row_times import reject_spreadsheet_date

JsonRecord: TypeAlias = tuple[int, bytes]  # the line on which its row begins, and its value
Reject: TypeAlias = Callable[[int, object], None]  # takes a bad row's line and its problem


class JsonLinesRecords:
    """The lines of a JSON Lines file. `settings` are those of a sketch that counts them."""

    description = "JSON Lines"

    def __init__(
        self, file: str, lines: Iterator[str], lines_before: int, options: ReadOptions
    ) -> None:
        if options.decimal_mark is not None:
            raise SettingsError(
                f"{file} is JSON Lines, in which expressions read only numbers like 1234.5; "
                "leave out --decimal-mark"
            )
        self._file = file
        self._lines = number_json_lines(file, lines, lines_before, options)
        self.settings = _sketch_settings(options)

    def describe(self, problem: SkipReason) -> str:
        """Say why the decoder rejected a line."""
        return problem.message

    def records(self, _: Reject) -> Iterator[JsonRecord]:
        """Yield each line that is not blank. The decoder rejects one that is not JSON."""
        for line, text in self._lines:
            if text.strip():
                try:
                    value = text.strip().encode()
                except UnicodeError:
                    problem = f"the text is not UTF-8; {ENCODING_REMEDY}"
                    raise FileError.at_line(self._file, line, problem) from None
                yield line, value


class CsvRecords:
    """The rows of a CSV file as JSON objects. `settings` are those of a sketch that counts them."""

    def __init__(
        self, file: str, lines: Iterator[str], lines_before: int, options: ReadOptions
    ) -> None:
        self._file = file
        self._options = options
        self.settings = _sketch_settings(_with_columns_as_expressions(options))
        rules = self.settings.rules
        wanted = {name: name for name in map(_column_name, rules.value_fields)}
        if options.time_field is not None:
            wanted[_time_field(options.time_field)] = options.time_field
        find_layout = partial(layout_with_columns, wanted=wanted)
        self._table = CsvTable(file, lines, lines_before, options, find_layout)
        self._number_columns = [
            _column_name(field) for field in number_fields(rules) if field.root == RECORD
        ]
        self._key_columns = _key_columns(rules)
        self._number_parser = NumberParser(
            options.decimal_mark, assume_point=self._table.assume_decimal_point
        )
        self._sums: dict[str, Number] = defaultdict(int)  # of each of those columns, so far
        self._row_count = 0
        self.description = self._table.description

    def describe(self, problem: SkipReason) -> str:
        """Say why the decoder rejected a row. A null stands for an empty cell."""
        if problem.reason == "null_key":
            return problem.message.replace(" is null", " is empty")
        return problem.message

    def records(self, reject: Reject) -> Iterator[JsonRecord]:
        """Yield each row's record. For a bad row, call `reject` instead."""
        columns = self._table.columns
        rows = self._table.rows(reject, [columns[name] for name in self._number_columns])
        while chunk := list(islice(rows, LOOKAHEAD_ROWS)):
            self._learn_decimal_mark(chunk)
            for line, row in chunk:
                try:
                    value = self._encode(row)
                except BadRowError as error:
                    reject(line, error)
                except AmbiguousFileError as error:
                    raise FileError.at_line(self._file, line, error) from None
                else:
                    yield line, value

    def _learn_decimal_mark(self, chunk: list[tuple[int, list[str]]]) -> None:
        """Parse these rows' numbers until one shows the mark. `_encode` reports any fault."""
        indices = [self._table.columns[name] for name in self._number_columns]
        for cell in (row[index] for _, row in chunk for index in indices):
            if self._number_parser.mark is not None:
                return
            with suppress(BadRowError, AmbiguousFileError):
                self._number_parser.parse(cell)

    def _encode(self, row: list[str]) -> bytes:
        """Return the JSON object of a row's wanted cells."""
        cells = {
            name: row[index].strip(CELL_PADDING) for name, index in self._table.columns.items()
        }
        numbers = {}
        for name in self._number_columns:
            cell = cells[name]
            if is_number(cell):
                numbers[name] = self._number_parser.parse(cell)
                # A plain number is kept as it is written, because it may be a key too, like 007.
                if not is_plain_number(cell, numbers[name]):
                    cells[name] = format(Decimal(numbers[name]), "f")
        self._add_to_sums(row, numbers)
        if self._options.time_field is not None and self._options.time_format is None:
            reject_spreadsheet_date(cells[_time_field(self._options.time_field)])
        # An empty key is sent as null, which makes the row bad unless a filter leaves it out.
        empty_keys = {name: None for name in self._key_columns if not cells[name]}
        try:
            return msgspec.json.encode(cells | empty_keys)
        except UnicodeError:
            encoding = self._options.encoding or "UTF-8"
            raise AmbiguousFileError(f"a cell is not {encoding}; {ENCODING_REMEDY}") from None

    def _add_to_sums(self, row: list[str], numbers: dict[str, Number]) -> None:
        """Add a row's numbers to their columns' sums, or raise if it is a row of those sums."""
        if self._row_count > 1 and any(self._sums[name] == numbers[name] for name in numbers):
            for cell in row:
                reject_total_label(cell)
        self._row_count += 1
        for name, number in numbers.items():
            self._sums[name] += number


def _sketch_settings(options: ReadOptions) -> SketchSettings:
    """Return the settings with which a worker would count the rows, as JSON records."""
    settings = SketchSettings(
        topics=("rows",),
        format="json",
        key_type=options.key_type,
        scale=options.scale or 0,
        round=options.round,
        key_field=options.key_field or "key",
        delta_field=options.delta_field or "delta",
        count=options.count,
        key=options.key,
        delta=options.delta,
        filter=options.filter,
        each=options.each,
        time_field=options.time_field,
        time_zone=options.time_zone,
        time_format=options.time_format,
        window=None if options.time_field is None else 1,  # any window has the times decoded
        keep=1,
    )
    for field in settings.rules.fields:
        if field.root not in (RECORD, ITEM, PARENT):
            raise SettingsError(f"a file's row has no {field.name}; name one of its fields")
    return settings


def _with_columns_as_expressions(options: ReadOptions) -> ReadOptions:
    """Rewrite the field flags, since a column's name need not be valid as a dotted path."""

    def expression(column: str) -> tuple[str]:
        return (normal_form(Field(RECORD, (column,))),)

    default_delta = () if options.count else expression(options.delta_field or "delta")
    return replace(
        options,
        key=options.key or expression(options.key_field or "key"),
        delta=options.delta or default_delta,
        key_field=None,
        delta_field=None,
        time_field=options.time_field and _time_field(options.time_field),
    )


def _time_field(column: str) -> str:
    """Return the field that holds the time column. A name with a dot would be read as a path."""
    return "--time-field" if "." in column else column


def _key_columns(rules: UpdateRules) -> list[str]:
    """Return the columns that are a whole key, and that no other expression reads."""
    keys = {rule.node for rule in rules.keys if isinstance(rule.node, Field)}
    others = (
        rule.node for rule in rules.all_rules if rule.flag != "--key" or rule.node not in keys
    )
    only_keys = keys - {field for node in others for field in fields_in(node)}
    return [_column_name(field) for field in only_keys if field.root == RECORD]


def _column_name(field: Field) -> str:
    """Return the column that a field of the record names. Raise if it cannot be one."""
    if len(field.path) != 1 or not isinstance(field.path[0], str):
        raise SettingsError(
            f"a CSV row has no {excerpt(field.name)}; name a column, like amount, "
            "record['unit.price'] or record['3']. For JSON in a cell, write json(details).sku"
        )
    return field.path[0]
