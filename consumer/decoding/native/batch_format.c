/* Reads Kafka's record batches: https://kafka.apache.org/documentation/#recordbatch */
#include "batch_format.h"

#include <string.h>

#include "compiler.h"
#include "crc32c.h"
#include "snappy_blocks.h"

/* Where the fields of a batch's header are. */
enum {
    AT_BASE_OFFSET = 0,
    AT_LENGTH = 8,
    AT_LEADER_EPOCH = 12, /* the length counts from here */
    AT_MAGIC = 16,
    AT_CRC = 17,
    AT_ATTRIBUTES = 21, /* the CRC covers everything from here */
    AT_LAST_OFFSET_DELTA = 23,
    AT_BASE_TIMESTAMP = 27,
    AT_MAX_TIMESTAMP = 35,
    AT_PRODUCER_ID = 43,
    AT_RECORD_COUNT = 57,
};

/* The attributes. One more flag says that the base timestamp is the delete horizon. The records'
 * timestamp deltas then count from that, so the flag changes nothing for a reader. */
enum { CODEC_BITS = 7, LOG_APPEND_TIME = 8, TRANSACTIONAL = 16, CONTROL = 32 };

#define MIN_OLD_FORMAT_LENGTH 14
#define ABORT_MARKER 0 /* a control record's type */

typedef struct {
    const uint8_t *header;
    Bytes payload; /* the records, perhaps compressed */
    int64_t base_offset, last_offset;
    int32_t record_count;
    int attributes, codec;
} Batch;

void ks_prepare_batch_tables(void) {
    ks_crc32c_prepare();
    ks_snappy_prepare();
}

/* ---- The headers of batches ---- */

INLINE int32_t int32_at(const uint8_t *at) { return (int32_t)big_endian_32(at); }

INLINE int64_t int64_at(const uint8_t *at) {
    return (int64_t)((uint64_t)big_endian_32(at) << 32 | big_endian_32(at + 4));
}

/* Reads the header of the next batch, and moves past the batch. */
INLINE BatchStatus next_batch(Bytes *data, Batch *batch) {
    const uint8_t *header = data->at;
    if (size_of(*data) < AT_LEADER_EPOCH)
        return BATCH_INCOMPLETE;
    int32_t length = int32_at(header + AT_LENGTH);
    if (length < MIN_OLD_FORMAT_LENGTH)
        return BATCH_BAD_LENGTH;
    size_t size = AT_LEADER_EPOCH + (size_t)length;
    if (size > size_of(*data))
        return BATCH_INCOMPLETE;
    if (header[AT_MAGIC] != 2)
        return header[AT_MAGIC] < 2 ? BATCH_OLD_FORMAT : BATCH_BAD_MAGIC;
    if (size < BATCH_HEADER_SIZE)
        return BATCH_BAD_LENGTH;

    int64_t base_offset = int64_at(header + AT_BASE_OFFSET);
    int32_t last_delta = int32_at(header + AT_LAST_OFFSET_DELTA);
    if (base_offset < 0 || last_delta < 0 || base_offset >= INT64_MAX - last_delta)
        return BATCH_BAD_OFFSETS;

    batch->header = header;
    batch->payload = (Bytes){header + BATCH_HEADER_SIZE, header + size};
    batch->base_offset = base_offset;
    batch->last_offset = base_offset + last_delta;
    batch->record_count = int32_at(header + AT_RECORD_COUNT);
    batch->attributes = header[AT_ATTRIBUTES + 1];
    batch->codec = size == BATCH_HEADER_SIZE ? CODEC_NONE : batch->attributes & CODEC_BITS;
    data->at += size;
    return BATCH_OK;
}

int64_t ks_next_fetch_offset(Bytes data, int64_t fetch_offset) {
    Batch batch;
    while (next_batch(&data, &batch) == BATCH_OK)
        if (batch.last_offset >= fetch_offset)
            fetch_offset = batch.last_offset + 1;
    return fetch_offset;
}

