/* CRC-32C, by the processor's instruction on x86-64 and arm64, and from tables elsewhere. */
#include "crc32c.h"

#include <stdbool.h>
#include <string.h>

#if defined(__GNUC__) && defined(__x86_64__)
#include <nmmintrin.h>
#define WITH_INSTRUCTION __attribute__((target("sse4.2")))
#define HAS_INSTRUCTION() __builtin_cpu_supports("sse4.2")
#define ADD_WORD(crc, word) ((uint32_t)_mm_crc32_u64(crc, word))
#define ADD_BYTE(crc, byte) _mm_crc32_u8(crc, byte)
#elif defined(__AARCH64EL__) && defined(__ARM_FEATURE_CRC32)
#include <arm_acle.h>
#define WITH_INSTRUCTION
#define HAS_INSTRUCTION() true
#define ADD_WORD(crc, word) __crc32cd(crc, word)
#define ADD_BYTE(crc, byte) __crc32cb(crc, byte)
#elif defined(__AARCH64EL__) && defined(__linux__) && defined(__GNUC__) && !defined(__clang__)
#include <arm_acle.h>
#include <sys/auxv.h>
#define WITH_INSTRUCTION __attribute__((target("+crc")))
#define HAS_INSTRUCTION() (getauxval(AT_HWCAP) & HWCAP_CRC32)
#define ADD_WORD(crc, word) __crc32cd(crc, word)
#define ADD_BYTE(crc, byte) __crc32cb(crc, byte)
#endif

#define POLYNOMIAL 0x82F63B78u /* with its bits reversed */

/* of_byte[n][b] is what byte b adds to a CRC when n more bytes follow it. */
static uint32_t of_byte[8][256];

static uint32_t add_byte(uint32_t crc, uint8_t byte) {
    return (crc >> 8) ^ of_byte[0][(crc ^ byte) & 0xFF];
}

static void build_byte_tables(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++)
            crc = (crc >> 1) ^ (crc & 1 ? POLYNOMIAL : 0);
        of_byte[0][byte] = crc;
    }
    for (int following = 1; following < 8; following++)
        for (int byte = 0; byte < 256; byte++)
            of_byte[following][byte] = add_byte(of_byte[following - 1][byte], 0);
}

uint32_t ks_crc32c_portable(const uint8_t *data, size_t size) {
    uint32_t crc = UINT32_MAX;
    for (; size >= 8; data += 8, size -= 8) {
        uint32_t next = 0;
        for (int i = 0; i < 4; i++)
            next ^= of_byte[7 - i][(data[i] ^ (crc >> 8 * i)) & 0xFF];
        for (int i = 4; i < 8; i++)
            next ^= of_byte[7 - i][data[i]];
        crc = next;
    }
    for (size_t i = 0; i < size; i++)
        crc = add_byte(crc, data[i]);
    return ~crc;
}

#ifdef WITH_INSTRUCTION

/* The instruction takes three cycles, but one can start in every cycle. So three blocks are
 * summed side by side, and their CRCs are then combined. */
#define BLOCK 256

/* past_block[n][b] is what a CRC whose byte n is b becomes after a block of zeros. */
static uint32_t past_block[4][256];
static bool has_instruction;

static void build_block_tables(void) {
    for (int place = 0; place < 4; place++) {
        for (uint32_t byte = 0; byte < 256; byte++) {
            uint32_t crc = byte << 8 * place;
            for (int i = 0; i < BLOCK; i++)
                crc = add_byte(crc, 0);
            past_block[place][byte] = crc;
        }
    }
}

static uint32_t add_block_of_zeros(uint32_t crc) {
    uint32_t next = 0;
    for (int place = 0; place < 4; place++)
        next ^= past_block[place][(crc >> 8 * place) & 0xFF];
    return next;
}

static uint64_t word_at(const uint8_t *data) {
    uint64_t word;
    memcpy(&word, data, sizeof word);
    return word;
}

WITH_INSTRUCTION static uint32_t crc_by_instruction(const uint8_t *data, size_t size) {
    uint32_t crc = UINT32_MAX;
    for (; size >= 3 * BLOCK; data += 3 * BLOCK, size -= 3 * BLOCK) {
        uint32_t second = 0;
        uint32_t third = 0;
        for (int i = 0; i < BLOCK; i += 8) {
            crc = ADD_WORD(crc, word_at(data + i));
            second = ADD_WORD(second, word_at(data + BLOCK + i));
            third = ADD_WORD(third, word_at(data + 2 * BLOCK + i));
        }
        crc = add_block_of_zeros(crc) ^ second;
        crc = add_block_of_zeros(crc) ^ third;
    }
    for (; size >= 8; data += 8, size -= 8)
        crc = ADD_WORD(crc, word_at(data));
    for (size_t i = 0; i < size; i++)
        crc = ADD_BYTE(crc, data[i]);
    return ~crc;
}

#endif

void ks_crc32c_prepare(void) {
    build_byte_tables();
#ifdef WITH_INSTRUCTION
    build_block_tables();
    has_instruction = HAS_INSTRUCTION();
#endif
}

uint32_t ks_crc32c(const uint8_t *data, size_t size) {
#ifdef WITH_INSTRUCTION
    if (has_instruction)
        return crc_by_instruction(data, size);
#endif
    return ks_crc32c_portable(data, size);
}
