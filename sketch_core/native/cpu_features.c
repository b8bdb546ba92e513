/* Detects the best instruction set that this processor has, to choose the loops' variant. */
#include "kernel.h"

int ks_instructions = KS_PLAIN;

int ks_best_instructions(void) {
#if KS_HAS_VARIANTS
    if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        return KS_AVX512;
    if (__builtin_cpu_supports("avx2"))
        return KS_AVX2;
#endif
    return KS_PLAIN;
}