static BatchStatus check_batch(const Batch *batch, int64_t previous_offset,
                               const ScanLimits *limits) {
    Bytes covered = {batch->header + AT_ATTRIBUTES, batch->payload.end};
    if (ks_crc32c(covered.at, size_of(covered)) != big_endian_32(batch->header + AT_CRC))
        return BATCH_BAD_CRC;
    if (batch->base_offset <= previous_offset)
        return BATCH_BAD_OFFSETS;
    if (batch->codec >= CODEC_COUNT)
        return BATCH_UNKNOWN_CODEC;
    int64_t offset_count = batch->last_offset - batch->base_offset + 1;
    if (batch->record_count < 0 || batch->record_count > offset_count)
        return BATCH_BAD_COUNT;
    if (batch->record_count > limits->batch_records)
        return BATCH_TOO_MANY_RECORDS;
    if ((int64_t)size_of(batch->payload) > limits->batch_bytes)
        return BATCH_TOO_LARGE;
    return BATCH_OK;
}

BatchStatus ks_scan_span(Bytes data, int64_t previous_offset, const ScanLimits *limits,
                         Span *span) {
    *span = (Span){.last_offset = previous_offset};
    int64_t expected_bytes = 0;
    Batch batch;
    BatchStatus status;
    while ((status = next_batch(&data, &batch)) == BATCH_OK) {
        int64_t payload_size = (int64_t)size_of(batch.payload);
        expected_bytes += BATCH_HEADER_SIZE;
        expected_bytes += payload_size * (batch.codec == CODEC_NONE ? 1 : limits->expansion);
        bool fits = expected_bytes <= limits->span_bytes &&
                    span->records + batch.record_count <= limits->span_records &&
                    span->batches < limits->span_batches;
        if (!fits && span->batches > 0)
            break;
        status = check_batch(&batch, span->last_offset, limits);
        if (status != BATCH_OK)
            break;
        span->size += BATCH_HEADER_SIZE + payload_size;
        span->batches++;
        span->records += batch.record_count;
        span->last_offset = batch.last_offset;
        span->codecs |= 1u << batch.codec;
    }
    return span->batches > 0 ? BATCH_OK : status;
}

/* ---- Compressed payloads ---- */

static bool append_payload(Bytes payload, int codec, uint8_t **out, uint64_t *snappy_length) {
    if (codec == CODEC_SNAPPY)
        return ks_append_snappy(payload, out, snappy_length);
    memcpy(*out, payload.at, size_of(payload));
    *out += size_of(payload);
    return true;
}

int64_t ks_join_payloads(Bytes span, int codec, Bytes separator, uint8_t *out) {
    /* Each batch's header leaves room for a separator, or for snappy's length. */
    if (size_of(separator) > BATCH_HEADER_SIZE || size_of(span) < BATCH_HEADER_SIZE)
        return -1;
    uint8_t *end = codec == CODEC_SNAPPY ? out + SNAPPY_LENGTH_SIZE : out;
    uint64_t snappy_length = 0;
    bool is_first = true;
    Batch batch;
    while (next_batch(&span, &batch) == BATCH_OK) {
        if (batch.codec != codec)
            continue;
        if (!is_first && !append_payload(separator, codec, &end, &snappy_length))
            return -1;
        if (!append_payload(batch.payload, codec, &end, &snappy_length))
            return -1;
        is_first = false;
    }
    if (codec == CODEC_SNAPPY)
        ks_write_snappy_length(snappy_length, out);
    return end - out;
}

/* ---- Records ---- */

/* Reads a zigzag varint, which must fit in this many bits. */
INLINE bool read_varint(Bytes *bytes, int bits, int64_t *number) {
    if (UNLIKELY(bytes->at == bytes->end))
        return false;
    uint64_t byte = *bytes->at++;
    uint64_t zigzag = byte & 0x7F;
    UNROLLED
    for (int shift = 7; shift < bits; shift += 7) {
        if (byte < 0x80)
            break;
        if (UNLIKELY(bytes->at == bytes->end))
            return false;
        byte = *bytes->at++;
        if (bits - shift < 7 && byte >> (bits - shift) != 0)
            return false;
        zigzag |= (byte & 0x7F) << shift;
    }
    *number = (int64_t)(zigzag >> 1) ^ -(int64_t)(zigzag & 1);
    return true;
}

/* Reads a length, which is -1 for a null, and moves past that many bytes. */
INLINE bool read_field(Bytes *bytes, const uint8_t **start, int64_t *length) {
    bool is_short = bytes->at < bytes->end && (*bytes->at & 0x81) == 0; /* from 0 to 63 */
    if (is_short)
        *length = *bytes->at++ >> 1;
    else if (UNLIKELY(!read_varint(bytes, 32, length)))
        return false;
    *start = bytes->at;
    if (UNLIKELY((uint64_t)*length > size_of(*bytes)))
        return *length == -1;
    bytes->at += *length;
    return true;
}

