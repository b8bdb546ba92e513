/* The hot loops, which use nothing of Python. kernel/numpy_kernel.py says what each computes. */
#ifndef KSKETCH_KERNEL_H
#define KSKETCH_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__GNUC__) && defined(__x86_64__)
#define KS_HAS_VARIANTS 1
#else
#define KS_HAS_VARIANTS 0
#endif

/* Each loop is compiled for each of these instruction sets, and all give the same result.
 * A processor can run every variant up to its best. */
enum { KS_PLAIN, KS_AVX2, KS_AVX512 };
extern int ks_instructions;
int ks_best_instructions(void);

/* A pair of counters, P and N. */
typedef struct {
    uint64_t positive, negative;
} ks_cell;

/* A slot of the carry table, as SLOT in kernel/numpy_cells.py. */
typedef struct {
    uint32_t key, displaced;
    ks_cell carries;
} ks_slot;

/* The entries of CellArrays.counts. */
typedef struct {
    int64_t free_slots, slow_steps;
} ks_counts;

/* The arrays of CellArrays, which kernel/numpy_cells.py explains. */
typedef struct {
    void *low_bits;
    size_t length;              /* in cells */
    unsigned item_bytes, signs; /* of `low_bits`: a counter's bytes, and the counters of a cell */
    ks_slot *slots;
    uint32_t slot_count;
    ks_counts *counts;
} ks_cells;

/* `depth` rows of `width` cells from the cell `start` on, and three hash constants for each row.
 * An exact level has one row and no constants. */
typedef struct {
    ks_cells cells;
    size_t start, depth, width;
    const uint64_t *constants;
} ks_table;

/* A batch. A key's node is (key_hash - origin) >> shift, in unsigned 64-bit arithmetic. */
typedef struct {
    const int64_t *key_hashes;
    const int64_t *deltas;
    size_t count;
    uint64_t origin;
    unsigned shift; /* 0 to 64 */
} ks_updates;

typedef struct {
    const int64_t *key_hashes;
    size_t count;
} ks_keys;

/* A sum that may need more than 64 bits: high * 2**32 + low. */
typedef struct {
    uint64_t high, low;
} ks_sum;

/* The fields of AdmissionThresholds, which tracked/thresholds.py explains. */
typedef struct {
    int64_t positive, negative, high, low, at_high, at_low;
} ks_thresholds;

/* The keys of a candidate pool. */
typedef struct {
    const int64_t *key_hashes;
    size_t size;
    /* A hash set of the pool. Entry 0 counts the keys in it, entry 1 says whether one of them
     * mixes to 0, and the slots follow. */
    uint64_t *set;
    size_t slots; /* a power of two, above the number of keys that the set will have */
} ks_pool;

/* The state that ks_update_and_track reads and changes. */
typedef struct {
    ks_pool pool;
    ks_thresholds *thresholds;
    int64_t min_at_threshold;
    int64_t *admitted;
    size_t max_admitted;                /* the length of `admitted`; at least 1 */
    size_t admitted_count, added_count; /* results: the keys admitted, and the updates added */
} ks_tracker;

/* The state that ks_find_candidates reads and changes. */
typedef struct {
    ks_pool pool;
    size_t room; /* for more keys in the pool */
    ks_thresholds *thresholds;
    uint8_t *cell_flags; /* scratch space of a byte for each cell, or NULL */
    int64_t *found;      /* with room for every key */
    size_t found_count;  /* result */
} ks_search;

/* The audit sample, as ks_update_sample reads and updates it. */
typedef struct {
    const uint64_t *sampling_hashes;
    uint64_t *totals;
    size_t size;
    uint64_t salt, threshold;
    int64_t *new_indexes;
    size_t max_new;               /* the length of `new_indexes`; at least 1 */
    size_t new_count, done_count; /* results: the indexes written, and the updates done */
} ks_sample;

/* The scratch space and the output of ks_combine. */
typedef struct {
    uint32_t *cache;
    size_t slots;                           /* of the cache; at least 2 */
    int64_t *key_hashes, *deltas, *indexes; /* each with room for every update */
    size_t count;                           /* result: the updates written */
} ks_combined;

#define KS_MAX_CELLS ((size_t)1 << 30)
#define KS_MAX_DEPTH 32

void ks_sum_by_sign(const int64_t *deltas, size_t count, ks_sum *positive, ks_sum *negative);
/* There must be fewer than 2**32 updates. */
void ks_combine(ks_updates updates, ks_combined *out);
/* Each of `indexes` must be below the number of cells. */
void ks_read_cells(const ks_cells *cells, const uint64_t *indexes, size_t count, ks_cell *out);
size_t ks_add_cells(const ks_cells *cells, const uint64_t *indexes, const ks_cell *amounts,
                    size_t count);
/* For an exact level, first check the nodes with ks_nodes_are_below. */
void ks_update(const ks_table *table, ks_updates updates, bool subtract, size_t *done);
bool ks_nodes_are_below(ks_updates updates, size_t limit);
void ks_update_and_track(const ks_table *table, ks_updates updates, ks_tracker *tracker);
/* `out` gets three runs of `count` values: each key's min P, its min N, and its median. */
void ks_measure(const ks_table *table, ks_keys keys, int64_t *out);
void ks_find_candidates(const ks_table *table, ks_keys keys, ks_search *search);
void ks_update_sample(ks_updates updates, ks_sample *state);

uint64_t ks_xxh64(const char *text, size_t length);

/* Each handles only the common cases. Otherwise it returns false, and Python decides. */
bool ks_parse_address(const char *text, size_t length, int64_t *number);
bool ks_parse_decimal(const char *text, size_t length, int scale, int64_t *number);
/* Multiplies by 10**places, if the result is a whole number that fits. */
bool ks_rescale(int64_t value, int places, int64_t *number);

#endif
