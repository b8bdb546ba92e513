"""Each limit that the manual quotes equals the constant in the code."""

import re
from pkgutil import resolve_name

import pytest

from tests.support.manual import prose

_UNITS = {"KiB": 2**10, "MiB": 2**20, "GB": 10**9, "ms": 0.001}
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹", "0123456789")
_AMOUNT = rf"([0-9][0-9,.]*?)([⁰¹²³⁴⁵⁶⁷⁸⁹]*)(?: ({'|'.join(_UNITS)}))?(?![0-9]|[,.][0-9])"

# For each page: a phrase with # in place of the number, and the constant that it must equal.
QUOTED = {
    "accuracy": {
        "rules on # dummy keys": "sketch_core.calibration:_CHOOSING_PHANTOMS",
        "of # other dummy keys": "sketch_core.calibration:FEWEST_PHANTOMS",
        "up to # for a high": "sketch_core.calibration:_MOST_PHANTOMS",
        "below # columns": "sketch_core.calibration:_LEAST_WIDTH",
        "above a confidence of #": "sketch_core.calibration:_HIGHEST_CONFIDENCE",
    },
    "architecture": {
        "up to # of them": "sketch_core.batches:MOST_UPDATES",
        "which is #,": "ksketch.kafka.reader:_TURN_SECONDS",
        "of # records": "ksketch.kafka.reader:BATCH",
        "about # of values": "ksketch.kafka.reader:_BATCH_BYTES",
    },
    "configuration": {
        "of the deltas, up to #": "sketch_core.parameters:MAX_SCALE",
        "top-keys) accepts, up to #": "sketch_core.candidates:MAX_CANDIDATES",
        "the-audit-sample), up to #": "sketch_core.sample:MAX_AUDIT_SIZE",
        "each shard keeps, up to #": "sketch_core.windows:MAX_KEEP",
    },
    "files": {
        "within # lines": "ksketch.files.delimited:SAMPLE_LINES",
        "within # rows": "ksketch.files.rows:LOOKAHEAD_ROWS",
        "empty cell, is over # bytes": "ksketch.files.rows:MAX_KEY_BYTES",
        "over # characters": "ksketch.files.source:MAX_ROW_CHARACTERS",
        "over # decimal places": "sketch_core.parameters:MAX_SCALE",
        "over # of its smallest unit": "ksketch.records.decode:MAX_DELTA",
        "kept in about #": "ksketch.demo.exact:MEMORY_BYTES",
    },
    "formats": {
        "structured value of over #": "ksketch.records.fields:MAX_VALUE_BYTES",
        "not JSON, or is nested over #": "ksketch.records.documents:MAX_NESTING",
        "up to # characters": "sketch_core.integers:MAX_NUMBER_LENGTH",
        "above # of its smallest unit": "ksketch.records.decode:MAX_DELTA",
        "takes over # seconds": "ksketch.registry.fetching:PATIENCE",
        "The # schemas": "ksketch.registry.reader:MAX_SCHEMAS",
        "if over # such ids": "ksketch.registry.unknown_ids:RECHECKS",
        "every # new": "ksketch.registry.unknown_ids:NEW_IDS",
        "or of JSON | #": "ksketch.registry.values:MAX_DEPTH",
        "unset fields | #": "ksketch.registry.values:MAX_VALUES",
        "binary decimal | #": "ksketch.registry.values:MAX_DECIMAL_BYTES",
    },
    "monitoring": {
        "can watch # keys": "ksketch.settings.watched:MAX_WATCHED",
        "up to # bytes": "ksketch.settings.watched:MAX_KEY_BYTES",
        "A scrape waits # s": "ksketch.collectors.views:VIEW_WAIT_SECONDS",
        "checks every # s": "ksketch.kafka.watch:_SECONDS_BETWEEN",
    },
    "operations": {
        "waits up to # s": "ksketch.kafka.member:HAND_OVER_SECONDS",
        "`max.message.bytes` below #": "ksketch.kafka.topics:MIN_MESSAGE_BYTES",
        "not advanced for # s": "ksketch.health:STALL_SECONDS",
        "not arrive for # s": "ksketch.kafka.stalls:STALL_SECONDS",
        "at most # and": "sketch_core.bundle:MAX_BYTES",
        "and # partitions": "sketch_core.bundle:MAX_PARTITIONS",
    },
    "python": {
        "once they fill #": "ksketch.records.packing:PACKET_BYTES",
        "A key can have up to #": "ksketch.records.packing:MAX_KEY_BYTES",
        "rows, at most #": "sketch_core.parameters:MAX_DEPTH",
        "a buffer of #": "ksketch.plugin.tap:MAX_BYTES",
        "for # s after an assignment": "ksketch.plugin.feed:CALM_SECONDS",
    },
    "queries": {
        "`keys`: up to #": "ksketch.control.requests:MAX_KEYS",
        "`ranges`: up to #": "ksketch.control.requests:MAX_RANGES",
        "`q`: up to #": "ksketch.control.requests:MAX_QUANTILES",
        "up to # characters": "ksketch.control.requests:MAX_ID_LENGTH",
        "to wait, up to #": "ksketch.control.requests:MAX_TIMEOUT_SECONDS",
        "a request over #": "ksketch.control.wire:MAX_REQUEST_BYTES",
        "a reply over #": "ksketch.control.wire:MAX_REPLY_BYTES",
        "# requests are waiting": "ksketch.control.responder:MAX_WAITING",
        "timeout plus # s": "ksketch.control.responder:CLOCK_SKEW_SECONDS",
        "grows to #C": "sketch_core.candidates:POOL_FACTOR",
        "k + # most": "sketch_core.range_sketch:_BEAM",
        "key over # bytes": "sketch_core.names:MAX_NAME_BYTES",
    },
    "snapshot-format": {
        "parameters to # pairs": "sketch_core.parameters:MAX_CELLS",
        "first # bytes": "sketch_core.names:MAX_NAME_BYTES",
        "up to # of the snapshot": "ksketch.state.generations:CHUNK_BYTES",
        "is format version #": "sketch_core.snapshot:FORMAT_VERSION",
    },
}


@pytest.mark.parametrize("page", QUOTED)
def test_a_page_quotes_the_codes_constants(page):
    text = " ".join(prose(f"docs/{page}.md").split())
    shown = {
        words: {
            float(digits.replace(",", "")) ** int(power.translate(_RAISED) or 1)
            * _UNITS.get(unit, 1)
            for digits, power, unit in re.findall(
                _AMOUNT.join(map(re.escape, words.split("#"))), text
            )
        }
        for words in QUOTED[page]
    }
    assert shown == {words: {resolve_name(name)} for words, name in QUOTED[page].items()}
