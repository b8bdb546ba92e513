/* Finds out where a message keeps its fields. */
#include "messages.h"

PyTypeObject *known_type;
Py_ssize_t places[FIELDS];
PyObject *methods_of[PARTITION];

/* The one place in the message that holds these bytes, or else 0. */
static Py_ssize_t place_of(PyObject *message, const void *wanted, Py_ssize_t size) {
    Py_ssize_t found = 0, end = Py_TYPE(message)->tp_basicsize;
    for (Py_ssize_t place = sizeof(PyObject); place + size <= end; place += size)
        if (memcmp((const char *)message + place, wanted, (size_t)size) == 0)
            found = found ? -1 : place;
    return found > 0 ? found : 0;
}

PyObject *learn(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *specimen, *objects[PARTITION];
    int partition;
    long long offset, time;
    if (!PyArg_ParseTuple(args, "OOOOOiLL", &specimen, &objects[ERROR], &objects[TOPIC],
                          &objects[KEY], &objects[VALUE], &partition, &offset, &time))
        return NULL;
    Py_CLEAR(known_type);
    for (int field = 0; field < PARTITION; field++) {
        const char *name = (const char *[]){"error", "topic", "key", "value"}[field];
        Py_XSETREF(methods_of[field], PyObject_GetAttrString((PyObject *)Py_TYPE(specimen), name));
        if (methods_of[field] == NULL)
            return NULL;
        places[field] = place_of(specimen, &objects[field], sizeof(PyObject *));
    }
    places[PARTITION] = place_of(specimen, &(int32_t){partition}, 4);
    places[OFFSET] = place_of(specimen, &(int64_t){offset}, 8);
    places[TIME] = place_of(specimen, &(int64_t){time}, 8);
    for (int field = 0; field < FIELDS; field++)
        if (places[field] == 0)
            Py_RETURN_FALSE;
    known_type = (PyTypeObject *)Py_NewRef(Py_TYPE(specimen));
    Py_RETURN_TRUE;
}
