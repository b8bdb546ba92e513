"""Decodes a batch of records into arrays of updates, and says why any record gives none.

`Decoder.decode_first` chooses between the fast path (fast_path.py) and the general path, which is
here. The general path handles every format and every bad record. `Decoder.decode` lists its steps.

A record gives all of its updates or none, and the outcome does not depend on how the records were
batched. One record may give several updates, so there are two kinds of index here: a record's
index in the batch, and an update's index in the columns. `record_index` maps the second to the
first.
"""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from itertools import groupby
from operator import itemgetter
from types import MappingProxyType

import numpy as np

from sketch_core import InputError
from sketch_core.worker_api import (
    INT64_MAX,
    Int64s,
    RawKeys,
    canonical_ip_keys,
    hash_keys,
    key_from_hash,
    parse_scaled,
    select_keys,
    sum_by_sign,
)

from ..expressions.evaluate import describe
from ..settings.model import SketchSettings
from ..settings.record_format import FORMATS, SCALAR_FORMATS
from ..settings.update_rules import Rule
from .fast_path import FastPath
from .field_values import key_problem
from .fields import (
    FILTERED,
    NO_RECORD_KEY,
    TOMBSTONE,
    DecodedBatch,
    ExtractedFields,
    SkipReason,
)
from .formats.connect import BASE64_WARNING, SchemaAndValue, from_base64
from .formats.factory import make_format
from .record_batch import RecordBatch
from .rounding import parse_rounded
from .timestamps import field_times, record_times

# Headroom is never regained, so without a limit one stray Long.MAX_VALUE would fill a shard's
# counters permanently.
MAX_DELTA = 2**56

# The most records for one call of the general path, so that a slow format holds nothing up for
# long. More would also set off Python's garbage collector.
MAX_GENERAL_PATH_RECORDS = 500

_CHECK_THE_CODE = "check the code that makes the updates"


