/* ksketch.decoding._native: the loops that touch each message or value. */
#include "messages.h"

static PyMethodDef methods[] = {
    {"fill_tray", fill_tray, METH_VARARGS, NULL},
    {"hash_arrays", hash_arrays, METH_VARARGS, NULL},
    {"learn", learn, METH_VARARGS, NULL},
    {"pluck", pluck, METH_VARARGS, NULL},
    {"split", split, METH_O, NULL},
    {"survey", survey, METH_O, NULL},
    {"timestamps", timestamps, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "ksketch.decoding._native",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
