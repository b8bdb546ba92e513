/* XXH64 with seed 0. The xxhash package offers no C interface, and a Python call for each key
 * costs more than the rest of an update. Tests compare this with that package's results. */
#include "kernel.h"

static const uint64_t P1 = UINT64_C(0x9E3779B185EBCA87), P2 = UINT64_C(0xC2B2AE3D27D4EB4F),
                      P3 = UINT64_C(0x165667B19E3779F9), P4 = UINT64_C(0x85EBCA77C2B2AE63),
                      P5 = UINT64_C(0x27D4EB2F165667C5);

static inline uint64_t rotate(uint64_t word, int bits) { return word << bits | word >> (64 - bits); }

/* Little-endian on any machine; compilers turn each of these into one load. */
static inline uint64_t load32(const unsigned char *at) {
    return (uint32_t)at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

static inline uint64_t load64(const unsigned char *at) { return load32(at) | load32(at + 4) << 32; }

static inline uint64_t absorb(uint64_t lane, uint64_t word) {
    return rotate(lane + word * P2, 31) * P1;
}

uint64_t ks_xxh64(const char *text, size_t length) {
    const unsigned char *at = (const unsigned char *)text;
    size_t remaining = length;
    uint64_t hash = P5;
    if (remaining >= 32) {
        uint64_t lanes[4] = {P1 + P2, P2, 0, 0 - P1};
        for (; remaining >= 32; at += 32, remaining -= 32)
            for (int i = 0; i < 4; i++)
                lanes[i] = absorb(lanes[i], load64(at + 8 * i));
        hash = rotate(lanes[0], 1) + rotate(lanes[1], 7) + rotate(lanes[2], 12) +
               rotate(lanes[3], 18);
        for (int i = 0; i < 4; i++)
            hash = (hash ^ absorb(0, lanes[i])) * P1 + P4;
    }
    hash += length;
    for (; remaining >= 8; at += 8, remaining -= 8)
        hash = rotate(hash ^ absorb(0, load64(at)), 27) * P1 + P4;
    for (; remaining >= 4; at += 4, remaining -= 4)
        hash = rotate(hash ^ load32(at) * P1, 23) * P2 + P3;
    for (; remaining > 0; at++, remaining--)
        hash = rotate(hash ^ *at * P5, 11) * P1;
    hash = (hash ^ hash >> 33) * P2;
    hash = (hash ^ hash >> 29) * P3;
    return hash ^ hash >> 32;
}
