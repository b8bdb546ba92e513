"""The batch parser on each of the format's traps, on each kind of damage, and at its limits."""

import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from ksketch.decoding import batch_parser, compression
from ksketch.decoding.batch_parser import (
    MAX_BATCH_BYTES,
    TARGET_BYTES,
    TARGET_RECORDS,
    CorruptBatchError,
    UnsupportedBatchError,
    next_fetch_offset,
    parse_batches,
)
from tests.support.batches import (
    ABORT,
    CODECS,
    COMMIT,
    COMPRESSED,
    DELETE_HORIZON,
    LOG_APPEND_TIME,
    LZ4_HEADER,
    PARTITION,
    TRANSACTIONAL,
    XERIAL_HEADER,
    Batch,
    Entry,
    batch_of,
    encode,
    marker,
    parse,
    sized,
    snappy,
    unsigned_varint,
    varint,
    xerial,
)
from tests.support.requirements import require_compiled_kernel

each_codec = pytest.mark.parametrize("codec", CODECS)
each_compression = pytest.mark.parametrize("codec", COMPRESSED)


@pytest.fixture(autouse=True)
def _compiled(monkeypatch):
    require_compiled_kernel()
    # Damaged compression is tried again in a buffer of this size, which is slow under ASan.
    monkeypatch.setattr(batch_parser, "MAX_BATCH_BYTES", 2**23)


def offsets(batches, fetch_offset=0, aborted=()):
    return [entry.offset for entry in parse(encode(batches), fetch_offset, aborted)]


def refusal(bad, codec="none", error=CorruptBatchError, aborted=()):
    """Return the error for a batch at offsets 10 to 19, which has good batches around it."""
    before = [batch_of([offset], codec=codec) for offset in range(10)]
    after = [batch_of([offset], codec=codec) for offset in range(20, 25)]
    records = parse(encode([*before, bad, *after]), 0, aborted)
    assert [next(records).offset for _ in before] == list(range(10))
    with pytest.raises(error, match=r"batch at offset 10 of events\[3\] ") as raised:
        next(records)
    return str(raised.value)


# ---- What is read ----


@pytest.mark.parametrize("codec", range(5))
def test_batches_from_aiokafkas_producer_are_read(codec):
    builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 2**20)
    headers = (("trace", b"abc"), ("größe", None))
    entries = [
        Entry(n, b"key-%d" % n if n % 3 else None, b"v" * n, 1000 + n * n, headers[: n % 3], -1)
        for n in range(400)
    ]
    for entry in entries:
        builder.append(entry.offset, entry.timestamp, entry.key, entry.value, list(entry.headers))
    data = builder.build()
    assert data[22] == codec
    assert list(parse(data)) == entries


@each_codec
def test_records_before_the_fetch_offset_are_left_out(codec):
    batches = [batch_of(range(5, 10), codec=codec), batch_of([10, 11], codec=codec)]
    assert offsets(batches, 8) == [8, 9, 10, 11]


@each_codec
def test_the_next_offset_is_past_what_compaction_removed(codec):
    holes = Batch(0, 9, [Entry(2), Entry(5)], codec)
    batches = [holes, Batch(20, 29, codec=codec), Batch(30, 39, codec=codec, payload=b"")]
    assert offsets(batches) == [2, 5]
    assert offsets(batches, 6) == []
    assert next_fetch_offset(bytes(holes), 6) == 10
    assert next_fetch_offset(encode(batches), 6) == 40


def test_timestamps_follow_the_batchs_flags():
    entries = [Entry(0, timestamp=500), Entry(1, timestamp=-1)]
    batch = Batch(0, 1, entries, base_timestamp=9000, max_timestamp=700)
    for flags, expected in (
        (0, [500, -1]),
        (DELETE_HORIZON, [500, -1]),
        (LOG_APPEND_TIME, [700] * 2),
    ):
        data = bytes(replace(batch, flags=flags))
        assert [entry.timestamp for entry in parse(data)] == expected


def test_a_header_name_that_is_not_utf8_leaves_the_record_with_no_headers():
    good = (("a", b"1"), ("a", None), ("", b""))
    entries = [Entry(0, headers=(*good, (b"\xff", b"2"))), Entry(1, headers=good)]
    assert [entry.headers for entry in parse(bytes(Batch(0, 1, entries)))] == [(), good]


def test_a_header_name_ends_at_a_zero_byte_as_in_confluent_kafka():
    (entry,) = parse(bytes(Batch(0, 0, [Entry(0, headers=((b"a\0\xff", b"\0"),))])))
    assert entry.headers == (("a", b"\0"),)


