/* Finds the new candidates for `top` among the keys of a large batch that has just been added.
 *
 * A key's min P is above a threshold if P is in all of its cells, and its median is if P - N is in
 * most of them. So where keys are many, each cell is compared with the thresholds once. A key then
 * reads a byte of flags in each row, which is far faster than reading counters and carries. */
#include "key_set.h"
#include "measures.h"

/* How a cell, or a key's measures, compare with the thresholds. */
enum { ABOVE_POSITIVE = 1, ABOVE_NEGATIVE = 2, ABOVE_HIGH = 4, BELOW_LOW = 8 };
enum { AT_HIGH = 16, AT_LOW = 32 };
enum { PASSES = ABOVE_POSITIVE | ABOVE_NEGATIVE | ABOVE_HIGH | BELOW_LOW };

/* The flags of three measures. It is a macro so that it serves integers of any width. */
#define FLAGS(plus, minus, net, limits)                                                            \
    (uint8_t)(((plus) > (limits).positive) * ABOVE_POSITIVE +                                      \
              ((minus) > (limits).negative) * ABOVE_NEGATIVE +                                     \
              ((net) > (limits).high) * ABOVE_HIGH + ((net) < (limits).low) * BELOW_LOW +          \
              ((net) >= (limits).high) * AT_HIGH + ((net) <= (limits).low) * AT_LOW)

/* Returns a threshold that counters of up to 16 bits compare with as they do with this one. */
INLINE int32_t narrowed(int64_t threshold) {
    if (threshold > INT32_MAX)
        return INT32_MAX;
    return threshold < INT32_MIN ? INT32_MIN : (int32_t)threshold;
}

/* Flags each cell by its low bits alone. */
INLINE void flag_low_bits(unsigned item_bytes, unsigned signs, const ks_cells *cells,
                          ks_thresholds wide, uint8_t *restrict flags) {
    const void *low_bits = cells->low_bits;
    struct {
        int32_t positive, negative, high, low;
    } narrow = {narrowed(wide.positive), narrowed(wide.negative), narrowed(wide.high),
                narrowed(wide.low)};
    for (size_t cell = 0, length = cells->length; cell < length; cell++) {
        int64_t plus = signs > 0 ? (int64_t)load_low_bits(item_bytes, low_bits, signs * cell) : 0;
        int64_t minus = signs > 1 ? (int64_t)load_low_bits(item_bytes, low_bits, 2 * cell + 1) : 0;
        if (item_bytes <= 2) /* a vector has twice as many of these */
            flags[cell] = FLAGS((int)plus, (int)minus, (int)plus - (int)minus, narrow);
        else
            flags[cell] = FLAGS(plus, minus, plus - minus, wide);
    }
}

INLINE void flag_cells(const ks_cells *cells, ks_thresholds thresholds, uint8_t *flags) {
    FOR_LAYOUT(cells, flag_low_bits, cells, thresholds, flags);
    for (size_t number = 0; number < cells->slot_count; number++) {
        const ks_slot *slot = cells->slots + number;
        if (slot->key == 0 || slot->key > cells->length)
            continue;
        size_t cell = slot->key - 1;
        size_t first = cells->signs * cell;
        ks_cell value = slot->carries;
        if (cells->signs > 0)
            value.positive += load_low_bits(cells->item_bytes, cells->low_bits, first);
        if (cells->signs > 1)
            value.negative += load_low_bits(cells->item_bytes, cells->low_bits, first + 1);
        int64_t plus = (int64_t)value.positive, minus = (int64_t)value.negative;
        flags[cell] = FLAGS(plus, minus, plus - minus, thresholds);
    }
}

