/* What the functions that Python calls have in common. */
#ifndef KSKETCH_MODULE_H
#define KSKETCH_MODULE_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernel.h"

/* Converters for PyArg_ParseTuple, to a Py_buffer of 64-bit integers. */
int readable(PyObject *array, void *view);
int writable(PyObject *array, void *view);
PyObject *misfit(void);

PyObject *hash_texts(PyObject *module, PyObject *args);
PyObject *parse_addresses(PyObject *module, PyObject *args);
PyObject *parse_numbers(PyObject *module, PyObject *args);
PyObject *pack_texts(PyObject *module, PyObject *args);
PyObject *cut_texts(PyObject *module, PyObject *args);
PyObject *sum_by_sign(PyObject *module, PyObject *args);
PyObject *scatter(PyObject *module, PyObject *args);
PyObject *scatter_exact(PyObject *module, PyObject *args);
PyObject *scatter_and_watch(PyObject *module, PyObject *args);
PyObject *sample(PyObject *module, PyObject *args);
PyObject *combine(PyObject *module, PyObject *args);

#endif
