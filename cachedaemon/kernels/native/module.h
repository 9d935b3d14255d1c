/* What the bindings share. Whatever fails here has set a Python exception.
 *
 * One build serves every Python from 3.11, whichever headers it was made with. Newer headers assume
 * two things that 3.11 lacks, so no binding uses a "#" format, or a Py_RETURN_ macro, which takes
 * no reference to its constant.
 */
#ifndef CACHEDAEMON_MODULE_H
#define CACHEDAEMON_MODULE_H

#include <Python.h>
#include <string.h>

#include "kernels.h"

/* Taking the GIL back can cost a whole switch interval, so short jobs keep it. */
enum { LONG_BYTES = 1 << 23, LONG_DEALS = 1 << 10, LONG_COVER_CELLS = 1 << 10 };

enum { CELL_BYTES = 1344 };

extern const InstructionSet *chosen_set;

PyObject *py_deck_table(PyObject *module, PyObject *args);
PyObject *py_block_ranks(PyObject *module, PyObject *args);
PyObject *py_held_cells(PyObject *module, PyObject *args);
PyObject *py_holders(PyObject *module, PyObject *args);
PyObject *py_coefficients(PyObject *module, PyObject *number);
PyObject *py_encode(PyObject *module, PyObject *args);
PyObject *py_undetermined(PyObject *module, PyObject *args);
PyObject *py_decode(PyObject *module, PyObject *args);
PyObject *py_frame(PyObject *module, PyObject *args);
PyObject *py_sift(PyObject *module, PyObject *args);
PyObject *py_find_cipher(PyObject *module, PyObject *nothing);
PyObject *py_seal(PyObject *module, PyObject *args);
PyObject *py_unseal(PyObject *module, PyObject *args);
PyObject *py_gather(PyObject *module, PyObject *args);
PyObject *py_datagrams(PyObject *module, PyObject *args);

/* Arrays may be unaligned, so their items are copied out one at a time. */
#define ITEM(item, view, at) memcpy(&item, (char *)(view)->buf + (at) * sizeof item, sizeof item)

static inline PyObject *refuse(const char *expectation)
{
    PyErr_SetString(PyExc_ValueError, expectation);
    return NULL;
}

static inline PyObject *bytes_of(const void *start, size_t count)
{
    return PyBytes_FromStringAndSize(start, (Py_ssize_t)count);
}

static inline PyThreadState *release_if(bool is_long)
{
    return is_long ? PyEval_SaveThread() : NULL;
}

static inline void resume(PyThreadState *released)
{
    if (released)
        PyEval_RestoreThread(released);
}

/* An "O&" converter. Unlike "K", it refuses what does not fit. */
static inline int as_word(PyObject *object, void *word)
{
    PyObject *number = PyNumber_Index(object);
    if (!number)
        return 0;
    uint64_t value = *(uint64_t *)word = PyLong_AsUnsignedLongLong(number);
    Py_DECREF(number);
    return value != UINT64_MAX || !PyErr_Occurred();
}

/* The caller frees the result with PyMem_Free. */
static inline uint64_t *as_words(PyObject *sequence, size_t *count)
{
    PyObject *items = PySequence_Tuple(sequence);
    if (!items)
        return NULL;
    *count = (size_t)PyTuple_Size(items);
    uint64_t *words = PyMem_Calloc(*count, sizeof *words);
    if (!words)
        PyErr_NoMemory();
    for (size_t at = 0; words && at < *count; at++)
        if (!as_word(PyTuple_GetItem(items, (Py_ssize_t)at), &words[at])) {
            PyMem_Free(words);
            words = NULL;
        }
    Py_DECREF(items);
    return words;
}

/* The buffers of a sequence. Zero it before `hold`, and `let_go` of it whatever happens. */
typedef struct {
    Py_buffer *views;
    size_t count;
} Buffers;

static inline bool hold(PyObject *sequence, Buffers *buffers)
{
    PyObject *items = PySequence_Tuple(sequence);
    if (!items)
        return false;
    size_t count = (size_t)PyTuple_Size(items);
    if (!(buffers->views = PyMem_New(Py_buffer, count)))
        PyErr_NoMemory();
    for (; buffers->views && buffers->count < count; buffers->count++) {
        PyObject *item = PyTuple_GetItem(items, (Py_ssize_t)buffers->count);
        if (PyObject_GetBuffer(item, &buffers->views[buffers->count], PyBUF_SIMPLE) < 0)
            break;
    }
    Py_DECREF(items);
    return buffers->views && buffers->count == count;
}

static inline void let_go(Buffers *buffers)
{
    for (size_t at = 0; at < buffers->count; at++)
        PyBuffer_Release(&buffers->views[at]);
    PyMem_Free(buffers->views);
}

/* A private, aligned copy. The caller frees it with PyMem_Free. */
static inline void *copy_of(const Py_buffer *view)
{
    void *copy = PyMem_Malloc((size_t)view->len);
    return copy && view->len ? memcpy(copy, view->buf, (size_t)view->len) : copy;
}

#endif
