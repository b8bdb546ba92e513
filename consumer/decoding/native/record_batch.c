/* Splits messages into batches of columns. record_batch.py has the Python versions. */
#include "messages.h"

/* Returns a list of one field of each record. */
static PyObject *build_column(PyObject *const *records, Py_ssize_t count, int field) {
    PyObject *list = PyList_New(count);
    for (Py_ssize_t i = 0; list && i < count; i++) {
        PyObject *entry = field == OFFSET ? PyLong_FromLongLong(integer_field(records[i], OFFSET))
                                          : get_field(records[i], field);
        if (entry)
            PyList_SET_ITEM(list, i, entry);
        else
            Py_CLEAR(list);
    }
    return list;
}

/* Returns (topic, partition, offsets, keys, values). Consecutive offsets are given as a range. */
static PyObject *batch_columns(PyObject *const *records, Py_ssize_t count) {
    long long first = integer_field(records[0], OFFSET),
              last = integer_field(records[count - 1], OFFSET);
    PyObject *range = (PyObject *)&PyRange_Type;
    PyObject *offsets = last - first < count ? PyObject_CallFunction(range, "LL", first, last + 1)
                                             : build_column(records, count, OFFSET);
    PyObject *keys = offsets ? build_column(records, count, KEY) : NULL;
    PyObject *values = keys ? build_column(records, count, VALUE) : NULL;
    return Py_BuildValue("NLNNN", values ? get_field(records[0], TOPIC) : NULL,
                         (long long)integer_field(records[0], PARTITION), offsets, keys, values);
}

/* Returns None if any message must be left to Python. */
PyObject *split_by_partition(PyObject *Py_UNUSED(module), PyObject *polled) {
    PyObject *tuple = PySequence_Tuple(polled); /* unlike a list, no finalizer can change it */
    if (tuple == NULL)
        return NULL;
    PyObject **messages = PySequence_Fast_ITEMS(tuple), *parts = PyList_New(0);
    for (Py_ssize_t start = 0, stop, count = PyTuple_GET_SIZE(tuple); parts && start < count;
         start = stop) {
        PyObject *first = messages[start], *part;
        stop = start + 1;
        if (is_record(first)) {
            while (stop < count && is_record(messages[stop]) &&
                   follows(messages[stop - 1], messages[stop]))
                stop++;
            part = batch_columns(messages + start, stop - start);
        } else if (is_event(first) == 1) {
            part = Py_NewRef(first);
        } else {
            Py_SETREF(parts, Py_NewRef(Py_None));
            break;
        }
        if (part == NULL || PyList_Append(parts, part) < 0)
            Py_CLEAR(parts);
        Py_XDECREF(part);
    }
    Py_DECREF(tuple);
    return parts;
}

/* Writes each message's timestamp to `out`. Returns False if they must be left to Python. */
PyObject *timestamps(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *messages;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "O!w*", &PyList_Type, &messages, &out))
        return NULL;
    bool ok = out.len == PyList_GET_SIZE(messages) * 8;
    for (Py_ssize_t i = 0; ok && i < PyList_GET_SIZE(messages); i++) {
        PyObject *message = PyList_GET_ITEM(messages, i);
        int64_t time = Py_IS_TYPE(message, message_type) ? integer_field(message, TIME) : 0;
        memcpy((char *)out.buf + 8 * i, &time, 8);
        ok = time > 0; /* otherwise only the method can tell whether there is one */
    }
    PyBuffer_Release(&out);
    return PyBool_FromLong(ok);
}
