/* Adds updates to a table, and admits the keys that pass a threshold as candidates for `top`.
 *
 * A key must be tested on its cells as they are just after its own update. So a block goes into the
 * table row by row, and each update saves a copy of its cell's new value. Only then are the keys
 * tested, in order. If the pool needs pruning part way, the rest of the block is undone. */
#include "key_set.h"

/* Adds the amounts to the block's cells in one row, and saves each cell as it is just after. */
INLINE void add_to_row(unsigned item_bytes, unsigned signs, bool has_slots, const ks_cells *cells,
                       const Block *block, const ks_cell *amounts, ks_cell *saved) {
    void *low_bits = cells->low_bits;
    const ks_slot *homes[BLOCK + PREFETCH_DISTANCE];
    for (size_t i = 0; has_slots && i < block->count + PREFETCH_DISTANCE; i++)
        homes[i] = home_slot(cells->slots, cells->slot_count, key_of_cell(block->cell[i]));
    for (size_t i = 0; has_slots && i < PREFETCH_DISTANCE; i++)
        PREFETCH(homes[i]);
    for (size_t start = 0, count = block->count; start < count; start += 4) {
        const uint64_t *next = block->cell + start, lanes[4] = {next[0], next[1], next[2], next[3]};
        UNROLLED
        for (size_t lane = 0; lane < 4; lane++) {
            size_t i = start + lane;
            uint64_t cell = lanes[lane];
            ks_cell carries = {0, 0};
            prefetch_cell(signs * item_bytes, low_bits, block->cell[i + PREFETCH_DISTANCE]);
            if (has_slots) {
                PREFETCH(homes[i + PREFETCH_DISTANCE]);
                carries = carries_at_home(homes[i], key_of_cell(cell));
                if (UNLIKELY(may_be_displaced(homes[i], key_of_cell(cell))))
                    carries = ks_displaced_carries(cells, cell);
            }
            ks_cell rest = add_to_cell(item_bytes, signs, cells, low_bits, cell, amounts[i]);
            saved[i].positive = carries.positive + rest.positive;
            saved[i].negative = carries.negative + rest.negative;
        }
    }
    /* Counting in the loop above would slow it, so the first LANES updates stand for the block. */
    for (size_t i = 0; has_slots && i < LANES; i++)
        if (homes[i]->key == key_of_cell(block->cell[i]))
            cells->counts->slow_steps += (int64_t)(block->count / LANES);
}

/* Flags for an update's key: whether it is at `high` or `low` after the update, whether it was
 * before, and whether it passes any threshold. Each WAS_ flag is its counterpart shifted by 2. */
enum { AT_HIGH = 1, AT_LOW = 2, WAS_AT_HIGH = 4, WAS_AT_LOW = 8, PASSES = 16 };

/* Sets each update's flags from its saved cells. The median of P - N is entry depth / 2 of the rows
 * in rising order, so an insertion sort keeps only the smallest values, up to that one. */
INLINE void compare_with_thresholds(const ks_cell *saved, size_t depth, const int64_t *deltas,
                                    size_t count, ks_thresholds thresholds,
                                    uint64_t *restrict flags) {
    for (size_t i = 0; i < count; i++) {
        int64_t positive = INT64_MAX, negative = INT64_MAX, smallest[KS_MAX_DEPTH / 2 + 1];
        for (size_t rank = 0; rank <= depth / 2; rank++)
            smallest[rank] = INT64_MAX;
        UNROLLED
        for (size_t row = 0; row < depth; row++) {
            const ks_cell *after = saved + row * block_length(depth) + i;
            int64_t plus = (int64_t)after->positive, minus = (int64_t)after->negative;
            positive = plus < positive ? plus : positive;
            negative = minus < negative ? minus : negative;
            keep_smallest(smallest, depth / 2 + 1, plus - minus);
        }
        int64_t net = smallest[depth / 2], before = (int64_t)((uint64_t)net - (uint64_t)deltas[i]);
        uint64_t passes = (uint64_t)(positive > thresholds.positive) |
                          (negative > thresholds.negative) | (net > thresholds.high) |
                          (net < thresholds.low);
        flags[i] = passes * PASSES | (uint64_t)(net >= thresholds.high) * AT_HIGH |
                   (uint64_t)(net <= thresholds.low) * AT_LOW |
                   (uint64_t)(before >= thresholds.high) * WAS_AT_HIGH |
                   (uint64_t)(before <= thresholds.low) * WAS_AT_LOW;
    }
}