bool ks_read_header_count(Bytes *bytes, int32_t *count) {
    int64_t number;
    if (!read_varint(bytes, 32, &number) || number < 0)
        return false;
    *count = (int32_t)number;
    return true;
}

bool ks_read_header(Bytes *bytes, Bytes *name, Bytes *value) {
    int64_t length;
    if (!read_field(bytes, &name->at, &length) || length < 0)
        return false;
    name->end = bytes->at;
    if (!read_field(bytes, &value->at, &length))
        return false;
    value->end = bytes->at;
    if (length < 0)
        *value = (Bytes){NULL, NULL};
    return true;
}

/* Returns whether the bytes are exactly a record's headers. */
static bool check_headers(Bytes headers) {
    int32_t count;
    if (!ks_read_header_count(&headers, &count))
        return false;
    Bytes name, value;
    for (int32_t i = 0; i < count; i++)
        if (!ks_read_header(&headers, &name, &value))
            return false;
    return headers.at == headers.end;
}

/* Reads the next record into `row`, but for the row's offset, timestamp and leader epoch. */
INLINE bool read_record(Bytes *records, const uint8_t *buffer, Record *row, int64_t *offset_delta,
                        int64_t *timestamp_delta) {
    Bytes record;
    int64_t length;
    if (UNLIKELY(!read_field(records, &record.at, &length) || length < 1))
        return false;
    record.end = records->at;
    record.at++; /* the record's attributes, of which none is defined */
    if (UNLIKELY(!read_varint(&record, 64, timestamp_delta)))
        return false;
    if (UNLIKELY(!read_varint(&record, 32, offset_delta)))
        return false;

    const uint8_t *start;
    if (UNLIKELY(!read_field(&record, &start, &length)))
        return false;
    row->key_start = start - buffer;
    row->key_length = (int32_t)length;
    if (UNLIKELY(!read_field(&record, &start, &length)))
        return false;
    row->value_start = start - buffer;
    row->value_length = (int32_t)length;

    row->headers = (int32_t)(record.at - buffer);
    bool has_no_headers = size_of(record) == 1 && *record.at == 0;
    return has_no_headers || check_headers(record);
}

/* Reads as many records as the batch claims into `rows`, and moves `source` past them. */
static BatchStatus read_records(const Batch *batch, Bytes *source, const uint8_t *buffer,
                                Record *rows) {
    bool log_append_time = batch->attributes & LOG_APPEND_TIME;
    int at_timestamp = log_append_time ? AT_MAX_TIMESTAMP : AT_BASE_TIMESTAMP;
    uint64_t base_timestamp = (uint64_t)int64_at(batch->header + at_timestamp);
    uint64_t delta_mask = log_append_time ? 0 : UINT64_MAX;
    int32_t leader_epoch = int32_at(batch->header + AT_LEADER_EPOCH);
    if (leader_epoch < 0)
        leader_epoch = -1;
    int64_t base_offset = batch->base_offset;
    int64_t last_delta = batch->last_offset - base_offset;
    int64_t previous_delta = -1;
    Bytes records = *source;
    Record *end = rows + batch->record_count;
    for (Record *row = rows; row < end; row++) {
        int64_t offset_delta, timestamp_delta;
        if (UNLIKELY(records.at == records.end))
            return BATCH_BAD_COUNT;
        if (UNLIKELY(!read_record(&records, buffer, row, &offset_delta, &timestamp_delta)))
            return BATCH_BAD_RECORD;
        if (UNLIKELY(offset_delta <= previous_delta || offset_delta > last_delta))
            return BATCH_BAD_OFFSETS;
        previous_delta = offset_delta;
        row->offset = base_offset + offset_delta;
        row->timestamp = (int64_t)(base_timestamp + ((uint64_t)timestamp_delta & delta_mask));
        row->leader_epoch = leader_epoch;
    }
    *source = records;
    return BATCH_OK;
}

/* ---- Transactions ---- */

/* Returns the latest aborted transaction that the batch's producer had begun by the batch's last
 * offset, or NULL. Earlier ones do not matter: a marker that ends this one ends them too. */
