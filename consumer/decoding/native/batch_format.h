/* Reads Kafka's record batches (format v2). batch_parser.py describes the steps.
 *
 * Nothing here needs Python or allocates, and every function is safe on any bytes. */
#ifndef KSKETCH_BATCH_FORMAT_H
#define KSKETCH_BATCH_FORMAT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "record.h"

#define BATCH_HEADER_SIZE 61
#define MARKER_SIZE 8

/* Bytes that are still to be read. Reading moves `at` forward. */
typedef struct {
    const uint8_t *at, *end;
} Bytes;

static inline size_t size_of(Bytes bytes) { return (size_t)(bytes.end - bytes.at); }

static inline uint32_t big_endian_32(const uint8_t *at) {
    return (uint32_t)at[0] << 24 | (uint32_t)at[1] << 16 | (uint32_t)at[2] << 8 | at[3];
}

enum { CODEC_NONE, CODEC_GZIP, CODEC_SNAPPY, CODEC_LZ4, CODEC_ZSTD, CODEC_COUNT };

/* In the same order as _Status in batch_parser.py. */
typedef enum {
    BATCH_OK,
    BATCH_INCOMPLETE, /* the data ends before the batch does, which is no fault */
    BATCH_OLD_FORMAT,
    BATCH_UNKNOWN_CODEC,
    BATCH_TOO_LARGE,
    BATCH_TOO_MANY_RECORDS,
    BATCH_BAD_LENGTH,
    BATCH_BAD_MAGIC,
    BATCH_BAD_CRC,
    BATCH_BAD_OFFSETS,
    BATCH_BAD_COUNT,
    BATCH_BAD_RECORD,
    BATCH_BAD_CONTROL_RECORD,
} BatchStatus;

typedef struct {
    int64_t batch_bytes, batch_records;             /* a larger batch is refused */
    int64_t span_bytes, span_records, span_batches; /* a span's first batch may exceed these */
    int32_t expansion; /* each compressed byte counts as this many in span_bytes */
} ScanLimits;

/* Consecutive batches that are read together. */
typedef struct {
    int64_t size, batches;
    int64_t records; /* as the batches claim */
    int64_t last_offset;
    unsigned codecs; /* bit n is set if a batch has codec n */
} Span;

/* A list of these is sorted by producer id, and then by first offset. */
typedef struct {
    int64_t producer_id, first_offset;
    int64_t marker_offset; /* of its abort marker, or INT64_MAX until that has been read */
} AbortedTransaction;

typedef struct {
    /* The start of the buffer that holds the records. Rows give positions from here. */
    const uint8_t *buffer;
    /* NULL if the buffer is the span itself. Otherwise the part of the buffer for each codec: the
     * records of that codec's batches, with `marker` between one batch and the next. */
    Bytes *sections;
    const uint8_t *marker;
    int64_t fetch_offset;
    AbortedTransaction *aborted;
    size_t aborted_count;
    Record *rows;
    size_t row_capacity, row_count;
} SpanReader;

/* Builds the tables that scanning and joining need. Call it once, before them. */
void ks_prepare_batch_tables(void);

/* Returns the offset after the last whole batch, or `fetch_offset` if that is higher. */
int64_t ks_next_fetch_offset(Bytes data, int64_t fetch_offset);

/* Finds the span at the start of `data`, and checks the header and CRC of each of its batches.
 * They must begin after `previous_offset`. Returns why the first batch cannot be read, if so. A
 * later batch that cannot be read only ends the span. */
BatchStatus ks_scan_span(Bytes data, int64_t previous_offset, const ScanLimits *limits, Span *span);

/* Writes the payloads of the span's batches that have this codec as one compressed stream, with
 * `separator` between them. `out` needs as many bytes as the span. Returns the stream's size, or -1
 * if a snappy payload is corrupt or the separator is longer than a batch's header. */
int64_t ks_join_payloads(Bytes span, int codec, Bytes separator, uint8_t *out);

/* Checks every record of a scanned span. Adds a row for each that a `read_committed` consumer
 * would return. The rows are of no use unless the result is BATCH_OK. */
BatchStatus ks_read_span(Bytes span, SpanReader *reader);

/* Read a record's headers: first their count, then each one. A null value has `at` NULL. */
bool ks_read_header_count(Bytes *bytes, int32_t *count);
bool ks_read_header(Bytes *bytes, Bytes *name, Bytes *value);

#endif
