/* Reads confluent-kafka's messages by calling their methods. messages.py has the Python versions. */
#include "module.h"

enum { TIMESTAMP_NOT_AVAILABLE = 0 };
enum { ERROR, TOPIC, PARTITION, OFFSET, KEY, VALUE, TIMESTAMP, LEADER_EPOCH, METHOD_COUNT };
static const char *const METHOD_NAMES[METHOD_COUNT] = {
    "error", "topic", "partition", "offset", "key", "value", "timestamp", "leader_epoch"};

/* The methods of one type of message. */
typedef struct {
    PyObject *type;
    PyObject *methods[METHOD_COUNT];
    PyCFunction functions[METHOD_COUNT]; /* of the methods that are written in C */
} Methods;

static void forget_methods(Methods *cache) {
    Py_CLEAR(cache->type);
    for (int method = 0; method < METHOD_COUNT; method++)
        Py_CLEAR(cache->methods[method]);
}

/* Returns the C function behind a method with no arguments, if it may be given this message. */
static PyCFunction function_of(PyObject *method, PyObject *message) {
    if (!Py_IS_TYPE(method, &PyMethodDescr_Type) ||
        !PyObject_TypeCheck(message, PyDescr_TYPE(method)))
        return NULL;
    const PyMethodDef *definition = ((PyMethodDescrObject *)method)->d_method;
    return definition->ml_flags == METH_NOARGS ? definition->ml_meth : NULL;
}

/* Makes the cache hold the methods of this message's type. Returns false with an exception set. */
static bool look_up_methods(Methods *cache, PyObject *message) {
    if ((PyObject *)Py_TYPE(message) == cache->type)
        return true;
    forget_methods(cache);
    for (int method = 0; method < METHOD_COUNT; method++) {
        PyObject *found = PyObject_GetAttrString((PyObject *)Py_TYPE(message), METHOD_NAMES[method]);
        if (found == NULL)
            return false;
        cache->methods[method] = found;
        cache->functions[method] = function_of(found, message);
    }
    cache->type = Py_NewRef(Py_TYPE(message));
    return true;
}

/* Returns a new reference to the method's result, or NULL with an exception set. */
static inline PyObject *call(const Methods *cache, PyObject *message, int method) {
    if (cache->functions[method])
        return cache->functions[method](message, NULL);
    return PyObject_CallOneArg(cache->methods[method], message);
}

/* Converts an integer, or None as -1. Returns false with an exception set. */
static inline bool to_integer(PyObject *object, int64_t *number) {
    int overflow = 0; /* this function is much faster than PyLong_AsLongLong */
    *number = object == Py_None ? -1 : PyLong_AsLongLongAndOverflow(object, &overflow);
    if (overflow)
        PyErr_SetString(PyExc_OverflowError, "a message's field does not fit in 64 bits");
    return *number != -1 || !PyErr_Occurred();
}

static inline bool call_for_integer(Methods *cache, PyObject *message, int method, int64_t *number) {
    PyObject *result = call(cache, message, method);
    bool ok = result && to_integer(result, number);
    Py_XDECREF(result);
    return ok;
}

/* Where a message is. `topic` is NULL for an event. */
typedef struct {
    PyObject *topic;
    int64_t partition, offset;
} Position;

static bool read_position(Methods *cache, PyObject *message, Position *position) {
    PyObject *error = look_up_methods(cache, message) ? call(cache, message, ERROR) : NULL;
    bool is_record = error == Py_None;
    Py_XDECREF(error);
    if (!is_record)
        return error != NULL;
    return call_for_integer(cache, message, PARTITION, &position->partition) &&
           call_for_integer(cache, message, OFFSET, &position->offset) &&
           (position->topic = call(cache, message, TOPIC)) != NULL;
}

/* Each message has a topic string of its own, so topics are compared by their text. */
static bool follows(const Position *earlier, const Position *later) {
    return earlier->topic && later->topic && later->partition == earlier->partition &&
           later->offset > earlier->offset && PyUnicode_Check(earlier->topic) &&
           PyUnicode_Check(later->topic) && PyUnicode_Compare(earlier->topic, later->topic) == 0;
}

static bool append_index(PyObject *list, Py_ssize_t index) {
    PyObject *number = PyLong_FromSsize_t(index);
    bool ok = number && PyList_Append(list, number) == 0;
    Py_XDECREF(number);
    return ok;
}

PyObject *batch_starts(PyObject *Py_UNUSED(module), PyObject *polled) {
    PyObject *messages = PySequence_Tuple(polled); /* unlike a list, no method can change it */
    PyObject *starts = messages ? PyList_New(0) : NULL;
    Methods cache = {0};
    Position previous = {0};
    for (Py_ssize_t i = 0; starts && i < PyTuple_GET_SIZE(messages); i++) {
        Position position = {0};
        bool ok = read_position(&cache, PyTuple_GET_ITEM(messages, i), &position) &&
                  (follows(&previous, &position) || append_index(starts, i));
        if (!ok)
            Py_CLEAR(starts);
        Py_XDECREF(previous.topic);
        previous = position;
    }
    Py_XDECREF(previous.topic);
    forget_methods(&cache);
    Py_XDECREF(messages);
    return starts;
}

