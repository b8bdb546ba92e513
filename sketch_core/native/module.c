/* sketch_core._native: checks Python's arguments and hands them to the loops of kernel.h. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

/* For a shorter batch, waiting to get the GIL back would take longer than the work. */
enum { RELEASE_GIL_FROM = 8192 };

static PyThreadState *release_gil(size_t count) {
    return count >= RELEASE_GIL_FROM ? PyEval_SaveThread() : NULL;
}

static void take_gil(PyThreadState *state) {
    if (state)
        PyEval_RestoreThread(state);
}

static int get_words(PyObject *array, Py_buffer *view, int flags) {
    if (array == NULL) { /* a later argument failed */
        PyBuffer_Release(view);
        return 1;
    }
    if (PyObject_GetBuffer(array, view, flags | PyBUF_C_CONTIGUOUS) < 0)
        return 0;
    if (view->itemsize != 8 || (view->len > 0 && (uintptr_t)view->buf % 8 != 0)) {
        PyBuffer_Release(view);
        PyErr_SetString(PyExc_TypeError, "expected an aligned array of 64-bit integers");
        return 0;
    }
    return Py_CLEANUP_SUPPORTED;
}

static int readable(PyObject *array, void *view) { return get_words(array, view, 0); }

static int writable(PyObject *array, void *view) { return get_words(array, view, PyBUF_WRITABLE); }

static PyObject *misfit(void) {
    PyErr_SetString(PyExc_ValueError, "the arguments' sizes do not fit each other");
    return NULL;
}

/* The bytes of a bytes or str object, or NULL with no exception set. */
static inline const char *text_of(PyObject *value, Py_ssize_t *length) {
    if (PyBytes_CheckExact(value)) {
        *length = PyBytes_GET_SIZE(value);
        return PyBytes_AS_STRING(value);
    }
    if (!PyUnicode_CheckExact(value))
        return NULL;
    if (PyUnicode_IS_COMPACT_ASCII(value)) {
        *length = PyUnicode_GET_LENGTH(value);
        return PyUnicode_DATA(value);
    }
    const char *text = PyUnicode_AsUTF8AndSize(value, length);
    if (text == NULL)
        PyErr_Clear();
    return text;
}

static bool integer_of(PyObject *value, int64_t *integer) {
    int overflow;
    if (!PyLong_CheckExact(value))
        return false;
    *integer = PyLong_AsLongLongAndOverflow(value, &overflow);
    return !overflow;
}

static bool hash_one(PyObject *key, int Py_UNUSED(scale), int64_t *code) {
    char digits[24];
    int64_t integer;
    Py_ssize_t length;
    const char *text = text_of(key, &length);
    if (text == NULL) {
        if (!integer_of(key, &integer))
            return false;
        length = snprintf(digits, sizeof digits, "%lld", (long long)integer);
        text = digits;
    }
    *code = (int64_t)ks_xxh64(text, (size_t)length);
    return true;
}

static bool parse_one(PyObject *value, int scale, int64_t *number) {
    int64_t integer;
    Py_ssize_t length;
    const char *text = text_of(value, &length);
    if (text != NULL)
        return ks_parse_decimal(text, (size_t)length, scale, number);
    return integer_of(value, &integer) && ks_rescale(integer, scale, number);
}

static bool address_one(PyObject *value, int Py_UNUSED(scale), int64_t *number) {
    Py_ssize_t length;
    const char *text = text_of(value, &length);
    if (text != NULL)
        return ks_parse_address(text, (size_t)length, number);
    return integer_of(value, number) && *number >= 0 && *number <= UINT32_MAX;
}

/* Fills and releases `out`. Returns the indexes that `convert` declined. */
static inline PyObject *convert_all(PyObject *items, int scale, Py_buffer *out,
                                    bool (*convert)(PyObject *, int, int64_t *)) {
    Py_ssize_t count = out->len / 8;
    PyObject *left = count == PyList_GET_SIZE(items) ? PyList_New(0) : misfit();
    /* An allocation can run a finalizer that shrinks the list, so its size is read each time. */
    for (Py_ssize_t i = 0; left && i < count && i < PyList_GET_SIZE(items); i++) {
        if (convert(PyList_GET_ITEM(items, i), scale, (int64_t *)out->buf + i))
            continue;
        PyObject *index = PyLong_FromSsize_t(i);
        if (index == NULL || PyList_Append(left, index) < 0)
            Py_CLEAR(left);
        Py_XDECREF(index);
    }
    PyBuffer_Release(out);
    return left;
}

static inline PyObject *convert_keys(PyObject *args, bool (*convert)(PyObject *, int, int64_t *)) {
    PyObject *keys;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "O!O&", &PyList_Type, &keys, writable, &out))
        return NULL;
    return convert_all(keys, 0, &out, convert);
}

static PyObject *hash_texts(PyObject *Py_UNUSED(module), PyObject *args) {
    return convert_keys(args, hash_one);
}

static PyObject *parse_addresses(PyObject *Py_UNUSED(module), PyObject *args) {
    return convert_keys(args, address_one);
}

static PyObject *parse_numbers(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *values;
    unsigned char scale;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "O!bO&", &PyList_Type, &values, &scale, writable, &out))
        return NULL;
    return convert_all(values, scale, &out, parse_one);
}

