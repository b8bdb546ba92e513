/* Converts lists of Python keys and numbers to arrays, and packed raw keys back to a list. */
#include "module.h"

/* Returns the bytes of a bytes or str object, or NULL with no exception set. */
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

enum { MAX_DIGITS = 20 }; /* with a sign */

/* Returns the bytes by which a key is compared, or NULL if Python must convert the key.
 * An integer is formatted into `digits`. */
static inline const char *key_of(PyObject *key, char digits[MAX_DIGITS], Py_ssize_t *length) {
    int64_t integer;
    const char *text = text_of(key, length);
    if (text != NULL || !integer_of(key, &integer))
        return text;
    char *end = digits + MAX_DIGITS, *start = end;
    uint64_t size = integer < 0 ? -(uint64_t)integer : (uint64_t)integer;
    do
        *--start = (char)('0' + size % 10);
    while (size /= 10);
    if (integer < 0)
        *--start = '-';
    *length = end - start;
    return start;
}

static bool hash_one_key(PyObject *key, int Py_UNUSED(scale), int64_t *key_hash) {
    char digits[MAX_DIGITS];
    Py_ssize_t length;
    const char *text = key_of(key, digits, &length);
    if (text != NULL)
        *key_hash = (int64_t)ks_xxh64(text, (size_t)length);
    return text != NULL;
}

static bool parse_one_number(PyObject *value, int scale, int64_t *number) {
    int64_t integer;
    Py_ssize_t length;
    const char *text = text_of(value, &length);
    if (text != NULL)
        return ks_parse_decimal(text, (size_t)length, scale, number);
    return integer_of(value, &integer) && ks_rescale(integer, scale, number);
}

static bool parse_one_address(PyObject *value, int Py_UNUSED(scale), int64_t *number) {
    Py_ssize_t length;
    const char *text = text_of(value, &length);
    if (text != NULL)
        return ks_parse_address(text, (size_t)length, number);
    return integer_of(value, number) && *number >= 0 && *number <= UINT32_MAX;
}

/* Converts each item into `out`, and releases `out`. Returns the indexes that `convert` skipped. */
static inline PyObject *convert_all(PyObject *items, int scale, Py_buffer *out,
                                    bool (*convert)(PyObject *, int, int64_t *)) {
    Py_ssize_t count = out->len / 8;
    PyObject *skipped = count == PyList_GET_SIZE(items) ? PyList_New(0) : size_mismatch();
    /* An allocation can run a finalizer that shrinks the list, so its size is read each time. */
    for (Py_ssize_t i = 0; skipped && i < count && i < PyList_GET_SIZE(items); i++) {
        if (convert(PyList_GET_ITEM(items, i), scale, (int64_t *)out->buf + i))
            continue;
        PyObject *index = PyLong_FromSsize_t(i);
        if (index == NULL || PyList_Append(skipped, index) < 0)
            Py_CLEAR(skipped);
        Py_XDECREF(index);
    }
    PyBuffer_Release(out);
    return skipped;
}

static inline PyObject *convert_keys(PyObject *args, bool (*convert)(PyObject *, int, int64_t *)) {
    PyObject *keys;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "O!O&", &PyList_Type, &keys, writable, &out))
        return NULL;
    return convert_all(keys, 0, &out, convert);
}

PyObject *hash_text_keys(PyObject *Py_UNUSED(module), PyObject *args) {
    return convert_keys(args, hash_one_key);
}

PyObject *parse_addresses(PyObject *Py_UNUSED(module), PyObject *args) {
    return convert_keys(args, parse_one_address);
}

PyObject *parse_numbers(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *values;
    unsigned char scale;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "O!bO&", &PyList_Type, &values, &scale, writable, &out))
        return NULL;
    return convert_all(values, scale, &out, parse_one_number);
}

/* As `key_of`, but truncates a long key as inputs/raw_keys.py does. */
static inline const char *truncated_key_of(PyObject *key, Py_ssize_t max_length,
                                           char digits[MAX_DIGITS], Py_ssize_t *length) {
    const char *text = key_of(key, digits, length);
    if (text != NULL && *length > max_length)
        for (*length = max_length; *length > max_length - 3 && (text[*length] & 0xC0) == 0x80;)
            --*length;
    return text;
}

