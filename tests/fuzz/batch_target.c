/* Takes one input through the steps of batch_parser.py, and checks what must always hold.
 *
 * An input is a few bytes of options and then a partition's data. Every buffer has its exact size,
 * so that AddressSanitizer sees any overrun. The codecs' libraries are not under test: a payload
 * of gzip, lz4 or zstd stands for its own output. Snappy is decoded, to test the joining. */
#include <assert.h>
#include <stdlib.h>
#include <string.h>

#include "batch_format.h"
#include "crc32c.h"
#include "snappy_blocks.h"

#define ABORTED_COUNT 3
#define MAX_ROWS 256
#define MAX_OUTPUT 32768 /* snappy expands the largest input to less */

typedef struct {
    uint8_t repairs; /* bit 0: the CRCs. bit 1: the length of the last batch */
    uint8_t fetch_offset;
    uint8_t first_offsets[ABORTED_COUNT]; /* of an aborted transaction of producers 0, 1 and 2 */
} Options;

/* What has been read: the number of records, and a hash of their content. */
typedef struct {
    BatchStatus status;
    size_t count;
    uint32_t digest;
    int64_t last_offset;
} Outcome;

static const uint8_t MARKER[MARKER_SIZE] = {0xC1, 0x5E, 0x97, 0x3B, 0xA4, 0x6D, 0xE8, 0x29};

static uint8_t *copy_of(const uint8_t *data, size_t size) {
    return memcpy(malloc(size), data, size);
}

static void write_big_endian_32(uint8_t *at, uint32_t number) {
    for (int i = 0; i < 4; i++)
        at[i] = (uint8_t)(number >> (24 - 8 * i));
}

/* Without this, nearly every mutation would be stopped by the CRC. */
static void repair(uint8_t *data, size_t size, int repairs) {
    while (size >= BATCH_HEADER_SIZE) {
        size_t batch_size = 12 + (size_t)big_endian_32(data + 8);
        if (repairs & 2 && batch_size + BATCH_HEADER_SIZE > size)
            batch_size = size;
        if (batch_size < BATCH_HEADER_SIZE || batch_size > size)
            return;
        write_big_endian_32(data + 8, (uint32_t)batch_size - 12);
        if (repairs & 1)
            write_big_endian_32(data + 17, ks_crc32c(data + 21, batch_size - 21));
        data += batch_size;
        size -= batch_size;
    }
}

static size_t take_little_endian(Bytes *bytes, size_t size) {
    assert(size <= size_of(*bytes));
    size_t number = 0;
    for (size_t i = 0; i < size; i++)
        number |= (size_t)*bytes->at++ << 8 * i;
    return number;
}

/* Decodes a joined block, which must be valid. Returns the size of the output. */
static size_t decode_snappy(Bytes block, uint8_t *out) {
    size_t length = 0;
    for (int i = 0; i < SNAPPY_LENGTH_SIZE; i++)
        length |= (take_little_endian(&block, 1) & 0x7F) << 7 * i;
    size_t size = 0;
    while (block.at < block.end) {
        size_t tag = take_little_endian(&block, 1);
        size_t count = (tag >> 2) + 1;
        if (tag % 4 == 0) {
            if (count > 60)
                count = take_little_endian(&block, count - 60) + 1;
            assert(count <= size_of(block));
            memcpy(out + size, block.at, count);
            block.at += count;
            size += count;
            continue;
        }
        size_t distance = take_little_endian(&block, tag % 4 == 3 ? 4 : tag % 4);
        if (tag % 4 == 1) {
            count = (tag >> 2) % 8 + 4;
            distance += tag >> 5 << 8;
        }
        assert(distance > 0 && distance <= size);
        for (; count > 0; count--, size++)
            out[size] = out[size - distance];
    }
    assert(size == length);
    return size;
}

/* Writes one codec's section to `out`. Returns its size, or -1. */
static int64_t decompress(Bytes span, int codec, uint8_t *out) {
    uint8_t block[2 + MARKER_SIZE] = {MARKER_SIZE, (MARKER_SIZE - 1) << 2}; /* one literal */
    memcpy(block + 2, MARKER, MARKER_SIZE);
    Bytes separator = {codec == CODEC_SNAPPY ? block : block + 2, block + sizeof block};
    uint8_t *joined = malloc(size_of(span));
    int64_t size = ks_join_payloads(span, codec, separator, joined);
    if (size >= 0 && codec == CODEC_SNAPPY)
        size = (int64_t)decode_snappy((Bytes){joined, joined + size}, out);
    else if (size >= 0)
        memcpy(out, joined, (size_t)size);
    free(joined);
    return size;
}

/* Returns a new buffer with the section of each codec, or one whose `at` is NULL. */
static Bytes decompress_span(Bytes span, unsigned codecs, Bytes *sections) {
    static uint8_t out[MAX_OUTPUT];
    size_t starts[CODEC_COUNT + 1] = {0};
    for (int codec = 0; codec < CODEC_COUNT; codec++) {
        int64_t size = codecs >> codec & 1 ? decompress(span, codec, out + starts[codec]) : 0;
        if (size < 0)
            return (Bytes){NULL, NULL};
        starts[codec + 1] = starts[codec] + (size_t)size;
    }
    uint8_t *buffer = copy_of(out, starts[CODEC_COUNT]);
    for (int codec = 0; codec < CODEC_COUNT; codec++)
        sections[codec] = (Bytes){buffer + starts[codec], buffer + starts[codec + 1]};
    return (Bytes){buffer, buffer + starts[CODEC_COUNT]};
}

