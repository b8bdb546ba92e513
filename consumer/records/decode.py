"""From a run of records to arrays of updates.

Each record becomes one update, a tombstone or a fault, and which does not depend on
how the records were batched.
"""

from typing import NamedTuple

import numpy as np

from sketch_core import InputError, kernel
from sketch_core.columns import KeyType, read_keys, read_numbers, show_code
from sketch_core.integers import Int64s

from ..settings.model import RECORD_KEY, SketchSettings
from .formats import Fault, choose_format
from .runs import Run

# Volume is never given back, so one stray Long.MAX_VALUE would fill a shard for good.
MAX_DELTA = 2**56


class Decoded(NamedTuple):
    codes: Int64s
    deltas: Int64s
    texts: list[object]  # each update's key, where keys are text
    tombstones: int
    faults: dict[int, Fault]  # by place in the run


class Decoder:
    def __init__(self, settings: SketchSettings) -> None:
        self._settings = settings
        self._format = choose_format(settings)

    def decode(self, run: Run, room: tuple[int, int]) -> Decoded:
        """`room` is how much positive and negative volume the counters can still take."""
        settings = self._settings
        fields = self._format(run.keys, run.values)
        codes, key_errors = read_keys(fields.keys, settings.key_type)
        deltas, delta_errors = read_numbers(fields.deltas, settings.scale)

        faults, tombstones = {}, 0
        unusable = delta_errors.keys() | key_errors.keys()
        for index in unusable:
            if run.values[index] is None:
                tombstones += 1
            elif index in fields.faults:
                faults[index] = fields.faults[index]
            elif index in key_errors:
                faults[index] = self._key_fault(fields.keys[index], key_errors[index])
            else:
                faults[index] = self._delta_fault(fields.deltas[index], delta_errors[index])
        if settings.range is not None:
            faults |= _outside(settings.range, settings.key_type, codes, unusable)
        if unusable or faults:
            deltas[[*unusable, *faults]] = 0  # so that they take no room
        faults |= _overflowing(deltas, room)

        texts = fields.keys if settings.key_type == "text" else []
        if dropped := [*unusable, *faults]:
            kept = np.delete(np.arange(len(codes)), dropped)
            codes, deltas = codes[kept], deltas[kept]
            texts = [texts[index] for index in kept.tolist()] if texts else []
        return Decoded(codes, deltas, texts, tombstones, faults)

    def _key_fault(self, key: object, error: InputError) -> Fault:
        settings = self._settings
        if key is not None:
            remedy = "--key-type" if settings.key_type != "text" else "--key-field"
            return Fault("bad_key", f"the key: {error}; check {remedy}")
        if settings.format == "text" or settings.key_field == RECORD_KEY:
            remedy = "give records a key, or read it from the value with --format json --key-field"
            return Fault("null_key", f"the record has no key; {remedy}")
        return Fault("null_key", f"field {settings.key_field!r} is null; check --key-field")

    def _delta_fault(self, delta: object, error: InputError) -> Fault:
        if delta is None:
            field = self._settings.delta_field
            return Fault("null_delta", f"field {field!r} is null; check --delta-field")
        remedy = ""
        if error.reason == "too_precise":
            remedy = "; set --scale to the number of decimal places to keep"
        elif isinstance(delta, bytes) and delta.lstrip().startswith(b"{"):
            remedy = "; for JSON values use --format json"
        return Fault(error.reason, f"the delta: {error}{remedy}")


def _outside(
    domain: tuple[int, int], key_type: KeyType, codes: Int64s, unusable: set[int]
) -> dict[int, Fault]:
    faults = {}
    for index in np.flatnonzero((codes < domain[0]) | (codes > domain[1])).tolist():
        if index not in unusable:
            key, low, high = (show_code(code, key_type) for code in (int(codes[index]), *domain))
            problem = f"the key {key} is outside --range {low}:{high}"
            faults[index] = Fault("key_out_of_range", problem)
    return faults


def _overflowing(deltas: Int64s, room: tuple[int, int]) -> dict[int, Fault]:
    """The deltas that do not fit, when each is admitted in turn."""
    positive, negative = kernel.sum_by_sign(deltas)
    if positive <= min(room[0], MAX_DELTA) and negative <= min(room[1], MAX_DELTA):
        return {}
    faults, left = {}, list(room)
    for index, delta in enumerate(deltas.tolist()):
        if abs(delta) > MAX_DELTA:
            problem = f"the delta is {delta} of the smallest unit, and the limit is 2**56"
            faults[index] = Fault("too_large", f"{problem}; mend its producer, or lower --scale")
        elif abs(delta) > left[delta < 0]:
            faults[index] = Fault(
                "overflow", "the shard's counters are full; count in larger units"
            )
        else:
            left[delta < 0] -= abs(delta)
    return faults
