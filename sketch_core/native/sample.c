/* The audit sample's loop. */
#include "blocks.h"

INLINE void sample(bool vectors, ks_updates updates, ks_sampled *state) {
    const uint64_t *known = state->hashes, salt = state->salt, last = state->last;
    uint64_t hashes[BLOCK];
    size_t wanted[BLOCK], places[BLOCK];
    for (size_t start = 0; start < updates.count; start += BLOCK) {
        size_t count = 0, size = block_at(start, updates.count);
        for (size_t i = 0; i < size; i++) {
            if (!vectors)
                PREFETCH(places + i);
            hashes[i] = mix((uint64_t)updates.codes[start + i] ^ salt);
        }
        for (size_t i = 0; i < size; i++)
            if (hashes[i] <= last)
                hashes[count] = hashes[i], places[count] = 0, wanted[count++] = start + i;
        /* The binary searches go in step, so that none waits for its own reads. */
        for (size_t left = state->size; count && left > 1; left -= left / 2)
            for (size_t i = 0; i < count; i++)
                places[i] += left / 2 & -(size_t)(known[places[i] + left / 2] <= hashes[i]);
        for (size_t i = 0; i < count; i++)
            if (state->size > 0 && known[places[i]] == hashes[i])
                state->totals[places[i]] += (uint64_t)updates.deltas[wanted[i]];
            else
                state->newcomers[state->count++] = (int64_t)wanted[i];
    }
}

EXPORT(sample, (ks_updates updates, ks_sampled *state), (updates, state))