static void add_to_digest(Outcome *outcome, const void *data, int64_t size) {
    uint32_t crc = size < 0 ? 1 : ks_crc32c(data, (size_t)size);
    outcome->digest = outcome->digest * 31 + crc;
}

static void check_row(const Record *row, Bytes buffer, Outcome *outcome) {
    assert(row->offset > outcome->last_offset);
    assert(row->key_length >= -1 && row->value_length >= -1 && row->leader_epoch >= -1);
    assert(0 < row->key_start && row->key_start + row->key_length < row->value_start);
    assert(row->value_start + row->value_length <= row->headers);
    assert((size_t)row->headers < size_of(buffer));
    outcome->last_offset = row->offset;
    outcome->count++;
    add_to_digest(outcome, row, 2 * sizeof(int64_t)); /* the offset and the timestamp */
    add_to_digest(outcome, buffer.at + row->key_start, row->key_length);
    add_to_digest(outcome, buffer.at + row->value_start, row->value_length);

    Bytes headers = {buffer.at + row->headers, buffer.end};
    int32_t count;
    assert(ks_read_header_count(&headers, &count));
    for (int32_t i = 0; i < count; i++) {
        Bytes name, value;
        assert(ks_read_header(&headers, &name, &value));
        add_to_digest(outcome, name.at, (int64_t)size_of(name));
        add_to_digest(outcome, value.at, value.at == NULL ? -1 : (int64_t)size_of(value));
    }
}

static BatchStatus read_span(const uint8_t *data, Span span, SpanReader reader, Outcome *outcome) {
    uint8_t *copy = copy_of(data, (size_t)span.size);
    Bytes bytes = {copy, copy + span.size};
    Bytes buffer = bytes;
    Bytes sections[CODEC_COUNT];
    if (span.codecs > 1) {
        buffer = decompress_span(bytes, span.codecs, sections);
        reader.sections = sections;
    }
    reader.buffer = buffer.at;
    reader.row_capacity = (size_t)span.records;
    reader.rows = malloc(reader.row_capacity * sizeof(Record));
    BatchStatus status = buffer.at == NULL ? BATCH_BAD_RECORD : ks_read_span(bytes, &reader);
    for (size_t i = 0; status == BATCH_OK && i < reader.row_count; i++)
        check_row(&reader.rows[i], buffer, outcome);
    free(reader.rows);
    if (buffer.at != copy)
        free((void *)buffer.at);
    free(copy);
    return status;
}

static Outcome parse(Bytes data, const Options *options, int64_t span_batches) {
    AbortedTransaction aborted[ABORTED_COUNT];
    for (int i = 0; i < ABORTED_COUNT; i++)
        aborted[i] = (AbortedTransaction){i, options->first_offsets[i], INT64_MAX};
    SpanReader reader = {.marker = MARKER,
                         .fetch_offset = options->fetch_offset,
                         .aborted = aborted,
                         .aborted_count = ABORTED_COUNT};
    ScanLimits limits = {.batch_bytes = 800,
                         .batch_records = MAX_ROWS,
                         .span_bytes = 1500,
                         .span_records = MAX_ROWS,
                         .span_batches = span_batches,
                         .expansion = 4};
    int64_t next_offset = ks_next_fetch_offset(data, reader.fetch_offset);
    Outcome outcome = {.last_offset = reader.fetch_offset - 1};
    int64_t previous_offset = -1;
    Span span;
    while ((outcome.status = ks_scan_span(data, previous_offset, &limits, &span)) == BATCH_OK) {
        outcome.status = read_span(data.at, span, reader, &outcome);
        if (outcome.status != BATCH_OK && span.batches == 1)
            break;
        if (outcome.status != BATCH_OK) {
            limits.span_batches = span.batches / 2;
            continue;
        }
        data.at += span.size;
        previous_offset = span.last_offset;
    }
    assert(outcome.last_offset < next_offset);
    if (outcome.status == BATCH_INCOMPLETE && previous_offset >= reader.fetch_offset)
        assert(next_offset == previous_offset + 1);
    return outcome;
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size) {
    static bool prepared = false;
    if (!prepared)
        ks_prepare_batch_tables();
    prepared = true;

    Options options;
    if (size < sizeof options)
        return 0;
    memcpy(&options, input, sizeof options);
    size -= sizeof options;
    uint8_t *data = copy_of(input + sizeof options, size);
    assert(ks_crc32c(data, size) == ks_crc32c_portable(data, size));
    repair(data, size, options.repairs);

    Outcome together = parse((Bytes){data, data + size}, &options, MAX_ROWS);
    Outcome alone = parse((Bytes){data, data + size}, &options, 1);
    assert(together.status == alone.status);
    assert(together.count == alone.count);
    assert(together.digest == alone.digest);
    free(data);
    return 0;
}
