/* Checks arrays that Python gives, and hands them to the loops of kernel.h. */
#include "module.h"

/* For a shorter batch, waiting to get the GIL back would take longer than the work. */
enum { RELEASE_GIL_FROM = 8192 };

static PyThreadState *release_gil(size_t count) {
    return count >= RELEASE_GIL_FROM ? PyEval_SaveThread() : NULL;
}

static void take_gil(PyThreadState *state) {
    if (state)
        PyEval_RestoreThread(state);
}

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
    take_gil(state);
    PyBuffer_Release(&deltas);
    return Py_BuildValue("NN", sum_to_int(positive), sum_to_int(negative));
}

/* Hashed when there are `constants`, exact otherwise. Releases all but the constants. */
static PyObject *add(Py_buffer *cells, const Py_buffer *constants, Py_buffer *codes,
                     Py_buffer *deltas, long long origin, unsigned char shift) {
    ks_updates updates = {codes->buf, deltas->buf, (size_t)codes->len / 8, (uint64_t)origin, shift};
    size_t depth = constants ? (size_t)constants->len / 24 : 1;
    size_t width = depth ? (size_t)cells->len / 16 / depth : 0;
    bool fits = codes->len == deltas->len && shift <= 64 && width > 0 && width <= KS_MAX_WIDTH;
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        if (constants)
            ks_scatter((ks_table){cells->buf, depth, width, constants->buf}, updates);
        else
            fits = ks_scatter_exact(cells->buf, width, updates);
        take_gil(state);
    }
    PyBuffer_Release(cells);
    PyBuffer_Release(codes);
    PyBuffer_Release(deltas);
    return fits ? Py_NewRef(Py_None) : misfit();
}

PyObject *scatter(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer table, constants, codes, deltas;
    long long origin;
    unsigned char shift;
    if (!PyArg_ParseTuple(args, "O&O&O&O&Lb", writable, &table, readable, &constants, readable,
                          &codes, readable, &deltas, &origin, &shift))
        return NULL;
    PyObject *result = add(&table, &constants, &codes, &deltas, origin, shift);
    PyBuffer_Release(&constants);
    return result;
}

PyObject *scatter_exact(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer cells, codes, deltas;
    long long origin;
    unsigned char shift;
    if (!PyArg_ParseTuple(args, "O&O&O&Lb", writable, &cells, readable, &codes, readable, &deltas,
                          &origin, &shift))
        return NULL;
    return add(&cells, NULL, &codes, &deltas, origin, shift);
}

static void release_all(Py_buffer *views, size_t count) {
    while (count > 0)
        PyBuffer_Release(&views[--count]);
}

static size_t words_in(const Py_buffer *view) { return (size_t)view->len / 8; }

PyObject *scatter_and_watch(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { TABLE, CONSTANTS, CODES, DELTAS, POOL, INDEX, MARKS, JOINED, ARRAYS };
    Py_buffer v[ARRAYS];
    long long floor;
    if (!PyArg_ParseTuple(args, "O&O&O&O&O&O&O&LO&", writable, &v[TABLE], readable, &v[CONSTANTS],
                          readable, &v[CODES], readable, &v[DELTAS], readable, &v[POOL], writable,
                          &v[INDEX], writable, &v[MARKS], &floor, writable, &v[JOINED]))
        return NULL;
    ks_updates updates = {v[CODES].buf, v[DELTAS].buf, words_in(&v[CODES]), 0, 0};
    ks_watch watch = {.pool = v[POOL].buf,
                      .pool_size = words_in(&v[POOL]),
                      .index = v[INDEX].buf,
                      .slots = words_in(&v[INDEX]) > 2 ? words_in(&v[INDEX]) - 2 : 0,
                      .marks = v[MARKS].buf,
                      .floor = floor,
                      .joined = v[JOINED].buf,
                      .room = words_in(&v[JOINED])};
    size_t depth = words_in(&v[CONSTANTS]) / 3, width = depth ? words_in(&v[TABLE]) / 2 / depth : 0;
    bool fits = v[CODES].len == v[DELTAS].len && v[MARKS].len == sizeof(ks_marks) &&
                depth <= KS_MAX_DEPTH && width > 0 && width <= KS_MAX_WIDTH && watch.room > 0 &&
                watch.slots > watch.pool_size + watch.room && !(watch.slots & (watch.slots - 1)) &&
                watch.index[0] <= watch.pool_size;
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        ks_table table = {v[TABLE].buf, depth, width, v[CONSTANTS].buf};
        ks_scatter_and_watch(table, updates, &watch);
        take_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? Py_BuildValue("nn", (Py_ssize_t)watch.added, (Py_ssize_t)watch.count) : misfit();
}

PyObject *sample(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { HASHES, TOTALS, CODES, DELTAS, NEWCOMERS, ARRAYS };
    Py_buffer v[ARRAYS];
    unsigned long long salt, last;
    if (!PyArg_ParseTuple(args, "O&O&O&O&KKO&", readable, &v[HASHES], writable, &v[TOTALS],
                          readable, &v[CODES], readable, &v[DELTAS], &salt, &last, writable,
                          &v[NEWCOMERS]))
        return NULL;
    ks_updates updates = {v[CODES].buf, v[DELTAS].buf, words_in(&v[CODES]), 0, 0};
    bool fits = v[HASHES].len == v[TOTALS].len && v[CODES].len == v[DELTAS].len &&
                v[NEWCOMERS].len >= v[CODES].len;
    ks_sampled sampled = {v[HASHES].buf, v[TOTALS].buf, words_in(&v[HASHES]), salt, last,
                          v[NEWCOMERS].buf, 0};
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        ks_sample(updates, &sampled);
        take_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(sampled.count) : misfit();
}

PyObject *combine(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { CODES, DELTAS, CACHE, OUT_CODES, OUT_DELTAS, ARRAYS };
    Py_buffer v[ARRAYS];
    long long origin;
    unsigned char shift;
    if (!PyArg_ParseTuple(args, "O&O&LbO&O&O&", readable, &v[CODES], readable, &v[DELTAS], &origin,
                          &shift, writable, &v[CACHE], writable, &v[OUT_CODES], writable,
                          &v[OUT_DELTAS]))
        return NULL;
    ks_updates updates = {v[CODES].buf, v[DELTAS].buf, words_in(&v[CODES]), (uint64_t)origin,
                          shift};
    ks_combined out = {v[CACHE].buf, words_in(&v[CACHE]) / 2, v[OUT_CODES].buf, v[OUT_DELTAS].buf,
                       0};
    bool fits = v[CODES].len == v[DELTAS].len && shift <= 64 && out.places >= 2 &&
                v[OUT_CODES].len > v[CODES].len && v[OUT_DELTAS].len > v[CODES].len;
    if (fits) {
        PyThreadState *state = release_gil(updates.count);
        ks_combine(updates, &out);
        take_gil(state);
    }
    release_all(v, ARRAYS);
    return fits ? PyLong_FromSize_t(out.count) : misfit();
}
