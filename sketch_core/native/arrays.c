/* The functions that take arrays from Python: each checks their sizes, and calls its loop. */
#include "module.h"

/* For a shorter batch, waiting to get the GIL back would take longer than the work. */
enum { RELEASE_GIL_FROM = 8192 };

static PyThreadState *release_gil(size_t count) {
    return count >= RELEASE_GIL_FROM ? PyEval_SaveThread() : NULL;
}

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
    PyThreadState *state = release_gil(count);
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
        PyThreadState *state = release_gil(updates.count);
        ks_update(&table, updates, subtract, &done);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(done) : size_mismatch();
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
    ks_tracker tracker = {.pool = v[POOL].buf,
                          .pool_size = length_of(&v[POOL]),
                          .pool_set = v[POOL_SET].buf,
                          .slots = length_of(&v[POOL_SET]) > 2 ? length_of(&v[POOL_SET]) - 2 : 0,
                          .thresholds = v[THRESHOLDS].buf,
                          .min_at_threshold = min_at_threshold,
                          .admitted = v[ADMITTED].buf,
                          .max_admitted = length_of(&v[ADMITTED])};
    ks_table table;
    bool fits = get_table(v, start, width, &v[CONSTANTS], &table) && table.constants &&
                v[KEY_HASHES].len == v[DELTAS].len && v[THRESHOLDS].len == sizeof(ks_thresholds) &&
                tracker.max_admitted > 0 &&
                tracker.slots > tracker.pool_size + tracker.max_admitted &&
                !(tracker.slots & (tracker.slots - 1)) && tracker.pool_set[0] <= tracker.pool_size;
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        ks_update_and_track(&table, updates, &tracker);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? Py_BuildValue("nn", (Py_ssize_t)tracker.added_count,
                                (Py_ssize_t)tracker.admitted_count)
                : size_mismatch();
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
                v[NEW_INDEXES].len >= v[KEY_HASHES].len;
    ks_sample sample = {v[SAMPLING_HASHES].buf,
                        v[TOTALS].buf,
                        length_of(&v[SAMPLING_HASHES]),
                        salt,
                        threshold,
                        v[NEW_INDEXES].buf,
                        0};
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        ks_update_sample(updates, &sample);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(sample.new_count) : size_mismatch();
}

PyObject *combine(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { KEY_HASHES, DELTAS, CACHE, OUT_KEY_HASHES, OUT_DELTAS, ARRAYS };
    Py_buffer v[ARRAYS];
    long long origin;
    unsigned char shift;
    if (!PyArg_ParseTuple(args, "O&O&LbO&O&O&", readable, &v[KEY_HASHES], readable, &v[DELTAS],
                          &origin, &shift, writable, &v[CACHE], writable, &v[OUT_KEY_HASHES],
                          writable, &v[OUT_DELTAS]))
        return NULL;
    ks_updates updates = {v[KEY_HASHES].buf, v[DELTAS].buf, length_of(&v[KEY_HASHES]),
                          (uint64_t)origin, shift};
    ks_combined out = {v[CACHE].buf, length_of(&v[CACHE]) / 2, v[OUT_KEY_HASHES].buf,
                       v[OUT_DELTAS].buf, 0};
    bool fits = v[KEY_HASHES].len == v[DELTAS].len && shift <= 64 && out.slots >= 2 &&
                v[OUT_KEY_HASHES].len > v[KEY_HASHES].len && v[OUT_DELTAS].len > v[KEY_HASHES].len;
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        ks_combine(updates, &out);
        reacquire_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(out.count) : size_mismatch();
}
