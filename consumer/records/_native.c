/* ksketch.records._native: one pass from a batch of messages to columns.
 * runs.py states what it computes. Messages are read through their public methods, but for
 * the shortcut at `place_of_time`. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>

enum { ERROR, TOPIC, PARTITION, OFFSET, KEY, VALUE, FIELDS, TIMESTAMP = FIELDS, METHODS };
static const char *const METHOD_NAMES[METHODS] = {"error", "topic", "partition", "offset",
                                                  "key",   "value", "timestamp"};

typedef struct {
    int first, end; /* of the methods that it needs */
    PyTypeObject *type;
    PyObject *methods[METHODS];
    PyCFunction direct[METHODS]; /* where a method is C that takes no arguments */
} Reader;

static void forget_type(Reader *reader) {
    for (int field = 0; field < METHODS; field++)
        Py_CLEAR(reader->methods[field]);
    Py_CLEAR(reader->type);
}

/* Looks the methods up once for the batch, not once for each message. */
static int learn_type(Reader *reader, PyTypeObject *type) {
    forget_type(reader);
    reader->type = (PyTypeObject *)Py_NewRef(type);
    for (int field = reader->first; field < reader->end; field++) {
        PyObject *method = PyObject_GetAttrString((PyObject *)type, METHOD_NAMES[field]);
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

/* The run being gathered. It owns every field of its records, and becomes lists only at its
 * end, when their length is known. */
typedef struct {
    PyObject *(*records)[FIELDS];
    Py_ssize_t count;
    long long last_offset;
} Run;

static void drop(PyObject **record, int fields) {
    while (fields > 0)
        Py_XDECREF(record[--fields]);
}

/* Appends (topic, partition, offsets, keys, values) to `parts`, if given, and empties the run. */
static int end_run(Run *run, PyObject *parts) {
    int status = 0;
    if (parts && run->count) {
        PyObject *columns[FIELDS];
        for (int field = OFFSET; field < FIELDS; field++) {
            columns[field] = PyList_New(run->count);
            for (Py_ssize_t i = 0; columns[field] && i < run->count; i++)
                PyList_SET_ITEM(columns[field], i, Py_NewRef(run->records[i][field]));
        }
        PyObject *part = Py_BuildValue("OONNN", run->records[0][TOPIC], run->records[0][PARTITION],
                                       columns[OFFSET], columns[KEY], columns[VALUE]);
        status = part ? PyList_Append(parts, part) : -1;
        Py_XDECREF(part);
    }
    while (run->count > 0)
        drop(run->records[--run->count], FIELDS);
    return status;
}

/* Each message has a topic string of its own, and comparing those is a good part of the work. */
static int equal(PyObject *one, PyObject *other) {
    if (one == other)
        return 1;
    if (PyUnicode_CheckExact(one) && PyUnicode_IS_COMPACT_ASCII(one) &&
        PyUnicode_CheckExact(other) && PyUnicode_IS_COMPACT_ASCII(other)) {
        Py_ssize_t length = PyUnicode_GET_LENGTH(one);
        return length == PyUnicode_GET_LENGTH(other) &&
               memcmp(PyUnicode_DATA(one), PyUnicode_DATA(other), (size_t)length) == 0;
    }
    return PyObject_RichCompareBool(one, other, Py_EQ);
}

/* Takes over the record's references, unless it fails. */
static int add_record(PyObject *parts, Run *run, PyObject **record) {
    long long offset = PyLong_AsLongLong(record[OFFSET]);
    if (offset == -1 && PyErr_Occurred())
        return -1;
    int continues = run->count > 0 && offset > run->last_offset;
    for (int field = TOPIC; continues > 0 && field <= PARTITION; field++)
        continues = equal(record[field], run->records[0][field]);
    if (continues < 0 || (!continues && end_run(run, parts) < 0))
        return -1;
    memcpy(run->records[run->count++], record, sizeof *run->records);
    run->last_offset = offset;
    return 0;
}

static int add_message(PyObject *parts, Run *run, Reader *reader, PyObject *message) {
    if (!Py_IS_TYPE(message, reader->type) && learn_type(reader, Py_TYPE(message)) < 0)
        return -1;
    PyObject *record[FIELDS];
    int status = -1, count = 0;
    while (count < FIELDS && (record[count] = read_field(reader, message, count)) != NULL)
        count++;
    if (count == FIELDS && record[ERROR] != Py_None)
        status = end_run(run, parts) < 0 ? -1 : PyList_Append(parts, message);
    else if (count == FIELDS && add_record(parts, run, record) == 0)
        return 0;
    drop(record, count);
    return status;
}

static PyObject *split(PyObject *Py_UNUSED(module), PyObject *batch) {
    PyObject *messages = PySequence_Tuple(batch); /* a method that is called cannot change it */
    if (messages == NULL)
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(messages);
    Reader reader = {.end = FIELDS};
    Run run = {.records = PyMem_Calloc((size_t)count, sizeof *run.records)};
    PyObject *parts = run.records ? PyList_New(0) : PyErr_NoMemory();
    for (Py_ssize_t i = 0; parts && i < count; i++)
        if (add_message(parts, &run, &reader, PyTuple_GET_ITEM(messages, i)) < 0)
            Py_CLEAR(parts);
    if (end_run(&run, parts) < 0)
        Py_CLEAR(parts);
    PyMem_Free(run.records);
    forget_type(&reader);
    Py_DECREF(messages);
    return parts;
}

/* -1 with an exception set, or else with none where the message has no timestamp. */
static long long timestamp_of(const Reader *reader, PyObject *message) {
    PyObject *pair = read_field(reader, message, TIMESTAMP);
    long long time = -1;
    if (pair && !(PyTuple_Check(pair) && PyTuple_GET_SIZE(pair) == 2))
        PyErr_SetString(PyExc_TypeError, "a timestamp must be a pair");
    else if (pair && PyObject_IsTrue(PyTuple_GET_ITEM(pair, 0)) > 0)
        time = PyLong_AsLongLong(PyTuple_GET_ITEM(pair, 1));
    Py_XDECREF(pair);
    return time;
}

static int64_t word_at(PyObject *message, Py_ssize_t place) {
    int64_t word;
    memcpy(&word, (const char *)message + place, sizeof word);
    return word;
}

/* The method builds a tuple, which takes as long as the rest of a time bucket's work. So the one
 * word of a message that equals what the method has just given is read in the batch's other
 * messages. It is never followed as a pointer. 0 if there is no such word beyond doubt. */
static Py_ssize_t place_of_time(const Reader *reader, PyObject *message, int64_t time) {
    Py_ssize_t found = 0, size = reader->type->tp_basicsize;
    if (!reader->direct[TIMESTAMP] || time <= UINT32_MAX)
        return 0;
    for (Py_ssize_t place = sizeof(PyObject); place + 8 <= size; place += 8)
        if (word_at(message, place) == time)
            found = found ? -1 : place;
    return found > 0 ? found : 0;
}

static PyObject *timestamps(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *batch;
    Py_buffer out;
    if (!PyArg_ParseTuple(args, "Ow*", &batch, &out))
        return NULL;
    Reader reader = {.first = TIMESTAMP, .end = METHODS};
    PyObject *messages = PySequence_Tuple(batch);
    bool failed = messages == NULL;
    if (!failed && (failed = out.len != PyTuple_GET_SIZE(messages) * 8))
        PyErr_SetString(PyExc_ValueError, "the arguments' sizes do not fit each other");
    for (Py_ssize_t i = 0, place = 0; !failed && i < PyTuple_GET_SIZE(messages); i++) {
        PyObject *message = PyTuple_GET_ITEM(messages, i);
        bool alike = Py_IS_TYPE(message, reader.type);
        int64_t time = alike && place ? word_at(message, place) : 0;
        if (time <= 0) { /* only the method can tell whether there is one */
            failed = !alike && learn_type(&reader, Py_TYPE(message)) < 0;
            time = failed ? -1 : timestamp_of(&reader, message);
            failed = time == -1 && PyErr_Occurred();
            place = failed ? 0 : place_of_time(&reader, message, time);
        }
        memcpy((char *)out.buf + 8 * i, &time, 8);
    }
    forget_type(&reader);
    Py_XDECREF(messages);
    PyBuffer_Release(&out);
    return failed ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef methods[] = {
    {"split", split, METH_O, NULL},
    {"timestamps", timestamps, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "ksketch.records._native",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
