/* ksketch.decoding._native: the loops that touch each message or value. */
#include "messages.h"

static PyMethodDef methods[] = {
    {"column_stats", column_stats, METH_O, NULL},
    {"extract_fields", extract_fields, METH_VARARGS, NULL},
    {"fill_fast_path_buffer", fill_fast_path_buffer, METH_VARARGS, NULL},
    {"hash_packed_keys", hash_packed_keys, METH_VARARGS, NULL},
    {"probe_message_layout", probe_message_layout, METH_VARARGS, NULL},
    {"split_by_partition", split_by_partition, METH_O, NULL},
    {"timestamps", timestamps, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "ksketch.decoding._native",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