/* Flags each key of the block by the flags of its cells. */
INLINE void count_votes(bool vectors, const ks_table *table, Block *block,
                        const uint8_t *cell_flags, uint8_t *restrict flags) {
    uint8_t in_row[BLOCK] = {0}, in_all[BLOCK];
    uint8_t above_high[BLOCK] = {0}, below_low[BLOCK] = {0};
    uint8_t at_high[BLOCK] = {0}, at_low[BLOCK] = {0};
    memset(in_all, ABOVE_POSITIVE | ABOVE_NEGATIVE, BLOCK);
    for (size_t row = 0; row < table->depth; row++) {
        hash_row(vectors, block, table, row);
        UNROLLED
        for (size_t i = 0; i < block->count; i++)
            in_row[i] = cell_flags[block->cell[i]];
        for (size_t i = 0; i < BLOCK; i++) {
            in_all[i] &= in_row[i];
            above_high[i] += (in_row[i] & ABOVE_HIGH) != 0;
            below_low[i] += (in_row[i] & BELOW_LOW) != 0;
            at_high[i] += (in_row[i] & AT_HIGH) != 0;
            at_low[i] += (in_row[i] & AT_LOW) != 0;
        }
    }
    /* The median is entry depth / 2 of the rows in rising order. */
    uint8_t for_high = (uint8_t)(table->depth - table->depth / 2);
    uint8_t for_low = (uint8_t)(table->depth / 2 + 1);
    for (size_t i = 0; i < BLOCK; i++)
        flags[i] = in_all[i] + (above_high[i] >= for_high) * ABOVE_HIGH +
                   (below_low[i] >= for_low) * BELOW_LOW + (at_high[i] >= for_high) * AT_HIGH +
                   (at_low[i] >= for_low) * AT_LOW;
}

/* Until the first pruning, every key passes and is at both thresholds, whatever its cells. */
INLINE bool have_moved(const ks_thresholds *thresholds) { return thresholds->positive >= 0; }

/* Loads a block of the keys from index `start` on, and flags each one. */
INLINE void flag_keys(bool vectors, const ks_table *table, const ks_search *search, ks_keys keys,
                      size_t start, Block *block, uint8_t *restrict flags) {
    load_keys(vectors, block, keys, start, table->depth);
    if (!have_moved(search->thresholds)) {
        memset(flags, PASSES | AT_HIGH | AT_LOW, BLOCK);
    } else if (search->cell_flags) {
        count_votes(vectors, table, block, search->cell_flags, flags);
    } else {
        Measures of;
        ks_measure_block(table, block, &of);
        ks_thresholds thresholds = *search->thresholds;
        for (size_t i = 0, count = block->count; i < count; i++)
            flags[i] = FLAGS(of.positive[i], of.negative[i], of.net[i], thresholds);
    }
}

INLINE void recount_pool(bool vectors, const ks_table *table, const ks_search *search) {
    ks_keys keys = {search->pool.key_hashes, search->pool.size};
    Block block;
    uint8_t flags[BLOCK];
    uint32_t at_high = 0, at_low = 0;
    for (size_t start = 0; start < keys.count; start += block.count) {
        flag_keys(vectors, table, search, keys, start, &block, flags);
        for (size_t i = 0; i < block.count; i++) {
            at_high += (flags[i] & AT_HIGH) != 0;
            at_low += (flags[i] & AT_LOW) != 0;
        }
    }
    search->thresholds->at_high = at_high;
    search->thresholds->at_low = at_low;
}

INLINE void find_candidates(bool vectors, const ks_table *table, ks_keys keys, ks_search *search) {
    ks_thresholds *thresholds = search->thresholds;
    if (have_moved(thresholds)) {
        if (search->cell_flags)
            flag_cells(&table->cells, *thresholds, search->cell_flags);
        recount_pool(vectors, table, search);
    }
    Set pool_set = open_set(&search->pool);
    Block block;
    uint8_t flags[BLOCK], passes[BLOCK];
    uint32_t passing[BLOCK];
    size_t found_count = 0;
    for (size_t start = 0; start < keys.count; start += block.count) {
        flag_keys(vectors, table, search, keys, start, &block, flags);
        for (size_t i = 0; i < block.count; i++)
            passes[i] = (flags[i] & PASSES) != 0;
        size_t count = positions_of_flags(passes, block.count, passing);
        for (size_t n = 0; n < count; n++) {
            size_t i = passing[n];
            if (contains(&pool_set, block.mixed[i]))
                continue;
            if (found_count < search->room)
                insert(&pool_set, block.mixed[i]);
            search->found[found_count++] = (int64_t)(start + i);
            thresholds->at_high += (flags[i] & AT_HIGH) != 0;
            thresholds->at_low += (flags[i] & AT_LOW) != 0;
        }
    }
    search->found_count = found_count;
    close_set(&search->pool, &pool_set, found_count);
}

EXPORT(find_candidates, (const ks_table *table, ks_keys keys, ks_search *search),
       (table, keys, search))