/* One pass measures the keys, and a second copies them. No Python code runs between the two, so
 * both see the same keys. */
PyObject *pack_raw_keys(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *keys;
    Py_ssize_t max_length, length, size = 0;
    Py_buffer ends, lengths;
    if (!PyArg_ParseTuple(args, "O!nO&O&", &PyList_Type, &keys, &max_length, writable, &ends,
                          writable, &lengths))
        return NULL;
    char digits[MAX_DIGITS];
    Py_ssize_t count = ends.len / 8, packable = 0;
    bool fits = count == PyList_GET_SIZE(keys) && ends.len == lengths.len && max_length >= 3;
    while (fits && packable < count &&
           truncated_key_of(PyList_GET_ITEM(keys, packable), max_length, digits, &length))
        size += length, packable++;
    PyObject *packed = !fits              ? size_mismatch()
                       : packable < count ? Py_NewRef(Py_None)
                                          : PyBytes_FromStringAndSize(NULL, size);
    for (Py_ssize_t i = 0, offset = 0; packed && packable == count && i < count;
         i++, offset += length) {
        const char *text = truncated_key_of(PyList_GET_ITEM(keys, i), max_length, digits, &length);
        memcpy(PyBytes_AS_STRING(packed) + offset, text, (size_t)length);
        ((int64_t *)ends.buf)[i] = offset + length;
        ((int64_t *)lengths.buf)[i] = length;
    }
    PyBuffer_Release(&ends);
    PyBuffer_Release(&lengths);
    return packed;
}

/* Returns one of the packed keys as a new bytes object, or NULL after an error. */
static PyObject *raw_key_at(PyObject *data, const Py_buffer *ends, const Py_buffer *lengths,
                            size_t index) {
    int64_t end = ((int64_t *)ends->buf)[index];
    int64_t length = ((int64_t *)lengths->buf)[index];
    if (length < 0 || length > end || end > PyBytes_GET_SIZE(data))
        return size_mismatch();
    return PyBytes_FromStringAndSize(PyBytes_AS_STRING(data) + end - length, length);
}

PyObject *unpack_raw_keys(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *data;
    Py_buffer ends, lengths;
    if (!PyArg_ParseTuple(args, "SO&O&", &data, readable, &ends, readable, &lengths))
        return NULL;
    PyObject *raw_keys = ends.len == lengths.len ? PyList_New(ends.len / 8) : size_mismatch();
    for (Py_ssize_t i = 0; raw_keys && i < ends.len / 8; i++) {
        PyObject *text = raw_key_at(data, &ends, &lengths, (size_t)i);
        if (text)
            PyList_SET_ITEM(raw_keys, i, text);
        else
            Py_CLEAR(raw_keys);
    }
    PyBuffer_Release(&ends);
    PyBuffer_Release(&lengths);
    return raw_keys;
}

PyObject *pick_raw_keys(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *data, *out;
    Py_buffer ends, lengths, indexes;
    long long first;
    if (!PyArg_ParseTuple(args, "SO&O&O&LO!", &data, readable, &ends, readable, &lengths, readable,
                          &indexes, &first, &PyList_Type, &out))
        return NULL;
    bool is_done = ends.len == lengths.len && indexes.len / 8 == PyList_GET_SIZE(out);
    if (!is_done)
        size_mismatch();
    for (Py_ssize_t i = 0; is_done && i < indexes.len / 8; i++) {
        uint64_t index = ((uint64_t *)indexes.buf)[i] - (uint64_t)first;
        if (index >= (uint64_t)ends.len / 8)
            continue;
        PyObject *raw_key = raw_key_at(data, &ends, &lengths, (size_t)index);
        is_done = raw_key && PyList_SetItem(out, i, raw_key) == 0;
    }
    PyBuffer_Release(&ends);
    PyBuffer_Release(&lengths);
    PyBuffer_Release(&indexes);
    return is_done ? Py_NewRef(Py_None) : NULL;
}
