"""Applies a sketch's rules to the table that a format has read, which gives the updates.

`UpdateBuilder.apply` lists the steps. Each works on whole columns. A value that cannot be computed
is a `Failure` in its column, and makes its record a bad record only if the row gets that far.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from sketch_core.worker_api import Int64s

from ..expressions.evaluate import MISSING, Column, Evaluator, Missing, combine, describe
from ..expressions.operators import NULL, Failure, show
from ..expressions.syntax import ITEM, PARENT, Field, fields_in
from ..settings.model import SketchSettings
from ..settings.record_format import CHANGE_FORMATS
from ..settings.update_rules import Rule
from .field_values import FieldValues, matches_where, null_failure
from .fields import TIMELESS, ExtractedFields, SkipReason
from .kafka_fields import KafkaFields
from .record_batch import RecordBatch
from .rows import Rows
from .table import ROW_ERROR, Table, column_at, column_of

MAX_UPDATES_PER_RECORD = 10_000

_TOO_MANY_UPDATES = SkipReason(
    "too_many_updates",
    f"it would give over {MAX_UPDATES_PER_RECORD:,} updates; have its producer split it",
)
_ITEM = Field(ITEM)
_PARENT = Field(PARENT)


class UpdateBuilder:
    """Applies one sketch's rules to each of its tables."""

    def __init__(self, settings: SketchSettings, kafka_fields: KafkaFields) -> None:
        self._rules = settings.rules
        self._kafka_fields = kafka_fields
        self._field_values = FieldValues(settings)
        self._follows_sql = settings.format in CHANGE_FORMATS
        self._element_fields = [f for f in self._rules.fields if f.root in (ITEM, PARENT)]
        # A misspelt name inside an expression is None and not an error, so it gets a warning.
        self._unchecked_rules = {
            rule
            for rule in self._rules.all_rules
            if not isinstance(rule.node, Field) or rule.flag == "--filter"
        }

    def apply(self, batch: RecordBatch, table: Table) -> ExtractedFields:
        """Return the updates that the rules give for the table of this batch."""
        # 1. Add the fields that are not in the value.
        rows = Rows(batch, table, self._kafka_fields, nulls_add_nothing=self._follows_sql)

        # 2. Give each element of each --each a row of its own.
        self._limit_updates(rows)
        warnings = list(table.warnings)
        for rule in self._rules.each:
            warnings += self._warn_of_absent_fields(rows, [rule])
            self._expand(rows, rule)
        warnings += self._warn_of_absent_fields(rows, self._rules.all_rules)

        # 3. Keep the rows that pass --where and --filter.
        self._filter(rows)
        if ROW_ERROR in rows.columns:
            rows.keep(rows.reject_failures(rows.columns[ROW_ERROR], None))

        # 4. Compute each row's updates.
        fields = self._updates(rows)
        has_outcome = np.zeros(len(batch), bool)
        has_outcome[fields.record_index] = True
        has_outcome[list(rows.skipped)] = True
        return fields._replace(
            filtered=len(batch) - int(np.count_nonzero(has_outcome)),
            filter_note=rows.filter_note or table.filter_note,
            warnings=tuple(warnings),
            rows=map(table.row_at, range(len(table.records))),
        )

    def _limit_updates(self, rows: Rows, lengths: Int64s | None = None) -> None:
        """Reject each record with too many updates. Each row is about to become `lengths` rows."""
        max_rows = MAX_UPDATES_PER_RECORD // len(self._rules.keys)
        if (len(rows) if lengths is None else lengths.sum()) <= max_rows:
            return
        records = rows.records()
        too_many = np.bincount(records, lengths) > max_rows
        if not too_many.any():
            return
        for record in np.flatnonzero(too_many).tolist():
            rows.skipped.setdefault(record, _TOO_MANY_UPDATES)
        if lengths is None:
            rows.keep((~too_many[records]).tolist())
        else:
            lengths[too_many[records]] = 0

    def _expand(self, rows: Rows, rule: Rule) -> None:
        """Replace each row with one row for each element of its array.

        A row with no array becomes one row with a ROW_ERROR, which a filter may still drop.
        """
        column = Evaluator(rows.columns, len(rows)).value(rule.node)
        arrays = column.values
        has_failures = not column.types <= {list, tuple}
        if has_failures:
            arrays = [_array_or_failure(rows, row, value, rule) for row, value in enumerate(arrays)]
        lengths = np.fromiter(map(len, arrays), np.int64, len(arrays))
        self._limit_updates(rows, lengths)
        items = column_of(list(chain.from_iterable(compress(arrays, lengths.tolist()))))
        if not lengths.all():
            rows.note_filtered(f"{describe(rule.node)} is an empty array")
        rows.repeat(lengths)
        if _ITEM in rows.columns:
            rows.columns[_PARENT] = rows.columns[_ITEM]
        rows.columns[_ITEM] = items
        for field in self._element_fields:
            if (containers := rows.columns.get(Field(field.root))) is not None:
                rows.columns[field] = column_at(containers, field.path)
        if has_failures:
            earlier = rows.columns.get(ROW_ERROR, items).values
            rows.columns[ROW_ERROR] = column_of(list(map(_first_failure, earlier, items.values)))

    def _warn_of_absent_fields(self, rows: Rows, rules: Sequence[Rule]) -> Iterator[str]:
        """Yield a warning for each field in these rules that their first rows all lack."""
        if not (self._unchecked_rules and len(rows)):
            return
        unchecked = [rule for rule in rules if rule in self._unchecked_rules]
        self._unchecked_rules.difference_update(unchecked)
        rule_by_field = {field: rule for rule in unchecked for field in fields_in(rule.node)}
        for field, rule in rule_by_field.items():
            if rows.columns[field].types == {Missing}:
                remedy = "check the name, or put text in quotes" if field.path else "check the name"
                yield (
                    f"{rule.flag} names {describe(field)}, which is None in all of the first "
                    f"records ({rows.explain_missing(0, field)}); if it should be there, {remedy}"
                )

    def _filter(self, rows: Rows) -> None:
        """Drop the rows that fail a condition, and reject those for which one has no result."""
        evaluator = Evaluator(rows.columns, len(rows))
        conditions = [
            (Rule("--where", field), matches_where(rows, field, texts))
            for field, texts in self._rules.where.items()
        ]
        conditions += [(rule, evaluator.condition(rule.node)) for rule in self._rules.filters]
        if not conditions:
            return
        passes = conditions[0][1]
        for _, condition in conditions[1:]:
            passes = combine("and", passes, condition)
        for rule, condition in conditions:
            if False in condition.values:
                row = condition.values.index(False)
                rows.note_filtered(rows.describe_fields(row, rule))
        keep = passes.values
        if Failure in passes.types:
            rows.reject_failures(passes, conditions[-1][0].flag)
            keep = [result is True for result in keep]
        rows.keep(keep)

    def _updates(self, rows: Rows) -> ExtractedFields:
        """Compute the key, delta, minus and time of every update, and leave out the failed ones."""
        rules = self._rules
        pairs = len(rules.keys)
        values = self._field_values
        groups = values.groups(rows, rules.group) if rules.group else None
        if groups is not None and Failure in groups.types:
            rows.reject_failures(groups, "--group")  # first, so that the reason names this flag
        keys = [(rule.flag, values.keys(rows, rule, groups)) for rule in rules.keys]
        deltas = [(rule.flag, values.amounts(rows, rule)) for rule in rules.deltas]
        minus = [(rules.minus.flag, values.amounts(rows, rules.minus))] if rules.minus else []
        times = [(rules.time.flag, self._times(rows, rules.time))] if rules.time else []

        is_valid = np.ones((len(rows), pairs), bool)
        for columns in keys, deltas, minus, times:
            for pair, (flag, column) in enumerate(columns):
                if Failure in column.types:
                    affected = pair if len(columns) == pairs else slice(None)
                    is_valid[~np.array(rows.reject_failures(column, flag), bool), affected] = False
        keep = None if is_valid.all() else is_valid.ravel()

        origins = rows.origins.repeat(pairs)
        origins = origins if keep is None else origins[keep]
        retractions = rows.table.retractions
        return ExtractedFields(
            keys=_interleave(keys, pairs, keep),
            deltas=_interleave(deltas, pairs, keep) if deltas else [1] * len(origins),
            skipped=rows.skipped,
            record_index=rows.records_of(origins),
            minus=_interleave(minus, pairs, keep) if minus else None,
            retractions=np.flatnonzero(np.array(retractions)[origins]).tolist()
            if retractions
            else (),
            times=_interleave(times, pairs, keep) if times else (),
            keys_may_be_binary=values.keys_may_be_binary(rows),
        )

    def _times(self, rows: Rows, rule: Rule) -> Column:
        """Return the unparsed times. A change to a row with no time counts only for all time."""
        assert isinstance(rule.node, Field)
        column = rows.columns[rule.node]
        if Missing not in column.types and not self._follows_sql:
            return column
        no_time = TIMELESS if self._follows_sql else None
        missing = null_failure(rule.node)
        return column_of(
            [missing if t is MISSING else no_time if t is None else t for t in column.values]
        )


def _array_or_failure(rows: Rows, row: int, value: object, rule: Rule) -> Sequence[object]:
    """Return the array that --each has found, or else an array of one Failure."""
    if isinstance(value, list | tuple):
        return value
    if value is None:
        value = null_failure(rule.node)
    elif not isinstance(value, Failure):
        value = Failure("wrong_type", f"{describe(rule.node)} is {show(value)}, not an array")
    assert isinstance(value, Failure)
    if value.reason == NULL:
        reason = rows.explain_failure(row, value, rule.flag)
        if reason is None:
            return ()
        value = Failure(reason.reason, f"{reason.message}, and add `or []` if it may be left out")
    return (value,)


def _first_failure(*values: object) -> Failure | None:
    return next((value for value in values if isinstance(value, Failure)), None)


def _interleave(
    columns: list[tuple[str, Column]], pairs: int, keep: NDArray[np.bool_] | None
) -> list[object]:
    """Return a row's value for each pair in turn, then the next row's. One column serves all."""
    values = columns[0][1].values
    if pairs > 1:
        values = [None] * (len(values) * pairs)
        for pair in range(pairs):
            _, column = columns[pair % len(columns)]
            values[pair::pairs] = column.values
    return values if keep is None else list(compress(values, keep.tolist()))
