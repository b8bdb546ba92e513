/* The helpers that the loops share. hashing.py specifies the hash functions.
 *
 * A loop takes its updates in blocks, whose scratch arrays stay in the first-level cache. The
 * arithmetic on a block is kept separate from its random reads and writes, so that compilers
 * can vectorise it. */
#ifndef KSKETCH_BLOCKS_H
#define KSKETCH_BLOCKS_H

#include <string.h>

#include "cells.h"

/* A processor may hold back every read until it knows where all earlier writes go. So the counter
 * indexes of LANES updates are read together, before any of those counters is written. */
enum { BLOCK = 256, LANES = 8 };

INLINE size_t block_size_at(size_t start, size_t count) {
    return count - start < BLOCK ? count - start : BLOCK;
}

/* Some loops save each key's cell in every row. A deeper table then has shorter blocks. */
enum { MAX_SAVED_CELLS = 8 * BLOCK };

INLINE size_t block_length(size_t depth) {
    return depth * BLOCK <= MAX_SAVED_CELLS ? BLOCK : MAX_SAVED_CELLS / depth / LANES * LANES;
}

/* SplitMix64's output function. */
INLINE uint64_t mix(uint64_t value) {
    value = (value ^ (value >> 30)) * UINT64_C(0xBF58476D1CE4E5B9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94D049BB133111EB);
    return value ^ (value >> 31);
}

INLINE uint64_t is_negative(int64_t delta) { return (uint64_t)delta >> 63; }

/* The absolute value, without a branch. */
INLINE uint64_t size_of(int64_t delta) {
    uint64_t sign = -is_negative(delta);
    return ((uint64_t)delta ^ sign) - sign;
}

/* Returns a pair that has `size` at this sign index, and 0 at the other. */
INLINE ks_cell amount_of(uint64_t size, uint64_t sign_index) {
    uint64_t negative = size & -sign_index;
    return (ks_cell){size - negative, negative};
}

/* Inserts a value into the `count` smallest so far, which are in rising order. */
INLINE void keep_smallest(int64_t *smallest, size_t count, int64_t value) {
    for (size_t rank = 0; rank < count; rank++) {
        int64_t previous = smallest[rank];
        smallest[rank] = value < previous ? value : previous;
        value = value < previous ? previous : value;
    }
}

/* Writes the position of each flag that is 1, and returns how many there are. Both arrays have
 * BLOCK entries, of which `count` flags are filled in. Few are usually set. */
INLINE size_t positions_of_flags(uint8_t *flags, size_t count, uint32_t *positions) {
    memset(flags + count, 0, BLOCK - count);
    size_t written = 0;
    for (size_t start = 0; start < count; start += 8) {
        uint64_t eight_flags;
        memcpy(&eight_flags, flags + start, 8);
        if (eight_flags == 0)
            continue;
        UNROLLED
        for (size_t i = start; i < start + 8; i++) {
            positions[written] = (uint32_t)i;
            written += flags[i];
        }
    }
    return written;
}

/* C leaves a shift by 64 undefined, so it is made in two steps. */
INLINE uint64_t node_of(int64_t key_hash, uint64_t origin, unsigned shift) {
    return ((uint64_t)key_hash - origin) >> (shift / 2) >> (shift - shift / 2);
}

/* Up to BLOCK updates, ready for hashing. Updates of 0 pad them to a multiple of LANES. */
typedef struct {
    size_t count;
    uint64_t mixed[BLOCK];      /* mix(node), or the node itself for an exact level */
    uint64_t sign_index[BLOCK]; /* 0 for P, 1 for N */
    uint64_t size[BLOCK];
    uint64_t cell[BLOCK + PREFETCH_DISTANCE]; /* the update's cell in the current row, then zeros */
} Block;

/* Fills the block with `count` updates, from index `start` on. */
INLINE void load_block(bool vectors, bool hashed, Block *block, ks_updates updates, size_t start,
                       size_t count) {
    size_t i;
    for (i = 0; i < count; i++) {
        int64_t delta = updates.deltas[start + i];
        uint64_t node = node_of(updates.key_hashes[start + i], updates.origin, updates.shift);
        if (!vectors) /* this also stops the compiler from using narrow vectors, which are slower */
            PREFETCH(block->cell + i);
        block->mixed[i] = hashed ? mix(node) : node;
        block->sign_index[i] = is_negative(delta);
        block->size[i] = size_of(delta);
    }
    for (; i % LANES; i++)
        block->mixed[i] = block->sign_index[i] = block->size[i] = 0;
    block->count = i;
    memset(block->cell + i, 0, PREFETCH_DISTANCE * sizeof *block->cell);
}

/* Hashes the block for one row of the table, and fills in `cell`. */
INLINE void hash_row(bool vectors, Block *block, const ks_table *table, size_t row) {
    uint64_t width = (uint32_t)table->width, first = table->start + row * width;
    size_t count = block->count;
    if (table->constants) {
        const uint64_t *constants = table->constants + 3 * row;
        uint64_t a = constants[0], b = constants[1], c = constants[2];
        for (size_t i = 0; i < count; i++) {
            uint64_t mixed = block->mixed[i];
            uint64_t hash = (a * (mixed & UINT32_MAX) + b * (mixed >> 32) + c) >> 32;
            block->cell[i] = first + (hash * width >> 32);
            if (!vectors)
                PREFETCH(block->cell + i);
        }
    } else {
        for (size_t i = 0; i < count; i++)
            block->cell[i] = first + block->mixed[i];
    }
}

/* As `hash_row`, and prefetches the first cells. */
INLINE void locate_cells(bool vectors, Block *block, const ks_table *table, size_t row) {
    hash_row(vectors, block, table, row);
    const ks_cells *cells = &table->cells;
    for (size_t i = 0; i < PREFETCH_DISTANCE; i++)
        prefetch_cell(cells->signs * cells->item_bytes, cells->low_bits, block->cell[i]);
}

/* Takes the block's updates from index `first` on out of the table again. This spoils the block. */
void ks_subtract_block(const ks_table *table, Block *block, size_t first);

#endif
