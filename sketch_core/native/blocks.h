/* The helpers that the loops share. hashing.py specifies the hash functions.
 *
 * A loop takes its updates in blocks, whose scratch arrays stay in the first-level cache. The
 * arithmetic on a block is kept separate from its random reads and writes, so that compilers
 * can vectorise it. */
#ifndef KSKETCH_BLOCKS_H
#define KSKETCH_BLOCKS_H

#include "kernel.h"

#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch(address, 1)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define PREFETCH(address) ((void)(address))
#define INLINE static inline
#define UNROLLED
#endif

/* Defines ks_NAME, which runs NAME as compiled for `ks_instructions`. NAME's first parameter says
 * whether it is compiled with vector instructions. Every function that it calls must be INLINE. */
#define LISTED(...) __VA_ARGS__
#if KS_HAS_VARIANTS
#define EXPORT(name, parameters, arguments)                                                        \
    __attribute__((target("avx2"))) static void name##_avx2 parameters {                           \
        name(true, LISTED arguments);                                                              \
    }                                                                                              \
    __attribute__((target("avx512f,avx512dq,avx512vl"))) static void name##_avx512 parameters {    \
        name(true, LISTED arguments);                                                              \
    }                                                                                              \
    void ks_##name parameters {                                                                    \
        if (ks_instructions == KS_AVX512)                                                          \
            name##_avx512 arguments;                                                               \
        else if (ks_instructions == KS_AVX2)                                                       \
            name##_avx2 arguments;                                                                 \
        else                                                                                       \
            name(false, LISTED arguments);                                                         \
    }
#else
#define EXPORT(name, parameters, arguments)                                                        \
    void ks_##name parameters { name(false, LISTED arguments); }
#endif

/* A processor may hold back every read until it knows where all earlier writes go. So the counter
 * indexes of LANES updates are read together, before any of those counters is written. */
enum { BLOCK = 256, LANES = 8 };

INLINE size_t block_size_at(size_t start, size_t count) {
    return count - start < BLOCK ? count - start : BLOCK;
}

/* SplitMix64's output function. */
INLINE uint64_t mix(uint64_t value) {
    value = (value ^ (value >> 30)) * UINT64_C(0xBF58476D1CE4E5B9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94D049BB133111EB);
    return value ^ (value >> 31);
}

INLINE uint64_t is_negative(int64_t delta) { return (uint64_t)delta >> 63; }

/* The absolute value, without a branch. */
INLINE uint64_t size_of(int64_t delta) {
    uint64_t sign = -is_negative(delta);
    return ((uint64_t)delta ^ sign) - sign;
}

/* C leaves a shift by 64 undefined, so it is made in two steps. */
INLINE uint64_t node_of(int64_t key_hash, uint64_t origin, unsigned shift) {
    return ((uint64_t)key_hash - origin) >> (shift / 2) >> (shift - shift / 2);
}

/* Up to BLOCK updates, ready for hashing. Updates of 0 pad them to a multiple of LANES. */
typedef struct {
    size_t count;
    uint64_t mixed[BLOCK];      /* mix(node) */
    uint64_t sign_index[BLOCK]; /* 0 for P, 1 for N */
    uint64_t size[BLOCK];
    uint64_t counter_index[BLOCK]; /* 2 * column + sign_index, in the current row */
} Block;

/* Fills the block with `count` updates, from index `start` on. */
INLINE void load_block(bool vectors, Block *block, ks_updates updates, size_t start, size_t count) {
    size_t i;
    for (i = 0; i < count; i++) {
        int64_t delta = updates.deltas[start + i];
        if (!vectors) /* this also stops the compiler from using narrow vectors, which are slower */
            PREFETCH(block->counter_index + i);
        block->mixed[i] =
            mix(node_of(updates.key_hashes[start + i], updates.origin, updates.shift));
        block->sign_index[i] = is_negative(delta);
        block->size[i] = size_of(delta);
    }
    for (; i % LANES; i++)
        block->mixed[i] = block->sign_index[i] = block->size[i] = 0;
    block->count = i;
}

/* Hashes the block for one row of the table, fills in `counter_index`, and returns the row.
 *
 * Every counter is prefetched: where keys repeat, the additions wait for each other, and their
 * cache misses would come one at a time. Without vectors, the prefetches overlap the hashing. */
INLINE uint64_t *locate_counters(bool vectors, Block *block, ks_table table, size_t row_index) {
    uint64_t width = table.width, *row = table.counters + 2 * row_index * width;
    const uint64_t *constants = table.constants + 3 * row_index;
    uint64_t a = constants[0], b = constants[1], c = constants[2];
    for (size_t i = 0, count = block->count; i < count; i++) {
        uint64_t mixed = block->mixed[i];
        uint64_t hash = (a * (mixed & UINT32_MAX) + b * (mixed >> 32) + c) >> 32;
        block->counter_index[i] = 2 * (hash * width >> 32) + block->sign_index[i];
        if (!vectors)
            PREFETCH(row + block->counter_index[i]);
    }
    for (size_t i = 0, count = block->count; vectors && i < count; i++)
        PREFETCH(row + block->counter_index[i]);
    return row;
}

/* Adds each update's size to the counter that `locate_counters` found for it. */
INLINE void add_block(uint64_t *row, const Block *block) {
    for (size_t i = 0, count = block->count; i < count; i += LANES) {
        const uint64_t *index = block->counter_index + i, *size = block->size + i;
        uint64_t a = index[0], b = index[1], c = index[2], d = index[3];
        uint64_t e = index[4], f = index[5], g = index[6], h = index[7];
        row[a] += size[0], row[b] += size[1], row[c] += size[2], row[d] += size[3];
        row[e] += size[4], row[f] += size[5], row[g] += size[6], row[h] += size[7];
    }
}

#endif