class Decoder:
    """The decoder of one sketch's records. Close it to release its Schema Registry client."""

    def __init__(
        self, settings: SketchSettings, schema_registry: Mapping[str, str] = MappingProxyType({})
    ) -> None:
        self.settings = settings
        self._exit_stack = ExitStack()
        self._format = make_format(settings, schema_registry, self._exit_stack)
        self._fast_path = FastPath.for_sketch(settings)
        # False only if it is certain that no record's timestamp or headers are read.
        self.reads_metadata = (
            self._fast_path is None or settings.window is not None or bool(schema_registry)
        )
        self._given_warnings: set[str] = set()

    def close(self) -> None:
        self._exit_stack.close()

    def explain_filter(self, batch: RecordBatch) -> str:
        """Say why one of the batch's records gives no update, or return "" if that is not known."""
        return self._format(batch).filter_note

    def read_rows(self, batch: RecordBatch) -> list[SchemaAndValue]:
        """Return the batch's whole rows, before any filter. It is for a sample, and may be slow."""
        return list(self._format(batch).rows)

    def decode_first(
        self, batch: RecordBatch, headroom: tuple[int, int]
    ) -> tuple[RecordBatch, DecodedBatch]:
        """Decode at least one of the batch's first records. Return those records, and the result.

        The fast path takes as many as it can. If it can take none, the general path takes a few
        hundred.
        """
        if self._fast_path is not None:
            taken, decoded = self._fast_path.decode(batch)
            if taken and not _may_overflow(decoded.sums, headroom):
                return batch.slice(0, taken), decoded
        batch = batch.slice(0, MAX_GENERAL_PATH_RECORDS)
        return batch, self.decode(batch, headroom)

    def decode(
        self, batch: RecordBatch, headroom: tuple[int, int] = (INT64_MAX, INT64_MAX)
    ) -> DecodedBatch:
        """Return the updates of the batch's valid records, and the reasons for the bad ones.

        `headroom` is how much positive and negative volume the counters can still take.
        """
        # 1. The format extracts the fields of each update.
        fields = self._format(batch)
        warnings = tuple(each for each in fields.warnings if each not in self._given_warnings)
        self._given_warnings.update(warnings)

        # 2. Parse the fields a column at a time. Problems are noted by update index.
        key_hashes, raw_keys, key_errors = self._hash_keys(fields)
        deltas, bad_deltas = self._parse_deltas(fields)
        times, bad_times = self._parse_times(batch, fields)
        out_of_range = self._find_out_of_range(key_hashes)
        bad_updates = bad_times | bad_deltas

        # 3. Usually nothing is wrong, and the columns are the result.
        sums = sum_by_sign(deltas)
        all_valid = not (fields.skipped or key_errors or bad_updates or out_of_range)
        if all_valid and not _may_overflow(sums, headroom):
            return DecodedBatch(
                key_hashes=key_hashes,
                deltas=deltas,
                raw_keys=raw_keys,
                sums=sums,
                tombstones=0,
                filtered=fields.filtered,
                bad_records={},
                times=times,
                warnings=warnings,
            )

        # 4. Skip every record that has an invalid update. Its first such update gives the reason.
        record_index = _record_index(fields)
        skipped = dict(fields.skipped)
        for update in sorted({*key_errors, *bad_updates, *out_of_range}):
            record = int(record_index[update])
            if record in skipped:
                continue
            if batch.values[record] is None:  # a scalar format passes it on as a null delta
                skipped[record] = TOMBSTONE
            elif update in key_errors:
                skipped[record] = self._explain_bad_key(fields.keys[update], key_errors[update])
            elif update in bad_updates:
                skipped[record] = bad_updates[update]
            else:
                skipped[record] = self._explain_out_of_range(int(key_hashes[update]))
        kept = _updates_to_keep(record_index, skipped)

        # 5. Of the other records, skip those that the counters have no room for.
        sums = sum_by_sign(deltas[kept])
        if _may_overflow(sums, headroom):
            skipped |= _find_overflowing_records(deltas[kept], record_index[kept], headroom)
            kept = _updates_to_keep(record_index, skipped)
            sums = sum_by_sign(deltas[kept])

        # 6. Return the remaining updates. Tombstones and filtered records are not bad records.
        reasons = list(skipped.values())
        bad_records = {
            record: reason
            for record, reason in skipped.items()
            if reason not in (TOMBSTONE, FILTERED)
        }
        return DecodedBatch(
            key_hashes=key_hashes[kept],
            deltas=deltas[kept],
            raw_keys=select_keys(raw_keys, kept),
            sums=sums,
            tombstones=reasons.count(TOMBSTONE),
            filtered=fields.filtered + reasons.count(FILTERED),
            bad_records=bad_records,
            times=None if times is None else times[kept],
            warnings=warnings,
        )

    def _hash_keys(self, fields: ExtractedFields) -> tuple[Int64s, RawKeys, dict[int, InputError]]:
        """Return each update's key hash and raw key, and the errors of the keys that have none.

        There are no raw keys for integers or IPv4 addresses, which are recovered from their hash.
        """
        key_type = self.settings.key_type
        if not isinstance(fields.keys, list):
            return fields.keys, fields.raw_keys or [], {}
        if key_type == "ip":
            are_text = not fields.keys_may_be_binary
            keys, errors = canonical_ip_keys(fields.keys, bytes_are_text=are_text)
            return hash_keys(keys, "text").values, keys, errors
        key_hashes, errors = hash_keys(fields.keys, key_type)
        return key_hashes, fields.keys if key_type == "text" else [], errors

    def _parse_deltas(self, fields: ExtractedFields) -> tuple[Int64s, dict[int, SkipReason]]:
        """Return each update's delta in the sketch's smallest unit, and the invalid ones' reasons.

        The minus field is subtracted, and the sign of a retraction is reversed.
        """
        if not isinstance(fields.deltas, list):
            return fields.deltas, {}
        rules = self.settings.rules
        deltas, bad_deltas = self._parse_numbers(fields.deltas, rules.deltas)
        if rules.minus is not None and fields.minus is not None:
            minus, bad_minus = self._parse_numbers(fields.minus, [rules.minus])
            differences = deltas - minus
            # a - b has wrapped around if the sign of a differs from those of b and of the result.
            wrapped = np.flatnonzero((deltas ^ minus) & (deltas ^ differences) < 0).tolist()
            too_large = SkipReason(
                "too_large", "the difference does not fit in 64 bits; lower --scale"
            )
            bad_deltas = dict.fromkeys(wrapped, too_large) | bad_minus | bad_deltas
            deltas = differences
        if fields.retractions:
            deltas[fields.retractions] *= -1  # -2**63 is unchanged, and is rejected as too large
        return deltas, bad_deltas

    def _parse_numbers(
        self, column: list[object], rules: Sequence[Rule]
    ) -> tuple[Int64s, dict[int, SkipReason]]:
        """Parse the delta or minus column at the sketch's scale, and explain each failure."""
        parse = parse_rounded if self.settings.round else parse_scaled
        numbers, errors = parse(column, self.settings.scale)
        bad_numbers = {
            update: self._explain_bad_delta(column[update], error, rules)
            for update, error in errors.items()
        }
        return numbers, bad_numbers

    def _parse_times(
        self, batch: RecordBatch, fields: ExtractedFields
    ) -> tuple[Int64s | None, dict[int, SkipReason]]:
        """Return each update's time if the sketch has windows, and the invalid ones' reasons."""
        settings = self.settings
        if settings.window is None:
            return None, {}
        if settings.time_field is not None:
            field = settings.time_field
            return field_times(fields.times, field, settings.time_zone, settings.time_format)
        times, bad_records = record_times(batch)
        if fields.record_index is None:
            return times, bad_records
        # Every update takes the timestamp of its record.
        record_index = np.asarray(fields.record_index, np.int64)
        bad_times = {}
        if bad_records:
            for update in np.flatnonzero(np.isin(record_index, list(bad_records))).tolist():
                bad_times[update] = bad_records[int(record_index[update])]
        return times[record_index], bad_times

    def _find_out_of_range(self, key_hashes: Int64s) -> list[int]:
        """Return the indexes of the updates whose key is outside --range."""
        if self.settings.range is None:
            return []
        low, high = self.settings.range
        outside: list[int] = np.flatnonzero((key_hashes < low) | (key_hashes > high)).tolist()
        return outside

    def _explain_out_of_range(self, key_hash: int) -> SkipReason:
        assert self.settings.range is not None
        key_type = self.settings.key_type
        key = key_from_hash(key_hash, key_type)
        low, high = (key_from_hash(bound, key_type) for bound in self.settings.range)
        return SkipReason("key_out_of_range", f"the key {key} is outside --range {low}:{high}")

    def _explain_bad_key(self, key: object, error: InputError) -> SkipReason:
        settings = self.settings
        if isinstance(key, SkipReason):
            return key
        if key is None and settings.format in SCALAR_FORMATS:
            return NO_RECORD_KEY
        if key is None:
            return SkipReason("null_key", f"an update's key is null; {_CHECK_THE_CODE}")
        rules = settings.rules.keys
        flag = "--key-type" if settings.key_type != "text" else rules[0].flag
        problem = key_problem(key, error)
        return SkipReason("bad_key", f"the key{self._source(rules)}: {problem}; check {flag}")

    def _explain_bad_delta(
        self, delta: object, error: InputError, rules: Sequence[Rule]
    ) -> SkipReason:
        if isinstance(delta, SkipReason):
            return delta
        if delta is None:
            return SkipReason("null_delta", f"an update's delta is null; {_CHECK_THE_CODE}")
        remedy = ""
        if error.reason == "too_precise":
            remedy = "; set --scale to the decimal places to keep, and add --round to drop the rest"
        elif isinstance(delta, bytes) and delta.lstrip().startswith(b"{"):
            remedy = "; for JSON values use --format json"
        elif isinstance(delta, str) and not delta.isalpha() and from_base64(delta):
            remedy = (
                "; Connect's base64 decimals need their schema, from the envelope or from a JSON "
                f"Schema in --schema-registry, or decimal.format=NUMERIC. {BASE64_WARNING}"
            )
        return SkipReason(error.reason, f"the delta{self._source(rules)}: {error}{remedy}")

    def _source(self, rules: Sequence[Rule]) -> str:
        """Return a clause that names the fields or expressions that a value came from."""
        settings = self.settings
        if not (settings.has_expressions or (settings.has_fields and settings.format in FORMATS)):
            return ""
        return " from " + " or ".join(dict.fromkeys(describe(rule.node) for rule in rules))


