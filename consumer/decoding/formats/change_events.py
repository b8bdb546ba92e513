"""What the change-event formats share. They keep the totals equal to those of a database table.

A change has up to two images of a row. The image before the change is subtracted from the totals,
and the image after it is added. Each format's own module turns an event into `Change`s, and marks
a column whose value it cannot know with a Failure. That makes a bad record only if a rule needs it.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from sketch_core.worker_api import excerpt

from ...errors import BadRecordError
from ...expressions.evaluate import MISSING, Column
from ...expressions.operators import Failure
from ...expressions.syntax import CHANGE, RECORD, Field
from ...kafka_types import TopicPartition
from ...settings.model import SketchSettings
from ..fields import TOMBSTONE, SkipReason
from ..record_batch import RecordBatch
from ..table import ROW_ERROR, Parse, Table, column_of, columns_of_rows, look_up, read_document
from .connect import SchemaAndValue

RECOUNT = "`ksketch reset`, and count again from a new snapshot of the table"
TRUNCATED = Failure(
    "truncate",
    f"the table was emptied, and its rows cannot be taken out of the totals; run {RECOUNT}",
)


class Change(NamedTuple):
    """One image of a row, or a Failure in place of an image that the event should have had."""

    image: SchemaAndValue | Failure
    is_before: bool = False


class ChangeReader(ABC):
    """Reads a batch of change events into a table that has one row for each image.

    `parse` returns the document of the batch's record at an index.
    """

    event_time_fields: re.Pattern[str]  # the fields of an event that --time-field may name
    prefers_event_time = False  # whether those come before a column of the same name
    source_path: tuple[str, ...] = ()  # where an event has its database and table
    database_field = "database"

    def __init__(self, settings: SketchSettings, parse: Parse) -> None:
        self._parse = parse
        rules = settings.rules
        self._fields = rules.value_fields
        self._change_fields = [field for field in rules.fields if field.root == CHANGE]
        self._time_field = None
        if rules.time and self.event_time_fields.fullmatch(settings.time_field or ""):
            assert isinstance(rules.time.node, Field)
            self._time_field = rules.time.node
        self._first_change_offsets: dict[TopicPartition, int] = {}
        self.warnings: dict[str, str] = {}  # by kind

    @abstractmethod
    def changes(self, event: SchemaAndValue, batch: RecordBatch, index: int) -> Sequence[Change]:
        """Return the event's images, or none if it changes no row. It may raise BadRecordError."""

    def __call__(self, batch: RecordBatch) -> Table:
        changes: list[Change] = []
        events: list[SchemaAndValue] = []  # each change's event
        records: list[int] = []
        skipped: dict[int, SkipReason] = {}
        for index in range(len(batch.values)):
            event = read_document(batch, index, lambda index: self._parse(batch, index))
            if isinstance(event, SkipReason) or event.value is None:
                skipped[index] = event if isinstance(event, SkipReason) else TOMBSTONE
                continue
            try:
                new_changes = self.changes(event, batch, index)
            except BadRecordError as error:
                skipped[index] = SkipReason.from_error(error)
                continue
            changes += new_changes
            events += [event] * len(new_changes)
            records += [index] * len(new_changes)
        images = [_as_row(change.image) for change in changes]
        return Table(
            self.columns(changes, images, events),
            records,
            skipped,
            row_at=images.__getitem__,
            retractions=[change.is_before for change in changes],
            filter_note="the event changes no row",
            warnings=tuple(self.warnings.values()),
        )

    def columns(
        self, changes: list[Change], images: list[SchemaAndValue], events: list[SchemaAndValue]
    ) -> dict[Field, Column]:
        """Look up each named field in the images, or in their events."""
        columns = columns_of_rows(images, self._fields)
        columns[ROW_ERROR] = column_of(
            [change.image if isinstance(change.image, Failure) else None for change in changes]
        )
        for field in self._change_fields:
            name = self.database_field if field.path == ("database",) else "table"
            columns[field] = column_of([look_up(e, (*self.source_path, name)) for e in events])
        if self._time_field is not None:
            path = self._time_field.path
            pairs = zip(columns[self._time_field].values, events, strict=True)
            columns[self._time_field] = column_of(
                [
                    look_up(event, path) if self.prefers_event_time or time is MISSING else time
                    for time, event in pairs
                ]
            )
        return columns

    def named_columns(self, *images: dict[str, object]) -> list[str]:
        """Return the columns that the rules may read from images like these."""
        names: list[str] = []
        for field in self._fields:
            if not field.path:
                return list(dict.fromkeys(name for image in images for name in image))
            if field != self._time_field and field.root == RECORD:
                has_dots = any(field.name in image for image in images)
                names.append(field.name if has_dots else str(field.path[0]))
        return names

    def note_position(self, batch: RecordBatch, index: int, *, is_snapshot: bool) -> None:
        """Warn if a snapshot's row comes after the partition's first snapshot has ended."""
        offset = batch.offsets[index]
        first_change = self._first_change_offsets.get(batch.partition, offset)
        if not is_snapshot:
            self._first_change_offsets[batch.partition] = min(first_change, offset)
        elif offset > first_change:
            self.warn_of_second_snapshot(offset)

    def warn_of_second_snapshot(self, offset: int) -> None:
        self.warnings.setdefault(
            "snapshot",
            f"the record at offset {offset} is from a snapshot that is not the topic's first, so "
            f"rows that were counted before are counted twice; empty the topic, run {RECOUNT}",
        )


def missing_before(column: str, remedy: str) -> Failure:
    """Return the failure for a column that the image before a change should have had."""
    problem = f"the row before the change has no value for {excerpt(column)}"
    return Failure("no_before", f"{problem}; check that name, or {remedy}")


def _as_row(image: SchemaAndValue | Failure) -> SchemaAndValue:
    return SchemaAndValue(image) if isinstance(image, Failure) else image
