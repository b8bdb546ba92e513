/* The least that a Count-Min update can do: five scattered adds, with two multiplications for each.
 * It has no mixer and no check for overflow. Its table has the size and layout of ksketch's. */
#include <stddef.h>
#include <stdint.h>

#define LOOP(name, counter)                                                                        \
    void name(counter *table, uint64_t width, const uint64_t *odd, const uint64_t *keys,           \
              const int64_t *deltas, size_t count) {                                               \
        const uint64_t factors[5] = {odd[0], odd[1], odd[2], odd[3], odd[4]};                      \
        for (size_t i = 0; i < count; i++) {                                                       \
            uint64_t key = keys[i], plane = (uint64_t)deltas[i] >> 63;                             \
            uint64_t size = ((uint64_t)deltas[i] ^ -plane) + plane;                                \
            for (uint64_t row = 0; row < 5; row++)                                                 \
                table[2 * (row * width + ((key * factors[row] >> 32) * width >> 32)) + plane] +=   \
                    (counter)size;                                                                 \
        }                                                                                          \
    }

LOOP(add_64, uint64_t)
LOOP(add_32, uint32_t)
