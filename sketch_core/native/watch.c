/* The loops that follow single keys: the candidates for top, and the audit sample. */
#include "hashing.h"
#include "kernel.h"

enum { BLOCK = 64 };

/* An open-addressed set of mixed codes. Zero marks a free slot, so that word is held apart. */
typedef struct {
    uint64_t *slots;
    size_t mask;
    bool has_zero;
} Set;

static inline uint64_t *slot_for(const Set *set, uint64_t word) {
    size_t at = word & set->mask;
    while (set->slots[at] != word && set->slots[at] != 0)
        at = (at + 1) & set->mask;
    return set->slots + at;
}

static inline bool contains(const Set *set, uint64_t word) {
    return word ? *slot_for(set, word) != 0 : set->has_zero;
}

static inline void insert(Set *set, uint64_t word) {
    set->has_zero |= word == 0;
    *slot_for(set, word) = word;
}

typedef struct {
    uint64_t positive, negative; /* the least of each plane */
    int64_t net[KS_MAX_DEPTH];
} Reading;

/* How many rows have P - N above `mark`, with `less` taken from each. */
static inline size_t rows_above(const Reading *reading, size_t depth, int64_t less, int64_t mark) {
    size_t count = 0;
    for (size_t row = 0; row < depth; row++)
        count += (int64_t)((uint64_t)reading->net[row] - (uint64_t)less) > mark;
    return count;
}

/* The median is the entry at depth / 2 of the rows in rising order. */
static inline bool median_above(const Reading *reading, size_t depth, int64_t less, int64_t mark) {
    return rows_above(reading, depth, less, mark) >= depth - depth / 2;
}

static inline bool median_reaches(const Reading *reading, size_t depth, int64_t less,
                                  int64_t mark) {
    return mark == INT64_MIN || median_above(reading, depth, less, mark - 1);
}

/* Judges the key of one update. True if it joins the pool. */
static inline bool judge(const Reading *reading, size_t depth, int64_t delta, bool member,
                         ks_marks *marks) {
    if (member) {
        marks->at_high -= median_reaches(reading, depth, delta, marks->high);
        marks->at_low -= !median_above(reading, depth, delta, marks->low);
    } else if ((int64_t)reading->positive <= marks->positive &&
               (int64_t)reading->negative <= marks->negative &&
               !median_above(reading, depth, 0, marks->high) &&
               median_reaches(reading, depth, 0, marks->low)) {
        return false;
    }
    marks->at_high += median_reaches(reading, depth, 0, marks->high);
    marks->at_low += !median_above(reading, depth, 0, marks->low);
    return !member;
}

static inline size_t watch(uint64_t *table, size_t depth, size_t width, const uint64_t *constants,
                           const ks_updates *updates, ks_watch *state, Set *members) {
    uint64_t words[BLOCK], *cells[BLOCK][KS_MAX_DEPTH];
    ks_marks marks = *state->marks;
    size_t done = 0;
    for (bool stop = false; !stop && done < updates->count;) {
        size_t count = updates->count - done < BLOCK ? updates->count - done : BLOCK;
        for (size_t i = 0; i < count; i++) {
            words[i] = mix((uint64_t)updates->codes[done + i]);
            for (size_t row = 0; row < depth; row++) {
                const uint64_t *k = constants + 3 * row;
                uint64_t column = column_of(words[i], k[0], k[1], k[2], width);
                cells[i][row] = table + 2 * (row * width + column);
                PREFETCH(cells[i][row]);
            }
        }
        for (size_t i = 0; !stop && i < count; i++, done++) {
            int64_t delta = updates->deltas[done];
            uint64_t minus = size_of(delta) & -is_negative(delta), plus = size_of(delta) - minus;
            Reading reading;
            reading.positive = reading.negative = UINT64_MAX;
            for (size_t row = 0; row < depth; row++) {
                uint64_t positive = cells[i][row][0] += plus, negative = cells[i][row][1] += minus;
                reading.positive = positive < reading.positive ? positive : reading.positive;
                reading.negative = negative < reading.negative ? negative : reading.negative;
                reading.net[row] = (int64_t)(positive - negative);
            }
            if (judge(&reading, depth, delta, contains(members, words[i]), &marks)) {
                insert(members, words[i]);
                state->joined[state->count++] = (int64_t)done;
            }
            stop = state->count == state->room || marks.at_high < state->floor ||
                   marks.at_low < state->floor;
        }
    }
    *state->marks = marks;
    return done;
}

void ks_scatter_and_watch(uint64_t *table, size_t depth, size_t width, const uint64_t *constants,
                          const ks_updates *updates, ks_watch *state) {
    Set members = {state->index + 2, state->slots - 1, state->index[1]};
    for (size_t i = state->index[0]; i < state->pool_size; i++)
        insert(&members, mix((uint64_t)state->pool[i]));
    /* Told the default depth, the compiler unrolls the loops over rows. */
    state->added = depth == 5 ? watch(table, 5, width, constants, updates, state, &members)
                              : watch(table, depth, width, constants, updates, state, &members);
    state->index[0] = state->pool_size + state->count;
    state->index[1] = members.has_zero;
}

size_t ks_sample(const uint64_t *hashes, uint64_t *totals, size_t size, const ks_updates *updates,
                 uint64_t salt, uint64_t last, int64_t *newcomers) {
    size_t count = 0;
    for (size_t i = 0; i < updates->count; i++) {
        uint64_t hash = mix((uint64_t)updates->codes[i] ^ salt);
        if (hash > last)
            continue;
        size_t at = 0;
        for (size_t left = size; left > 1; left -= left / 2)
            at += hashes[at + left / 2] <= hash ? left / 2 : 0;
        if (size > 0 && hashes[at] == hash)
            totals[at] += (uint64_t)updates->deltas[i];
        else
            newcomers[count++] = (int64_t)i;
    }
    return count;
}
