/* Sums the updates that share a node and a sign, in a direct-mapped cache.
 *
 * Each node and sign maps to one slot. An update that finds another node in its slot evicts that
 * node's sum to the output. At the end, the sums that are still in the cache follow. */
#include <string.h>

#include "blocks.h"

/* The sum of one node's deltas of one sign. */
typedef struct {
    uint64_t start; /* the node's first key */
    uint64_t sum;
} Entry;

/* Adds a delta to its slot, without a branch. `out` gets the evicted sum, which is 0 for none. */
INLINE void add_to_slot(Entry *slot, uint64_t start, int64_t delta, Entry *out) {
    Entry previous = *slot;
    uint64_t kept = previous.sum & -(uint64_t)(previous.start == start);
    *slot = (Entry){start, kept + (uint64_t)delta};
    *out = (Entry){previous.start, previous.sum - kept};
}

/* Appends the entries whose sum is not 0. Each is written before it is tested, to avoid a branch,
 * which is why the output needs room for one more. */
INLINE void write_out(const Entry *entries, size_t count, ks_combined *out) {
    size_t next = out->count;
    int64_t *key_hashes = out->key_hashes, *deltas = out->deltas;
    for (size_t i = 0; i < count; i++) {
        Entry entry = entries[i];
        key_hashes[next] = (int64_t)entry.start, deltas[next] = (int64_t)entry.sum;
        next += entry.sum != 0;
    }
    out->count = next;
}

INLINE void combine(bool vectors, ks_updates updates, ks_combined *out) {
    (void)vectors;
    Entry *cache = memset(out->cache, 0, out->slots * sizeof(Entry)), evicted[BLOCK];
    uint64_t starts[BLOCK], slots[BLOCK], pairs = out->slots / 2 - 1;
    uint64_t high_bits = updates.shift < 64 ? UINT64_MAX << updates.shift : 0;
    for (size_t done = 0; done < updates.count; done += BLOCK) {
        const int64_t *key_hashes = updates.key_hashes + done, *deltas = updates.deltas + done;
        size_t i, count = block_size_at(done, updates.count);
        for (i = 0; i < count; i++) {
            starts[i] = (((uint64_t)key_hashes[i] - updates.origin) & high_bits) + updates.origin;
            slots[i] = 2 * (mix(starts[i]) & pairs) + is_negative(deltas[i]);
        }
        for (i = 0; i + 4 <= count; i += 4) {
            uint64_t a = slots[i], b = slots[i + 1], c = slots[i + 2], d = slots[i + 3];
            add_to_slot(cache + a, starts[i], deltas[i], evicted + i);
            add_to_slot(cache + b, starts[i + 1], deltas[i + 1], evicted + i + 1);
            add_to_slot(cache + c, starts[i + 2], deltas[i + 2], evicted + i + 2);
            add_to_slot(cache + d, starts[i + 3], deltas[i + 3], evicted + i + 3);
        }
        for (; i < count; i++)
            add_to_slot(cache + slots[i], starts[i], deltas[i], evicted + i);
        write_out(evicted, count, out);
    }
    write_out(cache, out->slots, out);
}

EXPORT(combine, (ks_updates updates, ks_combined *out), (updates, out))
