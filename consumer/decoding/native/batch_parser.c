/* Lets batch_parser.py call batch_format.c. */
#include "module.h"

#include "batch_format.h"

/* Taking the GIL back can cost a whole switch interval, which is not worth it for less work. */
#define MIN_ROWS_WITHOUT_GIL 4096

static void prepare_tables(void) {
    static bool prepared = false; /* guarded by the GIL */
    if (!prepared)
        ks_prepare_batch_tables();
    prepared = true;
}

static Bytes bytes_of(const Py_buffer *view) {
    const uint8_t *start = view->buf;
    return (Bytes){start, start + view->len};
}

PyObject *next_fetch_offset(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer data;
    long long fetch_offset;
    if (!PyArg_ParseTuple(args, "y*L", &data, &fetch_offset))
        return NULL;
    int64_t next = ks_next_fetch_offset(bytes_of(&data), fetch_offset);
    PyBuffer_Release(&data);
    return PyLong_FromLongLong(next);
}

PyObject *scan_span(PyObject *Py_UNUSED(module), PyObject *args) {
    prepare_tables();
    Py_buffer data;
    long long previous_offset;
    int batch_bytes, batch_records, span_bytes, span_records, span_batches, expansion;
    if (!PyArg_ParseTuple(args, "y*L(iiiiii)", &data, &previous_offset, &batch_bytes,
                          &batch_records, &span_bytes, &span_records, &span_batches, &expansion))
        return NULL;
    ScanLimits limits = {batch_bytes,  batch_records, span_bytes,
                         span_records, span_batches,  expansion};
    Span span;
    BatchStatus status = ks_scan_span(bytes_of(&data), previous_offset, &limits, &span);
    PyBuffer_Release(&data);
    return Py_BuildValue("i(LLLLI)", (int)status, (long long)span.size, (long long)span.batches,
                         (long long)span.records, (long long)span.last_offset, span.codecs);
}

PyObject *join_payloads(PyObject *Py_UNUSED(module), PyObject *args) {
    prepare_tables();
    Py_buffer span, separator, out;
    int codec;
    if (!PyArg_ParseTuple(args, "y*iy*w*", &span, &codec, &separator, &out))
        return NULL;
    PyObject *result = NULL;
    if (out.len < span.len) {
        PyErr_SetString(PyExc_ValueError, "the output is smaller than the span");
    } else {
        int64_t size = ks_join_payloads(bytes_of(&span), codec, bytes_of(&separator), out.buf);
        result = PyLong_FromLongLong(size);
    }
    PyBuffer_Release(&span);
    PyBuffer_Release(&separator);
    PyBuffer_Release(&out);
    return result;
}

/* Divides the buffer into consecutive sections of the given sizes, one for each codec. */
static bool find_sections(PyObject *sizes, Bytes buffer, Bytes *sections) {
    if (!PyList_Check(sizes) || PyList_GET_SIZE(sizes) != CODEC_COUNT) {
        PyErr_SetString(PyExc_ValueError, "expected a list with a size for each codec");
        return false;
    }
    for (int codec = 0; codec < CODEC_COUNT; codec++) {
        size_t size = PyLong_AsSize_t(PyList_GET_ITEM(sizes, codec));
        if (size > size_of(buffer)) {
            PyErr_SetString(PyExc_ValueError, "a section does not fit in the buffer");
            return false;
        }
        sections[codec] = (Bytes){buffer.at, buffer.at + size};
        buffer.at += size;
    }
    return true;
}

static PyObject *run_reader(Bytes span, SpanReader *reader) {
    PyThreadState *thread = NULL;
    if (reader->row_capacity >= MIN_ROWS_WITHOUT_GIL)
        thread = PyEval_SaveThread();
    BatchStatus status = ks_read_span(span, reader);
    if (thread != NULL)
        PyEval_RestoreThread(thread);
    return Py_BuildValue("in", (int)status, (Py_ssize_t)reader->row_count);
}

static bool is_aligned(const Py_buffer *view) {
    return view->len == 0 || (uintptr_t)view->buf % _Alignof(int64_t) == 0;
}

PyObject *read_span(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer span, buffer, marker, aborted, rows;
    PyObject *sizes;
    long long fetch_offset;
    if (!PyArg_ParseTuple(args, "y*y*Oy*Lw*w*", &span, &buffer, &sizes, &marker, &fetch_offset,
                          &aborted, &rows))
        return NULL;
    bool in_place = sizes == Py_None;
    Bytes sections[CODEC_COUNT];
    SpanReader reader = {
        .buffer = in_place ? span.buf : buffer.buf,
        .sections = in_place ? NULL : sections,
        .marker = marker.buf,
        .fetch_offset = fetch_offset,
        .aborted = aborted.buf,
        .aborted_count = (size_t)aborted.len / sizeof(AbortedTransaction),
        .rows = rows.buf,
        .row_capacity = (size_t)rows.len / sizeof(Record),
    };
    PyObject *result = NULL;
    if (marker.len != MARKER_SIZE || !is_aligned(&aborted) || !is_aligned(&rows))
        PyErr_SetString(PyExc_ValueError, "the marker has a wrong size, or an array is unaligned");
    else if (in_place || find_sections(sizes, bytes_of(&buffer), sections))
        result = run_reader(bytes_of(&span), &reader);
    PyBuffer_Release(&span);
    PyBuffer_Release(&buffer);
    PyBuffer_Release(&marker);
    PyBuffer_Release(&aborted);
    PyBuffer_Release(&rows);
    return result;
}

static PyObject *no_headers_there(void) {
    PyErr_SetString(PyExc_ValueError, "no record's headers are at this position");
    return NULL;
}

static PyObject *next_header(Bytes *bytes) {
    Bytes name, value;
    if (!ks_read_header(bytes, &name, &value))
        return no_headers_there();
    /* confluent-kafka ends a name at its first zero byte, and both fetchers must agree. */
    const uint8_t *zero = memchr(name.at, 0, size_of(name));
    if (zero != NULL)
        name.end = zero;
    Py_ssize_t value_size = value.at == NULL ? 0 : (Py_ssize_t)size_of(value);
    return Py_BuildValue("s#y#", name.at, (Py_ssize_t)size_of(name), value.at, value_size);
}

static PyObject *headers_at(Bytes bytes, Py_ssize_t position) {
    if ((size_t)position > size_of(bytes))
        return no_headers_there();
    bytes.at += position;
    int32_t count;
    if (!ks_read_header_count(&bytes, &count) || (size_t)count > size_of(bytes))
        return no_headers_there();
    PyObject *headers = PyTuple_New(count);
    for (int32_t i = 0; headers != NULL && i < count; i++) {
        PyObject *header = next_header(&bytes);
        if (header == NULL)
            Py_CLEAR(headers);
        else
            PyTuple_SET_ITEM(headers, i, header);
    }
    if (headers == NULL && PyErr_ExceptionMatches(PyExc_UnicodeDecodeError)) {
        PyErr_Clear();
        return PyTuple_New(0);
    }
    return headers;
}

PyObject *read_headers(PyObject *Py_UNUSED(module), PyObject *args) {
    Py_buffer buffer;
    Py_ssize_t position;
    if (!PyArg_ParseTuple(args, "y*n", &buffer, &position))
        return NULL;
    PyObject *headers = headers_at(bytes_of(&buffer), position);
    PyBuffer_Release(&buffer);
    return headers;
}
