/* ksketch.records._native: one pass from a batch of messages to columns.
 * runs.py states what it computes. Messages are read through their public methods alone. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

enum { ERROR, TOPIC, PARTITION, OFFSET, KEY, VALUE, FIELDS };
static const char *const FIELD_NAMES[FIELDS] = {"error", "topic", "partition", "offset", "key", "value"};

/* A run is the tuple (topic, partition, offsets, keys, values): the fields from TOPIC on. */
#define OF_RUN(run, field) PyTuple_GET_ITEM(run, (field) - TOPIC)

typedef struct {
    PyTypeObject *type;
    PyObject *methods[FIELDS];
    PyCFunction direct[FIELDS]; /* where a method is C that takes no arguments */
} Reader;

static void forget_type(Reader *reader) {
    for (int field = 0; field < FIELDS; field++)
        Py_CLEAR(reader->methods[field]);
    Py_CLEAR(reader->type);
}

/* Looks the methods up once for the batch, not once for each message. */
static int learn_type(Reader *reader, PyTypeObject *type) {
    forget_type(reader);
    reader->type = (PyTypeObject *)Py_NewRef(type);
    for (int field = 0; field < FIELDS; field++) {
        PyObject *method = PyObject_GetAttrString((PyObject *)type, FIELD_NAMES[field]);
        if ((reader->methods[field] = method) == NULL)
            return -1;
        reader->direct[field] = NULL;
        if (Py_IS_TYPE(method, &PyMethodDescr_Type) && PyType_IsSubtype(type, PyDescr_TYPE(method))) {
            PyMethodDef *definition = ((PyMethodDescrObject *)method)->d_method;
            if (definition->ml_flags == METH_NOARGS)
                reader->direct[field] = definition->ml_meth;
        }
    }
    return 0;
}

static PyObject *read_field(const Reader *reader, PyObject *message, int field) {
    if (reader->direct[field])
        return reader->direct[field](message, NULL);
    return PyObject_CallOneArg(reader->methods[field], message);
}

/* 1 if the record belongs at the end of `run`, 0 if not, -1 on error. */
static int continues(PyObject *run, PyObject *const *record) {
    PyObject *offsets = OF_RUN(run, OFFSET);
    PyObject *last = PyList_GET_ITEM(offsets, PyList_GET_SIZE(offsets) - 1);
    int result = PyObject_RichCompareBool(record[PARTITION], OF_RUN(run, PARTITION), Py_EQ);
    if (result > 0)
        result = PyObject_RichCompareBool(record[OFFSET], last, Py_GT);
    if (result > 0)
        result = PyObject_RichCompareBool(record[TOPIC], OF_RUN(run, TOPIC), Py_EQ);
    return result;
}

/* Adds the record to *run, or to a new run at the end of `parts`, which owns the runs. */
static int add_record(PyObject *parts, PyObject **run, PyObject *const *record) {
    int same = *run ? continues(*run, record) : 0;
    if (same < 0)
        return -1;
    if (!same) {
        *run = Py_BuildValue("OO[][][]", record[TOPIC], record[PARTITION]);
        int status = *run ? PyList_Append(parts, *run) : -1;
        Py_XDECREF(*run);
        if (status < 0)
            return -1;
    }
    for (int field = OFFSET; field < FIELDS; field++)
        if (PyList_Append(OF_RUN(*run, field), record[field]) < 0)
            return -1;
    return 0;
}

static int add_message(PyObject *parts, PyObject **run, Reader *reader, PyObject *message) {
    if (!Py_IS_TYPE(message, reader->type) && learn_type(reader, Py_TYPE(message)) < 0)
        return -1;
    PyObject *record[FIELDS];
    int status = -1, count = 0;
    while (count < FIELDS && (record[count] = read_field(reader, message, count)) != NULL)
        count++;
    if (count == FIELDS && record[ERROR] == Py_None) {
        status = add_record(parts, run, record);
    } else if (count == FIELDS) {
        *run = NULL;
        status = PyList_Append(parts, message);
    }
    while (count > 0)
        Py_DECREF(record[--count]);
    return status;
}

static PyObject *split(PyObject *Py_UNUSED(module), PyObject *messages) {
    if (!PyList_Check(messages)) {
        PyErr_SetString(PyExc_TypeError, "expected a list of messages");
        return NULL;
    }
    Reader reader = {0};
    PyObject *run = NULL, *parts = PyList_New(0);
    for (Py_ssize_t i = 0; parts && i < PyList_GET_SIZE(messages); i++) {
        PyObject *message = Py_NewRef(PyList_GET_ITEM(messages, i));
        if (add_message(parts, &run, &reader, message) < 0)
            Py_CLEAR(parts);
        Py_DECREF(message);
    }
    forget_type(&reader);
    return parts;
}

static PyMethodDef methods[] = {{"split", split, METH_O, NULL}, {NULL, NULL, 0, NULL}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "ksketch.records._native",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
