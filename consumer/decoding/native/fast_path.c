/* The fast path: one pass from a batch's buffer to updates. fast_path.py says what it takes. */
#include "module.h"

#include "kernel.h"

enum { KEY_HASHES, DELTAS, KEY_ENDS, KEY_LENGTHS, COLUMN_COUNT };
enum { TEXT_KEYS, INT_KEYS, IPV4_KEYS };
/* Any other format of a key or a value is a big-endian integer of that many bytes. */
enum { COUNT = -1, TEXT = 0 };

typedef struct {
    int key_type, key_format, value_format, scale;
    long long min_key, max_key, max_delta, end_of_time;
    Py_ssize_t max_key_bytes;
} Config;

/* For JSON values. A path is None if the update takes that part from the record instead. */
typedef struct {
    PyObject *parse, *key_path, *delta_path;
    Py_ssize_t max_value_bytes, max_nesting;
} JsonConfig;

typedef struct {
    int64_t *key_hashes, *deltas, *key_ends, *key_lengths, *times;
    char *raw_keys;
    size_t raw_key_capacity, raw_key_bytes;
    Py_ssize_t updates;
    int64_t sum, volume; /* of the deltas, and of their absolute values */
} Output;

static inline int64_t read_big_endian(const char *bytes, size_t length) {
    uint64_t bits = bytes[0] & 0x80 ? UINT64_MAX : 0;
    for (size_t i = 0; i < length; i++)
        bits = bits << 8 | (unsigned char)bytes[i];
    return (int64_t)bits;
}

static inline bool read_delta(const Config *config, const char *value, size_t length,
                              int64_t *delta) {
    if (config->value_format == TEXT)
        return ks_parse_decimal(value, length, config->scale, delta);
    if (config->value_format == COUNT)
        return ks_rescale(1, config->scale, delta);
    return length == (size_t)config->value_format &&
           ks_rescale(read_big_endian(value, length), config->scale, delta);
}

static inline bool is_countable(const Config *config, const Record *record, int64_t delta) {
    return delta <= config->max_delta && delta >= -config->max_delta &&
           (!config->end_of_time ||
            (record->timestamp >= 0 && record->timestamp < config->end_of_time));
}

static inline bool write_integer_key(const Config *config, int64_t key, Output *out) {
    out->key_hashes[out->updates] = key;
    return key >= config->min_key && key <= config->max_key;
}

/* Writes the next update's key. `readable` is how many bytes may be read from `key` on. */
static inline bool write_key(const Config *config, const char *key, size_t length, size_t readable,
                             Output *out) {
    enum { SHORT_KEY = 32 }; /* copying this many bytes needs no call and no branch */
    int64_t number;
    if (config->key_format != TEXT)
        return length == (size_t)config->key_format &&
               write_integer_key(config, read_big_endian(key, length), out);
    if (config->key_type == INT_KEYS)
        return ks_parse_decimal(key, length, 0, &number) && write_integer_key(config, number, out);
    if (config->key_type == IPV4_KEYS)
        return ks_parse_address(key, length, &number) && write_integer_key(config, number, out);
    if (length > (size_t)config->max_key_bytes ||
        length + SHORT_KEY > out->raw_key_capacity - out->raw_key_bytes)
        return false;
    if (length <= SHORT_KEY && readable >= SHORT_KEY)
        memcpy(out->raw_keys + out->raw_key_bytes, key, SHORT_KEY);
    else
        memcpy(out->raw_keys + out->raw_key_bytes, key, length);
    out->raw_key_bytes += length;
    out->key_hashes[out->updates] = (int64_t)ks_xxh64(key, length);
    out->key_ends[out->updates] = (int64_t)out->raw_key_bytes;
    out->key_lengths[out->updates] = (int64_t)length;
    return true;
}

static inline bool write_record_key(const Config *config, const Py_buffer *data,
                                    const Record *record, Output *out) {
    return is_inside(record->key_start, record->key_length, data->len) &&
           write_key(config, (const char *)data->buf + record->key_start,
                     (size_t)record->key_length, (size_t)(data->len - record->key_start), out);
}

