"""Logs bad records, writes their dead letters, and builds the error for --on-bad-record fail.

The decoder has already left these records out of the counts. If a sketch has rejected records and
counted none, its flags are probably wrong, so the log or the error also suggests other flags.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from sketch_core.worker_api import SketchPartition

from ..decoding.fields import SkipReason
from ..decoding.record_batch import RecordBatch, RefetchRequiredError
from ..errors import KsketchError
from ..logs import LogThrottle
from ..record import Record
from ..settings.model import SketchSettings
from .flag_advisor import FlagAdvisor

_VERB_BY_POLICY = {"skip": "skipped", "dead-letter": "dead-lettered"}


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
        self,
        sketches: Mapping[str, SketchSettings],
        dead_letters: DeadLetterWriter | None,
        advisor: FlagAdvisor,
    ) -> None:
        self._sketches = sketches
        self._dead_letters = dead_letters
        self._record_log = LogThrottle(burst=5, period=10)
        self._advice_log = LogThrottle(period=60)
        self._advisor = advisor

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
            DeadLetter(sketch, batch.record_at(index), bad_records[index])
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
        advice = self._advisor.advise(name.sketch, batch.slice(earliest), bad_records[earliest])
        if advice:
            # A larger sample may change the advice, a few times. That is logged at once.
            self._advice_log.warn(
                (name.sketch, advice),
                "sketch %s has rejected records and counted none: %s",
                name.sketch,
                advice,
            )

    def stop_error(
        self, name: SketchPartition, batch: RecordBatch, skip_reason: SkipReason, *, first: bool
    ) -> KsketchError:
        """Build the error that stops the worker under `fail`. The bad record starts the batch."""
        message = (
            f"{name}: stopped at the bad record at offset {batch.first_offset} "
            f"({skip_reason.reason}): {skip_reason.message}. "
            "To continue past it, start with --on-bad-record skip or dead-letter"
        )
        if first and (advice := self._advisor.advise(name.sketch, batch, skip_reason)):
            message += f". Nothing has been counted: {advice}"
        return KsketchError(message)
