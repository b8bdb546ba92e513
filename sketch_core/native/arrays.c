/* The functions that take arrays from Python: each checks their sizes, and calls its loop. */
#include "module.h"

/* Beside a busy thread it takes 5 ms to get the GIL back. So a loop releases it only for a batch
 * that takes about 0.1 ms or more. These are the lengths of such batches. */
enum { LONG_TO_ADD = 1 << 13, LONG_TO_COMBINE = 1 << 14, LONG_TO_READ = 1 << 16 };
enum { LONG_TO_SCAN = 1 << 18 };

static PyThreadState *release_gil(bool is_long) { return is_long ? PyEval_SaveThread() : NULL; }

static void reacquire_gil(PyThreadState *state) {
    if (state)
        PyEval_RestoreThread(state);
}

/* Converts a sum to a Python integer, by way of hexadecimal text if it needs over 64 bits. */
static PyObject *sum_to_int(ks_sum sum) {
    unsigned long long high = sum.high, low = sum.low;
    if (high >> 32 == 0)
        return PyLong_FromUnsignedLongLong(high << 32 | low);
    char hex[40];
    snprintf(hex, sizeof hex, "%llx%08llx", high, low);
    return PyLong_FromString(hex, NULL, 16);
}

PyObject *sum_by_sign(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer deltas;
    ks_sum positive, negative;
    if (!PyArg_ParseTuple(args, "O&", readable, &deltas))
        return NULL;
    size_t count = (size_t)deltas.len / 8;
    PyThreadState *state = release_gil(count >= LONG_TO_SCAN);
    ks_sum_by_sign(deltas.buf, count, &positive, &negative);
    reacquire_gil(state);
    PyBuffer_Release(&deltas);
    return Py_BuildValue("NN", sum_to_int(positive), sum_to_int(negative));
}

static void release_all(Py_buffer *views, size_t count) {
    while (count > 0)
        PyBuffer_Release(&views[--count]);
}

static size_t length_of(const Py_buffer *view) { return (size_t)view->len / 8; }

/* The arrays of a CellArrays come first among a function's buffers. */
enum { LOW_BITS, SLOTS, COUNTS, AFTER_CELLS };
#define CELLS_FORMAT "(O&O&O&)"
#define CELLS_ARGUMENTS(v)                                                                         \
    writable_items, &v[LOW_BITS], writable_items, &v[SLOTS], writable, &v[COUNTS]

/* Fills in `cells`, and returns whether the buffers have the shapes of a CellArrays. */
static bool get_cells(const Py_buffer *v, ks_cells *cells) {
    const Py_buffer *low_bits = &v[LOW_BITS];
    if (low_bits->ndim != 2 || low_bits->shape[1] > 2 || v[SLOTS].itemsize != sizeof(ks_slot) ||
        v[COUNTS].len != sizeof(ks_counts))
        return false;
    *cells = (ks_cells){.low_bits = low_bits->buf,
                        .length = (size_t)low_bits->shape[0],
                        .item_bytes = (unsigned)low_bits->itemsize,
                        .signs = (unsigned)low_bits->shape[1],
                        .slots = v[SLOTS].buf,
                        .slot_count = (uint32_t)((size_t)v[SLOTS].len / sizeof(ks_slot)),
                        .counts = v[COUNTS].buf};
    unsigned bytes = cells->item_bytes;
    return (bytes == 1 || bytes == 2 || bytes == 4 || bytes == 8) && cells->length <= KS_MAX_CELLS;
}

/* Fills in `table`, and returns whether its rows lie inside the cells. */
static bool get_table(const Py_buffer *v, Py_ssize_t start, Py_ssize_t width,
                      const Py_buffer *constants, ks_table *table) {
    size_t hashed_rows = length_of(constants) / 3;
    table->start = (size_t)start;
    table->width = (size_t)width;
    table->depth = hashed_rows ? hashed_rows : 1;
    table->constants = hashed_rows ? constants->buf : NULL;
    return get_cells(v, &table->cells) && table->depth <= KS_MAX_DEPTH && table->width > 0 &&
           table->start <= table->cells.length &&
           table->width <= (table->cells.length - table->start) / table->depth;
}

