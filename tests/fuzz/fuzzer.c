/* A small coverage-guided fuzzer for gcc, which has no libFuzzer. The target has libFuzzer's
 * signature, so clang's -fsanitize=fuzzer can take the place of this file.
 *
 * Usage: fuzzer RUNS SEED FAILURE_FILE CORPUS_FILE...
 *
 * Each run mutates an input of the corpus. The result joins the corpus if it takes a new edge of
 * the code, or takes an edge a new number of times. The same arguments give the same runs. */
#include <sanitizer/common_interface_defs.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define MAX_SIZE 1024
#define MAX_CORPUS 8192
#define EDGES 16384

typedef struct {
    size_t size;
    uint8_t data[MAX_SIZE];
} Input;

static Input corpus[MAX_CORPUS];
static size_t corpus_size;
static Input current;
static const char *failure_path;

/* ---- Coverage ---- */

static uint32_t hits[EDGES];       /* in this run */
static uint16_t hit_edges[EDGES];  /* the edges whose `hits` are not 0 */
static size_t hit_count;
static uint32_t magnitudes[EDGES]; /* bit n: some run took the edge about 2^n times */
static size_t edges_seen;
static uint64_t previous_block;

/* gcc calls this in each basic block of code built with -fsanitize-coverage=trace-pc. */
void __sanitizer_cov_trace_pc(void) {
    uintptr_t place = (uintptr_t)__builtin_return_address(0) - (uintptr_t)LLVMFuzzerTestOneInput;
    uint64_t block = place * 0x9E3779B97F4A7C15u >> 40;
    uint16_t edge = (block ^ previous_block) % EDGES;
    previous_block = block >> 1;
    if (hits[edge]++ == 0)
        hit_edges[hit_count++] = edge;
}

/* Runs the target on the current input, and returns whether its coverage is new. */
static bool run_current(void) {
    previous_block = 0;
    LLVMFuzzerTestOneInput(current.data, current.size);
    bool is_new = false;
    for (size_t i = 0; i < hit_count; i++) {
        uint16_t edge = hit_edges[i];
        uint32_t magnitude = 1u << (31 - __builtin_clz(hits[edge]));
        edges_seen += magnitudes[edge] == 0;
        is_new |= !(magnitudes[edge] & magnitude);
        magnitudes[edge] |= magnitude;
        hits[edge] = 0;
    }
    hit_count = 0;
    return is_new;
}

static void keep_current(void) {
    if (corpus_size < MAX_CORPUS)
        corpus[corpus_size++] = current;
}

/* ---- Mutations ---- */

static uint64_t random_state;

static size_t below(size_t limit) {
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return (random_state >> 33) % limit;
}

static size_t smaller(size_t a, size_t b) { return a < b ? a : b; }

/* Replaces up to `removed` bytes at `at` with as many of the `added` bytes as fit. */
static void replace(size_t at, size_t removed, const uint8_t *bytes, size_t added) {
    removed = smaller(removed, current.size - at);
    added = smaller(added, MAX_SIZE - (current.size - removed));
    memmove(current.data + at + added, current.data + at + removed, current.size - at - removed);
    memcpy(current.data + at, bytes, added);
    current.size = current.size - removed + added;
}

static void mutate(void) {
    static const uint8_t EXTREMES[] = {0, 1, 2, 0x0F, 0x10, 0x7F, 0x80, 0xFE, 0xFF};
    size_t at = below(current.size + 1);
    uint8_t old = at < current.size ? current.data[at] : 0;
    const Input *other = &corpus[below(corpus_size)];
    size_t from = below(other->size + 1);
    size_t length = 1 + below(10);
    uint8_t bytes[10];
    memset(bytes, EXTREMES[below(sizeof EXTREMES)], sizeof bytes);
    switch (below(10)) {
    case 0:
        bytes[0] = (uint8_t)(old ^ 1 << below(8));
        replace(at, 1, bytes, 1);
        break;
    case 1:
    case 2:
        bytes[0] = (uint8_t)(old + below(9) - 4);
        replace(at, 1, bytes, 1);
        break;
    case 3:
        bytes[0] = (uint8_t)below(256);
        replace(at, 1, bytes, 1);
        break;
    case 4:
        replace(at, 1, bytes, 1);
        break;
    case 5:
        replace(at, length, bytes, length);
        break;
    case 6:
        replace(at, 0, bytes, length);
        break;
    case 7:
        replace(at, below(2) ? length : MAX_SIZE, bytes, 0);
        break;
    case 8:
        replace(at, length, other->data + from, smaller(length, other->size - from));
        break;
    default:
        replace(at, MAX_SIZE, other->data + from, other->size - from);
    }
}

/* ---- The program ---- */

static void save_current(void) {
    FILE *file = fopen(failure_path, "wb");
    if (file == NULL)
        return;
    fwrite(current.data, 1, current.size, file);
    fclose(file);
    fprintf(stderr, "The input that failed is in %s\n", failure_path);
}

static void load_current(const char *path) {
    FILE *file = fopen(path, "rb");
    if (file == NULL) {
        perror(path);
        exit(2);
    }
    current.size = fread(current.data, 1, MAX_SIZE, file);
    fclose(file);
}

int main(int count, char **arguments) {
    if (count < 5) {
        fprintf(stderr, "Usage: fuzzer RUNS SEED FAILURE_FILE CORPUS_FILE...\n");
        return 2;
    }
    long long runs = atoll(arguments[1]);
    random_state = (uint64_t)atoll(arguments[2]);
    failure_path = arguments[3];
    __sanitizer_set_death_callback(save_current);
    for (int i = 4; i < count; i++) {
        load_current(arguments[i]);
        run_current();
        keep_current();
    }
    size_t first_edges = edges_seen;
    for (long long run = 0; run < runs; run++) {
        current = corpus[below(corpus_size)];
        for (size_t left = 1 + below(3); left > 0; left--)
            mutate();
        if (run_current())
            keep_current();
    }
    printf("{\"runs\": %lld, \"corpus\": %zu, \"first_edges\": %zu, \"edges\": %zu}\n", runs,
           corpus_size, first_edges, edges_seen);
    return 0;
}
