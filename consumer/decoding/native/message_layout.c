/* Finds the byte offset of each field in confluent-kafka's Message struct. */
#include "messages.h"

PyTypeObject *message_type;
Py_ssize_t field_offsets[FIELD_COUNT];
PyObject *field_methods[PARTITION];

/* Returns the offset at which the message holds these bytes, or 0 unless there is exactly one. */
static Py_ssize_t find_offset(PyObject *message, const void *wanted, Py_ssize_t size) {
    Py_ssize_t found = 0, end = Py_TYPE(message)->tp_basicsize;
    for (Py_ssize_t offset = sizeof(PyObject); offset + size <= end; offset += size)
        if (memcmp((const char *)message + offset, wanted, (size_t)size) == 0)
            found = found ? -1 : offset;
    return found > 0 ? found : 0;
}

/* Takes a sample message and the values of its fields. Returns whether all of them were found. */
PyObject *probe_message_layout(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *sample, *objects[PARTITION];
    int partition;
    long long offset, time;
    if (!PyArg_ParseTuple(args, "OOOOOiLL", &sample, &objects[ERROR], &objects[TOPIC],
                          &objects[KEY], &objects[VALUE], &partition, &offset, &time))
        return NULL;
    Py_CLEAR(message_type);
    for (int field = 0; field < PARTITION; field++) {
        const char *name = (const char *[]){"error", "topic", "key", "value"}[field];
        Py_XSETREF(field_methods[field], PyObject_GetAttrString((PyObject *)Py_TYPE(sample), name));
        if (field_methods[field] == NULL)
            return NULL;
        field_offsets[field] = find_offset(sample, &objects[field], sizeof(PyObject *));
    }
    field_offsets[PARTITION] = find_offset(sample, &(int32_t){partition}, 4);
    field_offsets[OFFSET] = find_offset(sample, &(int64_t){offset}, 8);
    field_offsets[TIME] = find_offset(sample, &(int64_t){time}, 8);
    for (int field = 0; field < FIELD_COUNT; field++)
        if (field_offsets[field] == 0)
            Py_RETURN_FALSE;
    message_type = (PyTypeObject *)Py_NewRef(Py_TYPE(sample));
    Py_RETURN_TRUE;
}
