/* Probes the carry table, and reads and adds whole cells by their indexes. */
#include "cells.h"

/* Returns the slot that has the key, or else the empty slot where the key belongs.
 * Returns NULL if there is neither. */
static ks_slot *probe(const ks_cells *cells, uint32_t key) {
    if (cells->slot_count == 0)
        return NULL;
    ks_slot *slot = home_slot(cells->slots, cells->slot_count, key);
    for (size_t probes = 0; probes < cells->slot_count; probes++) {
        if (slot->key == key || slot->key == 0)
            return slot;
        if (++slot == cells->slots + cells->slot_count)
            slot = cells->slots;
    }
    return NULL;
}

ks_cell ks_displaced_carries(const ks_cells *cells, uint64_t cell) {
    const ks_slot *slot = probe(cells, key_of_cell(cell));
    return slot ? slot->carries : (ks_cell){0, 0};
}

void ks_insert_carries(const ks_cells *cells, uint64_t cell, ks_cell amount) {
    uint32_t key = key_of_cell(cell);
    ks_slot *slot = probe(cells, key);
    if (slot == NULL || slot->key == 0) {
        if (--cells->counts->free_slots < 0 || slot == NULL)
            return;
        ks_slot *home = home_slot(cells->slots, cells->slot_count, key);
        if (slot != home)
            home->displaced |= UINT32_C(1) << key % 32;
        slot->key = key;
    }
    slot->carries.positive += amount.positive;
    slot->carries.negative += amount.negative;
}

INLINE void read_cells(unsigned item_bytes, unsigned signs, const ks_cells *cells,
                       const uint64_t *indexes, size_t count, ks_cell *restrict out) {
    for (size_t i = 0; i < count; i++) {
        ks_cell value = {0, 0};
        if (cells->slot_count) {
            uint32_t key = key_of_cell(indexes[i]);
            const ks_slot *home = home_slot(cells->slots, cells->slot_count, key);
            value = may_be_displaced(home, key) ? ks_displaced_carries(cells, indexes[i])
                                                : carries_at_home(home, key);
        }
        if (signs > 0)
            value.positive += load_low_bits(item_bytes, cells->low_bits, signs * indexes[i]);
        if (signs > 1)
            value.negative += load_low_bits(item_bytes, cells->low_bits, signs * indexes[i] + 1);
        out[i] = value;
    }
}

void ks_read_cells(const ks_cells *cells, const uint64_t *indexes, size_t count, ks_cell *out) {
    FOR_LAYOUT(cells, read_cells, cells, indexes, count, out);
}

INLINE size_t add_cells(unsigned item_bytes, unsigned signs, const ks_cells *cells,
                        const uint64_t *indexes, const ks_cell *amounts, size_t count) {
    void *low_bits = cells->low_bits;
    for (size_t i = 0; i < count; i++) {
        if (signs > 0 && i + PREFETCH_DISTANCE < count)
            prefetch_cell(signs * item_bytes, low_bits, indexes[i + PREFETCH_DISTANCE]);
        add_to_cell(item_bytes, signs, cells, low_bits, indexes[i], amounts[i]);
        if (UNLIKELY(is_out_of_slots(cells))) {
            ks_cell opposite = {-amounts[i].positive, -amounts[i].negative};
            add_to_cell(item_bytes, signs, cells, low_bits, indexes[i], opposite);
            cells->counts->free_slots = -(int64_t)(count - i);
            return i;
        }
    }
    return count;
}

size_t ks_add_cells(const ks_cells *cells, const uint64_t *indexes, const ks_cell *amounts,
                    size_t count) {
    return FOR_LAYOUT(cells, add_cells, cells, indexes, amounts, count);
}
