/* Adds updates to a table, and admits the keys that pass a threshold as candidates for `top`.
 *
 * A key must be tested on its cells as they are just after its own update. So a block goes into the
 * table row by row, and each update saves a copy of its cell's new value. Only then are the keys
 * tested, in order. If the pool needs pruning part way, the rest of the block is undone. */
#include <string.h>

#include "blocks.h"

/* An open-addressed set of mixed key hashes. Zero marks a free slot, so `has_zero` says whether
 * zero itself is a member. */
typedef struct {
    uint64_t *slots;
    size_t mask;
    bool has_zero;
} Set;

/* Returns the slot that holds the value, or else the free slot where it belongs. */
INLINE uint64_t *slot_for(const Set *set, uint64_t mixed) {
    size_t index = mixed & set->mask;
    while (set->slots[index] != mixed && set->slots[index] != 0)
        index = (index + 1) & set->mask;
    return set->slots + index;
}

INLINE bool contains(const Set *set, uint64_t mixed) {
    if (mixed == 0)
        return set->has_zero;
    /* Nearly every member is in its own slot or the next, so this branch is easy to predict. */
    if ((set->slots[mixed & set->mask] == mixed) | (set->slots[(mixed + 1) & set->mask] == mixed))
        return true;
    return *slot_for(set, mixed) != 0;
}

INLINE void insert(Set *set, uint64_t mixed) {
    set->has_zero |= mixed == 0;
    *slot_for(set, mixed) = mixed;
}

typedef struct {
    uint64_t positive, negative;
} Cell;

enum { MAX_SAVED_CELLS = 8 * BLOCK }; /* a deeper table has shorter blocks */

INLINE size_t block_length(size_t depth) {
    return depth * BLOCK <= MAX_SAVED_CELLS ? BLOCK : MAX_SAVED_CELLS / depth / LANES * LANES;
}

/* Adds `amount` to `cell`, and copies the result to `after`. */
INLINE void add_and_save(Cell *cell, const Cell *amount, Cell *after) {
#if defined(__GNUC__)
    uint64_t __attribute__((vector_size(sizeof(Cell)))) one, other;
    memcpy(&one, cell, sizeof one), memcpy(&other, amount, sizeof other);
    one += other;
    memcpy(cell, &one, sizeof one), memcpy(after, &one, sizeof one);
#else
    *after = *cell = (Cell){cell->positive + amount->positive, cell->negative + amount->negative};
#endif
}

INLINE void add_to_row(uint64_t *row, const Block *block, const Cell *amounts, Cell *saved) {
    for (size_t i = 0, count = block->count; i < count; i += LANES) {
        const uint64_t *index = block->counter_index + i;
        uint64_t counters[LANES] = {index[0], index[1], index[2], index[3],
                                    index[4], index[5], index[6], index[7]};
        for (size_t lane = 0; lane < LANES; lane++)
            add_and_save((Cell *)(row + counters[lane]), amounts + i + lane, saved + i + lane);
    }
}

/* Flags for an update's key: whether it is at `high` or `low` after the update, whether it was
 * before, and whether it passes any threshold. Each WAS_ flag is its counterpart shifted by 2. */
enum { AT_HIGH = 1, AT_LOW = 2, WAS_AT_HIGH = 4, WAS_AT_LOW = 8, PASSES = 16 };

/* Sets each update's flags from its saved cells. The median of P - N is entry depth / 2 of the rows
 * in rising order, so an insertion sort keeps only the smallest values, up to that one. */
INLINE void compare_with_thresholds(const Cell *saved, size_t depth, const int64_t *deltas,
                                    size_t count, ks_thresholds thresholds,
                                    uint64_t *restrict flags) {
    for (size_t i = 0; i < count; i++) {
        int64_t positive = INT64_MAX, negative = INT64_MAX, smallest[KS_MAX_DEPTH / 2 + 1];
        for (size_t rank = 0; rank <= depth / 2; rank++)
            smallest[rank] = INT64_MAX;
        UNROLLED
        for (size_t row = 0; row < depth; row++) {
            const Cell *after = saved + row * block_length(depth) + i;
            int64_t plus = (int64_t)after->positive, minus = (int64_t)after->negative;
            int64_t net = plus - minus;
            positive = plus < positive ? plus : positive;
            negative = minus < negative ? minus : negative;
            for (size_t rank = 0; rank <= depth / 2; rank++) {
                int64_t previous = smallest[rank];
                smallest[rank] = net < previous ? net : previous;
                net = net < previous ? previous : net;
            }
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

INLINE void update_and_track(bool vectors, ks_table table, ks_updates updates,
                             ks_tracker *tracker) {
    Set pool_set = {tracker->pool_set + 2, tracker->slots - 1, tracker->pool_set[1]};
    for (size_t i = tracker->pool_set[0]; i < tracker->pool_size; i++)
        insert(&pool_set, mix((uint64_t)tracker->pool[i]));
    Block block;
    Cell amounts[BLOCK], saved[MAX_SAVED_CELLS];
    uint64_t flags[BLOCK];
    ks_thresholds thresholds = *tracker->thresholds;
    size_t length = block_length(table.depth);
    while (tracker->added_count < updates.count) {
        size_t remaining = updates.count - tracker->added_count;
        size_t count = remaining < length ? remaining : length;
        load_block(vectors, &block, updates, tracker->added_count, count);
        for (size_t i = 0; i < block.count; i++) {
            uint64_t minus = block.size[i] & -block.sign_index[i];
            amounts[i] = (Cell){block.size[i] - minus, minus};
            block.sign_index[i] = 0; /* so that `locate_counters` finds whole cells */
        }
        for (size_t row = 0; row < table.depth; row++)
            add_to_row(locate_counters(vectors, &block, table, row), &block, amounts,
                       saved + row * length);
        /* With a constant depth the compiler vectorises the comparison. 5 and 7 are common. */
        const int64_t *deltas = updates.deltas + tracker->added_count;
        if (table.depth == 5)
            compare_with_thresholds(saved, 5, deltas, count, thresholds, flags);
        else if (table.depth == 7)
            compare_with_thresholds(saved, 7, deltas, count, thresholds, flags);
        else
            compare_with_thresholds(saved, table.depth, deltas, count, thresholds, flags);
        size_t kept = admit_keys(block.mixed, flags, count, tracker, &thresholds, &pool_set);
        for (size_t row = 0; kept < count && row < table.depth; row++) {
            uint64_t *counters = locate_counters(vectors, &block, table, row);
            for (size_t i = kept; i < count; i++) {
                counters[block.counter_index[i]] -= amounts[i].positive;
                counters[block.counter_index[i] + 1] -= amounts[i].negative;
            }
        }
        tracker->added_count += kept;
        if (must_stop(tracker, &thresholds))
            break;
    }
    *tracker->thresholds = thresholds;
    tracker->pool_set[0] = tracker->pool_size + tracker->admitted_count;
    tracker->pool_set[1] = pool_set.has_zero;
}

EXPORT(update_and_track, (ks_table table, ks_updates updates, ks_tracker *tracker),
       (table, updates, tracker))
