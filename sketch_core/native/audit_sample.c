/* Adds updates to the audit sample's totals, and finds the new keys that belong in the sample. */
#include "blocks.h"

INLINE void update_sample(bool vectors, ks_updates updates, ks_sample *state) {
    const uint64_t *sampled = state->sampling_hashes;
    const uint64_t salt = state->salt, threshold = state->threshold;
    uint64_t hashes[BLOCK];
    size_t eligible[BLOCK], matches[BLOCK];
    for (size_t start = 0; start < updates.count; start += BLOCK) {
        size_t count = 0, size = block_size_at(start, updates.count);
        for (size_t i = 0; i < size; i++) {
            if (!vectors)
                PREFETCH(matches + i);
            hashes[i] = mix((uint64_t)updates.key_hashes[start + i] ^ salt);
        }
        /* Keep the updates whose sampling hash is within the threshold. */
        for (size_t i = 0; i < size; i++)
            if (hashes[i] <= threshold)
                hashes[count] = hashes[i], matches[count] = 0, eligible[count++] = start + i;
        /* Look each one up in the sample. The binary searches advance in step, so that none waits
         * for its own reads. */
        for (size_t remaining = state->size; count && remaining > 1; remaining -= remaining / 2)
            for (size_t i = 0; i < count; i++)
                matches[i] +=
                    remaining / 2 & -(size_t)(sampled[matches[i] + remaining / 2] <= hashes[i]);
        for (size_t i = 0; i < count; i++)
            if (state->size > 0 && sampled[matches[i]] == hashes[i])
                state->totals[matches[i]] += (uint64_t)updates.deltas[eligible[i]];
            else
                state->new_indexes[state->new_count++] = (int64_t)eligible[i];
    }
}

EXPORT(update_sample, (ks_updates updates, ks_sample *state), (updates, state))
