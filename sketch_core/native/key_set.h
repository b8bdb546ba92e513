/* The hash set of a candidate pool, which lives in an array that Python keeps between calls. */
#ifndef KSKETCH_KEY_SET_H
#define KSKETCH_KEY_SET_H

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

/* Returns the pool's set, after inserting the keys that have joined it since the last call. */
INLINE Set open_set(const ks_pool *pool) {
    Set set = {pool->set + 2, pool->slots - 1, pool->set[1]};
    for (size_t i = pool->set[0]; i < pool->size; i++)
        insert(&set, mix((uint64_t)pool->key_hashes[i]));
    return set;
}

/* Records that the set has the pool's keys, and so many more, which Python appends to the pool. */
INLINE void close_set(const ks_pool *pool, const Set *set, size_t admitted_count) {
    pool->set[0] = pool->size + admitted_count;
    pool->set[1] = set->has_zero;
}

#endif
