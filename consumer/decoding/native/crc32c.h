/* CRC-32C (Castagnoli), the checksum of Kafka's record batches. */
#ifndef KSKETCH_CRC32C_H
#define KSKETCH_CRC32C_H

#include <stddef.h>
#include <stdint.h>

/* Builds the tables and detects the processor's CRC instruction. Call it before the others. */
void ks_crc32c_prepare(void);

/* Uses the processor's CRC instruction if it has one, and ks_crc32c_portable otherwise. */
uint32_t ks_crc32c(const uint8_t *data, size_t size);
uint32_t ks_crc32c_portable(const uint8_t *data, size_t size);

#endif
