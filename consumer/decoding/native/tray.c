/* One pass from plain messages to updates. tray.py says which are plain. */
#include "messages.h"

#include "kernel.h"

enum { CODES, DELTAS, NAME_ENDS, NAME_LENGTHS, TIMES, COLUMNS };
enum { TEXT_KEYS, INT_KEYS, IPV4_KEYS };
enum { COUNT = -1, DECIMAL = 0 }; /* otherwise a value is a big-endian integer of so many bytes */

typedef struct {
    int keys, values, scale;
    long long low, high, largest_delta, end_of_time;
    Py_ssize_t longest_name;
} Rules;

static bool read_key(const Rules *rules, const char *key, size_t length, int64_t *code) {
    if (rules->keys == TEXT_KEYS) {
        *code = (int64_t)ks_xxh64(key, length);
        return length <= (size_t)rules->longest_name;
    }
    bool read = rules->keys == INT_KEYS ? ks_parse_decimal(key, length, 0, code)
                                        : ks_parse_address(key, length, code);
    return read && *code >= rules->low && *code <= rules->high;
}

static bool read_value(const Rules *rules, const char *value, size_t length, int64_t *delta) {
    if (rules->values == DECIMAL)
        return ks_parse_decimal(value, length, rules->scale, delta);
    if (rules->values == COUNT)
        return ks_rescale(1, rules->scale, delta);
    if (length != (size_t)rules->values)
        return false;
    uint64_t word = value[0] & 0x80 ? UINT64_MAX : 0;
    for (size_t at = 0; at < length; at++)
        word = word << 8 | (unsigned char)value[at];
    return ks_rescale((int64_t)word, rules->scale, delta);
}

/* Writes update number `at`, whether or not it turns out to be plain. */
static bool take(const Rules *rules, PyObject *message, const Py_buffer *columns, size_t at,
                 const Py_buffer *names) {
    size_t room = (size_t)columns->len / 8 / COLUMNS;
    int64_t *update = (int64_t *)columns->buf + at;
    PyObject *key = object_in(message, KEY), *value = object_in(message, VALUE);
    if (at >= room || !key || !value || !PyBytes_CheckExact(key) || !PyBytes_CheckExact(value))
        return false;
    size_t length = (size_t)PyBytes_GET_SIZE(key);
    int64_t delta, time = integer_in(message, TIME);
    if (!read_key(rules, PyBytes_AS_STRING(key), length, update + CODES * room) ||
        !read_value(rules, PyBytes_AS_STRING(value), (size_t)PyBytes_GET_SIZE(value), &delta) ||
        delta > rules->largest_delta || delta < -rules->largest_delta ||
        (rules->end_of_time && (time <= 0 || time >= rules->end_of_time)))
        return false;
    update[DELTAS * room] = delta;
    update[TIMES * room] = time;
    if (rules->keys != TEXT_KEYS)
        return true;
    size_t start = at ? (size_t)update[NAME_ENDS * room - 1] : 0;
    if (start > (size_t)names->len || length > (size_t)names->len - start)
        return false;
    memcpy((char *)names->buf + start, PyBytes_AS_STRING(key), length);
    update[NAME_ENDS * room] = (int64_t)(start + length);
    update[NAME_LENGTHS * room] = (int64_t)length;
    return true;
}

PyObject *fill_tray(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *batch;
    long long offset;
    Rules rules;
    Py_buffer columns, names;
    Py_ssize_t held, taken = 0;
    if (!PyArg_ParseTuple(args, "O!L(iiiLLLLn)w*w*n", &PyList_Type, &batch, &offset, &rules.keys,
                          &rules.values, &rules.scale, &rules.low, &rules.high,
                          &rules.largest_delta, &rules.end_of_time, &rules.longest_name, &columns,
                          &names, &held))
        return NULL;
    /* Nothing here runs Python code, so the list stays as it is. */
    for (; held >= 0 && taken < PyList_GET_SIZE(batch); taken++) {
        PyObject *message = PyList_GET_ITEM(batch, taken);
        if (!is_record(message) ||
            !(taken ? follows(PyList_GET_ITEM(batch, taken - 1), message)
                    : integer_in(message, OFFSET) >= offset) ||
            !take(&rules, message, &columns, (size_t)(held + taken), &names))
            break;
    }
    PyBuffer_Release(&columns);
    PyBuffer_Release(&names);
    return PyLong_FromSsize_t(taken);
}