/* Returns whether each index is that of a cell, and has one pair of counters in `pairs`. */
static bool indexes_fit(const Py_buffer *indexes, const Py_buffer *pairs, const ks_cells *cells) {
    const uint64_t *values = indexes->buf;
    uint64_t last = cells->length - 1, beyond = 0;
    for (size_t i = 0; i < length_of(indexes); i++)
        beyond |= values[i] | (last - values[i]);
    return beyond >> 63 == 0 && pairs->len == 2 * indexes->len;
}

PyObject *read_cells(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { INDEXES = AFTER_CELLS, OUT, ARRAYS };
    Py_buffer v[ARRAYS];
    ks_cells cells;
    if (!PyArg_ParseTuple(args, CELLS_FORMAT "O&O&", CELLS_ARGUMENTS(v), readable, &v[INDEXES],
                          writable, &v[OUT]))
        return NULL;
    bool fits = get_cells(v, &cells) && indexes_fit(&v[INDEXES], &v[OUT], &cells);
    if (fits)
        ks_read_cells(&cells, v[INDEXES].buf, length_of(&v[INDEXES]), v[OUT].buf);
    release_all(v, ARRAYS);
    return fits ? Py_NewRef(Py_None) : size_mismatch();
}

PyObject *add_cells(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { INDEXES = AFTER_CELLS, AMOUNTS, ARRAYS };
    Py_buffer v[ARRAYS];
    ks_cells cells;
    size_t done = 0;
    if (!PyArg_ParseTuple(args, CELLS_FORMAT "O&O&", CELLS_ARGUMENTS(v), readable, &v[INDEXES],
                          readable, &v[AMOUNTS]))
        return NULL;
    bool fits = get_cells(v, &cells) && indexes_fit(&v[INDEXES], &v[AMOUNTS], &cells);
    if (fits)
        done = ks_add_cells(&cells, v[INDEXES].buf, v[AMOUNTS].buf, length_of(&v[INDEXES]));
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(done) : size_mismatch();
}

