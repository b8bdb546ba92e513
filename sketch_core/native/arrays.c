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

/* Updates a hashed table if there are `constants`, or else an exact level.
 * Releases every buffer but the constants. */
static PyObject *update_cells(Py_buffer *cells, const Py_buffer *constants, Py_buffer *key_hashes,
                              Py_buffer *deltas, long long origin, unsigned char shift) {
    ks_updates updates = {key_hashes->buf, deltas->buf, (size_t)key_hashes->len / 8,
                          (uint64_t)origin, shift};
    size_t depth = constants ? (size_t)constants->len / 24 : 1;
    size_t width = depth ? (size_t)cells->len / 16 / depth : 0;
    bool fits = key_hashes->len == deltas->len && shift <= 64 && width > 0 && width <= KS_MAX_WIDTH;
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        if (constants)
            ks_update((ks_table){cells->buf, depth, width, constants->buf}, updates);
        else
            fits = ks_update_exact(cells->buf, width, updates);
        reacquire_gil(state);
    }
    PyBuffer_Release(cells);
    PyBuffer_Release(key_hashes);
    PyBuffer_Release(deltas);
    return fits ? Py_NewRef(Py_None) : size_mismatch();
}

PyObject *update(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer table, constants, key_hashes, deltas;
    long long origin;
    unsigned char shift;
    if (!PyArg_ParseTuple(args, "O&O&O&O&Lb", writable, &table, readable, &constants, readable,
                          &key_hashes, readable, &deltas, &origin, &shift))
        return NULL;
    PyObject *result = update_cells(&table, &constants, &key_hashes, &deltas, origin, shift);
    PyBuffer_Release(&constants);
    return result;
}

PyObject *update_exact(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer cells, key_hashes, deltas;
    long long origin;
    unsigned char shift;
    if (!PyArg_ParseTuple(args, "O&O&O&Lb", writable, &cells, readable, &key_hashes, readable,
                          &deltas, &origin, &shift))
        return NULL;
    return update_cells(&cells, NULL, &key_hashes, &deltas, origin, shift);
}

static void release_all(Py_buffer *views, size_t count) {
    while (count > 0)
        PyBuffer_Release(&views[--count]);
}

static size_t length_of(const Py_buffer *view) { return (size_t)view->len / 8; }

PyObject *update_and_track(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { TABLE, CONSTANTS, KEY_HASHES, DELTAS, POOL, POOL_SET, THRESHOLDS, ADMITTED, ARRAYS };
    Py_buffer v[ARRAYS];
    long long min_at_threshold;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&O&O&LO&", writable, &v[TABLE], readable, &v[CONSTANTS],
                          readable, &v[KEY_HASHES], readable, &v[DELTAS], readable, &v[POOL],
                          writable, &v[POOL_SET], writable, &v[THRESHOLDS], &min_at_threshold,
                          writable, &v[ADMITTED]))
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
    size_t depth = length_of(&v[CONSTANTS]) / 3,
           width = depth ? length_of(&v[TABLE]) / 2 / depth : 0;
    bool fits = v[KEY_HASHES].len == v[DELTAS].len && v[THRESHOLDS].len == sizeof(ks_thresholds) &&
                depth <= KS_MAX_DEPTH && width > 0 && width <= KS_MAX_WIDTH &&
                tracker.max_admitted > 0 &&
                tracker.slots > tracker.pool_size + tracker.max_admitted &&
                !(tracker.slots & (tracker.slots - 1)) && tracker.pool_set[0] <= tracker.pool_size;
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        ks_table table = {v[TABLE].buf, depth, width, v[CONSTANTS].buf};
        ks_update_and_track(table, updates, &tracker);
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
