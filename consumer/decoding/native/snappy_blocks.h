/* Joins snappy payloads into one raw block, which a library can decompress in one call. */
#ifndef KSKETCH_SNAPPY_BLOCKS_H
#define KSKETCH_SNAPPY_BLOCKS_H

#include "batch_format.h"

#define SNAPPY_LENGTH_SIZE 5

/* Builds a table. Call it before the others. */
void ks_snappy_prepare(void);

/* Appends the elements of a payload, raw or in xerial's framing, at `*out`, and adds their
 * decompressed length to `*length`. Writes no more bytes than the payload has. Returns false if the
 * payload is corrupt. */
bool ks_append_snappy(Bytes payload, uint8_t **out, uint64_t *length);

/* Writes the SNAPPY_LENGTH_SIZE bytes that begin a raw block of this decompressed length. */
void ks_write_snappy_length(uint64_t length, uint8_t *out);

#endif
