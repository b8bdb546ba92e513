/* Sums the updates that share a node and a sign, in a cache with one place for each.
 * A newcomer sends on the sum that it finds there. */
#include <string.h>

#include "blocks.h"

typedef struct {
    uint64_t start; /* the node's first code */
    uint64_t sum;
} Entry;

INLINE void swap_in(Entry *place, uint64_t start, int64_t delta, Entry *out) {
    Entry held = *place;
    uint64_t kept = held.sum & -(uint64_t)(held.start == start);
    *place = (Entry){start, kept + (uint64_t)delta};
    *out = (Entry){held.start, held.sum - kept};
}

/* There is room for one more than have a sum. */
INLINE void send_on(const Entry *entries, size_t count, ks_combined *out) {
    size_t at = out->count;
    int64_t *codes = out->codes, *deltas = out->deltas;
    for (size_t i = 0; i < count; i++) {
        Entry entry = entries[i];
        codes[at] = (int64_t)entry.start, deltas[at] = (int64_t)entry.sum;
        at += entry.sum != 0;
    }
    out->count = at;
}

INLINE void combine(bool vectors, ks_updates updates, ks_combined *out) {
    (void)vectors;
    Entry *cache = memset(out->cache, 0, out->places * sizeof(Entry)), evicted[BLOCK];
    uint64_t starts[BLOCK], places[BLOCK], pairs = out->places / 2 - 1;
    uint64_t high_bits = updates.shift < 64 ? UINT64_MAX << updates.shift : 0;
    for (size_t done = 0; done < updates.count; done += BLOCK) {
        const int64_t *codes = updates.codes + done, *deltas = updates.deltas + done;
        size_t i, count = block_at(done, updates.count);
        for (i = 0; i < count; i++) {
            starts[i] = (((uint64_t)codes[i] - updates.origin) & high_bits) + updates.origin;
            places[i] = 2 * (mix(starts[i]) & pairs) + is_negative(deltas[i]);
        }
        for (i = 0; i + 4 <= count; i += 4) {
            uint64_t a = places[i], b = places[i + 1], c = places[i + 2], d = places[i + 3];
            swap_in(cache + a, starts[i], deltas[i], evicted + i);
            swap_in(cache + b, starts[i + 1], deltas[i + 1], evicted + i + 1);
            swap_in(cache + c, starts[i + 2], deltas[i + 2], evicted + i + 2);
            swap_in(cache + d, starts[i + 3], deltas[i + 3], evicted + i + 3);
        }
        for (; i < count; i++)
            swap_in(cache + places[i], starts[i], deltas[i], evicted + i);
        send_on(evicted, count, out);
    }
    send_on(cache, out->places, out);
}

EXPORT(combine, (ks_updates updates, ks_combined *out), (updates, out))
