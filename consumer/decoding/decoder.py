"""From a run of records to arrays of updates.

Each record gives all of its updates or none, and which does not depend on how the records
were batched.

Chooses the format that a sketch's settings name.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from itertools import groupby
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from sketch_core import InputError
from sketch_core.worker_api import (
    INT64_MAX,
    Int64s,
    ParsedValues,
    RawKeys,
    hash_keys,
    key_from_hash,
    parse_scaled,
    select_keys,
    sum_by_sign,
)

from ..errors import SettingsError
from ..settings.model import SketchSettings
from ..settings.record_format import FORMATS, RECORD_KEY, SCALAR_FORMATS
from .fields import FILTERED, TOMBSTONE, ExtractedFields, Format, SkipReason, extract_each_record
from .formats.custom import FunctionFormat, load_format
from .formats.debezium import DebeziumFormat
from .formats.documents import read_msgpack
from .formats.field_extractor import FieldExtractor
from .formats.json_format import JsonFormat
from .formats.packed import PackedFormat
from .formats.scalar import counting_format, integer_format, text_format, with_integer_keys
from .record_batch import RecordBatch
from .schema_registry.deserializer import RegistryDeserializer
from .timestamps import field_times, record_times

# Volume is never given back, so one stray Long.MAX_VALUE would fill a shard for good.
MAX_DELTA = 2**56


class DecodedBatch(NamedTuple):
    key_hashes: Int64s
    deltas: Int64s
    raw_keys: RawKeys  # each update's key, where keys are text
    sums: tuple[int, int]  # of the positive deltas, and of the negative ones' sizes
    tombstones: int
    filtered: int
    faults: dict[int, SkipReason]  # by place in the run
    times: Int64s | None = None  # of each update, where the sketch has windows


class Decoder:
    def __init__(
        self, settings: SketchSettings, registry: Mapping[str, str] = MappingProxyType({})
    ) -> None:
        self.settings = settings
        self._closer = ExitStack()
        self._format = choose_format(settings, registry, self._closer)

    def close(self) -> None:
        self._closer.close()

    def decode(
        self, batch: RecordBatch, headroom: tuple[int, int] = (INT64_MAX, INT64_MAX)
    ) -> DecodedBatch:
        """`headroom` is how much positive and negative volume the counters can still take."""
        settings, fields = self.settings, self._format(batch)
        keys = fields.keys
        key_hashes, key_errors = (
            hash_keys(keys, settings.key_type) if isinstance(keys, list) else ParsedValues(keys, {})
        )
        deltas, delta_faults = self._deltas(fields)
        raw_keys: RawKeys = fields.raw_keys or []
        if settings.key_type == "text" and isinstance(keys, list):
            raw_keys = keys
        times, time_faults = self._times(batch, fields)
        outside, faults = self._outside(key_hashes), time_faults | delta_faults
        sums = sum_by_sign(deltas)
        if not (fields.skipped or key_errors or faults or outside or _may_overflow(sums, headroom)):
            return DecodedBatch(key_hashes, deltas, raw_keys, sums, 0, 0, {}, times)

        owners = (
            np.arange(len(key_hashes))
            if fields.record_index is None
            else np.array(fields.record_index, int)
        )
        outcomes = dict(fields.skipped)
        for index in sorted({*key_errors, *faults, *outside}):
            if (record := int(owners[index])) in outcomes:
                continue
            if batch.values[record] is None:
                outcomes[record] = TOMBSTONE
            elif index in key_errors:
                outcomes[record] = self._key_fault(keys[index], key_errors[index])
            else:
                outcomes[record] = faults.get(index) or self._range_fault(int(key_hashes[index]))
        kept = np.flatnonzero(~np.isin(owners, list(outcomes)))
        if _may_overflow(sums := sum_by_sign(deltas[kept]), headroom):
            outcomes |= _overflowing(deltas[kept], owners[kept], headroom)
            kept = np.flatnonzero(~np.isin(owners, list(outcomes)))
            sums = sum_by_sign(deltas[kept])

        apart = list(outcomes.values())
        return DecodedBatch(
            key_hashes[kept],
            deltas[kept],
            select_keys(raw_keys, kept),
            sums,
            apart.count(TOMBSTONE),
            apart.count(FILTERED),
            {at: fault for at, fault in outcomes.items() if fault not in (TOMBSTONE, FILTERED)},
            None if times is None else times[kept],
        )

    def _times(
        self, batch: RecordBatch, fields: ExtractedFields
    ) -> tuple[Int64s | None, dict[int, SkipReason]]:
        if self.settings.window is None:
            return None, {}
        if self.settings.time_field is not None:
            return field_times(fields.times, self.settings.time_field)
        times, faults = record_times(batch)
        if fields.record_index is None:
            return times, faults
        owners = np.asarray(fields.record_index, np.int64)
        bad = np.flatnonzero(np.isin(owners, list(faults))).tolist() if faults else ()
        return times[owners], {at: faults[int(owners[at])] for at in bad}

    def _deltas(self, fields: ExtractedFields) -> tuple[Int64s, dict[int, SkipReason]]:
        if not isinstance(fields.deltas, list):
            return fields.deltas, {}
        deltas, faults = self._numbers(fields.deltas, "--delta-field")
        if self.settings.minus_field is not None and fields.minus is not None:
            minus, minus_faults = self._numbers(fields.minus, "--minus-field")
            new, deltas = deltas, deltas - minus
            wrapped = np.flatnonzero((new ^ minus) & (new ^ deltas) < 0).tolist()
            too_large = SkipReason(
                "too_large", "the difference does not fit in 64 bits; lower --scale"
            )
            faults = dict.fromkeys(wrapped, too_large) | minus_faults | faults
        if fields.retractions:
            deltas[fields.retractions] *= -1  # -2**63 stays itself, and is refused for its size
        return deltas, faults

    def _numbers(self, column: list[object], flag: str) -> tuple[Int64s, dict[int, SkipReason]]:
        numbers, errors = parse_scaled(column, self.settings.scale)
        return numbers, {at: self._delta_fault(column[at], e, flag) for at, e in errors.items()}

    def _outside(self, key_hashes: Int64s) -> list[int]:
        if self.settings.range is None:
            return []
        low, high = self.settings.range
        outside: list[int] = np.flatnonzero((key_hashes < low) | (key_hashes > high)).tolist()
        return outside

    def _range_fault(self, code: int) -> SkipReason:
        settings = self.settings
        key, low, high = (
            key_from_hash(each, settings.key_type) for each in (code, *(settings.range or ()))
        )
        return SkipReason("key_out_of_range", f"the key {key} is outside --range {low}:{high}")

    def _key_fault(self, key: object, error: InputError) -> SkipReason:
        settings = self.settings
        if isinstance(key, SkipReason):
            return key
        if key is not None:
            remedy = "--key-type" if settings.key_type != "text" else "--key-field"
            return SkipReason("bad_key", f"the key: {error}; check {remedy}")
        if settings.format in SCALAR_FORMATS or settings.key_field == RECORD_KEY:
            remedy = "give records a key, or read it from the value with --format json --key-field"
            return SkipReason("null_key", f"the record has no key; {remedy}")
        return SkipReason("null_key", self._null("--key-field"))

    def _delta_fault(self, delta: object, error: InputError, flag: str) -> SkipReason:
        if isinstance(delta, SkipReason):
            return delta
        if delta is None:
            return SkipReason("null_delta", self._null(flag))
        remedy = ""
        if error.reason == "too_precise":
            remedy = "; set --scale to the number of decimal places to keep"
        elif isinstance(delta, bytes) and delta.lstrip().startswith(b"{"):
            remedy = "; for JSON values use --format json"
        elif isinstance(delta, str) and delta.endswith("="):
            remedy = "; Connect's base64 decimals need their schema, or decimal.format=NUMERIC"
        return SkipReason(error.reason, f"the delta: {error}{remedy}")

    def _null(self, flag: str) -> str:
        settings = self.settings
        if settings.updates is not None or not settings.has_fields:
            return f"an update's {flag.split('-')[2]} is null; check what makes the updates"
        return f"field {settings.fields.get(flag)!r} is null; check {flag}"


def _may_overflow(sums: tuple[int, int], headroom: tuple[int, int]) -> bool:
    positive, negative = sums
    return positive > min(headroom[0], MAX_DELTA) or negative > min(headroom[1], MAX_DELTA)


def _overflowing(
    deltas: Int64s, owners: Int64s, headroom: tuple[int, int]
) -> dict[int, SkipReason]:
    """The records that do not fit, when each is admitted in turn."""
    faults, (up, down) = {}, headroom
    updates = zip(owners.tolist(), deltas.tolist(), strict=True)
    for record, group in groupby(updates, lambda update: update[0]):
        own = [delta for _, delta in group]
        positive = sum(delta for delta in own if delta > 0)
        negative, largest = positive - sum(own), max(own, key=abs)
        if abs(largest) > MAX_DELTA:
            problem = f"the delta is {largest} of the smallest unit, and the limit is 2**56"
            faults[record] = SkipReason(
                "too_large", f"{problem}; mend its producer, or lower --scale"
            )
        elif positive > up or negative > down:
            problem = "the shard's counters are full; count in larger units"
            faults[record] = SkipReason("overflow", problem)
        else:
            up, down = up - positive, down - negative
    return faults


def choose_format(
    settings: SketchSettings, registry: Mapping[str, str], stack: ExitStack
) -> Format:
    """`registry` has the properties of Schema Registry's client, or none. `stack` closes it."""

    def with_keys(batch: RecordBatch) -> RecordBatch:
        if settings.key_format == "text":
            return batch
        # Java has no unsigned int, so half of all addresses are written as negative numbers.
        return with_integer_keys(batch, settings.key_format, signed=settings.key_type != "ipv4")

    if settings.format not in FORMATS:
        foreign = FunctionFormat(settings, settings.updates or load_format(settings.format))
        return lambda batch: foreign(batch, with_keys(batch).keys)
    built_in = _built_in(settings, registry, stack)
    return lambda batch: built_in(with_keys(batch))


