"""Decodes a sample of each topic as a worker would, for `ksketch config check --connect`."""

import time
from collections import Counter
from contextlib import closing, suppress
from typing import NamedTuple

from ..decoding.advice.misreading import find_misreading
from ..decoding.advice.readings import Update, first_updates
from ..decoding.advice.sample import MAX_SAMPLE_RECORDS, Sample
from ..decoding.advice.suggest_flags import Advice, may_need_other_flags, suggest_flags
from ..decoding.decoder import Decoder
from ..decoding.fields import DecodedBatch, SkipReason
from ..decoding.record_batch import RecordBatch
from ..errors import RetriableError
from ..kafka.admin import ClusterAdmin
from ..kafka.client_factory import ClientFactory
from ..kafka.topic_sample import TopicSample, read_newest
from ..settings.model import Settings

_SHOWN_UPDATES = 10
_RETRY_SECONDS = 5.0  # for a Schema Registry that is slow or down
_PAUSE_SECONDS = 0.5


class Rejections(NamedTuple):
    """The records of a sample that are rejected for one reason."""

    reason: str
    records: int
    example: str  # where the first one is, and its message


class SampleReport(NamedTuple):
    """What one sketch's settings make of a sample of one topic."""

    sketch: str
    topic: str
    is_empty: bool  # the whole topic
    records: int
    updates: int
    first_updates: list[Update]
    rejected: list[Rejections]  # the commonest first
    filtered: int
    filter_hint: str
    tombstones: int
    warnings: list[str]
    advice: Advice | None

    @property
    def counted(self) -> int:
        """The number of records that give at least one update."""
        rejected = sum(each.records for each in self.rejected)
        return self.records - rejected - self.filtered - self.tombstones

    @property
    def rejects_all(self) -> bool:
        """Whether every record is rejected, tombstones aside."""
        return bool(self.rejected) and not (self.counted or self.filtered)


def check_samples(
    settings: Settings, clients: ClientFactory, cluster: ClusterAdmin
) -> list[SampleReport]:
    """Return a report for each topic of each sketch. Each topic is read once."""
    reports = []
    for topic in settings.topics:
        sample = read_newest(clients, cluster, settings.names.name, topic)
        for name, sketch in settings.sketches.items():
            if topic in sketch.topics:
                with closing(Decoder(sketch, settings.schema_registry)) as decoder:
                    reports.append(_check(name, topic, sample, decoder, settings))
    return reports


def _check(
    name: str, topic: str, sample: TopicSample, decoder: Decoder, settings: Settings
) -> SampleReport:
    # 1. Decode the sample.
    warnings = [sample.shortfall] if sample.shortfall else []
    results: list[tuple[RecordBatch, DecodedBatch]] = []
    try:
        for batch in sample.batches:
            results.append((batch, _decode(decoder, batch)))
    except RetriableError as error:
        warnings.append(f"a worker would wait, and the rest of the sample is left out: {error}")

    # 2. Gather what became of the records.
    updates: list[Update] = []
    bad_records: list[tuple[str, SkipReason]] = []
    filter_hint = ""
    for batch, decoded in results:
        updates += first_updates(decoded, decoder.settings, _SHOWN_UPDATES - len(updates))
        for index, skip_reason in sorted(decoded.bad_records.items()):
            bad_records.append((f"{batch.partition} at offset {batch.offsets[index]}", skip_reason))
        if decoded.filtered and not filter_hint:
            filter_hint = decoder.explain_filter(batch)
        warnings += decoded.warnings
    if bad_records and decoder.settings.on_bad_record == "fail":
        warnings.append("under --on-bad-record fail, a worker stops if it reads a rejected record")

    # 3. Look for flags that would do better.
    update_count = sum(len(decoded.deltas) for _, decoded in results)
    small_sample = _sample_of(decoder, [batch for batch, _ in results])
    misreading = find_misreading(small_sample) if update_count else None
    if misreading:
        warnings.append(f"the settings seem to misread the records: {misreading}")
    else:
        small_sample = _sample_of(decoder, _around_first_rejection(results))
    advice = suggest_flags(
        small_sample, has_registry=bool(settings.schema_registry), has_counted=bool(update_count)
    )

    return SampleReport(
        sketch=name,
        topic=topic,
        is_empty=sample.is_empty,
        records=sum(len(batch) for batch, _ in results),
        updates=update_count,
        first_updates=updates,
        rejected=_by_reason(bad_records),
        filtered=sum(decoded.filtered for _, decoded in results),
        filter_hint=filter_hint,
        tombstones=sum(decoded.tombstones for _, decoded in results),
        warnings=warnings,
        advice=advice,
    )


def _decode(decoder: Decoder, batch: RecordBatch) -> DecodedBatch:
    """Decode the batch, and try again for a few seconds after a RetriableError."""
    deadline = time.monotonic() + _RETRY_SECONDS
    while time.monotonic() < deadline:
        with suppress(RetriableError):
            return decoder.decode(batch)
        time.sleep(_PAUSE_SECONDS)
    return decoder.decode(batch)


def _sample_of(decoder: Decoder, batches: list[RecordBatch]) -> Sample:
    sample = Sample(decoder)
    for batch in batches:
        sample.add(batch)
    return sample


def _around_first_rejection(results: list[tuple[RecordBatch, DecodedBatch]]) -> list[RecordBatch]:
    """Return each batch that has a record which other flags might read, from shortly before it.

    Its neighbours show whether the flags are at fault, or only that record.
    """
    batches = []
    for batch, decoded in results:
        rejected = decoded.bad_records.items()
        if indexes := [index for index, reason in rejected if may_need_other_flags(reason)]:
            batches.append(batch.slice(max(0, min(indexes) - MAX_SAMPLE_RECORDS // 2)))
    return batches


def _by_reason(bad_records: list[tuple[str, SkipReason]]) -> list[Rejections]:
    examples: dict[str, str] = {}
    for place, skip_reason in bad_records:
        examples.setdefault(skip_reason.reason, f"{place}: {skip_reason.message}")
    counts = Counter(skip_reason.reason for _, skip_reason in bad_records)
    return [Rejections(reason, count, examples[reason]) for reason, count in counts.most_common()]
