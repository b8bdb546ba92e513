/* Hashes the text keys of packed records without unpacking them. See formats/packed.py. */
#include "module.h"

#include "kernel.h"

typedef struct {
    const unsigned char *next, *end;
} Cursor;

/* Reads a big-endian number of `bytes` bytes. Each read_ function returns SIZE_MAX on failure. */
static size_t read_length(Cursor *cursor, int bytes) {
    size_t length = 0;
    if (cursor->end - cursor->next < bytes)
        return SIZE_MAX;
    while (bytes-- > 0)
        length = length << 8 | *cursor->next++;
    return length;
}

static size_t read_array_length(Cursor *cursor) {
    size_t marker = read_length(cursor, 1);
    if (marker == 0xDC || marker == 0xDD)
        return read_length(cursor, marker == 0xDC ? 2 : 4);
    return marker >> 4 == 0x9 ? marker & 0xF : SIZE_MAX;
}

/* Reads the length of a bin or an ASCII str, and leaves the cursor at its first byte. */
static size_t read_text_length(Cursor *cursor) {
    size_t marker = read_length(cursor, 1), length = SIZE_MAX;
    if (marker == 0xC4 || marker == 0xD9)
        length = read_length(cursor, 1);
    else if (marker >> 5 == 0x5)
        length = marker & 0x1F;
    if (length > (size_t)(cursor->end - cursor->next))
        return SIZE_MAX;
    unsigned char bits = 0;
    for (size_t i = 0; marker != 0xC4 && i < length; i++)
        bits |= cursor->next[i];
    return bits < 0x80 ? length : SIZE_MAX;
}

/* `data` holds one msgpack array of keys for each entry of `counts`. Fills the three rows of `out`
 * with each key's hash, end in `data`, and length. Returns False if it cannot read every key. */
PyObject *hash_packed_keys(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer data, counts, out;
    if (!PyArg_ParseTuple(args, "y*y*w*", &data, &counts, &out))
        return NULL;
    const unsigned char *start = data.buf;
    Cursor cursor = {start, start + data.len};
    size_t capacity = (size_t)out.len / 24, index = 0;
    int64_t *key_hashes = out.buf, *ends = key_hashes + capacity, *lengths = ends + capacity;
    bool ok = true;
    for (Py_ssize_t array = 0; ok && array < counts.len / 8; array++) {
        size_t count = read_array_length(&cursor), length;
        ok = count <= capacity - index && (int64_t)count == ((const int64_t *)counts.buf)[array];
        for (; ok && count > 0; count--, index++) {
            if (!(ok = (length = read_text_length(&cursor)) != SIZE_MAX))
                break;
            key_hashes[index] = (int64_t)ks_xxh64((const char *)cursor.next, length);
            cursor.next += length;
            ends[index] = cursor.next - start, lengths[index] = (int64_t)length;
        }
    }
    ok = ok && index == capacity && cursor.next == cursor.end;
    PyBuffer_Release(&data);
    PyBuffer_Release(&counts);
    PyBuffer_Release(&out);
    return PyBool_FromLong(ok);
}
