/* One row of a RecordBatch's `records`, laid out as RECORD_DTYPE in record_batch.py. */
#ifndef KSKETCH_RECORD_H
#define KSKETCH_RECORD_H

#include <stdint.h>

typedef struct {
    int64_t offset;
    int64_t timestamp;                /* epoch milliseconds, or -1 */
    int64_t key_start, value_start;   /* in the batch's buffer */
    int32_t key_length, value_length; /* -1 for a null */
    int32_t headers;                  /* the argument for the batch's `read_headers` */
    int32_t leader_epoch;             /* -1 if the broker gives none */
} Record;

#endif
