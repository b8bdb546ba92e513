/* Reads the measures of a block of keys, from a table that does not change meanwhile. */
#ifndef KSKETCH_MEASURES_H
#define KSKETCH_MEASURES_H

#include "blocks.h"

/* The measures of up to BLOCK keys, which tracked/thresholds.py explains. */
typedef struct {
    int64_t positive[BLOCK], negative[BLOCK], net[BLOCK];
} Measures;

/* Fills the block with the keys from index `start` on, as many as it takes at this depth. */
INLINE void load_keys(bool vectors, Block *block, ks_keys keys, size_t start, size_t depth) {
    size_t remaining = keys.count - start;
    size_t count = remaining < block_length(depth) ? remaining : block_length(depth);
    for (size_t i = 0; i < count; i++) {
        if (!vectors)
            PREFETCH(block->cell + i);
        block->mixed[i] = mix((uint64_t)keys.key_hashes[start + i]);
    }
    block->count = count;
    memset(block->cell + count, 0, PREFETCH_DISTANCE * sizeof *block->cell);
}

void ks_measure_block(const ks_table *table, Block *block, Measures *out);

#endif