static bool read_timestamp(Methods *cache, PyObject *message, int64_t *timestamp) {
    PyObject *pair = call(cache, message, TIMESTAMP);
    if (pair == NULL)
        return false;
    int64_t kind = TIMESTAMP_NOT_AVAILABLE;
    bool ok = PyTuple_Check(pair) && PyTuple_GET_SIZE(pair) == 2;
    if (!ok)
        PyErr_SetString(PyExc_TypeError, "a message's timestamp is not a pair");
    ok = ok && to_integer(PyTuple_GET_ITEM(pair, 0), &kind) &&
         to_integer(PyTuple_GET_ITEM(pair, 1), timestamp);
    if (kind == TIMESTAMP_NOT_AVAILABLE)
        *timestamp = -1;
    Py_DECREF(pair);
    return ok;
}

/* A batch's buffer while it is being filled. Only `used` bytes of `bytes` are set. */
typedef struct {
    PyObject *bytes;
    Py_ssize_t used;
} Output;

/* Appends a key or a value, and takes over the reference to it, which may be NULL. */
static bool append_part(Output *output, PyObject *part, int64_t *start, int32_t *length) {
    *start = output->used;
    *length = -1;
    bool ok = part == Py_None;
    if (part && PyBytes_Check(part) && PyBytes_GET_SIZE(part) <= INT32_MAX) {
        *length = (int32_t)PyBytes_GET_SIZE(part);
        output->used += *length;
        ok = output->used <= PyBytes_GET_SIZE(output->bytes) ||
             _PyBytes_Resize(&output->bytes, 2 * output->used) == 0;
        if (ok)
            memcpy(PyBytes_AS_STRING(output->bytes) + *start, PyBytes_AS_STRING(part), *length);
    } else if (part && !ok) {
        PyErr_SetString(PyExc_TypeError, "a message's key or value is not bytes");
    }
    Py_XDECREF(part);
    return ok;
}

/* Returns a new reference to the key or value at `index`: from `given`, unless that is None. */
static PyObject *get_part(Methods *cache, PyObject *message, int method, PyObject *given,
                          Py_ssize_t index) {
    return given == Py_None ? call(cache, message, method) : PySequence_GetItem(given, index);
}

static bool read_offset_and_epoch(Methods *cache, PyObject *message, Record *record) {
    int64_t epoch = -1;
    bool ok = look_up_methods(cache, message) &&
              call_for_integer(cache, message, OFFSET, &record->offset) &&
              call_for_integer(cache, message, LEADER_EPOCH, &epoch);
    record->leader_epoch = (int32_t)epoch;
    return ok;
}

/* Offsets rise, and epochs never fall. So the first and last message usually give all the others. */
static bool read_offsets_and_epochs(Methods *cache, PyObject *messages, Record *records) {
    Py_ssize_t last = PyTuple_GET_SIZE(messages) - 1;
    if (last < 0)
        return true;
    bool ok = read_offset_and_epoch(cache, PyTuple_GET_ITEM(messages, 0), &records[0]) &&
              read_offset_and_epoch(cache, PyTuple_GET_ITEM(messages, last), &records[last]);
    bool is_uniform = ok && records[last].offset - records[0].offset == last &&
                      records[last].leader_epoch == records[0].leader_epoch;
    for (Py_ssize_t i = 1; ok && i < last; i++) {
        records[i].offset = records[0].offset + i;
        records[i].leader_epoch = records[0].leader_epoch;
        ok = is_uniform || read_offset_and_epoch(cache, PyTuple_GET_ITEM(messages, i), &records[i]);
    }
    return ok;
}

PyObject *pack_messages(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { USUAL_RECORD_BYTES = 64 };
    PyObject *polled, *keys, *values;
    int with_timestamps;
    Py_buffer records;
    if (!PyArg_ParseTuple(args, "OOOpw*", &polled, &keys, &values, &with_timestamps, &records))
        return NULL;
    PyObject *messages = PySequence_Tuple(polled);
    Py_ssize_t count = records.len / (Py_ssize_t)sizeof(Record);
    if (messages && PyTuple_GET_SIZE(messages) != count) {
        PyErr_SetString(PyExc_ValueError, "there must be one record for each message");
        Py_CLEAR(messages);
    }
    Output output = {0};
    if (messages)
        output.bytes = PyBytes_FromStringAndSize(NULL, (count + 1) * USUAL_RECORD_BYTES);
    Methods cache = {0};
    bool ok = output.bytes != NULL;
    for (Py_ssize_t i = 0; ok && i < count; i++) {
        PyObject *message = PyTuple_GET_ITEM(messages, i);
        Record *record = (Record *)records.buf + i;
        record->timestamp = -1;
        ok = look_up_methods(&cache, message) &&
             (!with_timestamps || read_timestamp(&cache, message, &record->timestamp)) &&
             append_part(&output, get_part(&cache, message, KEY, keys, i), &record->key_start,
                         &record->key_length) &&
             append_part(&output, get_part(&cache, message, VALUE, values, i),
                         &record->value_start, &record->value_length);
        record->headers = (int32_t)i;
    }
    ok = ok && read_offsets_and_epochs(&cache, messages, records.buf);
    if (ok)
        _PyBytes_Resize(&output.bytes, output.used); /* a failure sets it to NULL */
    else
        Py_CLEAR(output.bytes);
    forget_methods(&cache);
    Py_XDECREF(messages);
    PyBuffer_Release(&records);
    return output.bytes;
}
