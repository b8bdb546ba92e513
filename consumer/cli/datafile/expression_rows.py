"""Reads a file once, as the updates that --key, --delta, --filter and --each make of its rows.

Each row becomes a JSON record, and a worker's own decoder evaluates it. So the expressions mean
just what they mean to `ksketch run`, and a row gives all of its updates or none.
"""

from collections.abc import Iterator
from dataclasses import replace

from sketch_core.worker_api import (
    HASHED_KEY_TYPES,
    MAX_SCALE,
    TimeRange,
    excerpt,
    key_bytes,
    key_from_hash,
    split_key_parts,
)

from ...decoding.decoder import MAX_DELTA, Decoder
from ...decoding.fields import DecodedBatch, SkipReason
from ...decoding.record_batch import RecordBatch
from ...kafka_types import TopicPartition
from .bad_rows import BadRows
from .json_records import CsvRecords, JsonLinesRecords, JsonRecord
from .line_reader import LineReader
from .numbers import Number, from_smallest_units
from .read_errors import FileError
from .read_options import ReadOptions
from .row_times import widen_to
from .rows import MAX_KEY_BYTES, Row, Rows, detect_format
from .spelling_warnings import ExpressionWarnings, KeyWarnings

_BATCH_BYTES = 2**17


class ExpressionRows:
    """One pass over a file's updates. It has the attributes of `Rows`, and yields as that does.

    `count` is the number of rows that gave updates, and `filtered` the number that gave none. The
    updates of one batch of rows come in no fixed order, and all have the line of its last row.
    """

    def __init__(self, line_reader: LineReader, options: ReadOptions) -> None:
        self.line_reader = line_reader
        is_json, lines, lines_before = detect_format(line_reader, options)
        source_class = JsonLinesRecords if is_json else CsvRecords
        self._source = source_class(line_reader.name, lines, lines_before, options)
        self._bad_rows = BadRows(line_reader.name, options.on_bad_record)
        self._expression_warnings = ExpressionWarnings(self._source.settings.rules)
        self._key_warnings = KeyWarnings()
        self._scales = range(MAX_SCALE + 1) if options.scale is None else [options.scale]
        self._decoders: dict[int, Decoder] = {}  # by scale
        self._max_magnitude: Number = 0
        self.description = self._source.description
        self.key_parts = self._source.settings.key_parts
        self.count = 0
        self.filtered = 0
        self.scale = options.scale or 0
        self.times: TimeRange | None = None

    def __iter__(self) -> Iterator[Row]:
        batch: list[JsonRecord] = []
        batch_bytes = 0
        for line, value in self._source.records(self._bad_rows.reject):
            self._expression_warnings.check(line, value)
            batch.append((line, value))
            batch_bytes += len(value)
            if batch_bytes >= _BATCH_BYTES:
                yield from self._decode(batch)
                batch = []
                batch_bytes = 0
        if batch:
            yield from self._decode(batch)
        self._bad_rows.check_not_all(self.count + self.filtered)

    @property
    def notes(self) -> list[str]:
        """Messages for the user about skipped rows, and about likely misspellings."""
        return [*self._bad_rows.notes, *self._key_warnings.notes, *self._expression_warnings.notes]

    def _decode(self, records: list[JsonRecord]) -> Iterator[Row]:
        """Yield the records' updates. Each record is decoded at the lowest scale that holds it."""
        last_line, _ = records[-1]
        problems: dict[int, SkipReason] = {}  # by line
        for scale in self._scales:
            decoded = self._decoder(scale).decode(_record_batch(records))
            self.filtered += decoded.filtered
            self.count += len(records) - decoded.filtered - len(decoded.bad_records)
            too_precise = []
            for index, (line, value) in enumerate(records):
                problem = decoded.bad_records.get(index)
                if problem is None:
                    problems.pop(line, None)
                elif problem.reason == "too_precise":
                    problems.setdefault(line, problem)
                    too_precise.append((line, value))
                elif problem.reason != "too_large" or line not in problems:
                    # A delta such as 1/3 ends up too large only because the scale was raised.
                    problems[line] = problem
            yield from self._updates(decoded, scale, last_line)
            records = too_precise
            if not records:
                break
        for line, problem in sorted(problems.items()):
            self._bad_rows.reject(line, self._source.describe(problem))

    def _decoder(self, scale: int) -> Decoder:
        if scale not in self._decoders:
            self._decoders[scale] = Decoder(replace(self._source.settings, scale=scale))
        return self._decoders[scale]

    def _updates(self, decoded: DecodedBatch, scale: int, line: int) -> Iterator[Row]:
        """Yield a decoded batch's updates, and keep the scale and the times up to date."""
        if not len(decoded.deltas):
            return
        self._update_scale(scale, from_smallest_units(int(abs(decoded.deltas).max()), scale))
        times = [None] * len(decoded.deltas)
        if decoded.times is not None:
            times = decoded.times.tolist()
            self.times = widen_to(self.times, int(decoded.times.min()))
            self.times = widen_to(self.times, int(decoded.times.max()))
        deltas = (from_smallest_units(units, scale) for units in decoded.deltas.tolist())
        for key, delta, time in zip(self._keys(decoded), deltas, times, strict=True):
            self._check_key(key)
            yield line, key, delta, time

    def _check_key(self, key: bytes) -> None:
        """Raise if the key is too long to send, and note any odd spelling."""
        if len(key) > MAX_KEY_BYTES:
            raise FileError(
                f"{self.line_reader.name}: the key {excerpt(key)} has over {MAX_KEY_BYTES:,} "
                "bytes; check --key"
            )
        for part in split_key_parts(key) if self.key_parts > 1 else [key]:
            self._key_warnings.check(part.decode(errors="replace"))

    def _keys(self, decoded: DecodedBatch) -> list[bytes]:
        """Return each update's key, in its canonical spelling."""
        key_type = self._source.settings.key_type
        if key_type in HASHED_KEY_TYPES:
            assert isinstance(decoded.raw_keys, list)  # only binary formats pack them
            return list(map(key_bytes, decoded.raw_keys))
        return [key_bytes(key_from_hash(each, key_type)) for each in decoded.key_hashes.tolist()]

    def _update_scale(self, scale: int, magnitude: Number) -> None:
        """Take in deltas of this scale and size. Raise if no one scale holds all of the file's."""
        self.scale = max(self.scale, scale)
        self._max_magnitude = max(self._max_magnitude, magnitude)
        if self._max_magnitude * 10**self.scale > MAX_DELTA:
            raise FileError(
                f"{self.line_reader.name}: no sketch can hold both {self.scale} decimal places and "
                f"a delta of {self._max_magnitude}; add --round, and a --scale like 2"
            )


def open_rows(line_reader: LineReader, options: ReadOptions) -> Rows | ExpressionRows:
    """Start a pass over a file, by its expressions if there are any."""
    return (ExpressionRows if options.has_expressions else Rows)(line_reader, options)


def _record_batch(records: list[JsonRecord]) -> RecordBatch:
    values = [value for _, value in records]
    return RecordBatch.from_lists(TopicPartition("rows", 0), [None] * len(values), values)
