"""The rows of a table while the rules are applied to it, and the messages about a row that fails.

--each repeats rows and filters drop them, so a row remembers its origin: its index in the table
that the format read. The origin leads to the row's record, and to the whole row for a message.
"""

from collections.abc import Mapping, Sequence
from itertools import islice

import numpy as np

from sketch_core.worker_api import Int64s, excerpt

from ..expressions.evaluate import MISSING, Column, describe
from ..expressions.operators import NULL, Failure, show
from ..expressions.syntax import KAFKA, RECORD, Field, fields_in
from ..settings.update_rules import RECORD_KEY_FIELD, Rule
from .fields import NO_RECORD_KEY, SkipReason
from .formats.connect import SchemaAndValue
from .kafka_fields import KafkaFields
from .record_batch import RecordBatch
from .table import Path, Table, resolve_root, select_rows, step_into

_MAX_LISTED_FIELDS = 8
_MAX_COMPARED_NAMES = 100
_NULL_REASONS = {
    "--key": "null_key",
    "--key-field": "null_key",
    "--delta": "null_delta",
    "--delta-field": "null_delta",
    "--minus-field": "null_delta",
}


class Rows:
    """The remaining rows of one batch's table, and the records that have been rejected so far.

    With `nulls_add_nothing`, a row that meets a null is left out, as SQL's SUM leaves it out.
    """

    def __init__(
        self,
        batch: RecordBatch,
        table: Table,
        kafka_fields: KafkaFields,
        *,
        nulls_add_nothing: bool,
    ) -> None:
        self._batch = batch
        self._kafka_fields = kafka_fields
        self._nulls_add_nothing = nulls_add_nothing
        self.table = table
        self.columns = table.columns | kafka_fields.columns(batch, table.records)
        self.origins: Int64s = np.arange(len(table.records))
        self.skipped = dict(table.skipped)
        self.filter_note = ""  # why one of the dropped rows was dropped

    def __len__(self) -> int:
        return len(self.origins)

    def records(self) -> Int64s:
        """Return each row's record, as an index in the batch."""
        return self.records_of(self.origins)

    def records_of(self, origins: Int64s) -> Int64s:
        if self.table.records == range(len(self._batch.values)):
            return origins
        return np.array(self.table.records, np.int64)[origins]

    def keep(self, keep: Sequence[bool]) -> None:
        """Drop the rows for which `keep` is False."""
        if not all(keep):
            self.columns = {field: select_rows(each, keep) for field, each in self.columns.items()}
            self.origins = self.origins[np.frombuffer(bytes(keep), bool)]

    def repeat(self, counts: Int64s) -> None:
        """Repeat each row this many times, which may be none."""
        rows = np.arange(len(self)).repeat(counts).tolist()
        self.columns = {
            field: Column(list(map(column.values.__getitem__, rows)), column.types)
            for field, column in self.columns.items()
        }
        self.origins = self.origins.repeat(counts)

    def note_filtered(self, why: str) -> None:
        self.filter_note = self.filter_note or why

    def reject_failures(self, column: Column, flag: str | None) -> list[bool]:
        """Make a bad record of each row's record that has a Failure in the column.

        Return whether each row is free of a Failure. A message tells the user to check `flag`.
        """
        is_valid = [not isinstance(value, Failure) for value in column.values]
        for row, valid in enumerate(is_valid):
            if not valid and (record := self._record(row)) not in self.skipped:
                reason = self.explain_failure(row, column.values[row], flag)
                if reason is not None:
                    self.skipped[record] = reason
        return is_valid

    def explain_failure(self, row: int, failure: Failure, flag: str | None) -> SkipReason | None:
        """Return why the row's record is bad, or None if the row only adds nothing."""
        if failure.reason != NULL:
            remedy = f"; check {flag}" if flag and "; " not in failure.problem else ""
            return SkipReason(failure.reason, failure.problem + remedy)
        field = failure.field
        if field is not None and self.columns[field].values[row] is MISSING:
            message = f"{self.explain_missing(row, field)}; check {flag}"
            return SkipReason("missing_field", message, flag == "--time-field")
        if self._nulls_add_nothing:
            self.note_filtered(failure.problem)
            return None
        if field == RECORD_KEY_FIELD:
            return NO_RECORD_KEY
        message = f"{failure.problem}; check {flag}"
        reason = _NULL_REASONS.get(flag or "")
        return SkipReason(reason, message) if reason else SkipReason("null_field", message)

    def describe_fields(self, row: int, rule: Rule) -> str:
        """Say what the row holds in each field that the rule names."""
        clauses = []
        for field in islice(dict.fromkeys(fields_in(rule.node)), _MAX_LISTED_FIELDS):
            value = self.columns[field].values[row]
            if value is MISSING:
                clauses.append(self.explain_missing(row, field))
            elif not isinstance(value, Failure):
                clauses.append(f"{describe(field)} is {show(value)}")
        return ", and ".join(clauses) or f"{describe(rule.node)} is false"

    def explain_missing(self, row: int, field: Field) -> str:
        """Say that the field is missing, and what the row holds where the path breaks off."""
        path = field.path
        if field.root == RECORD:
            start, path = resolve_root(self.table.row_at(int(self.origins[row])), path)
            detail = _describe_break("the value", start, path)
            if path[:1] == (KAFKA,):
                detail += f" (write {field.name} in an expression, like --key, not in a field flag)"
        elif field.root != KAFKA:
            element = self.columns.get(Field(field.root))
            start = SchemaAndValue(element.values[row] if element else {})
            detail = _describe_break(field.root, start, path)
        elif path[0] == "key":
            start = self._kafka_fields.key_row(self._batch, self._record(row))
            detail = _describe_break("the record's key", start, path[1:])
        else:
            headers = dict(self._batch.headers_at(self._record(row)))
            return f"no header {excerpt(path[1])}: {_list_names('the record', headers, path[1])}"
        return f"no {describe(field)}: {detail}"

    def _record(self, row: int) -> int:
        return self.table.records[int(self.origins[row])]


def _describe_break(name: str, start: SchemaAndValue, path: Path) -> str:
    """Describe the last value along the path that exists. `name` is that of the first."""
    parent = start.value
    step: str | int = ""
    for step in path:
        inner = step_into(parent, step)
        if inner is MISSING:
            break
        parent = inner
        name = excerpt(step) if isinstance(step, str) else f"element {step}"
    if isinstance(parent, Failure):
        return parent.problem
    if isinstance(parent, dict):
        return _list_names(name, parent, step)
    if isinstance(parent, list) and isinstance(step, int):
        return f"{name} has {len(parent)} elements"
    remedy = " (count its elements with --each)" if isinstance(parent, list) else ""
    if isinstance(parent, str) and parent.lstrip().startswith("{"):
        remedy = " (read JSON in a string with an expression, like json(message).bytes)"
    return f"{name} is {show(parent)}, not an object{remedy}"


def _list_names(name: str, parent: Mapping[str, object], wanted: object) -> str:
    """List the names that an object has. One that resembles `wanted` comes first."""
    names = [each for each in islice(parent, _MAX_COMPARED_NAMES) if isinstance(each, str)]
    folded = str(wanted).casefold()
    similar = [each for each in names if each.casefold() == folded]
    listed = islice(
        dict.fromkeys([*similar, *islice(parent, _MAX_LISTED_FIELDS)]), _MAX_LISTED_FIELDS
    )
    return f"{name} has {', '.join(map(excerpt, listed)) or 'none'}"
