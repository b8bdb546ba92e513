/* Reads and writes compact cells. kernel/numpy_cells.py specifies how they are stored.
 *
 * A function that takes `item_bytes` or `signs` is meant to be called with constants, through
 * FOR_ITEM_BYTES or FOR_LAYOUT, so that each layout gets a loop of its own. */
#ifndef KSKETCH_CELLS_H
#define KSKETCH_CELLS_H

#include "compiler.h"
#include "kernel.h"

/* Calls function(item_bytes, ...). */
#define FOR_ITEM_BYTES(cells, function, ...)                                                       \
    ((cells)->item_bytes == 1   ? function(1, __VA_ARGS__)                                         \
     : (cells)->item_bytes == 2 ? function(2, __VA_ARGS__)                                         \
     : (cells)->item_bytes == 4 ? function(4, __VA_ARGS__)                                         \
                                : function(8, __VA_ARGS__))

/* Calls function(item_bytes, signs, ...). */
#define FOR_LAYOUT(cells, function, ...)                                                           \
    ((cells)->signs == 0   ? function(1, 0, __VA_ARGS__)                                           \
     : (cells)->signs == 1 ? FOR_ITEM_BYTES(cells, function, 1, __VA_ARGS__)                       \
                           : FOR_ITEM_BYTES(cells, function, 2, __VA_ARGS__))

INLINE uint64_t load_low_bits(unsigned item_bytes, const void *array, size_t index) {
    return item_bytes == 1   ? ((const uint8_t *)array)[index]
           : item_bytes == 2 ? ((const uint16_t *)array)[index]
           : item_bytes == 4 ? ((const uint32_t *)array)[index]
                             : ((const uint64_t *)array)[index];
}

INLINE void store_low_bits(unsigned item_bytes, void *array, size_t index, uint64_t value) {
    if (item_bytes == 1)
        ((uint8_t *)array)[index] = (uint8_t)value;
    else if (item_bytes == 2)
        ((uint16_t *)array)[index] = (uint16_t)value;
    else if (item_bytes == 4)
        ((uint32_t *)array)[index] = (uint32_t)value;
    else
        ((uint64_t *)array)[index] = value;
}

/* Returns the part of a value that `store_low_bits` leaves out. */
INLINE uint64_t carry_of(unsigned item_bytes, uint64_t value) {
    return item_bytes == 8 ? 0 : value & UINT64_MAX << 8 * item_bytes % 64;
}

/* How many cells ahead a loop prefetches, so that the waits for memory overlap its work. */
enum { PREFETCH_DISTANCE = 32 };

INLINE void prefetch_cell(unsigned cell_bytes, void *low_bits, uint64_t cell) {
    PREFETCH((char *)low_bits + cell * cell_bytes);
}

INLINE uint32_t key_of_cell(uint64_t cell) { return (uint32_t)cell + 1; }

/* The first slot that a key is looked for in. There must be at least one slot. */
INLINE ks_slot *home_slot(ks_slot *slots, uint32_t slot_count, uint32_t key) {
    return slots + ((uint64_t)(uint32_t)(key * UINT32_C(0x9E3779B1)) * slot_count >> 32);
}

INLINE bool may_be_displaced(const ks_slot *home, uint32_t key) {
    return home->displaced >> key % 32 & 1;
}

/* The slow paths, for a cell that is not in its home slot. */
ks_cell ks_displaced_carries(const ks_cells *cells, uint64_t cell);
void ks_insert_carries(const ks_cells *cells, uint64_t cell, ks_cell amount);

/* Returns the carries of a key that is not displaced. Whether it has any decides no branch, since
 * that cannot be predicted. */
INLINE ks_cell carries_at_home(const ks_slot *home, uint32_t key) {
    uint64_t is_home = -(uint64_t)(home->key == key);
    return (ks_cell){home->carries.positive & is_home, home->carries.negative & is_home};
}

/* Adds to a cell's carries, modulo 2**64. If that needs a slot and none is free, the amount is
 * dropped and `free_slots` goes below 0. Subtracting all that was added since the last check of
 * `is_out_of_slots` restores the cells, because the same cells then drop the opposite amounts. */
INLINE void add_carries(const ks_cells *cells, uint64_t cell, ks_cell amount) {
    uint32_t key = key_of_cell(cell);
    cells->counts->slow_steps++;
    if (cells->slot_count) {
        ks_slot *home = home_slot(cells->slots, cells->slot_count, key);
        if (home->key == key) {
            home->carries.positive += amount.positive;
            home->carries.negative += amount.negative;
            return;
        }
    }
    ks_insert_carries(cells, cell, amount);
}

INLINE bool is_out_of_slots(const ks_cells *cells) { return cells->counts->free_slots < 0; }

/* Adds `amount` to a cell. Returns the cell's earlier low bits plus `amount`, which is the cell's
 * new value less its earlier carries. `low_bits` is that of `cells`. */
INLINE ks_cell add_to_cell(unsigned item_bytes, unsigned signs, const ks_cells *cells,
                           void *low_bits, uint64_t cell, ks_cell amount) {
    ks_cell sum = amount, carry = amount;
    if (signs > 0)
        sum.positive += load_low_bits(item_bytes, low_bits, signs * cell);
    if (signs > 1)
        sum.negative += load_low_bits(item_bytes, low_bits, signs * cell + 1);
    if (signs > 0) {
        store_low_bits(item_bytes, low_bits, signs * cell, sum.positive);
        carry.positive = carry_of(item_bytes, sum.positive);
    }
    if (signs > 1) {
        store_low_bits(item_bytes, low_bits, signs * cell + 1, sum.negative);
        carry.negative = carry_of(item_bytes, sum.negative);
    }
    if (UNLIKELY(carry.positive | carry.negative))
        add_carries(cells, cell, carry);
    return sum;
}

#endif