@each_codec
def test_only_the_aborted_of_interleaved_transactions_are_left_out(codec):
    def written(offset, producer_id, flags=TRANSACTIONAL):
        return batch_of([offset], codec=codec, flags=flags, producer_id=producer_id)

    batches = [
        written(1, 7),  # of a transaction that began before the response
        written(2, 8),
        written(3, 7, flags=0),
        marker(4, 7, ABORT),
        written(5, 7),
        marker(6, 8, COMMIT),
        written(7, 8),
        marker(8, 7, COMMIT),
        written(9, 7),
        marker(10, 8, ABORT, codec=codec),
        written(11, 8),
        written(12, 7),  # its marker is after the response
    ]
    assert offsets(batches, 1, [(7, 9), (8, 7), (7, 0)]) == [2, 3, 5, 11]


def test_snappy_is_read_in_several_blocks_and_streams_and_with_every_kind_of_element():
    batch = Batch(0, 0, [Entry(0, value=b"abcd" * 100)], "xerial")
    records = batch.records()
    start = records.index(b"abcd") + 4
    elements = [
        bytes([63 << 2]) + struct.pack("<I", start - 1) + records[:start],
        bytes([4 << 2 | 1, 4]),  # copies 8 bytes from 4 back
        bytes([63 << 2 | 2, 8, 0]) * 3,
        bytes([63 << 2 | 3, 12, 0, 0, 0]) * 3,
        bytes([60 << 2, 4]) + b"abcd\0",
    ]
    raw = unsigned_varint(len(records)) + b"".join(elements)
    for payload in raw, xerial(records, 50), xerial(records[:99]) + xerial(records[99:]):
        assert list(parse(bytes(replace(batch, payload=payload)))) == batch.entries


# ---- The size and cost of what is yielded ----


def repeated(batch, times):
    """Return copies of a batch that begins at offset 0, at consecutive offsets."""
    rest = bytes(batch)[8:]
    size = batch.last_offset + 1
    return b"".join(struct.pack(">q", n * size) + rest for n in range(times))


def parsed_whole(data, count):
    items = list(parse_batches(PARTITION, data, 0, ()))
    assert np.array_equal(np.concatenate([item.records["offset"] for item in items]), range(count))
    return items


def test_uncompressed_records_are_not_copied():
    data = repeated(batch_of(range(100)), 1000)
    items = parsed_whole(data, 100_000)
    assert [len(item) for item in items] == [32_700] * 3 + [1900]
    assert all(item.data.obj is data for item in items)


@each_compression
def test_many_small_batches_take_one_call_of_the_codec(codec, monkeypatch):
    calls = []
    decompress = compression._decompress
    monkeypatch.setattr(
        compression, "_decompress", lambda *given: calls.append(given) or decompress(*given)
    )
    log = [batch_of([n], codec=codec) if n % 4 else marker(n, 1, COMMIT) for n in range(400)]
    (item,) = parse_batches(PARTITION, encode(log), 0, ())
    assert len(item) == 300
    assert len(calls) == 2  # the other one copies the markers


@each_codec
def test_large_and_compressible_batches_come_in_items_of_bounded_size(codec):
    batch = Batch(0, 9, [Entry(n, value=bytes(10_000)) for n in range(10)], codec)
    items = parsed_whole(repeated(batch, 120), 1200)
    sizes = [item.records["value_length"].sum() for item in items]
    assert max(sizes) <= 1.5 * TARGET_BYTES
    assert len(items) <= 10


