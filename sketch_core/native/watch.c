/* Adds updates to a table, and judges each one's key as a candidate for top.
 *
 * A block goes into the table row by row, and each update notes its cell as it left it. Only then
 * are the keys judged, in their order. After a stop, the rest of the block is taken out again. */
#include <string.h>

#include "blocks.h"

/* An open-addressed set of mixed codes. Zero marks a free slot, so that word is held apart. */
typedef struct {
    uint64_t *slots;
    size_t mask;
    bool has_zero;
} Set;

INLINE uint64_t *slot_for(const Set *set, uint64_t word) {
    size_t at = word & set->mask;
    while (set->slots[at] != word && set->slots[at] != 0)
        at = (at + 1) & set->mask;
    return set->slots + at;
}

INLINE bool contains(const Set *set, uint64_t word) {
    if (word == 0)
        return set->has_zero;
    /* Nearly every member is in its own slot or the next, so this branch is easy to predict. */
    if ((set->slots[word & set->mask] == word) | (set->slots[(word + 1) & set->mask] == word))
        return true;
    return *slot_for(set, word) != 0;
}

INLINE void insert(Set *set, uint64_t word) {
    set->has_zero |= word == 0;
    *slot_for(set, word) = word;
}

typedef struct {
    uint64_t positive, negative;
} Cell;

enum { NOTES = 8 * BLOCK }; /* a deeper table has shorter blocks */

INLINE size_t block_length(size_t depth) {
    return depth * BLOCK <= NOTES ? BLOCK : NOTES / depth / LANES * LANES;
}

INLINE void add_and_note(Cell *cell, const Cell *amount, Cell *note) {
#if defined(__GNUC__)
    uint64_t __attribute__((vector_size(sizeof(Cell)))) one, other;
    memcpy(&one, cell, sizeof one), memcpy(&other, amount, sizeof other);
    one += other;
    memcpy(cell, &one, sizeof one), memcpy(note, &one, sizeof one);
#else
    *note = *cell = (Cell){cell->positive + amount->positive, cell->negative + amount->negative};
#endif
}

INLINE void add_to_row(uint64_t *row, const Block *block, const Cell *amounts, Cell *notes) {
    for (size_t i = 0, count = block->count; i < count; i += LANES) {
        const uint64_t *at = block->counter + i;
        uint64_t places[LANES] = {at[0], at[1], at[2], at[3], at[4], at[5], at[6], at[7]};
        for (size_t lane = 0; lane < LANES; lane++)
            add_and_note((Cell *)(row + places[lane]), amounts + i + lane, notes + i + lane);
    }
}

/* What an update's cells say of its key. It PASSES if it may join. */
enum { AT_HIGH = 1, AT_LOW = 2, WAS_AT_HIGH = 4, WAS_AT_LOW = 8, PASSES = 16 };

/* The median is the entry at depth / 2 of the rows in rising order. */
INLINE void weigh(const Cell *notes, size_t depth, const int64_t *deltas, size_t count,
                  ks_marks marks, uint64_t *restrict verdicts) {
    for (size_t i = 0; i < count; i++) {
        int64_t positive = INT64_MAX, negative = INT64_MAX, least[KS_MAX_DEPTH / 2 + 1];
        for (size_t rank = 0; rank <= depth / 2; rank++)
            least[rank] = INT64_MAX;
        UNROLLED
        for (size_t row = 0; row < depth; row++) {
            const Cell *note = notes + row * block_length(depth) + i;
            int64_t plus = (int64_t)note->positive, minus = (int64_t)note->negative;
            int64_t net = plus - minus;
            positive = plus < positive ? plus : positive;
            negative = minus < negative ? minus : negative;
            for (size_t rank = 0; rank <= depth / 2; rank++) {
                int64_t held = least[rank];
                least[rank] = net < held ? net : held;
                net = net < held ? held : net;
            }
        }
        int64_t net = least[depth / 2], before = (int64_t)((uint64_t)net - (uint64_t)deltas[i]);
        uint64_t passes = (uint64_t)(positive > marks.positive) | (negative > marks.negative) |
                          (net > marks.high) | (net < marks.low);
        verdicts[i] = passes * PASSES | (uint64_t)(net >= marks.high) * AT_HIGH |
                      (uint64_t)(net <= marks.low) * AT_LOW |
                      (uint64_t)(before >= marks.high) * WAS_AT_HIGH |
                      (uint64_t)(before <= marks.low) * WAS_AT_LOW;
    }
}

