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

/* The carries of a block in one row. They wait here while their slots are prefetched. */
typedef struct {
    size_t count;
    uint64_t cell[BLOCK];
    ks_cell amount[BLOCK];
} Carries;

INLINE void defer_carry(const ks_cells *cells, Carries *carries, uint64_t cell, ks_cell amount) {
    if (cells->slot_count)
        PREFETCH(home_slot(cells->slots, cells->slot_count, key_of_cell(cell)));
    carries->cell[carries->count] = cell;
    carries->amount[carries->count++] = amount;
}

/* Adds each size to one counter of `low_bits`, which has `signs` counters in each cell. */
INLINE void add_to_counters(unsigned item_bytes, unsigned signs, const ks_cells *cells,
                            const Block *block, const uint64_t *sizes, Carries *carries) {
    void *low_bits = cells->low_bits;
    for (size_t i = 0, count = block->count; i < count; i += LANES) {
        uint64_t counters[LANES];
        UNROLLED
        for (size_t lane = 0; lane < LANES; lane++) {
            uint64_t cell = block->cell[i + lane];
            counters[lane] = signs == 1 ? cell : 2 * cell + block->sign_index[i + lane];
        }
        UNROLLED
        for (size_t lane = 0; lane < LANES; lane++) {
            uint64_t counter = counters[lane];
            prefetch_cell(signs * item_bytes, low_bits, block->cell[i + lane + PREFETCH_DISTANCE]);
            uint64_t sum = load_low_bits(item_bytes, low_bits, counter) + sizes[i + lane];
            store_low_bits(item_bytes, low_bits, counter, sum);
            uint64_t carry = carry_of(item_bytes, sum);
            if (UNLIKELY(carry))
                defer_carry(cells, carries, counter / signs, amount_of(carry, counter % signs));
        }
    }
}

/* Adds the block to every row of the table. */
INLINE void add_block(bool vectors, const ks_table *table, Block *block) {
    const ks_cells *cells = &table->cells;
    /* An update whose sign has no low bits is all carry. */
    uint64_t positive_sizes[BLOCK];
    size_t all_carry[BLOCK], all_carry_count = 0;
    for (size_t i = 0; cells->signs < 2 && i < block->count; i++) {
        positive_sizes[i] = amount_of(block->size[i], block->sign_index[i]).positive;
        if (block->sign_index[i] >= cells->signs && block->size[i] != 0)
            all_carry[all_carry_count++] = i;
    }
    for (size_t row = 0; row < table->depth; row++) {
        locate_cells(vectors, block, table, row);
        Carries carries;
        carries.count = 0;
        for (size_t n = 0; n < all_carry_count; n++) {
            size_t i = all_carry[n];
            ks_cell amount = amount_of(block->size[i], block->sign_index[i]);
            defer_carry(cells, &carries, block->cell[i], amount);
        }
        if (cells->signs == 2)
            FOR_ITEM_BYTES(cells, add_to_counters, 2, cells, block, block->size, &carries);
        else if (cells->signs == 1)
            FOR_ITEM_BYTES(cells, add_to_counters, 1, cells, block, positive_sizes, &carries);
        for (size_t n = 0; n < carries.count; n++)
            add_carries(cells, carries.cell[n], carries.amount[n]);
    }
}

void ks_subtract_block(const ks_table *table, Block *block, size_t first) {
    for (size_t i = 0; i < block->count; i++)
        block->size[i] = i < first ? 0 : -block->size[i];
    add_block(false, table, block);
}

INLINE void update(bool vectors, const ks_table *table, ks_updates updates, bool subtract,
                   size_t *done) {
    Block block;
    for (*done = 0; *done < updates.count;) {
        size_t count = block_size_at(*done, updates.count);
        if (table->constants)
            load_block(vectors, true, &block, updates, *done, count);
        else
            load_block(vectors, false, &block, updates, *done, count);
        if (subtract) {
            ks_subtract_block(table, &block, 0);
        } else {
            add_block(vectors, table, &block);
            if (is_out_of_slots(&table->cells)) {
                ks_subtract_block(table, &block, 0);
                return;
            }
        }
        *done += count;
    }
}

EXPORT(update, (const ks_table *table, ks_updates updates, bool subtract, size_t *done),
       (table, updates, subtract, done))

bool ks_nodes_are_below(ks_updates updates, size_t limit) {
    bool are_below = true;
    for (size_t i = 0; i < updates.count; i++)
        are_below &= node_of(updates.key_hashes[i], updates.origin, updates.shift) < limit;
    return are_below;
}