/* Returns whether the pool needs pruning, which Python does. */
INLINE bool must_stop(const ks_tracker *tracker, const ks_thresholds *thresholds) {
    return tracker->admitted_count == tracker->max_admitted ||
           thresholds->at_high < tracker->min_at_threshold ||
           thresholds->at_low < tracker->min_at_threshold;
}

/* Admits the block's keys in order, and keeps `at_high` and `at_low` up to date. Returns how many
 * of the updates to keep: all, or those up to the one after which the pool needs pruning. */
INLINE size_t admit_keys(const uint64_t *mixed, const uint64_t *flags, size_t count,
                         ks_tracker *tracker, ks_thresholds *thresholds, Set *pool_set) {
    if (must_stop(tracker, thresholds)) /* a loaded count may be too low from the start */
        count = 1;
    /* Only an update whose key passes a threshold, or has crossed one, needs a lookup. */
    size_t notable[BLOCK], notable_count = 0;
    for (size_t i = 0; i < count; i++) {
        notable[notable_count] = i;
        notable_count += flags[i] >> 2 != (flags[i] & (AT_HIGH | AT_LOW));
    }
    for (size_t n = 0; n < notable_count; n++) {
        size_t i = notable[n];
        uint64_t key_flags = flags[i], now = key_flags & (AT_HIGH | AT_LOW);
        if (contains(pool_set, mixed[i])) {
            if (now == (key_flags >> 2 & (AT_HIGH | AT_LOW)))
                continue;
            thresholds->at_high -= (key_flags & WAS_AT_HIGH) != 0;
            thresholds->at_low -= (key_flags & WAS_AT_LOW) != 0;
        } else if (key_flags & PASSES) {
            insert(pool_set, mixed[i]);
            tracker->admitted[tracker->admitted_count++] = (int64_t)(tracker->added_count + i);
        } else {
            continue;
        }
        thresholds->at_high += (now & AT_HIGH) != 0;
        thresholds->at_low += (now & AT_LOW) != 0;
        if (must_stop(tracker, thresholds))
            return i + 1;
    }
    return count;
}

INLINE void update_and_track(bool vectors, const ks_table *table, ks_updates updates,
                             ks_tracker *tracker) {
    Set pool_set = open_set(&tracker->pool);
    Block block;
    ks_cell amounts[BLOCK], saved[MAX_SAVED_CELLS];
    const ks_cells *cells = &table->cells;
    uint64_t flags[BLOCK];
    ks_thresholds thresholds = *tracker->thresholds;
    size_t length = block_length(table->depth);
    while (tracker->added_count < updates.count) {
        size_t remaining = updates.count - tracker->added_count;
        size_t count = remaining < length ? remaining : length;
        load_block(vectors, true, &block, updates, tracker->added_count, count);
        for (size_t i = 0; i < block.count; i++)
            amounts[i] = amount_of(block.size[i], block.sign_index[i]);
        for (size_t row = 0; row < table->depth; row++) {
            locate_cells(vectors, &block, table, row);
            if (cells->slot_count)
                FOR_LAYOUT(cells, add_to_row, true, cells, &block, amounts, saved + row * length);
            else
                FOR_LAYOUT(cells, add_to_row, false, cells, &block, amounts, saved + row * length);
        }
        if (is_out_of_slots(cells)) {
            ks_subtract_block(table, &block, 0);
            break;
        }
        /* With a constant depth the compiler vectorises the comparison. 5 and 7 are common. */
        const int64_t *deltas = updates.deltas + tracker->added_count;
        if (table->depth == 5)
            compare_with_thresholds(saved, 5, deltas, count, thresholds, flags);
        else if (table->depth == 7)
            compare_with_thresholds(saved, 7, deltas, count, thresholds, flags);
        else
            compare_with_thresholds(saved, table->depth, deltas, count, thresholds, flags);
        size_t kept = admit_keys(block.mixed, flags, count, tracker, &thresholds, &pool_set);
        if (kept < count)
            ks_subtract_block(table, &block, kept);
        tracker->added_count += kept;
        if (must_stop(tracker, &thresholds))
            break;
    }
    *tracker->thresholds = thresholds;
    close_set(&tracker->pool, &pool_set, tracker->admitted_count);
}

EXPORT(update_and_track, (const ks_table *table, ks_updates updates, ks_tracker *tracker),
       (table, updates, tracker))
