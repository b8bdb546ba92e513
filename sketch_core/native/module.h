/* Declares the functions that Python calls, and the helpers that they share. */
#ifndef KSKETCH_MODULE_H
#define KSKETCH_MODULE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

/* Converters for PyArg_ParseTuple, to a Py_buffer of 64-bit integers. */
int readable(PyObject *array, void *view);
int writable(PyObject *array, void *view);
/* The same, for items of any size. */
int writable_items(PyObject *array, void *view);
/* Raises ValueError for arrays whose sizes do not fit each other, and returns NULL. */
PyObject *size_mismatch(void);

PyObject *hash_text_keys(PyObject *module, PyObject *args);
PyObject *parse_addresses(PyObject *module, PyObject *args);
PyObject *parse_numbers(PyObject *module, PyObject *args);
PyObject *pack_raw_keys(PyObject *module, PyObject *args);
PyObject *unpack_raw_keys(PyObject *module, PyObject *args);
PyObject *pick_raw_keys(PyObject *module, PyObject *args);
PyObject *sum_by_sign(PyObject *module, PyObject *args);
PyObject *read_cells(PyObject *module, PyObject *args);
PyObject *add_cells(PyObject *module, PyObject *args);
PyObject *update(PyObject *module, PyObject *args);
PyObject *update_and_track(PyObject *module, PyObject *args);
PyObject *measure(PyObject *module, PyObject *args);
PyObject *find_candidates(PyObject *module, PyObject *args);
PyObject *update_sample(PyObject *module, PyObject *args);
PyObject *combine(PyObject *module, PyObject *args);

#endif
