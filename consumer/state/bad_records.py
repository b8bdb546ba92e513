"""Logs bad records, writes their dead letters, and builds the error for --on-bad-record fail.

The decoder has already left these records out of the counts. If a sketch has rejected records and
counted none, its flags are probably wrong, so the log or the error also suggests other flags.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from sketch_core.worker_api import SketchPartition

from ..decoding.fields import SkipReason
from ..decoding.record_batch import RecordBatch, RefetchRequiredError, record_at
from ..decoding.suggest_flags import suggest_flags
from ..errors import KsketchError
from ..logs import LogThrottle
from ..record import Record
from ..settings.model import SketchSettings

_VERB_BY_POLICY = {"skip": "skipped", "dead-letter": "dead-lettered"}
_NEW_NAME_ADVICE = "Other flags need a new --name, under which these records are read again"
_MIN_FILTERED_FOR_WARNING = 1000


class DeadLetter(NamedTuple):
    """A bad record, with the sketch that rejected it and the reason."""

    sketch: str
    record: Record
    skip_reason: SkipReason


class DeadLetterWriter(Protocol):
    """A destination for dead letters."""

    def write(self, letters: Sequence[DeadLetter]) -> None:
        """Write the dead letters, and return once all are durable.

        Raise RetriableError if the write failed but may succeed later.
        """


class BadRecordHandler:
    """The actions that each sketch's --on-bad-record policy calls for.

    `bad_records` always maps an index in the batch to the reason. `first` is True while the sketch
    has counted nothing.
    """

    def __init__(
        self, sketches: Mapping[str, SketchSettings], dead_letters: DeadLetterWriter | None
    ) -> None:
        self._sketches = sketches
        self._dead_letters = dead_letters
        self._record_log = LogThrottle(burst=5, period=10)
        self._advice_log = LogThrottle(period=60)
        self._suggestions: dict[str, str] = {}  # by sketch

    def dead_letters_for(
        self, sketch: str, batch: RecordBatch, bad_records: Mapping[int, SkipReason]
    ) -> list[DeadLetter]:
        """Build a dead letter for each bad record, if that is the sketch's policy.

        A dead letter keeps its record's headers, so a host's batch raises RefetchRequiredError.
        """
        if not bad_records or self._sketches[sketch].on_bad_record != "dead-letter":
            return []
        if batch.host_owned:
            raise RefetchRequiredError
        return [
            DeadLetter(sketch, record_at(batch, index), bad_records[index])
            for index in sorted(bad_records)
        ]

    def write_dead_letters(self, letters: Sequence[DeadLetter]) -> None:
        """Write the dead letters durably.

        Call this before a position passes their records, so that no checkpoint covers a bad
        record whose dead letter could still be lost.
        """
        if letters:
            assert self._dead_letters is not None
            self._dead_letters.write(letters)

    def report(
        self,
        name: SketchPartition,
        batch: RecordBatch,
        bad_records: Mapping[int, SkipReason],
        *,
        first: bool,
    ) -> None:
        """Log the bad records at a bounded rate, and with `first` also suggest other flags."""
        verb = _VERB_BY_POLICY[self._sketches[name.sketch].on_bad_record]
        for index, skip_reason in sorted(bad_records.items()):
            self._record_log.warn(
                (name.sketch, skip_reason.reason),
                "%s: %s the record at offset %d (%s): %s",
                name,
                verb,
                batch.offsets[index],
                skip_reason.reason,
                skip_reason.message,
            )
        if not first:
            return
        earliest = min(bad_records)
        suggestion = self._suggest(name.sketch, batch.slice(earliest), bad_records[earliest])
        if suggestion:
            self._advice_log.warn(
                name.sketch,
                "sketch %s has rejected records and counted none: %s. %s",
                name.sketch,
                suggestion,
                _NEW_NAME_ADVICE,
            )

    def stop_error(
        self, name: SketchPartition, batch: RecordBatch, skip_reason: SkipReason, *, first: bool
    ) -> KsketchError:
        """Build the error that stops the worker under `fail`. The bad record starts the batch."""
        message = (
            f"{name}: stopped at the bad record at offset {batch.offsets[0]} "
            f"({skip_reason.reason}): {skip_reason.message}. "
            "To continue past it, start with --on-bad-record skip or dead-letter"
        )
        suggestion = self._suggest(name.sketch, batch, skip_reason) if first else ""
        if suggestion:
            message += f". Nothing has been counted: {suggestion}. {_NEW_NAME_ADVICE}"
        return KsketchError(message)

    def note_filtered(self, sketch: str, records: int) -> None:
        """Warn that --where has filtered out many records of a sketch that has counted nothing.

        A misspelt --where would otherwise go unnoticed.
        """
        where = self._sketches[sketch].where
        if where and records >= _MIN_FILTERED_FOR_WARNING:
            self._advice_log.warn(
                (sketch, "where"),
                "sketch %s has counted nothing, and %d records did not match; check --where %s",
                sketch,
                records,
                " ".join(where),
            )

    def _suggest(self, sketch: str, batch: RecordBatch, skip_reason: SkipReason) -> str:
        """Return advice on flags for the batch's first record, or "" if there is none to give.

        The advice is worked out once for each sketch. A sketch with a host's own `updates` function
        gets none.
        """
        if skip_reason.is_about_time:
            return ""  # the flags did read the rest of the record
        if sketch not in self._suggestions:
            settings = self._sketches[sketch]
            self._suggestions[sketch] = "" if settings.updates else suggest_flags(batch, settings)
        return self._suggestions[sketch]
