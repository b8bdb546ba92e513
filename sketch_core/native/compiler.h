/* Hints to the compiler, and the macro that compiles a loop for several instruction sets. */
#ifndef KSKETCH_COMPILER_H
#define KSKETCH_COMPILER_H

#include "kernel.h"

#if defined(__GNUC__)
#define PREFETCH(address) __builtin_prefetch(address, 1)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#else
#define PREFETCH(address) ((void)(address))
#define INLINE static inline
#define UNROLLED
#define UNLIKELY(condition) (condition)
#endif

/* Defines ks_NAME, which runs NAME as compiled for `ks_instructions`. NAME's first parameter says
 * whether it is compiled with vector instructions. Only INLINE callees are compiled with it. */
#define LISTED(...) __VA_ARGS__
#if KS_HAS_VARIANTS
#define EXPORT(name, parameters, arguments)                                                        \
    __attribute__((target("avx2"))) static void name##_avx2 parameters {                           \
        name(true, LISTED arguments);                                                              \
    }                                                                                              \
    __attribute__((target("avx512bw,avx512dq,avx512vl"))) static void name##_avx512 parameters {   \
        name(true, LISTED arguments);                                                              \
    }                                                                                              \
    void ks_##name parameters {                                                                    \
        if (ks_instructions == KS_AVX512)                                                          \
            name##_avx512 arguments;                                                               \
        else if (ks_instructions == KS_AVX2)                                                       \
            name##_avx2 arguments;                                                                 \
        else                                                                                       \
            name(false, LISTED arguments);                                                         \
    }
#else
#define EXPORT(name, parameters, arguments)                                                        \
    void ks_##name parameters { name(false, LISTED arguments); }
#endif

#endif