/* No Python code runs between the two passes, so the second meets the texts of the first. */
static PyObject *pack_texts(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *keys;
    Py_ssize_t longest, length, size = 0;
    Py_buffer ends, lengths;
    if (!PyArg_ParseTuple(args, "O!nO&O&", &PyList_Type, &keys, &longest, writable, &ends, writable,
                          &lengths))
        return NULL;
    Py_ssize_t count = ends.len / 8, plain = 0;
    while (plain < PyList_GET_SIZE(keys) && text_of(PyList_GET_ITEM(keys, plain), &length) &&
           length <= longest) {
        size += length;
        plain++;
    }
    PyObject *packed = count != PyList_GET_SIZE(keys) || ends.len != lengths.len ? misfit()
                       : plain < count ? Py_NewRef(Py_None)
                                       : PyBytes_FromStringAndSize(NULL, size);
    for (Py_ssize_t i = 0, at = 0; packed && plain == count && i < count; i++, at += length) {
        const char *text = text_of(PyList_GET_ITEM(keys, i), &length);
        memcpy(PyBytes_AS_STRING(packed) + at, text, (size_t)length);
        ((int64_t *)ends.buf)[i] = at + length;
        ((int64_t *)lengths.buf)[i] = length;
    }
    PyBuffer_Release(&ends);
    PyBuffer_Release(&lengths);
    return packed;
}

static PyObject *cut_texts(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *data;
    Py_buffer ends, lengths;
    if (!PyArg_ParseTuple(args, "SO&O&", &data, readable, &ends, readable, &lengths))
        return NULL;
    PyObject *texts = ends.len == lengths.len ? PyList_New(ends.len / 8) : misfit();
    for (Py_ssize_t i = 0; texts && i < ends.len / 8; i++) {
        int64_t end = ((int64_t *)ends.buf)[i], length = ((int64_t *)lengths.buf)[i];
        const char *start = PyBytes_AS_STRING(data);
        bool fits = 0 <= length && length <= end && end <= PyBytes_GET_SIZE(data);
        PyObject *text = fits ? PyBytes_FromStringAndSize(start + end - length, length) : misfit();
        if (text)
            PyList_SET_ITEM(texts, i, text);
        else
            Py_CLEAR(texts);
    }
    PyBuffer_Release(&ends);
    PyBuffer_Release(&lengths);
    return texts;
}

static PyObject *sum_to_int(ks_sum sum) {
    unsigned long long high = sum.high, low = sum.low;
    if (high >> 32 == 0)
        return PyLong_FromUnsignedLongLong(high << 32 | low);
    char hex[40];
    snprintf(hex, sizeof hex, "%llx%08llx", high, low);
    return PyLong_FromString(hex, NULL, 16);
}

static PyObject *sum_by_sign(PyObject *Py_UNUSED(module), PyObject *args) {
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

static PyObject *scatter(PyObject *Py_UNUSED(module), PyObject *args) {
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

static PyObject *scatter_exact(PyObject *Py_UNUSED(module), PyObject *args) {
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

static PyObject *scatter_and_watch(PyObject *Py_UNUSED(module), PyObject *args) {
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

static PyObject *sample(PyObject *Py_UNUSED(module), PyObject *args) {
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

static PyObject *combine(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { CODES, DELTAS, CACHE, OUT_CODES, OUT_DELTAS, ARRAYS };
    Py_buffer v[ARRAYS];
    long long origin;
    unsigned char shift;
    if (!PyArg_ParseTuple(args, "O&O&LbO&O&O&", readable, &v[CODES], readable, &v[DELTAS], &origin,
                          &shift, writable, &v[CACHE], writable, &v[OUT_CODES], writable,
                          &v[OUT_DELTAS]))
        return NULL;
    ks_updates updates = {v[CODES].buf, v[DELTAS].buf, words_in(&v[CODES]), (uint64_t)origin, shift};
    ks_combined out = {v[CACHE].buf, words_in(&v[CACHE]) / 2, v[OUT_CODES].buf, v[OUT_DELTAS].buf, 0};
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

/* For tests and benchmarks. Returns the variant that is now in use. */
static PyObject *limit_instructions(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned char most;
    if (!PyArg_ParseTuple(args, "b", &most))
        return NULL;
    ks_instructions = most < ks_best_instructions() ? most : ks_best_instructions();
    return PyLong_FromLong(ks_instructions);
}

static PyMethodDef methods[] = {
    {"combine", combine, METH_VARARGS, NULL},
    {"limit_instructions", limit_instructions, METH_VARARGS, NULL},
    {"hash_texts", hash_texts, METH_VARARGS, NULL},
    {"cut_texts", cut_texts, METH_VARARGS, NULL},
    {"pack_texts", pack_texts, METH_VARARGS, NULL},
    {"parse_addresses", parse_addresses, METH_VARARGS, NULL},
    {"scatter_and_watch", scatter_and_watch, METH_VARARGS, NULL},
    {"sample", sample, METH_VARARGS, NULL},
    {"parse_numbers", parse_numbers, METH_VARARGS, NULL},
    {"sum_by_sign", sum_by_sign, METH_VARARGS, NULL},
    {"scatter", scatter, METH_VARARGS, NULL},
    {"scatter_exact", scatter_exact, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "sketch_core._native",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    ks_instructions = ks_best_instructions();
    return PyModuleDef_Init(&definition);
}
