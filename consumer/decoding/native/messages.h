/* A message's fields, read in place: to call its methods costs more than to count its update.
 *
 * No layout is assumed. `learn` finds each field in a specimen, by what its method returns.
 * Any other type of message, or one with a doubtful field, is left to Python. */
#ifndef KSKETCH_MESSAGES_H
#define KSKETCH_MESSAGES_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>

enum { ERROR, TOPIC, KEY, VALUE, PARTITION, OFFSET, TIME, FIELDS };

extern PyTypeObject *known_type; /* NULL until every field has been found */
extern Py_ssize_t places[FIELDS];
extern PyObject *methods_of[PARTITION];

PyObject *learn(PyObject *module, PyObject *args);
PyObject *split(PyObject *module, PyObject *batch);
PyObject *timestamps(PyObject *module, PyObject *args);
PyObject *survey(PyObject *module, PyObject *column);
PyObject *pluck(PyObject *module, PyObject *args);
PyObject *hash_arrays(PyObject *module, PyObject *args);
PyObject *fill_tray(PyObject *module, PyObject *args);

/* Borrowed, and perhaps NULL. */
static inline PyObject *object_in(PyObject *message, int field) {
    PyObject *object;
    memcpy(&object, (const char *)message + places[field], sizeof object);
    return object;
}

/* An empty place stands for None, but a client could also fill it only when it is asked. */
static inline PyObject *get(PyObject *message, int field) {
    PyObject *object = object_in(message, field);
    return object ? Py_NewRef(object) : PyObject_CallOneArg(methods_of[field], message);
}

/* -1 if that is not known. */
static inline int is_event(PyObject *message) {
    if (!Py_IS_TYPE(message, known_type))
        return -1;
    PyObject *error = get(message, ERROR);
    int found = error == NULL ? (PyErr_Clear(), -1) : error != Py_None;
    Py_XDECREF(error);
    return found;
}

static inline int64_t integer_in(PyObject *message, int field) {
    int32_t half;
    int64_t whole;
    const char *at = (const char *)message + places[field];
    if (field == PARTITION)
        return memcpy(&half, at, sizeof half), half;
    return memcpy(&whole, at, sizeof whole), whole;
}

static inline bool is_record(PyObject *message) {
    return is_event(message) == 0 && integer_in(message, PARTITION) >= 0 &&
           integer_in(message, OFFSET) >= 0 && integer_in(message, OFFSET) < INT64_MAX &&
           object_in(message, TOPIC) && PyUnicode_CheckExact(object_in(message, TOPIC)) &&
           PyUnicode_IS_COMPACT_ASCII(object_in(message, TOPIC)); /* as Kafka's names are */
}

/* For a topic's name, this is quicker than a call. */
static inline bool same_bytes(const char *one, const char *other, Py_ssize_t length) {
    Py_ssize_t at = 0;
    while (at + 8 <= length && memcmp(one + at, other + at, 8) == 0)
        at += 8;
    while (at < length && one[at] == other[at])
        at++;
    return at == length;
}

/* Of two records. Each has a topic string of its own. */
static inline bool follows(PyObject *earlier, PyObject *later) {
    PyObject *one = object_in(earlier, TOPIC), *other = object_in(later, TOPIC);
    Py_ssize_t length = PyUnicode_GET_LENGTH(one);
    return integer_in(later, OFFSET) > integer_in(earlier, OFFSET) &&
           integer_in(later, PARTITION) == integer_in(earlier, PARTITION) &&
           length == PyUnicode_GET_LENGTH(other) &&
           same_bytes(PyUnicode_DATA(one), PyUnicode_DATA(other), length);
}

#endif
