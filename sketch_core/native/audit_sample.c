/* Adds updates to the audit sample's totals, and finds the new keys that belong in the sample. */
#include "blocks.h"

enum { MAX_RANGES = 4096 };

/* Splits the sampling hashes into equal ranges, which shortens the search for one. They are spread
 * evenly, so each range has few. */
typedef struct {
    unsigned shift; /* a hash is in range number hash >> shift */
    size_t longest; /* the most hashes that any range has */
    /* For each range, the first of `longest` entries of the sample that include all of its own. */
    uint32_t starts[MAX_RANGES];
} Directory;

/* Builds a directory. That reads the whole sample, so for few lookups it has no real ranges. */
INLINE void build_directory(const ks_sample *state, size_t update_count, Directory *directory) {
    double lookups = (double)update_count * (double)state->threshold / (double)UINT64_MAX;
    if (lookups < (double)state->size / 4 || state->size > UINT32_MAX) {
        directory->shift = 63;
        directory->longest = state->size;
        directory->starts[0] = 0;
        directory->starts[1] = 0;
        return;
    }
    unsigned shift = 0;
    while (state->threshold >> shift >= MAX_RANGES)
        shift++;
    uint32_t lengths[MAX_RANGES] = {0};
    for (size_t i = 0; i < state->size; i++)
        lengths[(state->sampling_hashes[i] >> shift) % MAX_RANGES]++;
    uint32_t longest = 0;
    for (size_t range = 0; range < MAX_RANGES; range++)
        longest = lengths[range] > longest ? lengths[range] : longest;
    uint32_t start = 0, last_start = (uint32_t)state->size - longest;
    for (size_t range = 0; range < MAX_RANGES; range++) {
        directory->starts[range] = start < last_start ? start : last_start;
        start += lengths[range];
    }
    directory->shift = shift;
    directory->longest = longest;
}

INLINE void update_sample(bool vectors, ks_updates updates, ks_sample *state) {
    const uint64_t *sampled = state->sampling_hashes;
    const uint64_t salt = state->salt, threshold = state->threshold;
    Directory directory;
    build_directory(state, updates.count, &directory);
    uint64_t hashes[BLOCK];
    uint8_t is_eligible[BLOCK];
    uint32_t eligible[BLOCK];
    size_t matches[BLOCK];
    for (size_t start = 0; start < updates.count; start += BLOCK) {
        /* Keep the updates whose sampling hash is within the threshold. */
        size_t size = block_size_at(start, updates.count);
        for (size_t i = 0; i < size; i++) {
            if (!vectors)
                PREFETCH(matches + i);
            hashes[i] = mix((uint64_t)updates.key_hashes[start + i] ^ salt);
            is_eligible[i] = hashes[i] <= threshold;
        }
        size_t count = positions_of_flags(is_eligible, size, eligible);
        for (size_t i = 0; i < count; i++) {
            hashes[i] = hashes[eligible[i]];
            matches[i] = directory.starts[hashes[i] >> directory.shift];
        }
        /* Look each one up in the sample. The binary searches advance in step, so that none waits
         * for its own reads. */
        for (size_t remaining = directory.longest; remaining > 1; remaining -= remaining / 2)
            for (size_t i = 0; i < count; i++)
                matches[i] +=
                    remaining / 2 & -(size_t)(sampled[matches[i] + remaining / 2] <= hashes[i]);
        for (size_t i = 0; i < count; i++) {
            size_t index = start + eligible[i];
            if (state->size > 0 && sampled[matches[i]] == hashes[i]) {
                state->totals[matches[i]] += (uint64_t)updates.deltas[index];
                continue;
            }
            state->new_indexes[state->new_count++] = (int64_t)index;
            if (state->new_count == state->max_new) {
                state->done_count = index + 1;
                return;
            }
        }
    }
    state->done_count = updates.count;
}

EXPORT(update_sample, (ks_updates updates, ks_sample *state), (updates, state))
