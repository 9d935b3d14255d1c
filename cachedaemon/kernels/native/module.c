/* The Python face of the kernels, on the stable ABI.
 *
 * Every length and range is checked here, before a kernel sees it. While the GIL is released, a
 * kernel touches only buffers that we hold, and any value that it uses as an index is in a private
 * copy, which no other thread can change after the check.
 */
#include "module.h"

const InstructionSet *chosen_set;

static PyObject *py_instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(none))
{
    PyObject *names = PyList_New(0);
    for (const InstructionSet *const *set = instruction_sets; names && *set; set++) {
        if (!(*set)->supported())
            continue;
        PyObject *name = PyUnicode_FromString((*set)->name);
        if (!name || PyList_Append(names, name) < 0)
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *py_use(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *name;
    if (!PyArg_ParseTuple(args, "s", &name))
        return NULL;
    for (const InstructionSet *const *set = instruction_sets; *set; set++)
        if (!strcmp((*set)->name, name) && (*set)->supported()) {
            chosen_set = *set;
            return Py_NewRef(Py_None);
        }
    return refuse("this processor has no such instruction set");
}

static void xor_into(uint8_t *restrict sum, const uint8_t *restrict bytes, size_t count)
{
#pragma GCC unroll 4
    for (size_t at = 0; at < count; at++)
        sum[at] ^= bytes[at];
}

static PyObject *py_xor(PyObject *Py_UNUSED(module), PyObject *sequence)
{
    Buffers parts = {0};
    PyObject *result = NULL;
    Py_ssize_t longest = 0;
    if (hold(sequence, &parts)) {
        for (size_t at = 0; at < parts.count; at++)
            longest = Py_MAX(longest, parts.views[at].len);
        result = PyBytes_FromStringAndSize(NULL, longest);
    }
    if (result) {
        uint8_t *sum = (uint8_t *)PyBytes_AsString(result);
        PyThreadState *released = release_if((size_t)longest * parts.count >= LONG_BYTES);
        memset(sum, 0, (size_t)longest);
        for (size_t at = 0; at < parts.count; at++)
            xor_into(sum, parts.views[at].buf, (size_t)parts.views[at].len);
        resume(released);
    }
    let_go(&parts);
    return result;
}

static PyObject *py_scatter(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer block, mask, cells;
    if (!PyArg_ParseTuple(args, "w*y*y*", &block, &mask, &cells))
        return NULL;
    Py_ssize_t taken = 0;
    for (Py_ssize_t byte = 0; byte < Py_MIN(mask.len, BLOCK_CELLS / 8); byte++)
        EACH_BIT(rest, ((const uint8_t *)mask.buf)[byte]) {
            Py_ssize_t place = (8 * byte + lowest(rest)) * CELL_BYTES;
            Py_ssize_t length = Py_MIN(CELL_BYTES, Py_MIN(cells.len - taken, block.len - place));
            if (length > 0) {
                memmove((char *)block.buf + place, (char *)cells.buf + taken, (size_t)length);
                taken += length;
            }
        }
    PyBuffer_Release(&block);
    PyBuffer_Release(&mask);
    PyBuffer_Release(&cells);
    return Py_NewRef(Py_None);
}

static PyObject *checked_cover(const Py_buffer *owners, const Py_buffer *masks, int max_members,
                               const Py_buffer *late)
{
    size_t count = (size_t)owners->len;
    uint8_t *seats = copy_of(owners), *lateness = late->len ? copy_of(late) : NULL;
    uint64_t *holders = copy_of(masks), *recipients = PyMem_New(uint64_t, count);
    uint32_t *cells = PyMem_New(uint32_t, count);
    bool valid = masks->len % 8 == 0 && masks->len / 8 == owners->len && owners->len <= INT32_MAX &&
                 max_members > 0 && (!late->len || late->len == owners->len);
    for (size_t at = 0; seats && at < count; at++)
        valid &= seats[at] < MAX_SEATS;
    ptrdiff_t packets = -1;
    if (valid && seats && holders && recipients && cells && (lateness || !late->len)) {
        const InstructionSet *set = chosen_set;
        PyThreadState *released = release_if(count >= LONG_COVER_CELLS);
        packets = cover(set, seats, holders, lateness, count, (unsigned)max_members, recipients,
                        cells);
        resume(released);
    }
    PyObject *result;
    if (packets >= 0)
        result = Py_BuildValue("NN", bytes_of(recipients, (size_t)packets * 8),
                               bytes_of(cells, count * 4));
    else if (valid)
        result = PyErr_NoMemory();
    else
        result = refuse("expected a seat below 64, a mask, and any lateness for each cell");
    PyMem_Free(seats);
    PyMem_Free(lateness);
    PyMem_Free(holders);
    PyMem_Free(recipients);
    PyMem_Free(cells);
    return result;
}

static PyObject *py_cover(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer seats, holders, lateness = {0};
    int max_members;
    if (!PyArg_ParseTuple(args, "y*y*i|y*", &seats, &holders, &max_members, &lateness))
        return NULL;
    PyObject *result = checked_cover(&seats, &holders, max_members, &lateness);
    PyBuffer_Release(&lateness);
    PyBuffer_Release(&seats);
    PyBuffer_Release(&holders);
    return result;
}

static PyMethodDef methods[] = {
    {"instruction_sets", py_instruction_sets, METH_NOARGS, "Those that run here, slowest first."},
    {"use", py_use, METH_VARARGS, "Switch to an instruction set, for tests and benchmarks."},
    {"xor", py_xor, METH_O, "The XOR of buffers, each zero-padded to the longest."},
    {"scatter", py_scatter, METH_VARARGS, NULL},
    {"deck_table", py_deck_table, METH_VARARGS, NULL},
    {"block_ranks", py_block_ranks, METH_VARARGS, NULL},
    {"held_cells", py_held_cells, METH_VARARGS, NULL},
    {"holders", py_holders, METH_VARARGS, NULL},
    {"coefficients", py_coefficients, METH_O, NULL},
    {"encode", py_encode, METH_VARARGS, NULL},
    {"undetermined", py_undetermined, METH_VARARGS, NULL},
    {"decode", py_decode, METH_VARARGS, NULL},
    {"cover", py_cover, METH_VARARGS, NULL},
    {"frame", py_frame, METH_VARARGS, NULL},
    {"sift", py_sift, METH_VARARGS, NULL},
    {"find_cipher", py_find_cipher, METH_NOARGS, "Whether `seal` and `unseal` can be used."},
    {"seal", py_seal, METH_VARARGS, NULL},
    {"unseal", py_unseal, METH_VARARGS, NULL},
    {"gather", py_gather, METH_VARARGS, NULL},
    {"datagrams", py_datagrams, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "cachedaemon.kernels._native",
    .m_doc = "The hot loops. Each has a twin in Python.",
    .m_size = -1,
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void)
{
    field_init();
    checksum_init();
    for (const InstructionSet *const *set = instruction_sets; *set; set++)
        if ((*set)->supported())
            chosen_set = *set;
    return PyModule_Create(&definition);
}
