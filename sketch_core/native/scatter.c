/* Counter arithmetic. Callers rule out overflow. */
#include "hashing.h"
#include "kernel.h"

/* A block's scratch arrays stay in the first-level cache. */
enum { BLOCK = 512, LANES = 4 };

/* Padded with zero updates to a multiple of LANES. */
typedef struct {
    size_t count;
    uint64_t word[BLOCK];  /* the mixed node */
    uint64_t plane[BLOCK]; /* 0 for P, 1 for N */
    uint64_t size[BLOCK];
    uint64_t counter[BLOCK]; /* 2 * column + plane, for the row at hand */
} Block;

/* C leaves a shift by 64 undefined, so it is made in two steps. */
static inline uint64_t node_of(int64_t code, uint64_t origin, unsigned shift) {
    return ((uint64_t)code - origin) >> (shift / 2) >> (shift - shift / 2);
}

void ks_sum_by_sign(const int64_t *deltas, size_t count, ks_sum *positive, ks_sum *negative) {
    *positive = *negative = (ks_sum){0, 0};
    for (size_t start = 0; start < count; start += BLOCK) {
        size_t stop = count - start < BLOCK ? count : start + BLOCK;
        uint64_t all_high = 0, all_low = 0, minus_high = 0, minus_low = 0;
        for (size_t i = start; i < stop; i++) {
            uint64_t size = size_of(deltas[i]), minus = size & -is_negative(deltas[i]);
            all_high += size >> 32;
            all_low += size & UINT32_MAX;
            minus_high += minus >> 32;
            minus_low += minus & UINT32_MAX;
        }
        positive->low += all_low - minus_low;
        positive->high += all_high - minus_high + (positive->low >> 32);
        positive->low &= UINT32_MAX;
        negative->low += minus_low;
        negative->high += minus_high + (negative->low >> 32);
        negative->low &= UINT32_MAX;
    }
}

static void fill(Block *block, ks_updates updates, size_t start) {
    size_t i, count = updates.count - start < BLOCK ? updates.count - start : BLOCK;
    for (i = 0; i < count; i++) {
        int64_t delta = updates.deltas[start + i];
        block->word[i] = mix(node_of(updates.codes[start + i], updates.origin, updates.shift));
        block->plane[i] = is_negative(delta);
        block->size[i] = size_of(delta);
    }
    for (; i % LANES; i++)
        block->word[i] = block->plane[i] = block->size[i] = 0;
    block->count = i;
}

/* Asking for each counter as soon as it is known hides cache misses behind the hashing. */
static void locate(Block *block, const uint64_t *row, const uint64_t *constants, uint64_t width) {
    uint64_t a = constants[0], b = constants[1], c = constants[2];
    for (size_t i = 0, count = block->count; i < count; i++) {
        uint64_t counter = 2 * column_of(block->word[i], a, b, c, width) + block->plane[i];
        PREFETCH(row + counter);
        block->counter[i] = counter;
    }
}

/* Four places are read before any is written, so that no read waits behind a write. */
static void add(uint64_t *row, const Block *block) {
    const uint64_t *counter = block->counter, *size = block->size;
    for (size_t i = 0, count = block->count; i < count; i += LANES) {
        uint64_t first = counter[i], second = counter[i + 1];
        uint64_t third = counter[i + 2], fourth = counter[i + 3];
        row[first] += size[i];
        row[second] += size[i + 1];
        row[third] += size[i + 2];
        row[fourth] += size[i + 3];
    }
}

void ks_scatter(uint64_t *table, size_t depth, size_t width, const uint64_t *constants,
                const ks_updates *updates) {
    Block block;
    for (size_t start = 0; start < updates->count; start += BLOCK) {
        fill(&block, *updates, start);
        for (size_t row = 0; row < depth; row++) {
            uint64_t *counters = table + 2 * row * width;
            locate(&block, counters, constants + 3 * row, width);
            add(counters, &block);
        }
    }
}

bool ks_scatter_exact(uint64_t *cells, size_t nodes, const ks_updates *updates) {
    for (size_t i = 0; i < updates->count; i++) {
        uint64_t node = node_of(updates->codes[i], updates->origin, updates->shift);
        if (node >= nodes)
            return false;
        cells[2 * node + is_negative(updates->deltas[i])] += size_of(updates->deltas[i]);
    }
    return true;
}
