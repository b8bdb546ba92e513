/* sketch_core._native: its table of functions. */
#include "module.h"

/* Borrows an array's memory, or releases it again for a NULL array. The items must be aligned, and
 * unless `any_items` they must have 64 bits. */
static int get_array(PyObject *array, Py_buffer *view, int flags, bool any_items) {
    if (array == NULL) { /* a later argument failed */
        PyBuffer_Release(view);
        return 1;
    }
    if (PyObject_GetBuffer(array, view, flags | PyBUF_C_CONTIGUOUS) < 0)
        return 0;
    if (!(any_items || view->itemsize == 8) || (view->len > 0 && (uintptr_t)view->buf % 8 != 0)) {
        PyBuffer_Release(view);
        PyErr_SetString(PyExc_TypeError, "expected an aligned array of 64-bit integers");
        return 0;
    }
    return Py_CLEANUP_SUPPORTED;
}

int readable(PyObject *array, void *view) { return get_array(array, view, 0, false); }

int writable(PyObject *array, void *view) { return get_array(array, view, PyBUF_WRITABLE, false); }

int writable_items(PyObject *array, void *view) {
    return get_array(array, view, PyBUF_WRITABLE, true);
}

PyObject *size_mismatch(void) {
    PyErr_SetString(PyExc_ValueError, "the arguments' sizes do not fit each other");
    return NULL;
}

/* Caps the instruction set, for tests and benchmarks. Returns the one that is now in use. */
static PyObject *limit_instructions(PyObject *Py_UNUSED(module), PyObject *args) {
    unsigned char maximum;
    if (!PyArg_ParseTuple(args, "b", &maximum))
        return NULL;
    ks_instructions = maximum < ks_best_instructions() ? maximum : ks_best_instructions();
    return PyLong_FromLong(ks_instructions);
}

static PyMethodDef methods[] = {
    {"add_cells", add_cells, METH_VARARGS, NULL},
    {"read_cells", read_cells, METH_VARARGS, NULL},
    {"combine", combine, METH_VARARGS, NULL},
    {"limit_instructions", limit_instructions, METH_VARARGS, NULL},
    {"hash_text_keys", hash_text_keys, METH_VARARGS, NULL},
    {"unpack_raw_keys", unpack_raw_keys, METH_VARARGS, NULL},
    {"pick_raw_keys", pick_raw_keys, METH_VARARGS, NULL},
    {"pack_raw_keys", pack_raw_keys, METH_VARARGS, NULL},
    {"parse_addresses", parse_addresses, METH_VARARGS, NULL},
    {"update_and_track", update_and_track, METH_VARARGS, NULL},
    {"measure", measure, METH_VARARGS, NULL},
    {"find_candidates", find_candidates, METH_VARARGS, NULL},
    {"update_sample", update_sample, METH_VARARGS, NULL},
    {"parse_numbers", parse_numbers, METH_VARARGS, NULL},
    {"sum_by_sign", sum_by_sign, METH_VARARGS, NULL},
    {"update", update, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "sketch_core._native",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    ks_instructions = ks_best_instructions();
    return PyModuleDef_Init(&definition);
}
