/* Measures keys: min P, min N, and the median of P - N. */
#include "measures.h"

/* The counters of a block's keys, row after row. A row has `block_length` entries. */
typedef struct {
    int64_t positive[MAX_SAVED_CELLS], negative[MAX_SAVED_CELLS];
} Rows;

INLINE void read_low_bits(unsigned item_bytes, unsigned signs, const ks_cells *cells,
                          const Block *block, int64_t *restrict positive,
                          int64_t *restrict negative) {
    const void *low_bits = cells->low_bits;
    for (size_t i = 0, count = block->count; i < count; i++) {
        prefetch_cell(signs * item_bytes, cells->low_bits, block->cell[i + PREFETCH_DISTANCE]);
        uint64_t first = signs * block->cell[i];
        positive[i] = signs > 0 ? (int64_t)load_low_bits(item_bytes, low_bits, first) : 0;
        negative[i] = signs > 1 ? (int64_t)load_low_bits(item_bytes, low_bits, first + 1) : 0;
    }
}

INLINE void read_carries(const ks_cells *cells, const Block *block, int64_t *restrict positive,
                         int64_t *restrict negative) {
    const ks_slot *homes[BLOCK];
    for (size_t i = 0; i < block->count; i++) {
        homes[i] = home_slot(cells->slots, cells->slot_count, key_of_cell(block->cell[i]));
        PREFETCH(homes[i]);
    }
    for (size_t i = 0; i < block->count; i++) {
        uint32_t key = key_of_cell(block->cell[i]);
        ks_cell carries = carries_at_home(homes[i], key);
        if (UNLIKELY(may_be_displaced(homes[i], key)))
            carries = ks_displaced_carries(cells, block->cell[i]);
        positive[i] += (int64_t)carries.positive;
        negative[i] += (int64_t)carries.negative;
    }
}

/* The median of P - N is entry depth / 2 of the rows in rising order, so an insertion sort keeps
 * only the smallest values, up to that one. */
INLINE void reduce_rows(const Rows *rows, size_t depth, size_t count, Measures *restrict out) {
    for (size_t i = 0; i < count; i++) {
        int64_t positive = INT64_MAX, negative = INT64_MAX, smallest[KS_MAX_DEPTH / 2 + 1];
        for (size_t rank = 0; rank <= depth / 2; rank++)
            smallest[rank] = INT64_MAX;
        UNROLLED
        for (size_t row = 0; row < depth; row++) {
            int64_t plus = rows->positive[row * block_length(depth) + i];
            int64_t minus = rows->negative[row * block_length(depth) + i];
            positive = plus < positive ? plus : positive;
            negative = minus < negative ? minus : negative;
            keep_smallest(smallest, depth / 2 + 1, plus - minus);
        }
        out->positive[i] = positive;
        out->negative[i] = negative;
        out->net[i] = smallest[depth / 2];
    }
}

INLINE void measure_block(bool vectors, const ks_table *table, Block *block, Measures *out) {
    const ks_cells *cells = &table->cells;
    Rows rows;
    for (size_t row = 0; row < table->depth; row++) {
        int64_t *positive = rows.positive + row * block_length(table->depth);
        int64_t *negative = rows.negative + row * block_length(table->depth);
        locate_cells(vectors, block, table, row);
        FOR_LAYOUT(cells, read_low_bits, cells, block, positive, negative);
        if (cells->slot_count)
            read_carries(cells, block, positive, negative);
    }
    /* With a constant depth the compiler vectorises the reduction. 5 and 7 are common. */
    if (table->depth == 5)
        reduce_rows(&rows, 5, block->count, out);
    else if (table->depth == 7)
        reduce_rows(&rows, 7, block->count, out);
    else
        reduce_rows(&rows, table->depth, block->count, out);
}

EXPORT(measure_block, (const ks_table *table, Block *block, Measures *out), (table, block, out))

INLINE void measure(bool vectors, const ks_table *table, ks_keys keys, int64_t *out) {
    Block block;
    Measures measures;
    for (size_t start = 0; start < keys.count; start += block.count) {
        load_keys(vectors, &block, keys, start, table->depth);
        ks_measure_block(table, &block, &measures);
        size_t bytes = block.count * sizeof *out;
        memcpy(out + start, measures.positive, bytes);
        memcpy(out + keys.count + start, measures.negative, bytes);
        memcpy(out + 2 * keys.count + start, measures.net, bytes);
    }
}

EXPORT(measure, (const ks_table *table, ks_keys keys, int64_t *out), (table, keys, out))
