"""The `maxwell` and `canal` formats, for two tools that publish MySQL's binary log as JSON.

Both give the row as it is after the change in `data`, or for a delete the row that was deleted. An
update also has `old`, with the earlier values of only those columns that changed.
"""

import re
from collections.abc import Sequence

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError
from ...expressions.operators import Failure
from ...settings.model import SketchSettings
from ..record_batch import RecordBatch
from ..table import Parse
from .change_events import TRUNCATED, Change, ChangeReader, missing_before
from .connect import SchemaAndValue

_LOG_WHOLE_ROWS = "have the database log whole rows (binlog_row_image=FULL)"
_NO_OLD = Failure("no_before", f"the update has no old values; {_LOG_WHOLE_ROWS}")
_ROW_TYPES = ("insert", "update", "delete")


class _BinlogReader(ChangeReader):
    """What the two formats share. Both put all tables in one topic unless they are told not to."""

    def __init__(self, settings: SketchSettings, parse: Parse) -> None:
        super().__init__(settings, parse)
        self._format = settings.format
        self._chooses_table = bool(self._change_fields)
        self._first_table: object = None

    def event_type(self, event: SchemaAndValue) -> str:
        """Return the event's type in lower case, or raise BadRecordError."""
        kind = event.value.get("type") if isinstance(event.value, dict) else None
        if not isinstance(kind, str):
            raise self.not_an_event("has no field 'type'")
        return kind.strip().lower()

    def not_an_event(self, problem: str) -> BadRecordError:
        return BadRecordError("bad_change", f"the value {problem}; check --format {self._format}")

    def row_changes(
        self, event: SchemaAndValue, kind: str, row: object, old: object
    ) -> list[Change]:
        """Return the images for one inserted, updated or deleted row."""
        if not isinstance(row, dict):
            raise self.not_an_event(f"has {excerpt(row)} in place of a row in 'data'")
        self._note_table(event.value.get("table"))
        if kind == "insert":
            return [Change(SchemaAndValue(row))]
        if kind == "delete":
            return [self._before(row)]
        before = self._before(row | old) if isinstance(old, dict) and old else Change(_NO_OLD)
        return [before, Change(SchemaAndValue(row))]

    def _before(self, row: dict[str, object]) -> Change:
        unlogged = [name for name in self.named_columns(row) if name not in row]
        failures = {name: missing_before(name, _LOG_WHOLE_ROWS) for name in unlogged}
        return Change(SchemaAndValue(row | failures), is_before=True)

    def _note_table(self, table: object) -> None:
        self._first_table = self._first_table or table
        if table != self._first_table and not self._chooses_table:
            self.warnings.setdefault(
                "tables",
                f"the tables {excerpt(self._first_table)} and {excerpt(table)} are counted "
                f'together; to count one, give --filter "change.table == {excerpt(table)}"',
            )


class MaxwellReader(_BinlogReader):
    """Reads the events of Maxwell's daemon, each of which changes one row."""

    event_time_fields = re.compile("ts")

    def changes(self, event: SchemaAndValue, batch: RecordBatch, index: int) -> Sequence[Change]:
        kind = self.event_type(event)
        if kind in ("table-drop", "database-drop"):
            return [Change(TRUNCATED)]
        is_snapshot = kind == "bootstrap-insert"
        if is_snapshot or kind in (*_ROW_TYPES, "bootstrap-complete"):
            self.note_position(batch, index, is_snapshot=is_snapshot)
        if is_snapshot or kind in _ROW_TYPES:
            row = event.value.get("data")
            if isinstance(row, list):
                raise BadRecordError("bad_change", "'data' is an array; use --format canal")
            kind = kind.removeprefix("bootstrap-")
            return self.row_changes(event, kind, row, event.value.get("old"))
        if kind.startswith(("bootstrap-", "table-", "database-")) or kind in ("ddl", "heartbeat"):
            return []
        raise self.not_an_event(f"has the unknown type {excerpt(kind)}")


class CanalReader(_BinlogReader):
    """Reads Canal's flat messages, each of which changes any number of rows. Values are text."""

    event_time_fields = re.compile("es|ts")

    def changes(self, event: SchemaAndValue, batch: RecordBatch, index: int) -> Sequence[Change]:
        kind = self.event_type(event)
        if kind in ("truncate", "erase"):  # ERASE is DROP TABLE
            return [Change(TRUNCATED)]
        if event.value.get("isDdl") is True or kind in ("query", "tidb_watermark"):
            return []
        is_snapshot = kind == "init"
        if not is_snapshot and kind not in _ROW_TYPES:
            raise self.not_an_event(f"has the unknown type {excerpt(kind)}")
        self.note_position(batch, index, is_snapshot=is_snapshot)
        rows = event.value.get("data")
        if isinstance(rows, dict):
            raise BadRecordError("bad_change", "'data' is an object; use --format maxwell")
        if not isinstance(rows, list):
            raise self.not_an_event("has no array 'data'")
        olds = event.value.get("old")
        if not isinstance(olds, list) or len(olds) != len(rows):
            olds = [None] * len(rows)
        changes = []
        for row, old in zip(rows, olds, strict=True):
            changes += self.row_changes(event, "insert" if is_snapshot else kind, row, old)
        return changes