def _record_index(fields: ExtractedFields) -> Int64s:
    """Return the index of each update's record."""
    if fields.record_index is None:
        return np.arange(len(fields.keys))
    return np.array(fields.record_index, int)


def _updates_to_keep(record_index: Int64s, skipped: dict[int, SkipReason]) -> Int64s:
    """Return the indexes of the updates whose record is not skipped."""
    return np.flatnonzero(~np.isin(record_index, list(skipped)))


def _may_overflow(sums: tuple[int, int], headroom: tuple[int, int]) -> bool:
    """Return False if the sums prove that every delta fits the headroom and MAX_DELTA."""
    positive, negative = sums
    positive_room, negative_room = headroom
    return positive > min(positive_room, MAX_DELTA) or negative > min(negative_room, MAX_DELTA)


def _find_overflowing_records(
    deltas: Int64s, record_index: Int64s, headroom: tuple[int, int]
) -> dict[int, SkipReason]:
    """Return the records that have a delta above MAX_DELTA, or that exceed the headroom.

    Records use up the headroom in order, so a small one may still fit after a rejected one.
    """
    rejected = {}
    positive_room, negative_room = headroom
    updates = zip(record_index.tolist(), deltas.tolist(), strict=True)
    for record, record_updates in groupby(updates, itemgetter(0)):
        record_deltas = [delta for _, delta in record_updates]
        positive = sum(delta for delta in record_deltas if delta > 0)
        negative = positive - sum(record_deltas)
        largest = max(record_deltas, key=abs)
        if abs(largest) > MAX_DELTA:
            problem = f"the delta is {largest} of the smallest unit, and the limit is 2**56"
            rejected[record] = SkipReason(
                "too_large", f"{problem}; fix its producer, or lower --scale"
            )
        elif positive > positive_room or negative > negative_room:
            problem = "the shard's counters are full; count in larger units"
            rejected[record] = SkipReason("overflow", problem)
        else:
            positive_room -= positive
            negative_room -= negative
    return rejected
