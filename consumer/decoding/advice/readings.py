"""Tries settings on a sample with a real decoder, and finds the --scale that the amounts need.

A reading is one way to count the sample: its flags, and the first updates that they give.
"""

import re
import shlex
from contextlib import closing
from dataclasses import replace
from decimal import Context, Decimal
from typing import NamedTuple

from sketch_core.worker_api import (
    HASHED_KEY_TYPES,
    MAX_SCALE,
    excerpt,
    key_from_hash,
    pack_keys,
    split_key_parts,
)

from ...errors import SettingsError
from ...settings.model import SketchSettings
from ...settings.record_format import FORMATS
from ..decoder import MAX_DELTA, Decoder
from ..fields import DecodedBatch
from ..record_batch import RecordBatch, RefetchRequiredError
from .sample import count_digits

_SHOWN_UPDATES = 3
_MAX_USUAL_SCALE = 9
_MAX_MONEY_SCALE = 4  # a long amount with no more decimal places is large, and not noisy
_FLOAT32_DIGITS = 7  # a float's further digits are noise
_FLOAT64_DIGITS = 13
_SCALES_IN_DOUBT = (2, 6)
_EXPANDED_BY_SHELL = re.compile(r'["$`\\]|!(?!=)')  # within double quotes
_ALL_DIGITS = Context(prec=40)


class Update(NamedTuple):
    """An update as its user thinks of it."""

    key: int | str | bytes  # a composite key is joined
    delta: Decimal


class Reading(NamedTuple):
    """A way to count a sample."""

    settings: SketchSettings
    flags: str  # as they are typed in a shell
    updates: list[Update]  # the first few
    rejected: int  # how many of the sample's records

    def describe_outcome(self) -> str:
        """Return a clause with the first updates, like "counts 'mug' +19.99, 'bowl' -5"."""
        texts = []
        for key, delta in self.updates:
            shown = excerpt(key)
            if isinstance(key, bytes) and self.settings.key_parts > 1:
                shown = f"({', '.join(map(excerpt, split_key_parts(key)))})"
            texts.append(f"{shown} {delta:+,f}")
        rejections = f" and rejects {self.rejected} of the records" if self.rejected else ""
        return f"counts {', '.join(texts)}{rejections}"


def first_updates(decoded: DecodedBatch, settings: SketchSettings, limit: int) -> list[Update]:
    """Return up to `limit` of the batch's first updates."""
    deltas = [Decimal(f"{units}e-{settings.scale}") for units in decoded.deltas[:limit].tolist()]
    keys: list[int | str | bytes] = []
    if settings.key_type in HASHED_KEY_TYPES:
        packed = pack_keys(decoded.raw_keys)
        spans = zip(packed.ends[:limit].tolist(), packed.lengths[:limit].tolist(), strict=True)
        keys += [packed.data[end - length : end] for end, length in spans]
    else:
        hashes = decoded.key_hashes[:limit].tolist()
        keys += [key_from_hash(key_hash, settings.key_type) for key_hash in hashes]
    return [Update(key, delta) for key, delta in zip(keys, deltas, strict=True)]


def for_trials(settings: SketchSettings) -> SketchSettings:
    """Return the settings without those that advice leaves alone: times, ranges and accuracy."""
    return replace(
        settings,
        epsilon=0.5,
        range_epsilon=0.5,
        candidates=0,
        audit_size=0,
        range=None,
        window=None,
        time_field=None,
        time_zone=None,
        time_format=None,
        watch_keys=(),
        watch_ranges=(),
    )


def try_decoding(batch: RecordBatch, settings: SketchSettings) -> DecodedBatch | None:
    """Decode the batch. Return None if that needs a registry, headers, or the user's own code."""
    if settings.format not in FORMATS:
        return None
    try:
        with closing(Decoder(settings)) as decoder:
            return decoder.decode(batch)
    except (SettingsError, RefetchRequiredError):
        return None


def read_with(batch: RecordBatch, settings: SketchSettings, given: SketchSettings) -> list[Reading]:
    """Return a reading for each scale that the amounts may call for under these settings.

    There is none unless it counts something, and rejects less than half of the records. `given`
    are the user's own settings.
    """
    readings = []
    for scaled in _choose_scales(batch, settings):
        decoded = try_decoding(batch, scaled)
        if decoded and len(decoded.deltas) and 2 * len(decoded.bad_records) < len(batch.values):
            updates = first_updates(decoded, scaled, _SHOWN_UPDATES)
            flags = _format_flags(scaled, given)
            readings.append(Reading(scaled, flags, updates, len(decoded.bad_records)))
    return readings