/* Completes the update whose key has been written. */
static inline void finish_update(const Record *record, int64_t delta, Output *out) {
    out->deltas[out->updates] = delta;
    if (out->times)
        out->times[out->updates] = record->timestamp;
    out->sum += delta;
    out->volume += delta < 0 ? -delta : delta;
    out->updates++;
}

/* Returns how many of the first records it has taken. It needs no GIL. */
static Py_ssize_t decode_scalars(Config config, Py_buffer data, const Record *records,
                                 Py_ssize_t count, Output *result) {
    Output out = *result; /* these are copies, so that the compiler can keep them in registers */
    Py_ssize_t taken = 0;
    for (; taken < count; taken++) {
        const Record *record = &records[taken];
        int64_t delta;
        if (record->value_length < 0)
            continue; /* a tombstone */
        if (!is_inside(record->value_start, record->value_length, data.len) ||
            !read_delta(&config, (const char *)data.buf + record->value_start,
                        (size_t)record->value_length, &delta) ||
            !is_countable(&config, record, delta) ||
            !write_record_key(&config, &data, record, &out))
            break;
        finish_update(record, delta, &out);
    }
    *result = out;
    return taken;
}

/* The readers of a JSON field return false for one that the general path must judge. They may then
 * leave an exception set. */

static bool read_json_integer(PyObject *field, int64_t *number) {
    int overflow;
    *number = PyLong_AsLongLongAndOverflow(field, &overflow);
    return !overflow;
}

static bool read_json_delta(const Config *config, PyObject *field, int64_t *delta) {
    int64_t number;
    Py_ssize_t length;
    if (PyLong_CheckExact(field))
        return read_json_integer(field, &number) && ks_rescale(number, config->scale, delta);
    if (PyBytes_CheckExact(field)) /* the digits of a number that has a fraction */
        return read_delta(config, PyBytes_AS_STRING(field), (size_t)PyBytes_GET_SIZE(field), delta);
    const char *text = PyUnicode_CheckExact(field) ? PyUnicode_AsUTF8AndSize(field, &length) : NULL;
    return text && read_delta(config, text, (size_t)length, delta);
}

static bool write_json_key(const Config *config, PyObject *field, Output *out) {
    int64_t number;
    Py_ssize_t length;
    if (PyUnicode_CheckExact(field)) {
        const char *text = PyUnicode_AsUTF8AndSize(field, &length);
        return text && write_key(config, text, (size_t)length, (size_t)length, out);
    }
    if (!PyLong_CheckExact(field) || !read_json_integer(field, &number))
        return false;
    if (config->key_type != TEXT_KEYS)
        return config->key_type == INT_KEYS && write_integer_key(config, number, out);
    PyObject *digits = PyObject_Str(field);
    bool ok = digits && write_json_key(config, digits, out);
    Py_XDECREF(digits);
    return ok;
}

/* Counts the brackets that open, even those in strings. That is an upper bound on the nesting. */
static bool may_be_too_deep(const JsonConfig *json, const char *value, int32_t length) {
    if (length <= json->max_nesting)
        return false;
    int32_t brackets = 0;
    for (int32_t i = 0; i < length; i++)
        brackets += (value[i] == '[') | (value[i] == '{');
    return brackets > json->max_nesting;
}

static bool write_json_update(const Config *config, const JsonConfig *json, const Py_buffer *data,
                              const Record *record, PyObject *document, Output *out) {
    int64_t delta;
    PyObject *field;
    bool ok;
    if (json->delta_path == Py_None)
        ok = ks_rescale(1, config->scale, &delta);
    else
        ok = (field = follow_path(document, json->delta_path)) &&
             read_json_delta(config, field, &delta);
    if (!ok || !is_countable(config, record, delta))
        return false;
    if (json->key_path == Py_None)
        ok = write_record_key(config, data, record, out);
    else
        ok = (field = follow_path(document, json->key_path)) && write_json_key(config, field, out);
    if (ok)
        finish_update(record, delta, out);
    return ok;
}