def _built_in(settings: SketchSettings, registry: Mapping[str, str], stack: ExitStack) -> Format:
    def registered(*kinds: str) -> Callable[[bytes], object]:
        return stack.enter_context(closing(RegistryDeserializer(registry, kinds))).read

    name = settings.format
    if name in SCALAR_FORMATS and settings.count:
        return counting_format
    if name in SCALAR_FORMATS:
        return text_format if name == "text" else partial(integer_format, name)
    if name == "json":
        return JsonFormat(settings)
    if name == "packed":
        return PackedFormat(settings)
    if name == "msgpack":
        return _document_format(settings, read_msgpack)
    if name == "debezium":
        return DebeziumFormat(
            settings, registered("AVRO", "PROTOBUF", "JSON") if registry else None
        )
    if not registry:
        raise SettingsError(f"--format {name} needs its schemas; add --schema-registry URL")
    return _document_format(settings, registered(name.upper()))


def _document_format(settings: SketchSettings, read: Callable[[bytes], object]) -> Format:
    picker = FieldExtractor(settings, json=False)

    def document_format(batch: RecordBatch) -> ExtractedFields:
        keys, values = batch.keys, batch.values
        return extract_each_record(batch, lambda at: picker.updates(read(values[at]), keys[at]))

    return document_format
