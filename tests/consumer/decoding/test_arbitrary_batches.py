"""The batch parser on arbitrary logs: whole, cut, damaged, and with interleaved transactions.

Hypothesis draws a seed for each log, because drawing every field would cost far more than parsing.
"""

from itertools import accumulate
from random import Random
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ksketch.decoding import batch_parser
from ksketch.decoding.batch_parser import (
    CorruptBatchError,
    UnsupportedBatchError,
    next_fetch_offset,
)
from tests.support.batches import (
    ABORT,
    CODECS,
    COMMIT,
    DELETE_HORIZON,
    LOG_APPEND_TIME,
    TRANSACTIONAL,
    Batch,
    Entry,
    batch_of,
    encode,
    marker,
    parse,
    with_valid_crc,
)
from tests.support.requirements import require_compiled_kernel

randoms = st.integers(0, 2**32).map(Random)
codec_mixes = st.lists(st.sampled_from(list(CODECS)), min_size=1, max_size=3)
span_records = st.sampled_from([1, 4, batch_parser.TARGET_RECORDS])


@pytest.fixture(autouse=True)
def _compiled(monkeypatch):
    require_compiled_kernel()
    # Damaged compression is tried again in a buffer of this size, which is slow under ASan.
    monkeypatch.setattr(batch_parser, "MAX_BATCH_BYTES", 2**23)


