/* Loops over a column of values. columns.py states what each computes. */
#include "messages.h"

#include <structmember.h>

PyObject *survey(PyObject *Py_UNUSED(module), PyObject *column) {
    PyObject *entries = PySequence_Tuple(column), *kinds = entries ? PySet_New(NULL) : NULL;
    PyTypeObject *latest = NULL;
    Py_ssize_t longest = 0, total = 0;
    for (Py_ssize_t i = 0; kinds && i < PyTuple_GET_SIZE(entries); i++) {
        PyObject *entry = PyTuple_GET_ITEM(entries, i);
        Py_ssize_t length = PyBytes_CheckExact(entry) ? PyBytes_GET_SIZE(entry) : 0;
        longest = length > longest ? length : longest;
        total += length;
        if (Py_TYPE(entry) != latest && PySet_Add(kinds, (PyObject *)(latest = Py_TYPE(entry))) < 0)
            Py_CLEAR(kinds);
    }
    Py_XDECREF(entries);
    return Py_BuildValue("Nnn", kinds, longest, total);
}

/* Borrowed. `path` is a tuple of the descriptors of slots. */
static PyObject *follow(PyObject *object, PyObject *path) {
    bool fits = PyTuple_CheckExact(path);
    for (Py_ssize_t step = 0; fits && step < PyTuple_GET_SIZE(path); step++) {
        PyMemberDescrObject *slot = (PyMemberDescrObject *)PyTuple_GET_ITEM(path, step);
        fits = Py_IS_TYPE(slot, &PyMemberDescr_Type) && slot->d_member->type == T_OBJECT_EX &&
               Py_IS_TYPE(object, PyDescr_TYPE(slot)) &&
               (object = *(PyObject **)((char *)object + slot->d_member->offset)) != NULL;
    }
    if (!fits)
        PyErr_SetString(PyExc_TypeError, "a document does not have the path's slots");
    return fits ? object : NULL;
}

static bool pluck_one(PyObject *read, PyObject *value, PyObject *paths, PyObject *columns) {
    PyObject *document = PyObject_CallOneArg(read, value);
    bool done = document != NULL;
    for (Py_ssize_t i = 0; done && i < PyTuple_GET_SIZE(paths); i++) {
        PyObject *field = follow(document, PyTuple_GET_ITEM(paths, i));
        done = field && PyList_Append(PyTuple_GET_ITEM(columns, i), field) == 0;
    }
    Py_XDECREF(document);
    return done;
}

PyObject *pluck(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *read, *column, *paths;
    if (!PyArg_ParseTuple(args, "OOO!", &read, &column, &PyTuple_Type, &paths))
        return NULL;
    PyObject *values = PySequence_Tuple(column);
    PyObject *columns = values ? PyTuple_New(PyTuple_GET_SIZE(paths)) : NULL;
    for (Py_ssize_t i = 0; columns && i < PyTuple_GET_SIZE(paths); i++) {
        PyObject *list = PyList_New(0);
        if (list)
            PyTuple_SET_ITEM(columns, i, list);
        else
            Py_CLEAR(columns);
    }
    for (Py_ssize_t i = 0; columns && i < PyTuple_GET_SIZE(values); i++)
        if (!pluck_one(read, PyTuple_GET_ITEM(values, i), paths, columns))
            Py_CLEAR(columns);
    Py_XDECREF(values);
    return columns;
}