def test_one_batch_of_many_records_is_yielded_in_parts():
    count = TARGET_RECORDS + 2
    items = parsed_whole(bytes(batch_of(range(count), codec="lz4")), count)
    assert [len(item) for item in items] == [count // 2] * 2


# ---- Damage ----

START = b"\0" + varint(0) + varint(0)  # a record's attributes, timestamp delta and offset delta
NULL = varint(-1)
BAD_RECORDS = {
    "no bytes": b"",
    "no header count": START + NULL + NULL,
    "a spare byte": START + NULL + NULL + varint(0) + b"\0",
    "a key past the end": START + varint(4) + NULL + NULL + varint(0),
    "a value past the end": START + NULL + varint(2) + varint(0),
    "a length below -1": START + varint(-2) + NULL + varint(0),
    "a length of 33 bits": START + varint(2**31) + NULL + varint(0),
    "a varint of 6 bytes": START + b"\x80" * 5 + b"\0" + NULL + varint(0),
    "a timestamp of 65 bits": b"\0" + varint(2**63) + varint(0) + NULL + NULL + varint(0),
    "an unfinished varint": START + NULL + NULL + b"\x80",
    "a negative header count": START + NULL + NULL + varint(-1),
    "too few headers": START + NULL + NULL + varint(2**31 - 1) + sized(b"a") + NULL,
    "a null header name": START + NULL + NULL + varint(1) + NULL + NULL,
    "a header past the end": START + NULL + NULL + varint(1) + sized(b"a") + varint(1),
}


@pytest.mark.parametrize("fault", BAD_RECORDS)
def test_a_malformed_record_is_refused(fault):
    good = bytes(batch_of([11]).records())
    bad = Batch(10, 19, count=1, payload=sized(BAD_RECORDS[fault]) + good)
    assert "a record's lengths do not match" in refusal(bad)


@each_codec
@pytest.mark.parametrize("count", [-1, 0, 2, 4, 10, 2**31 - 1])
def test_a_wrong_record_count_is_refused(codec, count):
    bad = Batch(10, 19, [Entry(10), Entry(11), Entry(12)], codec, count=count)
    assert "record count does not match" in refusal(bad, codec)


@pytest.mark.parametrize(
    "bad",
    [
        Batch(10, 19, [Entry(11), Entry(11)]),
        Batch(10, 19, [Entry(9)]),
        Batch(10, 19, [Entry(20)]),
        Batch(9, 19, [Entry(15)]),
        Batch(10, 9),
        Batch(-1, 19),
        Batch(2**63 - 5, 2**63 - 1),
    ],
)
def test_offsets_that_do_not_rise_are_refused(bad):
    assert "offsets do not rise" in refusal(bad)


@each_codec
def test_a_wrong_crc_is_refused_with_a_remedy(codec):
    bad = bytearray(bytes(batch_of(range(10, 20), codec=codec)))
    bad[-5] ^= 1
    assert "CRC does not match its content. None of it was counted. Check" in refusal(bad, codec)


@each_codec
def test_an_aborted_batch_is_checked_like_any_other(codec):
    bad = Batch(10, 19, [Entry(10)], codec, TRANSACTIONAL, producer_id=7, count=2)
    assert "record count" in refusal(bad, codec, aborted=[(7, 10)])


@pytest.mark.parametrize("key", [None, b"\0\0\0", b"\xff\xff\0\0"])
def test_a_control_record_with_a_bad_key_is_refused(key):
    bad = replace(marker(10, 7, ABORT), entries=[Entry(10, key)])
    assert "control record" in refusal(bad)


@pytest.mark.parametrize("length", [-1, 13, 48])
def test_a_length_too_small_for_a_batch_is_refused(length):
    good = bytes(batch_of([10]))
    assert "length is too small" in refusal(good[:8] + struct.pack(">i", length) + good[12:])


@each_compression
def test_compressed_data_that_is_cut_anywhere_is_refused(codec):
    batch = batch_of([1, 2], codec=codec)
    before = bytes(batch_of([0], codec=codec))
    after = bytes(batch_of([3], codec=codec))
    whole = batch.compressed()
    for size in range(len(whole)):
        records = parse(before + bytes(replace(batch, payload=whole[:size])) + after)
        assert next(records).offset == 0
        with pytest.raises(CorruptBatchError, match="offset 1 "):
            next(records)


@each_compression
def test_a_batch_cannot_borrow_bytes_from_the_next(codec):
    """Joined with nothing between them, each pair of payloads would be valid."""
    compress = CODECS[codec][1]
    first = batch_of([10], codec=codec)
    second = batch_of([11], codec=codec)
    records = first.records() + second.records()
    stream = first.compressed() + second.compressed()
    cut = len(first.compressed()) - 3
    for payloads in (compress(records[:5]), compress(records[5:])), (stream[:cut], stream[cut:]):
        pair = [replace(first, payload=payloads[0]), replace(second, payload=payloads[1])]
        assert "is corrupt" in refusal(encode(pair), codec)


@each_compression
def test_a_record_cannot_end_in_the_marker_that_follows_its_batch(codec):
    compress = CODECS[codec][1]
    records = Batch(0, 0, [Entry(0, headers=(("name", compression.MARKER),))]).records()
    first = Batch(0, 0, codec=codec, count=1, payload=compress(records[:-8]))
    with pytest.raises(CorruptBatchError, match=r"offset 0 .* lengths do not match"):
        offsets([first, Batch(1, 1, codec=codec)])


@pytest.mark.parametrize("codec", ["lz4", "zstd"])
def test_a_cut_payload_cannot_end_in_the_separator_that_follows_it(codec):
    """The record lacks as many bytes as the separator has before its marker."""
    separator = compression._CODECS[CODECS[codec][0]].separator
    missing = separator.index(compression.MARKER)
    records = Batch(10, 10, [Entry(10, headers=(("name", bytes(missing)),))]).records()
    size = len(records) + len(compression.MARKER)
    if codec == "lz4":
        start = LZ4_HEADER + struct.pack("<I", size | 1 << 31)
    else:
        start = b"\x28\xb5\x2f\xfd\0\0" + (size << 3 | 1).to_bytes(3, "little")
    bad = Batch(10, 10, codec=codec, count=1, payload=start + records[:-missing])
    assert f"its {codec} data is damaged" in refusal(bad, codec)


@pytest.mark.parametrize(
    "payload",
    [
        b"\x04" + bytes([1, 4]),  # copies from before its start
        b"\x05\0a" + bytes([1, 0]),  # copies from no distance
        b"\x02\0a",  # is shorter than it says
        b"\x80" * 5 + b"\0",
        b"\x40" + bytes([61 << 2, 63]),
        b"\x05\0a" + bytes([1]),
        b"\x05\0a" + bytes([3 << 2 | 2, 1]),
        b"\x05\0a" + bytes([3 << 2 | 3, 1, 0, 0]),
        XERIAL_HEADER + struct.pack(">i", -1) + snappy(b"a"),
    ],
)
def test_a_malformed_snappy_block_is_refused(payload):
    bad = Batch(10, 19, codec="snappy", payload=payload)
    assert "its snappy data is damaged" in refusal(bad, "snappy")


@pytest.mark.parametrize("magic", [0, 1])
def test_an_old_message_format_is_left_to_librdkafka(magic):
    body = bytes([magic, 0]) + bytes(8 * magic) + struct.pack(">ii", -1, 1) + b"1"
    message = struct.pack(">qiI", 10, len(body) + 4, zlib.crc32(body)) + body
    assert "before Kafka 0.11" in refusal(message, error=UnsupportedBatchError)
    assert next_fetch_offset(message, 10) == 10


@pytest.mark.parametrize("magic", [0, 1, 3, 255])
def test_a_damaged_version_byte_is_not_taken_for_another_format(magic):
    bad = bytearray(bytes(batch_of([10])))
    bad[16] = magic
    assert "is corrupt" in refusal(bad)


@pytest.mark.parametrize("number", [5, 7])
def test_an_unknown_codec_is_left_to_librdkafka(number):
    bad = batch_of([10], flags=number)
    assert "unknown compression codec" in refusal(bad, error=UnsupportedBatchError)


def test_the_compiled_functions_refuse_buffers_that_do_not_fit():
    native = batch_parser._native
    span = bytes(batch_of([0], codec="lz4"))
    rows = np.empty(48, np.uint8)

    def read(sizes, marker=compression.MARKER, rows=rows):
        return native.read_span(span, b"12345", sizes, marker, 0, bytearray(), rows)

    for call, message in [
        (lambda: native.join_payloads(span, 3, b"", bytearray(len(span) - 1)), "smaller"),
        (lambda: read([5]), "a size for each codec"),
        (lambda: read([3, 0, 0, 3, 0]), "does not fit"),
        (lambda: read([-1, 0, 0, 0, 0]), "does not fit"),
        (lambda: read(None, marker=b"short"), "wrong size"),
        (lambda: read(None, rows=rows[1:]), "unaligned"),
        (lambda: native.read_headers(b"\0", -1), "no record's headers"),
        (lambda: native.read_headers(b"\0", 1), "no record's headers"),
        (lambda: native.read_headers(varint(2**30), 0), "no record's headers"),
        (lambda: native.read_headers(varint(1) + varint(9), 0), "no record's headers"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert native.join_payloads(span, 3, bytes(62), bytearray(len(span))) == -1
    assert read(None) == (batch_parser._Status.UNKNOWN_CODEC, 0)


# ---- Limits ----


@each_codec
def test_a_batch_may_reach_the_limit_of_bytes_but_not_pass_it(codec, monkeypatch):
    batch = Batch(10, 19, [Entry(10, value=bytes(5000))], codec)
    monkeypatch.setattr(batch_parser, "_MAX_SPAN_BYTES", 1000)
    monkeypatch.setattr(batch_parser, "MAX_BATCH_BYTES", len(batch.records()))
    assert list(parse(bytes(batch))) == batch.entries
    monkeypatch.setattr(batch_parser, "MAX_BATCH_BYTES", len(batch.records()) - 1)
    assert "`--fetcher librdkafka`" in refusal(batch, codec)


@each_codec
def test_a_batch_may_be_larger_than_a_span(codec, monkeypatch):
    monkeypatch.setattr(batch_parser, "MAX_BATCH_BYTES", MAX_BATCH_BYTES)
    large = Batch(1, 1, [Entry(1, value=bytes(batch_parser._MAX_SPAN_BYTES))], codec)
    assert offsets([batch_of([0], codec=codec), large, batch_of([2], codec=codec)]) == [0, 1, 2]
