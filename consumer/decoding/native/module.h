/* The functions of ksketch.decoding._native, and what its files share. _native.pyi has the types. */
#ifndef KSKETCH_DECODING_MODULE_H
#define KSKETCH_DECODING_MODULE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>

#include "record.h"

PyObject *batch_starts(PyObject *module, PyObject *messages);
PyObject *pack_messages(PyObject *module, PyObject *args);
PyObject *unpack_column(PyObject *module, PyObject *args);
PyObject *column_stats(PyObject *module, PyObject *column);
PyObject *extract_fields(PyObject *module, PyObject *args);
PyObject *hash_packed_keys(PyObject *module, PyObject *args);
PyObject *decode_updates(PyObject *module, PyObject *args);
PyObject *next_fetch_offset(PyObject *module, PyObject *args);
PyObject *scan_span(PyObject *module, PyObject *args);
PyObject *join_payloads(PyObject *module, PyObject *args);
PyObject *read_span(PyObject *module, PyObject *args);
PyObject *read_headers(PyObject *module, PyObject *args);

/* Returns a borrowed reference to the field at `path`, which is a tuple of slot descriptors. */
PyObject *follow_path(PyObject *object, PyObject *path);

/* True if a key or a value is not null, and lies inside a buffer of `size` bytes. */
static inline bool is_inside(int64_t start, int32_t length, Py_ssize_t size) {
    return (start | length) >= 0 && start <= size - length;
}

#endif
