/* ksketch.decoding._native: the loops that touch each record. */
#include "module.h"

static PyMethodDef methods[] = {
    {"batch_starts", batch_starts, METH_O, NULL},
    {"column_stats", column_stats, METH_O, NULL},
    {"decode_updates", decode_updates, METH_VARARGS, NULL},
    {"extract_fields", extract_fields, METH_VARARGS, NULL},
    {"hash_packed_keys", hash_packed_keys, METH_VARARGS, NULL},
    {"pack_messages", pack_messages, METH_VARARGS, NULL},
    {"unpack_column", unpack_column, METH_VARARGS, NULL},
    {"next_fetch_offset", next_fetch_offset, METH_VARARGS, NULL},
    {"scan_span", scan_span, METH_VARARGS, NULL},
    {"join_payloads", join_payloads, METH_VARARGS, NULL},
    {"read_span", read_span, METH_VARARGS, NULL},
    {"read_headers", read_headers, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "ksketch.decoding._native",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