INLINE bool must_stop(const ks_watch *state, const ks_marks *marks) {
    return state->count == state->room || marks->at_high < state->floor ||
           marks->at_low < state->floor;
}

/* Returns how many of the block's updates stand. */
INLINE size_t judge(const uint64_t *words, const uint64_t *verdicts, size_t count, ks_watch *state,
                    ks_marks *marks, Set *members) {
    if (must_stop(state, marks)) /* a stored standing may be below the floor from the start */
        count = 1;
    size_t notable[BLOCK], found = 0;
    for (size_t i = 0; i < count; i++) {
        notable[found] = i;
        found += verdicts[i] >> 2 != (verdicts[i] & (AT_HIGH | AT_LOW)); /* passes, or has moved */
    }
    for (size_t n = 0; n < found; n++) {
        size_t i = notable[n];
        uint64_t verdict = verdicts[i], now = verdict & (AT_HIGH | AT_LOW);
        if (contains(members, words[i])) {
            if (now == (verdict >> 2 & (AT_HIGH | AT_LOW)))
                continue;
            marks->at_high -= (verdict & WAS_AT_HIGH) != 0;
            marks->at_low -= (verdict & WAS_AT_LOW) != 0;
        } else if (verdict & PASSES) {
            insert(members, words[i]);
            state->joined[state->count++] = (int64_t)(state->added + i);
        } else {
            continue;
        }
        marks->at_high += (now & AT_HIGH) != 0;
        marks->at_low += (now & AT_LOW) != 0;
        if (must_stop(state, marks))
            return i + 1;
    }
    return count;
}

INLINE void scatter_and_watch(bool vectors, ks_table table, ks_updates updates, ks_watch *state) {
    Set members = {state->index + 2, state->slots - 1, state->index[1]};
    for (size_t i = state->index[0]; i < state->pool_size; i++)
        insert(&members, mix((uint64_t)state->pool[i]));
    Block block;
    Cell amounts[BLOCK], notes[NOTES];
    uint64_t verdicts[BLOCK];
    ks_marks marks = *state->marks;
    size_t length = block_length(table.depth);
    while (state->added < updates.count) {
        size_t left = updates.count - state->added, count = left < length ? left : length;
        fill(vectors, &block, updates, state->added, count);
        for (size_t i = 0; i < block.count; i++) {
            uint64_t minus = block.size[i] & -block.plane[i];
            amounts[i] = (Cell){block.size[i] - minus, minus};
            block.plane[i] = 0; /* so that `locate` finds whole cells */
        }
        for (size_t row = 0; row < table.depth; row++)
            add_to_row(locate(vectors, &block, table, row), &block, amounts, notes + row * length);
        /* Told the depth, the compiler weighs many updates at once. These are the usual ones. */
        const int64_t *deltas = updates.deltas + state->added;
        if (table.depth == 5)
            weigh(notes, 5, deltas, count, marks, verdicts);
        else if (table.depth == 7)
            weigh(notes, 7, deltas, count, marks, verdicts);
        else
            weigh(notes, table.depth, deltas, count, marks, verdicts);
        size_t stand = judge(block.word, verdicts, count, state, &marks, &members);
        for (size_t row = 0; stand < count && row < table.depth; row++) {
            uint64_t *counters = locate(vectors, &block, table, row);
            for (size_t i = stand; i < count; i++) {
                counters[block.counter[i]] -= amounts[i].positive;
                counters[block.counter[i] + 1] -= amounts[i].negative;
            }
        }
        state->added += stand;
        if (must_stop(state, &marks))
            break;
    }
    *state->marks = marks;
    state->index[0] = state->pool_size + state->count;
    state->index[1] = members.has_zero;
}

EXPORT(scatter_and_watch, (ks_table table, ks_updates updates, ks_watch *state),
       (table, updates, state))
