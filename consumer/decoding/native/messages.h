/* Reads the fields of confluent-kafka's Message struct in place, because calling a message's
 * methods costs more than counting its update.
 *
 * No layout is assumed. `probe_message_layout` searches a sample message for the value that each
 * method returns. A message of any other type, or with an unexpected field, is left to Python. */
#ifndef KSKETCH_MESSAGES_H
#define KSKETCH_MESSAGES_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>

/* The fields before PARTITION hold Python objects, and the others hold integers. */
enum { ERROR, TOPIC, KEY, VALUE, PARTITION, OFFSET, TIME, FIELD_COUNT };

extern PyTypeObject *message_type; /* NULL until every field has been found */
extern Py_ssize_t field_offsets[FIELD_COUNT];
extern PyObject *field_methods[PARTITION];

PyObject *probe_message_layout(PyObject *module, PyObject *args);
PyObject *split_by_partition(PyObject *module, PyObject *messages);
PyObject *timestamps(PyObject *module, PyObject *args);
PyObject *column_stats(PyObject *module, PyObject *column);
PyObject *extract_fields(PyObject *module, PyObject *args);
PyObject *hash_packed_keys(PyObject *module, PyObject *args);
PyObject *fill_fast_path_buffer(PyObject *module, PyObject *args);

/* Returns a borrowed reference, or NULL if the field is empty. */
static inline PyObject *object_field(PyObject *message, int field) {
    PyObject *object;
    memcpy(&object, (const char *)message + field_offsets[field], sizeof object);
    return object;
}

/* Returns a new reference. An empty field usually means None, but a client could also fill the
 * field lazily, so in that case the method is called. */
static inline PyObject *get_field(PyObject *message, int field) {
    PyObject *object = object_field(message, field);
    return object ? Py_NewRef(object) : PyObject_CallOneArg(field_methods[field], message);
}

/* Returns 1 if the message has an error, 0 if it has none, and -1 if that cannot be told. */
static inline int is_event(PyObject *message) {
    if (!Py_IS_TYPE(message, message_type))
        return -1;
    PyObject *error = get_field(message, ERROR);
    int result = error == NULL ? (PyErr_Clear(), -1) : error != Py_None;
    Py_XDECREF(error);
    return result;
}

static inline int64_t integer_field(PyObject *message, int field) {
    int32_t narrow;
    int64_t wide;
    const char *address = (const char *)message + field_offsets[field];
    if (field == PARTITION)
        return memcpy(&narrow, address, sizeof narrow), narrow;
    return memcpy(&wide, address, sizeof wide), wide;
}

/* True for a record whose topic, partition and offset can be read in place. */
static inline bool is_record(PyObject *message) {
    return is_event(message) == 0 && integer_field(message, PARTITION) >= 0 &&
           integer_field(message, OFFSET) >= 0 && integer_field(message, OFFSET) < INT64_MAX &&
           object_field(message, TOPIC) && PyUnicode_CheckExact(object_field(message, TOPIC)) &&
           PyUnicode_IS_COMPACT_ASCII(object_field(message, TOPIC)); /* as Kafka's names are */
}

/* For a text as short as a topic's name, this is faster than calling memcmp. */
static inline bool same_bytes(const char *one, const char *other, Py_ssize_t length) {
    Py_ssize_t i = 0;
    while (i + 8 <= length && memcmp(one + i, other + i, 8) == 0)
        i += 8;
    while (i < length && one[i] == other[i])
        i++;
    return i == length;
}

/* True if `later` is in the same partition as `earlier`, at a higher offset. Both must be records.
 * Each message has its own topic string, so topics are compared by their bytes. */
static inline bool follows(PyObject *earlier, PyObject *later) {
    PyObject *one = object_field(earlier, TOPIC), *other = object_field(later, TOPIC);
    Py_ssize_t length = PyUnicode_GET_LENGTH(one);
    return integer_field(later, OFFSET) > integer_field(earlier, OFFSET) &&
           integer_field(later, PARTITION) == integer_field(earlier, PARTITION) &&
           length == PyUnicode_GET_LENGTH(other) &&
           same_bytes(PyUnicode_DATA(one), PyUnicode_DATA(other), length);
}

#endif
