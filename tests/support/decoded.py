"""Decodes records under the flags of `ksketch run`, and adds up their updates exactly."""

import json
import shlex
from collections import Counter
from contextlib import closing
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from ksketch.cli.options import given
from ksketch.decoding.decoder import Decoder
from ksketch.decoding.messages import split_by_partition
from ksketch.settings.load import load_settings
from sketch_core.inputs.key_parts import split_key_parts
from sketch_core.inputs.raw_keys import raw_keys_at

from . import ROOT
from .commands import parse
from .rig import TOPIC, messages


class Decoded(NamedTuple):
    totals: dict  # by key: text, an integer, or a tuple of texts
    rejected: dict  # "reason: message", by the record's index
    filtered: int
    tombstones: int
    warnings: tuple


def case(name):
    """Return the lines of a file in tests/cases, each of which is one record's value."""
    return (ROOT / "tests" / "cases" / name).read_text().splitlines()


def settings_of(flags):
    """Return the sketch that `ksketch run` would count under these flags, given as in a shell."""
    values = given(parse(["run", "-b", "127.0.0.1:1", "-t", TOPIC, *shlex.split(flags)]).params)
    return load_settings(None, values).sketches["default"]


def batch_of(records):
    (batch,) = split_by_partition(messages_of(records))
    return batch


def messages_of(records):
    """Make messages. A record is a value, (key, value) or (key, value, headers); a dict is JSON."""
    records = [each if isinstance(each, tuple) else (None, each) for each in records]
    batch = messages(
        [json.dumps(part) if isinstance(part, dict) else part for part in record[:2]]
        for record in records
    )
    for message, record in zip(batch, records, strict=True):
        if len(record) == 3:
            message.set_headers(record[2])
    return batch


def decoded(records, flags, registry=None):
    """Decode the records as one batch, and check that one at a time they give the same."""
    settings, batch = settings_of(flags), batch_of(records)
    together = _decode([batch], settings, registry)
    separate = _decode([batch.slice(n, n + 1) for n in range(len(records))], settings, registry)
    assert separate._replace(warnings=()) == together._replace(warnings=())
    return together


def totals(records, flags, registry=None):
    """Return the total of each key. No record may be rejected, and nothing warned of."""
    result = decoded(records, flags, registry)
    assert (result.rejected, result.warnings) == ({}, ())
    return result.totals


def rejection(record, flags, registry=None):
    """Return "reason: message" for a record that must be rejected whole."""
    result = decoded([record], flags, registry)
    assert (result.totals, list(result.rejected)) == ({}, [0])
    return result.rejected[0]


def _decode(batches, settings, registry):
    sums, rejected, filtered, tombstones, warnings = Counter(), {}, 0, 0, ()
    with closing(Decoder(settings, registry.properties if registry else {})) as decoder:
        for batch in batches:
            result = decoder.decode(batch)
            for key, delta in zip(_keys(result, settings), result.deltas.tolist(), strict=True):
                sums[key] += Decimal(delta).scaleb(-settings.scale)
            for index, why in result.bad_records.items():
                rejected[batch.offsets[index]] = f"{why.reason}: {why.message}"
            filtered += result.filtered
            tombstones += result.tombstones
            warnings += result.warnings
    return Decoded(dict(sums), rejected, filtered, tombstones, warnings)


def _keys(result, settings):
    if settings.key_type in ("int", "ipv4"):
        return result.key_hashes.tolist()
    keys = raw_keys_at(result.raw_keys, np.arange(len(result.deltas)))
    if settings.key_parts == 1:
        return list(map(_text, keys))
    return [tuple(map(_text, split_key_parts(key))) for key in keys]


def _text(key):
    return key.decode(errors="backslashreplace")
