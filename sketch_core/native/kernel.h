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

/* `depth` rows of `width` (P, N) pairs, and three hash constants for each row. */
typedef struct {
    uint64_t *counters;
    size_t depth, width;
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

/* A sum that may need more than 64 bits: high * 2**32 + low. */
typedef struct {
    uint64_t high, low;
} ks_sum;

/* The fields of AdmissionThresholds, which tracked/heavy_hitters.py explains. */
typedef struct {
    int64_t positive, negative, high, low, at_high, at_low;
} ks_thresholds;

/* The candidate pool, as ks_update_and_track reads and extends it. */
typedef struct {
    const int64_t *pool;
    size_t pool_size;
    /* A hash set of the pool. Entry 0 counts the keys in it, entry 1 says whether one of them
     * mixes to 0, and the slots follow. */
    uint64_t *pool_set;
    size_t slots; /* a power of two, above pool_size + max_admitted */
    ks_thresholds *thresholds;
    int64_t min_at_threshold;
    int64_t *admitted;
    size_t max_admitted;                /* the length of `admitted`; at least 1 */
    size_t admitted_count, added_count; /* results: the keys admitted, and the updates added */
} ks_tracker;

/* The audit sample, as ks_update_sample reads and updates it. */
typedef struct {
    const uint64_t *sampling_hashes;
    uint64_t *totals;
    size_t size;
    uint64_t salt, threshold;
    int64_t *new_indexes;
    size_t new_count; /* result: the entries written to `new_indexes` */
} ks_sample;

/* The scratch space and the output of ks_combine. */
typedef struct {
    void *cache;
    size_t slots;                 /* of 16 bytes in the cache; a power of two, at least 2 */
    int64_t *key_hashes, *deltas; /* with room for one more than there are updates */
    size_t count;                 /* result: the updates written */
} ks_combined;

#define KS_MAX_WIDTH ((size_t)1 << 30)
#define KS_MAX_DEPTH 32

void ks_sum_by_sign(const int64_t *deltas, size_t count, ks_sum *positive, ks_sum *negative);
void ks_combine(ks_updates updates, ks_combined *out);
void ks_update(ks_table table, ks_updates updates);
/* Stops and returns false at the first node that is not below `nodes`. */
bool ks_update_exact(uint64_t *cells, size_t nodes, ks_updates updates);
void ks_update_and_track(ks_table table, ks_updates updates, ks_tracker *tracker);
void ks_update_sample(ks_updates updates, ks_sample *state);

uint64_t ks_xxh64(const char *text, size_t length);

/* Each handles only the common cases. Otherwise it returns false, and Python decides. */
bool ks_parse_address(const char *text, size_t length, int64_t *number);
bool ks_parse_decimal(const char *text, size_t length, int scale, int64_t *number);
/* Multiplies by 10**places, if the result is a whole number that fits. */
bool ks_rescale(int64_t value, int places, int64_t *number);

#endif
