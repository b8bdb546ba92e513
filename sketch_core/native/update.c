/* Adds updates to counters. Callers first rule out overflow, with sum_by_sign. */
#include "blocks.h"

/* Sums the high and the low 32 bits separately, and carries after each block. */
INLINE void sum_by_sign(bool vectors, const int64_t *deltas, size_t count, ks_sum *positive,
                        ks_sum *negative) {
    (void)vectors;
    *positive = *negative = (ks_sum){0, 0};
    for (size_t start = 0; start < count; start += BLOCK) {
        uint64_t all_high = 0, all_low = 0, minus_high = 0, minus_low = 0;
        for (size_t i = start, stop = start + block_size_at(start, count); i < stop; i++) {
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

EXPORT(sum_by_sign, (const int64_t *deltas, size_t count, ks_sum *positive, ks_sum *negative),
       (deltas, count, positive, negative))

INLINE void update(bool vectors, ks_table table, ks_updates updates) {
    Block block;
    for (size_t start = 0; start < updates.count; start += BLOCK) {
        load_block(vectors, &block, updates, start, block_size_at(start, updates.count));
        for (size_t row = 0; row < table.depth; row++)
            add_block(locate_counters(vectors, &block, table, row), &block);
    }
}

EXPORT(update, (ks_table table, ks_updates updates), (table, updates))

bool ks_update_exact(uint64_t *cells, size_t nodes, ks_updates updates) {
    for (size_t i = 0; i < updates.count; i++) {
        uint64_t node = node_of(updates.key_hashes[i], updates.origin, updates.shift);
        if (node >= nodes)
            return false;
        cells[2 * node + is_negative(updates.deltas[i])] += size_of(updates.deltas[i]);
    }
    return true;
}
