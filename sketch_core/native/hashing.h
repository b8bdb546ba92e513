/* What the loops share. hashing.py states the hash functions. */
#ifndef KSKETCH_HASHING_H
#define KSKETCH_HASHING_H

#include <stdint.h>

#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch(address, 1)
#else
#define PREFETCH(address) ((void)(address))
#endif

static inline uint64_t mix(uint64_t word) {
    word = (word ^ (word >> 30)) * UINT64_C(0xBF58476D1CE4E5B9);
    word = (word ^ (word >> 27)) * UINT64_C(0x94D049BB133111EB);
    return word ^ (word >> 31);
}

static inline uint64_t column_of(uint64_t mixed, uint64_t a, uint64_t b, uint64_t c,
                                 uint64_t width) {
    return ((a * (mixed & UINT32_MAX) + b * (mixed >> 32) + c) >> 32) * width >> 32;
}

static inline uint64_t is_negative(int64_t delta) { return (uint64_t)delta >> 63; }

static inline uint64_t size_of(int64_t delta) {
    uint64_t sign = -is_negative(delta);
    return ((uint64_t)delta ^ sign) - sign;
}

#endif
