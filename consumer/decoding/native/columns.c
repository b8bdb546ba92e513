/* Loops over a column. columns.py and record_batch.py have their Python versions. */
#include "module.h"

#include <structmember.h>

static PyObject *unpack_part(const Py_buffer *data, int64_t start, int32_t length) {
    if (length < 0)
        Py_RETURN_NONE;
    if (!is_inside(start, length, data->len))
        return PyErr_Format(PyExc_ValueError, "a record lies outside its batch's buffer");
    return PyBytes_FromStringAndSize((const char *)data->buf + start, length);
}

PyObject *unpack_column(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer data, records;
    int of_values;
    if (!PyArg_ParseTuple(args, "y*y*p", &data, &records, &of_values))
        return NULL;
    PyObject *list = PyList_New(records.len / (Py_ssize_t)sizeof(Record));
    for (Py_ssize_t i = 0; list && i < PyList_GET_SIZE(list); i++) {
        const Record *record = (const Record *)records.buf + i;
        PyObject *part = of_values ? unpack_part(&data, record->value_start, record->value_length)
                                   : unpack_part(&data, record->key_start, record->key_length);
        if (part)
            PyList_SET_ITEM(list, i, part);
        else
            Py_CLEAR(list);
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&records);
    return list;
}

PyObject *column_stats(PyObject *Py_UNUSED(module), PyObject *column) {
    PyObject *entries = PySequence_Tuple(column), *types = entries ? PySet_New(NULL) : NULL;
    PyTypeObject *previous = NULL;
    Py_ssize_t max_bytes = 0;
    for (Py_ssize_t i = 0; types && i < PyTuple_GET_SIZE(entries); i++) {
        PyObject *entry = PyTuple_GET_ITEM(entries, i);
        Py_ssize_t length = PyBytes_CheckExact(entry) ? PyBytes_GET_SIZE(entry) : 0;
        max_bytes = length > max_bytes ? length : max_bytes;
        if (Py_TYPE(entry) != previous &&
            PySet_Add(types, (PyObject *)(previous = Py_TYPE(entry))) < 0)
            Py_CLEAR(types);
    }
    Py_XDECREF(entries);
    return Py_BuildValue("Nn", types, max_bytes);
}

PyObject *follow_path(PyObject *object, PyObject *path) {
    bool valid = PyTuple_CheckExact(path);
    for (Py_ssize_t step = 0; valid && step < PyTuple_GET_SIZE(path); step++) {
        PyMemberDescrObject *slot = (PyMemberDescrObject *)PyTuple_GET_ITEM(path, step);
        valid = Py_IS_TYPE(slot, &PyMemberDescr_Type) && slot->d_member->type == T_OBJECT_EX &&
               Py_IS_TYPE(object, PyDescr_TYPE(slot)) &&
               (object = *(PyObject **)((char *)object + slot->d_member->offset)) != NULL;
    }
    if (!valid)
        PyErr_SetString(PyExc_TypeError, "a document does not have the path's slots");
    return valid ? object : NULL;
}

/* Parses one value, and appends the field at each path to that path's column. */
static bool append_fields(PyObject *parse, PyObject *value, PyObject *paths, PyObject *columns) {
    PyObject *document = PyObject_CallOneArg(parse, value);
    bool ok = document != NULL;
    for (Py_ssize_t i = 0; ok && i < PyTuple_GET_SIZE(paths); i++) {
        PyObject *field = follow_path(document, PyTuple_GET_ITEM(paths, i));
        ok = field && PyList_Append(PyTuple_GET_ITEM(columns, i), field) == 0;
    }
    Py_XDECREF(document);
    return ok;
}

PyObject *extract_fields(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *parse, *column, *paths;
    if (!PyArg_ParseTuple(args, "OOO!", &parse, &column, &PyTuple_Type, &paths))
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
        if (!append_fields(parse, PyTuple_GET_ITEM(values, i), paths, columns))
            Py_CLEAR(columns);
    Py_XDECREF(values);
    return columns;
}
