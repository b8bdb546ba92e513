/* sketch_core._native: its table of functions. */
#include "module.h"

static int get_words(PyObject *array, Py_buffer *view, int flags) {
    if (array == NULL) { /* a later argument failed */
        PyBuffer_Release(view);
        return 1;
    }
    if (PyObject_GetBuffer(array, view, flags | PyBUF_C_CONTIGUOUS) < 0)
        return 0;
    if (view->itemsize != 8 || (view->len > 0 && (uintptr_t)view->buf % 8 != 0)) {
        PyBuffer_Release(view);
        PyErr_SetString(PyExc_TypeError, "expected an aligned array of 64-bit integers");
        return 0;
    }
    return Py_CLEANUP_SUPPORTED;
}

int readable(PyObject *array, void *view) { return get_words(array, view, 0); }

int writable(PyObject *array, void *view) { return get_words(array, view, PyBUF_WRITABLE); }

PyObject *misfit(void) {
    PyErr_SetString(PyExc_ValueError, "the arguments' sizes do not fit each other");
    return NULL;
}

/* For tests and benchmarks. Returns the variant that is now in use. */
static PyObject *limit_instructions(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned char most;
    if (!PyArg_ParseTuple(args, "b", &most))
        return NULL;
    ks_instructions = most < ks_best_instructions() ? most : ks_best_instructions();
    return PyLong_FromLong(ks_instructions);
}

static PyMethodDef methods[] = {
    {"combine", combine, METH_VARARGS, NULL},
    {"limit_instructions", limit_instructions, METH_VARARGS, NULL},
    {"hash_texts", hash_texts, METH_VARARGS, NULL},
    {"cut_texts", cut_texts, METH_VARARGS, NULL},
    {"pack_texts", pack_texts, METH_VARARGS, NULL},
    {"parse_addresses", parse_addresses, METH_VARARGS, NULL},
    {"scatter_and_watch", scatter_and_watch, METH_VARARGS, NULL},
    {"sample", sample, METH_VARARGS, NULL},
    {"parse_numbers", parse_numbers, METH_VARARGS, NULL},
    {"sum_by_sign", sum_by_sign, METH_VARARGS, NULL},
    {"scatter", scatter, METH_VARARGS, NULL},
    {"scatter_exact", scatter_exact, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "sketch_core._native",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    ks_instructions = ks_best_instructions();
    return PyModuleDef_Init(&definition);
}