static AbortedTransaction *latest_aborted(const Batch *batch, const SpanReader *reader) {
    int64_t producer_id = int64_at(batch->header + AT_PRODUCER_ID);
    if (producer_id < 0)
        return NULL;
    size_t low = 0;
    size_t high = reader->aborted_count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        const AbortedTransaction *entry = &reader->aborted[middle];
        bool is_later = entry->producer_id == producer_id ? entry->first_offset > batch->last_offset
                                                          : entry->producer_id > producer_id;
        if (is_later)
            high = middle;
        else
            low = middle + 1;
    }
    if (low == 0 || reader->aborted[low - 1].producer_id != producer_id)
        return NULL;
    return &reader->aborted[low - 1];
}

static bool is_aborted(const Batch *batch, const SpanReader *reader) {
    if (!(batch->attributes & TRANSACTIONAL))
        return false;
    const AbortedTransaction *transaction = latest_aborted(batch, reader);
    return transaction != NULL && batch->last_offset < transaction->marker_offset;
}

/* Ends the producer's aborted transaction, if the control batch's first record is an abort marker.
 * A control record's key is a version and a type, of 16 bits each. */
static BatchStatus apply_control_record(const Batch *batch, const Record *row, SpanReader *reader) {
    if (row->key_length < 4)
        return BATCH_BAD_CONTROL_RECORD;
    int32_t version_and_type = int32_at(reader->buffer + row->key_start);
    if (version_and_type < 0)
        return BATCH_BAD_CONTROL_RECORD;
    if ((version_and_type & 0xFFFF) != ABORT_MARKER)
        return BATCH_OK;
    AbortedTransaction *transaction = latest_aborted(batch, reader);
    if (transaction != NULL && batch->last_offset < transaction->marker_offset)
        transaction->marker_offset = batch->last_offset;
    return BATCH_OK;
}

/* ---- Spans ---- */

/* Reads a batch's records from `source`, and keeps the rows of those that are to be counted. */
static BatchStatus read_batch(const Batch *batch, Bytes *source, SpanReader *reader) {
    size_t count = (size_t)batch->record_count;
    if (count > reader->row_capacity - reader->row_count)
        return BATCH_BAD_COUNT;
    if (count == 0)
        return BATCH_OK;
    Record *rows = reader->rows + reader->row_count;
    BatchStatus status = read_records(batch, source, reader->buffer, rows);
    if (status != BATCH_OK)
        return status;
    if (batch->attributes & CONTROL)
        return apply_control_record(batch, rows, reader);
    if (is_aborted(batch, reader))
        return BATCH_OK;
    size_t early = 0;
    while (early < count && rows[early].offset < reader->fetch_offset)
        early++;
    if (early > 0)
        memmove(rows, rows + early, (count - early) * sizeof *rows);
    reader->row_count += count - early;
    return BATCH_OK;
}

static bool skip_marker(Bytes *section, const uint8_t *marker) {
    if (size_of(*section) < MARKER_SIZE || memcmp(section->at, marker, MARKER_SIZE) != 0)
        return false;
    section->at += MARKER_SIZE;
    return true;
}

BatchStatus ks_read_span(Bytes span, SpanReader *reader) {
    bool in_place = reader->sections == NULL;
    bool has_begun[CODEC_COUNT] = {false};
    while (span.at < span.end) {
        Batch batch;
        BatchStatus status = next_batch(&span, &batch);
        if (status != BATCH_OK)
            return status;
        if (batch.codec >= (in_place ? CODEC_NONE + 1 : CODEC_COUNT))
            return BATCH_UNKNOWN_CODEC;
        Bytes *source = in_place ? &batch.payload : &reader->sections[batch.codec];
        if (!in_place && has_begun[batch.codec] && !skip_marker(source, reader->marker))
            return BATCH_BAD_COUNT;
        has_begun[batch.codec] = true;
        status = read_batch(&batch, source, reader);
        if (status != BATCH_OK)
            return status;
        if (in_place && size_of(*source) > 0)
            return BATCH_BAD_COUNT;
    }
    for (int codec = 0; !in_place && codec < CODEC_COUNT; codec++)
        if (size_of(reader->sections[codec]) > 0)
            return BATCH_BAD_COUNT;
    return BATCH_OK;
}