PyObject *update(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { CONSTANTS = AFTER_CELLS, KEY_HASHES, DELTAS, ARRAYS };
    Py_buffer v[ARRAYS];
    Py_ssize_t start, width;
    long long origin;
    unsigned char shift;
    int subtract;
    if (!PyArg_ParseTuple(args, "(" CELLS_FORMAT "nnO&)O&O&Lbp", CELLS_ARGUMENTS(v), &start, &width,
                          readable, &v[CONSTANTS], readable, &v[KEY_HASHES], readable, &v[DELTAS],
                          &origin, &shift, &subtract))
        return NULL;
    ks_updates updates = {v[KEY_HASHES].buf, v[DELTAS].buf, length_of(&v[KEY_HASHES]),
                          (uint64_t)origin, shift};
    ks_table table;
    size_t done = 0;
    bool fits = get_table(v, start, width, &v[CONSTANTS], &table) && shift <= 64 &&
                v[KEY_HASHES].len == v[DELTAS].len &&
                (table.constants || ks_nodes_are_below(updates, table.width));
    if (fits) {
        PyThreadState *state = release_gil(updates.count >= LONG_TO_ADD);
        ks_update(&table, updates, subtract, &done);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(done) : size_mismatch();
}

/* Fills in `pool`, and returns whether its set has room for so many more keys. */
static bool get_pool(const Py_buffer *key_hashes, const Py_buffer *set, size_t more_keys,
                     ks_pool *pool) {
    size_t slots = length_of(set) > 2 ? length_of(set) - 2 : 0;
    *pool = (ks_pool){key_hashes->buf, length_of(key_hashes), set->buf, slots};
    return slots > pool->size + more_keys && !(slots & (slots - 1)) && pool->set[0] <= pool->size;
}

PyObject *update_and_track(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { CONSTANTS = AFTER_CELLS, KEY_HASHES, DELTAS, POOL, POOL_SET, THRESHOLDS, ADMITTED };
    enum { ARRAYS = ADMITTED + 1 };
    Py_buffer v[ARRAYS];
    Py_ssize_t start, width;
    long long min_at_threshold;
    if (!PyArg_ParseTuple(args, "(" CELLS_FORMAT "nnO&)O&O&O&O&O&LO&", CELLS_ARGUMENTS(v), &start,
                          &width, readable, &v[CONSTANTS], readable, &v[KEY_HASHES], readable,
                          &v[DELTAS], readable, &v[POOL], writable, &v[POOL_SET], writable,
                          &v[THRESHOLDS], &min_at_threshold, writable, &v[ADMITTED]))
        return NULL;
    ks_updates updates = {v[KEY_HASHES].buf, v[DELTAS].buf, length_of(&v[KEY_HASHES]), 0, 0};
    ks_tracker tracker = {.thresholds = v[THRESHOLDS].buf,
                          .min_at_threshold = min_at_threshold,
                          .admitted = v[ADMITTED].buf,
                          .max_admitted = length_of(&v[ADMITTED])};
    ks_table table;
    bool fits = get_table(v, start, width, &v[CONSTANTS], &table) && table.constants &&
                v[KEY_HASHES].len == v[DELTAS].len && v[THRESHOLDS].len == sizeof(ks_thresholds) &&
                tracker.max_admitted > 0 &&
                get_pool(&v[POOL], &v[POOL_SET], tracker.max_admitted, &tracker.pool);
    if (fits) {
        PyThreadState *state = release_gil(updates.count >= LONG_TO_ADD);
        ks_update_and_track(&table, updates, &tracker);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? Py_BuildValue("nn", (Py_ssize_t)tracker.added_count,
                                (Py_ssize_t)tracker.admitted_count)
                : size_mismatch();
}

PyObject *measure(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { CONSTANTS = AFTER_CELLS, KEY_HASHES, OUT, ARRAYS };
    Py_buffer v[ARRAYS];
    Py_ssize_t start, width;
    if (!PyArg_ParseTuple(args, "(" CELLS_FORMAT "nnO&)O&O&", CELLS_ARGUMENTS(v), &start, &width,
                          readable, &v[CONSTANTS], readable, &v[KEY_HASHES], writable, &v[OUT]))
        return NULL;
    ks_keys keys = {v[KEY_HASHES].buf, length_of(&v[KEY_HASHES])};
    ks_table table;
    bool fits = get_table(v, start, width, &v[CONSTANTS], &table) && table.constants &&
                length_of(&v[OUT]) == 3 * keys.count;
    if (fits) {
        PyThreadState *state = release_gil(keys.count >= LONG_TO_READ);
        ks_measure(&table, keys, v[OUT].buf);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? Py_NewRef(Py_None) : size_mismatch();
}

PyObject *find_candidates(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { CONSTANTS = AFTER_CELLS, KEY_HASHES, POOL, POOL_SET, THRESHOLDS, SCRATCH, FOUND };
    enum { ARRAYS = FOUND + 1 };
    Py_buffer v[ARRAYS];
    Py_ssize_t start, width, room;
    if (!PyArg_ParseTuple(args, "(" CELLS_FORMAT "nnO&)O&O&O&O&nO&O&", CELLS_ARGUMENTS(v), &start,
                          &width, readable, &v[CONSTANTS], readable, &v[KEY_HASHES], readable,
                          &v[POOL], writable, &v[POOL_SET], writable, &v[THRESHOLDS], &room,
                          writable, &v[SCRATCH], writable, &v[FOUND]))
        return NULL;
    ks_keys keys = {v[KEY_HASHES].buf, length_of(&v[KEY_HASHES])};
    ks_search search = {
        .room = (size_t)room, .thresholds = v[THRESHOLDS].buf, .found = v[FOUND].buf};
    ks_table table;
    bool fits = get_table(v, start, width, &v[CONSTANTS], &table) && table.constants && room >= 0 &&
                get_pool(&v[POOL], &v[POOL_SET], search.room, &search.pool) &&
                v[THRESHOLDS].len == sizeof(ks_thresholds) && v[FOUND].len >= v[KEY_HASHES].len;
    if (fits) {
        if ((size_t)v[SCRATCH].len >= table.cells.length)
            search.cell_flags = v[SCRATCH].buf;
        PyThreadState *state = release_gil(keys.count >= LONG_TO_READ);
        ks_find_candidates(&table, keys, &search);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(search.found_count) : size_mismatch();
}

PyObject *update_sample(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { SAMPLING_HASHES, TOTALS, KEY_HASHES, DELTAS, NEW_INDEXES, ARRAYS };
    Py_buffer v[ARRAYS];
    unsigned long long salt, threshold;
    if (!PyArg_ParseTuple(args, "O&O&O&O&KKO&", readable, &v[SAMPLING_HASHES], writable, &v[TOTALS],
                          readable, &v[KEY_HASHES], readable, &v[DELTAS], &salt, &threshold,
                          writable, &v[NEW_INDEXES]))
        return NULL;
    ks_updates updates = {v[KEY_HASHES].buf, v[DELTAS].buf, length_of(&v[KEY_HASHES]), 0, 0};
    bool fits = v[SAMPLING_HASHES].len == v[TOTALS].len && v[KEY_HASHES].len == v[DELTAS].len &&
                v[NEW_INDEXES].len > 0;
    ks_sample sample = {.sampling_hashes = v[SAMPLING_HASHES].buf,
                        .totals = v[TOTALS].buf,
                        .size = length_of(&v[SAMPLING_HASHES]),
                        .salt = salt,
                        .threshold = threshold,
                        .new_indexes = v[NEW_INDEXES].buf,
                        .max_new = length_of(&v[NEW_INDEXES])};
    if (fits) {
        PyThreadState *state = release_gil(updates.count >= LONG_TO_SCAN);
        ks_update_sample(updates, &sample);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? Py_BuildValue("nn", (Py_ssize_t)sample.done_count, (Py_ssize_t)sample.new_count)
                : size_mismatch();
}

PyObject *combine(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { KEY_HASHES, DELTAS, CACHE, OUT, ARRAYS };
    Py_buffer v[ARRAYS];
    long long origin;
    unsigned char shift;
    if (!PyArg_ParseTuple(args, "O&O&LbO&O&", readable, &v[KEY_HASHES], readable, &v[DELTAS],
                          &origin, &shift, writable, &v[CACHE], writable, &v[OUT]))
        return NULL;
    ks_updates updates = {v[KEY_HASHES].buf, v[DELTAS].buf, length_of(&v[KEY_HASHES]),
                          (uint64_t)origin, shift};
    bool fits = v[KEY_HASHES].len == v[DELTAS].len && shift <= 64 && v[CACHE].len > 0 &&
                updates.count <= UINT32_MAX && length_of(&v[OUT]) == 3 * updates.count;
    ks_combined out = {.cache = v[CACHE].buf, .slots = (size_t)v[CACHE].len / sizeof *out.cache};
    if (fits) {
        out.key_hashes = v[OUT].buf;
        out.deltas = out.key_hashes + updates.count;
        out.indexes = out.deltas + updates.count;
        PyThreadState *state = release_gil(updates.count >= LONG_TO_COMBINE);
        ks_combine(updates, &out);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(out.count) : size_mismatch();
}
