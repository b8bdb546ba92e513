"""Keeps the samples from which a worker advises on each sketch's flags.

There are two for a sketch. One has the records that it rejects while it has counted nothing. The
other has the first records that this worker reads once the sketch counts, which the flags may
misread. A full sample is dropped, so later records cost nothing.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from ..decoding.advice.misreading import find_misreading
from ..decoding.advice.sample import Sample
from ..decoding.advice.suggest_flags import may_need_other_flags, suggest_flags
from ..decoding.decoder import Decoder
from ..decoding.fields import SkipReason
from ..decoding.record_batch import RecordBatch
from ..logs import log
from ..store.log_client import RECOUNT_REMEDY


class FlagAdvisor:
    """The source of a worker's advice on flags. A host's own `updates` function gets none."""

    def __init__(self, decoders: Mapping[str, Decoder], *, has_registry: bool) -> None:
        self._has_registry = has_registry
        names = [name for name, decoder in decoders.items() if not decoder.settings.updates]
        # The samples of the first counted records, and of the rejected ones, by sketch.
        self.unchecked = {name: Sample(decoders[name]) for name in names}
        self._rejected = {name: Sample(decoders[name]) for name in names}
        self._advice: dict[str, str] = {}
        self._advised_at: dict[str, int] = {}  # the size of the sample that gave the advice

    def advise(self, sketch: str, batch: RecordBatch, skip_reason: SkipReason) -> str:
        """Return advice for a sketch that has counted nothing, or "" if there is none to give.

        The batch starts with a record that was rejected for `skip_reason`. The advice is worked out
        again each time that the sample has doubled.
        """
        if not may_need_other_flags(skip_reason):
            return ""
        if sketch in self._rejected:
            with _dropping_on_failure(self._rejected, sketch):
                self._add_rejected(sketch, batch)
        return self._advice.get(sketch, "")

    def _add_rejected(self, sketch: str, batch: RecordBatch) -> None:
        sample = self._rejected[sketch]
        sample.add(batch)
        if sample.is_full or len(sample) >= 2 * self._advised_at.get(sketch, 0):
            self._advised_at[sketch] = len(sample)
            advice = suggest_flags(sample, has_registry=self._has_registry)
            self._advice[sketch] = f"{advice}. {_restart_remedy(sample)}" if advice else ""
        if sample.is_full:
            del self._rejected[sketch]

    def check(self, sketch: str, batch: RecordBatch) -> None:
        """Warn if the flags misread the first records. The sketch must be in `unchecked`."""
        with _dropping_on_failure(self.unchecked, sketch):
            self._add_counted(sketch, batch)

    def _add_counted(self, sketch: str, batch: RecordBatch) -> None:
        sample = self.unchecked[sketch]
        earlier_size = len(sample)
        sample.add(batch)
        is_misread = len(sample) > earlier_size and find_misreading(sample) is not None
        if is_misread:
            log.warning(
                "sketch %s seems to misread its records: %s. If so, change the flags and, %s",
                sketch,
                suggest_flags(sample, has_registry=self._has_registry),
                RECOUNT_REMEDY,
            )
        if is_misread or sample.is_full:
            del self.unchecked[sketch]


@contextmanager
def _dropping_on_failure(samples: dict[str, Sample], sketch: str) -> Iterator[None]:
    """Give up on the sketch's sample if examining it fails.

    Otherwise a fault in the advice would stop the worker at the same records after every restart.
    """
    try:
        yield
    except Exception as error:  # noqa: BLE001 - counting does not depend on advice
        samples.pop(sketch, None)
        log.error("sketch %s gets no advice on its flags: %r", sketch, error, exc_info=error)


def _restart_remedy(sample: Sample) -> str:
    start = " and an earlier --from" if sample.settings.start == "end" else ""
    return (
        "While nothing has been counted, the same --name accepts other flags: "
        f"restart with them{start}, and these records are read again"
    )
