"""What is done about bad records, besides leaving them out of the counts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from sketch_core.worker_api import ShardId

from ..decoding.fields import SkipReason
from ..decoding.record_batch import RecordBatch, RefetchRequiredError, record_at
from ..decoding.suggest import suggest_flags
from ..errors import KsketchError
from ..kafka_types import Record
from ..logs import LogThrottle
from ..settings.model import SketchSettings

_VERBS = {"skip": "skipped", "dead-letter": "dead-lettered"}
_NEW_NAME = "Other flags need a new --name, under which these records are read again"


class DeadLetter(NamedTuple):
    sketch: str
    record: Record
    fault: SkipReason


class DeadLetterWriter(Protocol):
    def write(self, letters: Sequence[DeadLetter]) -> None:
        """Return once all are durable. Raise RetriableError if that may work later."""


class BadRecordHandler:
    def __init__(
        self, sketches: Mapping[str, SketchSettings], dead_letters: DeadLetterWriter | None
    ) -> None:
        self._sketches, self._dead_letters = sketches, dead_letters
        self._throttle = LogThrottle(burst=5, period=10)
        self._hints = LogThrottle(period=60)
        self._guesses: dict[str, str] = {}

    def dead_letters_for(
        self, sketch: str, batch: RecordBatch, faults: Mapping[int, SkipReason]
    ) -> list[DeadLetter]:
        if not faults or self._sketches[sketch].on_bad_record != "dead-letter":
            return []
        if batch.host_owned:
            raise RefetchRequiredError
        return [DeadLetter(sketch, record_at(batch, at), faults[at]) for at in sorted(faults)]

    def write_dead_letters(self, letters: Sequence[DeadLetter]) -> None:
        """Call it before a shard moves past them, so that no checkpoint is ahead of a letter."""
        if letters:
            assert self._dead_letters is not None
            self._dead_letters.write(letters)

    def report(
        self, shard: ShardId, batch: RecordBatch, faults: Mapping[int, SkipReason], *, first: bool
    ) -> None:
        """`first` says that the sketch has counted nothing yet."""
        verb = _VERBS[self._sketches[shard.sketch].on_bad_record]
        for index, (reason, message) in sorted(faults.items()):
            self._throttle.warn(
                (shard.sketch, reason),
                "%s: %s the record at offset %d (%s): %s",
                *(shard, verb, batch.offsets[index], reason, message),
            )
        at = min(faults)
        if first and (looks := self._guess(shard.sketch, batch.slice(at), faults[at])):
            self._hints.warn(
                shard.sketch,
                "sketch %s has rejected records and counted none: %s. %s",
                *(shard.sketch, looks, _NEW_NAME),
            )

    def stop_error(
        self, shard: ShardId, batch: RecordBatch, fault: SkipReason, *, first: bool
    ) -> KsketchError:
        """Under `fail`, for the run's first record."""
        looks = self._guess(shard.sketch, batch, fault) if first else ""
        return KsketchError(
            f"{shard}: stopped at the bad record at offset {batch.offsets[0]} ({fault.reason}): "
            f"{fault.message}. To go on past it, start with --on-bad-record skip or dead-letter"
            + (f". Nothing has been counted: {looks}. {_NEW_NAME}" if looks else "")
        )

    def _guess(self, sketch: str, batch: RecordBatch, fault: SkipReason) -> str:
        settings = self._sketches[sketch]
        if fault.reason == "bad_time" or fault.message.endswith("--time-field"):
            return ""  # the rest of the record was read
        if sketch not in self._guesses:
            self._guesses[sketch] = "" if settings.updates else suggest_flags(batch, settings)
        return self._guesses[sketch]

    def note_filtered(self, sketch: str, records: int) -> None:
        """For a sketch that has counted nothing: a misspelt --where is otherwise silent."""
        if records >= 1000 and (where := self._sketches[sketch].where):
            self._hints.warn(
                (sketch, "where"),
                "sketch %s has counted nothing, and %d records did not match; check --where %s",
                *(sketch, records, " ".join(where)),
            )
