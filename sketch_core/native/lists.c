/* From lists of Python objects to arrays, and back. */
#include "module.h"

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

enum { MOST_DIGITS = 20 }; /* with a sign */

/* The bytes by which a plain key is compared, or NULL. Those of an integer go into `digits`. */
static inline const char *key_of(PyObject *key, char digits[MOST_DIGITS], Py_ssize_t *length) {
    int64_t integer;
    const char *text = text_of(key, length);
    if (text != NULL || !integer_of(key, &integer))
        return text;
    char *end = digits + MOST_DIGITS, *start = end;
    uint64_t size = integer < 0 ? -(uint64_t)integer : (uint64_t)integer;
    do
        *--start = (char)('0' + size % 10);
    while (size /= 10);
    if (integer < 0)
        *--start = '-';
    *length = end - start;
    return start;
}

static bool hash_one(PyObject *key, int Py_UNUSED(scale), int64_t *code) {
    char digits[MOST_DIGITS];
    Py_ssize_t length;
    const char *text = key_of(key, digits, &length);
    if (text != NULL)
        *code = (int64_t)ks_xxh64(text, (size_t)length);
    return text != NULL;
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

PyObject *hash_texts(PyObject *Py_UNUSED(module), PyObject *args) {
    return convert_keys(args, hash_one);
}

PyObject *parse_addresses(PyObject *Py_UNUSED(module), PyObject *args) {
    return convert_keys(args, address_one);
}

PyObject *parse_numbers(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *values;
    unsigned char scale;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "O!bO&", &PyList_Type, &values, &scale, writable, &out))
        return NULL;
    return convert_all(values, scale, &out, parse_one);
}

/* As `key_of`, but cut as names.py does. */
static inline const char *name_of(PyObject *key, Py_ssize_t longest, char digits[MOST_DIGITS],
                                  Py_ssize_t *length) {
    const char *text = key_of(key, digits, length);
    if (text != NULL && *length > longest)
        for (*length = longest; *length > longest - 3 && (text[*length] & 0xC0) == 0x80;)
            --*length;
    return text;
}

/* No Python code runs between the two passes, so the second meets the texts of the first. */
PyObject *pack_texts(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *keys;
    Py_ssize_t longest, length, size = 0;
    Py_buffer ends, lengths;
    if (!PyArg_ParseTuple(args, "O!nO&O&", &PyList_Type, &keys, &longest, writable, &ends, writable,
                          &lengths))
        return NULL;
    char digits[MOST_DIGITS];
    Py_ssize_t count = ends.len / 8, plain = 0;
    bool fits = count == PyList_GET_SIZE(keys) && ends.len == lengths.len && longest >= 3;
    while (fits && plain < count && name_of(PyList_GET_ITEM(keys, plain), longest, digits, &length))
        size += length, plain++;
    PyObject *packed = !fits           ? misfit()
                       : plain < count ? Py_NewRef(Py_None)
                                       : PyBytes_FromStringAndSize(NULL, size);
    for (Py_ssize_t i = 0, at = 0; packed && plain == count && i < count; i++, at += length) {
        const char *text = name_of(PyList_GET_ITEM(keys, i), longest, digits, &length);
        memcpy(PyBytes_AS_STRING(packed) + at, text, (size_t)length);
        ((int64_t *)ends.buf)[i] = at + length;
        ((int64_t *)lengths.buf)[i] = length;
    }
    PyBuffer_Release(&ends);
    PyBuffer_Release(&lengths);
    return packed;
}

PyObject *cut_texts(PyObject *Py_UNUSED(module), PyObject *args) {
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
