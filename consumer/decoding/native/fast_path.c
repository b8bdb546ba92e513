/* The fast path: one pass from messages to updates. fast_path.py says which records it takes. */
#include "messages.h"

#include "kernel.h"

enum { KEY_HASHES, DELTAS, KEY_ENDS, KEY_LENGTHS, TIMES, COLUMNS };
enum { TEXT_KEYS, INT_KEYS, IPV4_KEYS };
enum { COUNT = -1, DECIMAL = 0 }; /* otherwise a value is a big-endian integer of that many bytes */

typedef struct {
    int key_type, value_format, scale;
    long long min_key, max_key, max_delta, end_of_time;
    Py_ssize_t max_key_bytes;
} FastPathConfig;

static bool read_key(const FastPathConfig *config, const char *key, size_t length,
                     int64_t *key_hash) {
    if (config->key_type == TEXT_KEYS) {
        *key_hash = (int64_t)ks_xxh64(key, length);
        return length <= (size_t)config->max_key_bytes;
    }
    bool parsed = config->key_type == INT_KEYS ? ks_parse_decimal(key, length, 0, key_hash)
                                               : ks_parse_address(key, length, key_hash);
    return parsed && *key_hash >= config->min_key && *key_hash <= config->max_key;
}

static bool read_value(const FastPathConfig *config, const char *value, size_t length,
                       int64_t *delta) {
    if (config->value_format == DECIMAL)
        return ks_parse_decimal(value, length, config->scale, delta);
    if (config->value_format == COUNT)
        return ks_rescale(1, config->scale, delta);
    if (length != (size_t)config->value_format)
        return false;
    uint64_t bits = value[0] & 0x80 ? UINT64_MAX : 0;
    for (size_t i = 0; i < length; i++)
        bits = bits << 8 | (unsigned char)value[i];
    return ks_rescale((int64_t)bits, config->scale, delta);
}

/* Writes the message's update at `index`. Returns false if the buffer is full or the record needs
 * the general path. The entry at `index` may then be partly written. */
static bool write_update(const FastPathConfig *config, PyObject *message, const Py_buffer *columns,
                         size_t index, const Py_buffer *raw_keys) {
    size_t capacity = (size_t)columns->len / 8 / COLUMNS;
    int64_t *update = (int64_t *)columns->buf + index;
    PyObject *key = object_field(message, KEY), *value = object_field(message, VALUE);
    if (index >= capacity || !key || !value || !PyBytes_CheckExact(key) ||
        !PyBytes_CheckExact(value))
        return false;
    size_t length = (size_t)PyBytes_GET_SIZE(key);
    int64_t delta, time = integer_field(message, TIME);
    if (!read_key(config, PyBytes_AS_STRING(key), length, update + KEY_HASHES * capacity) ||
        !read_value(config, PyBytes_AS_STRING(value), (size_t)PyBytes_GET_SIZE(value), &delta) ||
        delta > config->max_delta || delta < -config->max_delta ||
        (config->end_of_time && (time <= 0 || time >= config->end_of_time)))
        return false;
    update[DELTAS * capacity] = delta;
    update[TIMES * capacity] = time;
    if (config->key_type != TEXT_KEYS)
        return true;
    size_t start = index ? (size_t)update[KEY_ENDS * capacity - 1] : 0;
    if (start > (size_t)raw_keys->len || length > (size_t)raw_keys->len - start)
        return false;
    memcpy((char *)raw_keys->buf + start, PyBytes_AS_STRING(key), length);
    update[KEY_ENDS * capacity] = (int64_t)(start + length);
    update[KEY_LENGTHS * capacity] = (int64_t)length;
    return true;
}

PyObject *fill_fast_path_buffer(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *messages;
    long long offset;
    FastPathConfig config;
    Py_buffer columns, raw_keys;
    Py_ssize_t record_count, taken = 0;
    if (!PyArg_ParseTuple(args, "O!L(iiiLLLLn)w*w*n", &PyList_Type, &messages, &offset,
                          &config.key_type, &config.value_format, &config.scale, &config.min_key,
                          &config.max_key, &config.max_delta, &config.end_of_time,
                          &config.max_key_bytes, &columns, &raw_keys, &record_count))
        return NULL;
    /* Nothing here runs Python code, so the list cannot change. */
    for (; record_count >= 0 && taken < PyList_GET_SIZE(messages); taken++) {
        PyObject *message = PyList_GET_ITEM(messages, taken);
        if (!is_record(message) ||
            !(taken ? follows(PyList_GET_ITEM(messages, taken - 1), message)
                    : integer_field(message, OFFSET) >= offset) ||
            !write_update(&config, message, &columns, (size_t)(record_count + taken), &raw_keys))
            break;
    }
    PyBuffer_Release(&columns);
    PyBuffer_Release(&raw_keys);
    return PyLong_FromSsize_t(taken);
}
