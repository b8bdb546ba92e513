/* Hashes the entries of a msgpack array of texts where they lie. packed_texts.py has the rules. */
#include "messages.h"

#include "kernel.h"

typedef struct {
    const unsigned char *at, *end;
} Cursor;

/* A big-endian length of so many bytes, or SIZE_MAX. */
static size_t read_length(Cursor *cursor, int bytes) {
    size_t length = 0;
    if (cursor->end - cursor->at < bytes)
        return SIZE_MAX;
    while (bytes-- > 0)
        length = length << 8 | *cursor->at++;
    return length;
}

static size_t read_array_length(Cursor *cursor) {
    size_t mark = read_length(cursor, 1);
    if (mark == 0xDC || mark == 0xDD)
        return read_length(cursor, mark == 0xDC ? 2 : 4);
    return mark >> 4 == 0x9 ? mark & 0xF : SIZE_MAX;
}

/* Of a bin or an ASCII str, whose bytes are next. */
static size_t read_text_length(Cursor *cursor) {
    size_t mark = read_length(cursor, 1), length = SIZE_MAX;
    if (mark == 0xC4 || mark == 0xD9)
        length = read_length(cursor, 1);
    else if (mark >> 5 == 0x5)
        length = mark & 0x1F;
    if (length > (size_t)(cursor->end - cursor->at))
        return SIZE_MAX;
    unsigned char bits = 0;
    for (size_t i = 0; mark != 0xC4 && i < length; i++)
        bits |= cursor->at[i];
    return bits < 0x80 ? length : SIZE_MAX;
}

PyObject *hash_arrays(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer data, counts, out;
    if (!PyArg_ParseTuple(args, "y*y*w*", &data, &counts, &out))
        return NULL;
    const unsigned char *start = data.buf;
    Cursor cursor = {start, start + data.len};
    size_t room = (size_t)out.len / 24, done = 0;
    int64_t *codes = out.buf, *ends = codes + room, *lengths = ends + room;
    bool plain = true;
    for (Py_ssize_t array = 0; plain && array < counts.len / 8; array++) {
        size_t count = read_array_length(&cursor), length;
        plain = count <= room - done && (int64_t)count == ((const int64_t *)counts.buf)[array];
        for (; plain && count > 0; count--, done++) {
            if (!(plain = (length = read_text_length(&cursor)) != SIZE_MAX))
                break;
            codes[done] = (int64_t)ks_xxh64((const char *)cursor.at, length);
            cursor.at += length;
            ends[done] = cursor.at - start, lengths[done] = (int64_t)length;
        }
    }
    plain = plain && done == room && cursor.at == cursor.end;
    PyBuffer_Release(&data);
    PyBuffer_Release(&counts);
    PyBuffer_Release(&out);
    return PyBool_FromLong(plain);
}