def _choose_scales(batch: RecordBatch, settings: SketchSettings) -> list[SketchSettings]:
    """Return the settings with the --scale and --round that suit the amounts, or with a choice.

    The user's own scale is never lowered.
    """
    if not _is_too_precise(batch, settings):
        return [settings]
    amounts = _read_amounts(batch, settings)
    digits = _FLOAT32_DIGITS if settings.format == "float32" else _FLOAT64_DIGITS
    exact = replace(settings, scale=max([settings.scale, *map(_decimal_places, amounts)]))
    has_noise = (
        exact.scale > _MAX_MONEY_SCALE and max(map(count_digits, amounts), default=0) > digits
    )
    exact_choice = [] if has_noise or _is_too_precise(batch, exact) else [exact]
    if exact_choice and exact.scale <= _MAX_USUAL_SCALE:
        return exact_choice

    # Without its noise, 0.30000000000000004 is 0.3. A quotient like 1/3 stays as long as it was.
    without_noise = map(Context(prec=digits - 1).plus, amounts)
    short = [
        amount
        for amount in without_noise
        if count_digits(amount) < digits - 2 and _decimal_places(amount) <= _MAX_USUAL_SCALE
    ]
    usual_scale = max([settings.scale, *map(_decimal_places, short)])
    is_clear = len(short) == len(amounts) or (usual_scale > 0 and 2 * len(short) >= len(amounts))
    scales = [usual_scale]
    if not (is_clear and any(short)):
        scales = sorted({max(scale, usual_scale) for scale in _SCALES_IN_DOUBT})
    return exact_choice + [replace(settings, scale=scale, round=True) for scale in scales]


def _is_too_precise(batch: RecordBatch, settings: SketchSettings) -> bool:
    decoded = try_decoding(batch, settings)
    reasons = decoded.bad_records.values() if decoded else ()
    return any(skip.reason == "too_precise" for skip in reasons)


def _read_amounts(batch: RecordBatch, settings: SketchSettings) -> list[Decimal]:
    """Return the deltas, to as many decimal places as the largest of them leaves room for."""

    def read_at(scale: int) -> list[Decimal]:
        decoded = try_decoding(batch, replace(settings, scale=scale, round=True))
        units = decoded.deltas.tolist() if decoded else []
        return [Decimal(f"{each}e-{scale}") for each in units]

    largest = max((abs(int(amount)) for amount in read_at(0)), default=0)
    spare_digits = len(str(MAX_DELTA // (largest + 1))) - 1
    return read_at(min(spare_digits, MAX_SCALE))


def _decimal_places(amount: Decimal) -> int:
    return max(0, -int(_ALL_DIGITS.normalize(amount).as_tuple().exponent))


def _format_flags(settings: SketchSettings, given: SketchSettings) -> str:
    """Write the flags that say how records are read. A default is written if `given` differs."""
    has_key_field = settings.has_fields and not settings.key
    has_delta_field = settings.has_fields and not (settings.delta or settings.count)
    has_key_format = {settings.key_format, given.key_format} != {"text"}
    has_key_type = {settings.key_type, given.key_type} != {"text"}
    flags: list[tuple[str, object]] = [
        ("--format", settings.format),
        ("--descriptor-set", settings.descriptor_set),
        ("--message", settings.message),
        ("--columns", ",".join(settings.columns)),
        ("--delimiter", "tab" if settings.delimiter == "\t" else settings.delimiter),
        ("--pattern", settings.pattern),
        *(("--each", text) for text in settings.each),
        ("--key-field", has_key_field and settings.key_field),
        *(("--key", text) for text in settings.key),
        ("--delta-field", has_delta_field and settings.delta_field),
        *(("--delta", text) for text in settings.delta),
        ("--minus-field", settings.minus_field),
        ("--count", settings.count),
        *(("--where", text) for text in settings.where),
        *(("--filter", text) for text in settings.filter),
        ("--key-format", has_key_format and settings.key_format),
        ("--key-type", has_key_type and settings.key_type),
        ("--scale", settings.scale),
        ("--round", settings.round),
    ]
    words = []
    for flag, value in flags:
        if value:
            words += [flag] if value is True else [flag, _quote(str(value))]
    return " ".join(words)


def _quote(value: str) -> str:
    needs_only_double_quotes = "'" in value and not _EXPANDED_BY_SHELL.search(value)
    return f'"{value}"' if needs_only_double_quotes else shlex.quote(value)
