/* Sums the updates that share a node and a sign.
 *
 * A direct-mapped cache remembers where in the output each node and sign was last written. An
 * update that finds its own sum there adds to it. Any other update starts a new sum. */
#include <string.h>

#include "blocks.h"

/* Multiplicative hashing, to `bits` bits. The lowest is the sign, so no slot serves both signs. */
INLINE uint32_t slot_of(uint64_t start, int64_t delta, unsigned bits) {
    uint64_t hash = start * UINT64_C(0x9E3779B97F4A7C15) >> (64 - bits);
    return (uint32_t)((hash & ~UINT64_C(1)) | is_negative(delta));
}

INLINE void combine(bool vectors, ks_updates updates, ks_combined *out) {
    (void)vectors;
    out->count = 0;
    if (updates.count == 0)
        return;
    unsigned bits = 1;
    while (bits < 32 && out->slots >> bits > 1)
        bits++;
    uint32_t *restrict cache = memset(out->cache, 0, sizeof *cache << bits);
    uint64_t *restrict keys = (uint64_t *)out->key_hashes;
    uint64_t *restrict sums = (uint64_t *)out->deltas;
    int64_t *restrict indexes = out->indexes;
    uint64_t high_bits = updates.shift < 64 ? UINT64_MAX << updates.shift : 0;

    /* An empty slot holds 0. So the first update is a sum of its own, which nothing joins. */
    keys[0] = (((uint64_t)updates.key_hashes[0] - updates.origin) & high_bits) + updates.origin;
    sums[0] = (uint64_t)updates.deltas[0];
    indexes[0] = 0;
    size_t written = 1;

    uint64_t starts[BLOCK]; /* the first key of each update's node */
    uint32_t slots[BLOCK], misses[BLOCK];
    for (size_t done = 1; done < updates.count; done += BLOCK) {
        const int64_t *key_hashes = updates.key_hashes + done;
        const int64_t *deltas = updates.deltas + done;
        size_t count = block_size_at(done, updates.count);
        for (size_t i = 0; i < count; i++) {
            starts[i] = (((uint64_t)key_hashes[i] - updates.origin) & high_bits) + updates.origin;
            slots[i] = slot_of(starts[i], deltas[i], bits);
        }
        /* A hit cannot be predicted, so it decides no branch: a miss adds 0 to some other sum. */
        size_t miss_count = 0;
        for (size_t i = 0; i < count; i++) {
            size_t at = cache[slots[i]];
            uint64_t is_miss = (keys[at] != starts[i]) | (at == 0);
            sums[at] += (uint64_t)deltas[i] & (is_miss - 1);
            misses[miss_count] = (uint32_t)i;
            miss_count += is_miss;
        }
        for (size_t n = 0; n < miss_count; n++) {
            size_t i = misses[n];
            keys[written] = starts[i];
            sums[written] = (uint64_t)deltas[i];
            indexes[written] = (int64_t)(done + i);
            cache[slots[i]] = (uint32_t)written++;
        }
    }
    out->count = written;
}

EXPORT(combine, (ks_updates updates, ks_combined *out), (updates, out))