/* Returns how many of the first records it has taken. It may leave an exception set. */
static Py_ssize_t decode_json(const Config *config, const JsonConfig *json, const Py_buffer *data,
                              const Record *records, Py_ssize_t count, Output *out) {
    Py_ssize_t taken = 0;
    for (; taken < count; taken++) {
        const Record *record = &records[taken];
        if (record->value_length < 0)
            continue; /* a tombstone */
        if (!is_inside(record->value_start, record->value_length, data->len))
            break;
        const char *value = (const char *)data->buf + record->value_start;
        if (record->value_length > json->max_value_bytes ||
            may_be_too_deep(json, value, record->value_length))
            break;
        PyObject *text = PyBytes_FromStringAndSize(value, record->value_length);
        PyObject *document = text ? PyObject_CallOneArg(json->parse, text) : NULL;
        bool ok = document && write_json_update(config, json, data, record, document, out);
        Py_XDECREF(document);
        Py_XDECREF(text);
        if (!ok)
            break;
    }
    return taken;
}

/* Returns (records taken, updates, bytes of raw keys, positive volume, negative volume). */
PyObject *decode_updates(PyObject *Py_UNUSED(module), PyObject *args) {
    /* Getting the GIL back can take milliseconds, so a short pass keeps it. */
    enum { MIN_RECORDS_WITHOUT_GIL = 4096 };
    Config config;
    JsonConfig json;
    Py_buffer data, records, columns, times, raw_keys;
    if (!PyArg_ParseTuple(args, "y*y*(iiiiLLLLn)(OOOnn)w*w*w*", &data, &records, &config.key_type,
                          &config.key_format, &config.value_format, &config.scale, &config.min_key,
                          &config.max_key, &config.max_delta, &config.end_of_time,
                          &config.max_key_bytes, &json.parse, &json.key_path, &json.delta_path,
                          &json.max_value_bytes, &json.max_nesting, &columns, &times, &raw_keys))
        return NULL;
    Py_ssize_t count = records.len / (Py_ssize_t)sizeof(Record), taken = 0;
    int64_t *column = columns.buf;
    Output out = {0};
    if (columns.len == count * 8 * COLUMN_COUNT && (!times.len || times.len == count * 8)) {
        out = (Output){.key_hashes = column + KEY_HASHES * count,
                       .deltas = column + DELTAS * count,
                       .key_ends = column + KEY_ENDS * count,
                       .key_lengths = column + KEY_LENGTHS * count,
                       .times = times.len ? times.buf : NULL,
                       .raw_keys = raw_keys.buf,
                       .raw_key_capacity = (size_t)raw_keys.len};
        if (json.parse != Py_None) {
            taken = decode_json(&config, &json, &data, records.buf, count, &out);
            if (PyErr_Occurred() && PyErr_ExceptionMatches(PyExc_Exception))
                PyErr_Clear(); /* the general path meets the same fault, and explains it */
        } else {
            PyThreadState *thread = count >= MIN_RECORDS_WITHOUT_GIL ? PyEval_SaveThread() : NULL;
            taken = decode_scalars(config, data, records.buf, count, &out);
            if (thread)
                PyEval_RestoreThread(thread);
        }
    } else {
        PyErr_SetString(PyExc_ValueError, "each column must have an entry for each record");
    }
    Py_buffer *buffers[] = {&data, &records, &columns, &times, &raw_keys};
    for (size_t i = 0; i < sizeof buffers / sizeof *buffers; i++)
        PyBuffer_Release(buffers[i]);
    if (PyErr_Occurred())
        return NULL;
    return Py_BuildValue("nnnLL", taken, out.updates, (Py_ssize_t)out.raw_key_bytes,
                         (long long)(out.volume + out.sum) / 2,
                         (long long)(out.volume - out.sum) / 2);
}
