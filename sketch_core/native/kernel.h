/* The hot loops, free of Python. numpy_kernel.py states what each computes. */
#ifndef KSKETCH_KERNEL_H
#define KSKETCH_KERNEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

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

#define KS_MAX_WIDTH ((size_t)1 << 30)

void ks_sum_by_sign(const int64_t *deltas, size_t count, ks_sum *positive, ks_sum *negative);
void ks_scatter(uint64_t *table, size_t depth, size_t width, const uint64_t *constants,
                const ks_updates *updates);
/* False, having stopped there, at a node that is not below `nodes`. */
bool ks_scatter_exact(uint64_t *cells, size_t nodes, const ks_updates *updates);

uint64_t ks_xxh64(const char *text, size_t length);

/* Each is false for all but the plain cases, which leaves the value to integers.py. */
bool ks_parse_decimal(const char *text, size_t length, int scale, int64_t *number);
bool ks_rescale(int64_t value, int places, int64_t *number);

#endif