def some_bytes(random):
    """Return a null, or bytes whose length takes a varint of one or two bytes."""
    size = random.choice([None, 0, 1, 5, 5, 63, 64, 900])
    if size is None:
        return None
    return random.choice([random.randbytes(size), b"ab" * (size // 2)])


def some_batch(random, base_offset, codec):
    deltas = sorted(random.sample([0, 1, 2, 3, 63, 64, 2**20, 2**31 - 2], random.randrange(5)))
    base_timestamp = random.choice([-1, 0, 1_700_000_000_000, 2**62])
    entries = [
        Entry(
            base_offset + delta,
            some_bytes(random),
            some_bytes(random),
            random.choice([-1, base_timestamp, base_timestamp + 1, random.getrandbits(62)]),
            tuple((name, some_bytes(random)) for name in ["é", "", "é"][: random.randrange(-5, 4)]),
        )
        for delta in deltas
    ]
    return Batch(
        base_offset,
        base_offset + max(deltas, default=0) + random.randrange(2),
        entries,
        codec,
        flags=random.choice([0, 0, LOG_APPEND_TIME, DELETE_HORIZON]),
        leader_epoch=random.choice([-1, 0, 2**31 - 1]),
        base_timestamp=base_timestamp,
        max_timestamp=random.getrandbits(62),
    )


def some_log(random, codecs, max_batches=6):
    log = []
    offset = random.choice([0, 5, 2**62])
    for _ in range(random.randint(1, max_batches)):
        log.append(some_batch(random, offset, random.choice(codecs)))
        offset = log[-1].last_offset + random.choice([1, 1, 100])
    return log


def entries_in(log, fetch_offset=0):
    return [entry for batch in log for entry in batch.as_read() if entry.offset >= fetch_offset]


def outcome(data):
    """Return the records before the first error, and that error's type or None."""
    entries = []
    try:
        for entry in parse(data):
            entries.append(entry)
    except (CorruptBatchError, UnsupportedBatchError) as error:
        return entries, type(error)
    return entries, None


@settings(max_examples=150)
@given(randoms, codec_mixes, span_records)
def test_any_log_is_read_back_from_any_offset(random, codecs, records):
    log = some_log(random, codecs)
    data = encode(log)
    fetch_offset = random.choice([0, log[0].base_offset + 2, log[-1].last_offset])
    with patch.object(batch_parser, "TARGET_RECORDS", records):
        assert list(parse(data, fetch_offset)) == entries_in(log, fetch_offset)
    assert next_fetch_offset(data, fetch_offset) == max(fetch_offset, log[-1].last_offset + 1)


@settings(max_examples=40)
@given(randoms, codec_mixes)
def test_a_response_that_is_cut_at_any_byte_gives_its_whole_batches(random, codecs):
    log = some_log(random, codecs, 3)
    data = encode(log)
    ends = list(accumulate(len(bytes(batch)) for batch in log))
    near_ends = {end + step for end in [0, *ends] for step in (-1, 0, 1, 11, 12, 17, 60, 61)}
    for size in near_ends | set(random.sample(range(len(data)), 5)):
        if not 0 <= size <= len(data):
            continue
        whole = [batch for batch, end in zip(log, ends, strict=True) if end <= size]
        assert list(parse(data[:size])) == entries_in(whole)
        assert next_fetch_offset(data[:size], 0) == (whole[-1].last_offset + 1 if whole else 0)


@settings(max_examples=150)
@given(randoms, codec_mixes)
def test_a_changed_byte_is_refused_after_the_batches_before_it(random, codecs):
    log = some_log(random, codecs)
    parts = [bytearray(bytes(batch)) for batch in log]
    index = random.randrange(len(log))
    # No CRC covers the base offset, the length or the leader epoch, which come first.
    parts[index][random.randrange(16, len(parts[index]))] ^= random.randint(1, 255)
    assert outcome(b"".join(parts)) == (entries_in(log[:index]), CorruptBatchError)


def damaged(random, batch):
    """Return the batch with a few bytes changed, added or removed, and a valid length and CRC."""
    data = bytearray(bytes(batch))
    for _ in range(random.randint(1, 2)):
        at = random.choice([22, 26, 60, len(data) - 1, *random.choices(range(21, len(data)), k=6)])
        size = 1 if at < 61 else random.choice([0, 1, 1, 2])
        data[at : at + size] = random.choice([b"\0", b"\1", b"\xff", random.randbytes(1)])
    data[8:12] = (len(data) - 12).to_bytes(4)
    return with_valid_crc(data)


@settings(max_examples=300)
@given(randoms, codec_mixes)
def test_damage_under_a_valid_crc_has_the_same_outcome_as_one_batch_at_a_time(random, codecs):
    log = some_log(random, codecs, 4)
    index = random.randrange(len(log))
    data = encode([*log[:index], damaged(random, log[index]), *log[index + 1 :]])
    entries, error = outcome(data)
    with patch.object(batch_parser, "TARGET_BYTES", 1), patch.object(batch_parser, "_split", whole):
        assert outcome(data) == (entries, error)
    before = entries_in(log[:index])
    assert entries[: len(before)] == before
    offsets = [entry.offset for entry in entries]
    assert offsets == sorted(set(offsets))


def whole(batch):
    return [batch] if len(batch) else []


def some_transactions(random, codecs):
    """Return a log, its committed offsets, and the aborted transactions with their ends."""
    log = []
    committed = []
    aborted = []
    pending = {}  # the offsets of each producer's open transaction
    offset = 0
    steps = random.randint(1, 30)
    while len(log) < steps or pending:
        producer = random.choice([0, 1, 2, 2**62] if len(log) < steps else list(pending))
        offsets = range(offset, offset + random.randint(1, 3))
        fields = {"codec": random.choice(codecs), "producer_id": producer}
        if producer in pending and random.random() < 0.5:
            kind = random.choice([ABORT, COMMIT])
            written = pending.pop(producer)
            if kind == COMMIT:
                committed += written
            else:
                aborted.append((producer, written[0], offset))
            log.append(marker(offset, producer, kind))
        elif random.random() < 0.8:
            pending.setdefault(producer, []).extend(offsets)
            log.append(batch_of(offsets, flags=TRANSACTIONAL, **fields))
        else:
            committed += offsets
            log.append(batch_of(offsets, **fields))
        offset = log[-1].last_offset + 1
    return log, sorted(committed), aborted


@settings(max_examples=150)
@given(randoms, codec_mixes, span_records)
def test_any_part_of_a_log_of_transactions_gives_the_committed_records(random, codecs, records):
    log, committed, aborted = some_transactions(random, codecs)
    start = random.randrange(len(log))
    response = log[start : random.randint(start + 1, len(log) + 5)]
    first = random.randint(response[0].base_offset, response[0].last_offset)
    last = response[-1].last_offset
    # A broker lists the aborted transactions that overlap the response.
    listed = [(producer, low) for producer, low, high in aborted if low <= last and high >= first]
    random.shuffle(listed)
    with patch.object(batch_parser, "TARGET_RECORDS", records):
        offsets = [entry.offset for entry in parse(encode(response), first, listed)]
    assert offsets == [offset for offset in committed if first <= offset <= last]
