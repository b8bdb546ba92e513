/* The hot loops, free of Python. numpy_kernel.py states what each computes. */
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

/* Every variant of a loop gives the same result. A processor runs all those up to its best. */
enum { KS_PLAIN, KS_AVX2, KS_AVX512 };
extern int ks_instructions;
int ks_best_instructions(void);

typedef struct {
    uint64_t *counters;
    size_t depth, width;
    const uint64_t *constants;
} ks_table;

/* A key's node is (code - origin) >> shift, in unsigned 64-bit arithmetic. */
typedef struct {
    const int64_t *codes;
    const int64_t *deltas;
    size_t count;
    uint64_t origin;
    unsigned shift; /* 0 to 64 */
} ks_updates;

/* high * 2**32 + low */
typedef struct {
    uint64_t high, low;
} ks_sum;

/* candidates.py says what each means. */
typedef struct {
    int64_t positive, negative, high, low, at_high, at_low;
} ks_marks;

typedef struct {
    const int64_t *pool;
    size_t pool_size;
    uint64_t *index; /* how much of the pool it holds; whether that has the word 0; the slots */
    size_t slots;    /* a power of two, above pool_size + room */
    ks_marks *marks;
    int64_t floor;
    int64_t *joined;
    size_t room;         /* of `joined`; at least 1 */
    size_t count, added; /* results: the keys that joined, and the updates added */
} ks_watch;

typedef struct {
    const uint64_t *hashes;
    uint64_t *totals;
    size_t size;
    uint64_t salt, last;
    int64_t *newcomers;
    size_t count; /* result: of the newcomers */
} ks_sampled;

typedef struct {
    void *cache;
    size_t places;           /* of 16 bytes in the cache; a power of two, at least 2 */
    int64_t *codes, *deltas; /* with room for one more than there are updates */
    size_t count;            /* result */
} ks_combined;

#define KS_MAX_WIDTH ((size_t)1 << 30)
#define KS_MAX_DEPTH 32

void ks_sum_by_sign(const int64_t *deltas, size_t count, ks_sum *positive, ks_sum *negative);
void ks_combine(ks_updates updates, ks_combined *out);
void ks_scatter(ks_table table, ks_updates updates);
/* False, having stopped there, at a node that is not below `nodes`. */
bool ks_scatter_exact(uint64_t *cells, size_t nodes, ks_updates updates);
void ks_scatter_and_watch(ks_table table, ks_updates updates, ks_watch *state);
void ks_sample(ks_updates updates, ks_sampled *state);

uint64_t ks_xxh64(const char *text, size_t length);

/* Each is false for all but the plain cases, which leaves the value to Python. */
bool ks_parse_address(const char *text, size_t length, int64_t *number);
bool ks_parse_decimal(const char *text, size_t length, int scale, int64_t *number);
bool ks_rescale(int64_t value, int places, int64_t *number);

#endif
