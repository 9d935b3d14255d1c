/* The Python face of the linear code. The rules at the top of module.c hold here too. */
#include "module.h"

PyObject *py_coefficients(PyObject *Py_UNUSED(module), PyObject *number)
{
    uint64_t tag;
    Row row;
    if (!as_word(number, &tag))
        return NULL;
    draw_coefficients(tag, row);
    return PyBytes_FromStringAndSize((char *)row, sizeof row);
}

/* Zero it before `split`, and free `padded` with PyMem_Free. */
typedef struct {
    const uint8_t *cells[GENERATION_CELLS];
    size_t count, width, last_length;
    uint8_t *padded;
} Generation;

static bool split(const Py_buffer *data, Py_ssize_t width, Generation *generation)
{
    if (width < 1 || width > data->len || (data->len - 1) / width >= GENERATION_CELLS)
        return refuse("a generation is 1 to 64 cells");
    size_t last = (size_t)((data->len - 1) / width);
    generation->count = last + 1;
    generation->width = (size_t)width;
    generation->last_length = (size_t)data->len - last * generation->width;
    for (size_t cell = 0; cell <= last; cell++)
        generation->cells[cell] = (uint8_t *)data->buf + cell * generation->width;
    if (!(generation->padded = PyMem_Calloc(1, generation->width)))
        return PyErr_NoMemory();
    memcpy(generation->padded, generation->cells[last], generation->last_length);
    generation->cells[last] = generation->padded;
    return true;
}

static void combine(const Generation *generation, Row *matrix, uint8_t **outputs, size_t rows)
{
    const InstructionSet *set = chosen_set;
    Product product = {
        (const Row *)matrix, generation->cells, outputs, rows, generation->count, generation->width,
    };
    PyThreadState *released = release_if(rows * product.columns * product.width >= LONG_BYTES);
    multiply(set, &product);
    resume(released);
}

static PyObject *encode(const Generation *generation, const uint64_t *tags, size_t count)
{
    Row *matrix = PyMem_New(Row, count);
    uint8_t **outputs = PyMem_New(uint8_t *, count);
    PyObject *list = matrix && outputs ? PyList_New(0) : PyErr_NoMemory();
    for (size_t row = 0; list && row < count; row++) {
        PyObject *combination = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)generation->width);
        if (!combination || PyList_Append(list, combination) < 0)
            Py_CLEAR(list);
        else
            outputs[row] = (uint8_t *)PyBytes_AsString(combination);
        Py_XDECREF(combination);
        draw_coefficients(tags[row], matrix[row]);
    }
    if (list)
        combine(generation, matrix, outputs, count);
    PyMem_Free(matrix);
    PyMem_Free(outputs);
    return list;
}

PyObject *py_encode(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer data;
    Py_ssize_t width;
    PyObject *numbers, *result = NULL;
    if (!PyArg_ParseTuple(args, "y*nO", &data, &width, &numbers))
        return NULL;
    Generation generation = {0};
    size_t count;
    uint64_t *tags = as_words(numbers, &count);
    if (tags && split(&data, width, &generation))
        result = encode(&generation, tags, count);
    PyMem_Free(generation.padded);
    PyMem_Free(tags);
    PyBuffer_Release(&data);
    return result;
}

PyObject *py_undetermined(PyObject *Py_UNUSED(module), PyObject *args)
{
    uint64_t unknown, *tags;
    PyObject *numbers;
    size_t count;
    if (!PyArg_ParseTuple(args, "O&O", as_word, &unknown, &numbers) ||
        !(tags = as_words(numbers, &count)))
        return NULL;
    Solution solution;
    eliminate(chosen_set, unknown, tags, count, &solution);
    PyMem_Free(tags);
    return PyLong_FromUnsignedLongLong(solution.undetermined);
}

static PyObject *decode(Generation *generation, uint64_t unknown, const uint64_t *tags,
                        size_t count, const Buffers *combinations)
{
    size_t width = generation->width, last = generation->count - 1;
    bool valid = combinations->count == count;
    for (size_t at = 0; valid && at < count; at++)
        valid = (size_t)combinations->views[at].len == width;
    if (!valid)
        return refuse("expected one combination, a cell wide, for each tag");

    Solution solution;
    unknown &= UINT64_MAX >> (63 - last);
    eliminate(chosen_set, unknown, tags, count, &solution);
    if (solution.undetermined)
        return Py_NewRef(Py_None);
    PyObject *result =
        PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(last * width + generation->last_length));
    if (!result)
        return NULL;

    /* The last cell, known or not, passes through `padded`, where there is room for all of it. */
    uint8_t *whole = (uint8_t *)PyBytes_AsString(result), *outputs[GENERATION_CELLS];
    Row matrix[GENERATION_CELLS];
    size_t rows = 0;
    for (size_t cell = 0; cell <= last; cell++)
        if (unknown >> cell & 1) {
            generation->cells[cell] = combinations->views[solution.traded[cell]].buf;
            memcpy(matrix[rows], solution.rows[cell], sizeof(Row));
            outputs[rows++] = cell < last ? whole + cell * width : generation->padded;
        } else if (cell < last)
            memcpy(whole + cell * width, generation->cells[cell], width);
    combine(generation, matrix, outputs, rows);
    memcpy(whole + last * width, generation->padded, generation->last_length);
    return result;
}

PyObject *py_decode(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer data;
    Py_ssize_t width;
    uint64_t unknown;
    PyObject *numbers, *sequence, *result = NULL;
    if (!PyArg_ParseTuple(args, "y*nO&OO", &data, &width, as_word, &unknown, &numbers, &sequence))
        return NULL;
    Generation generation = {0};
    Buffers combinations = {0};
    size_t count;
    uint64_t *tags = as_words(numbers, &count);
    if (tags && hold(sequence, &combinations) && split(&data, width, &generation))
        result = decode(&generation, unknown, tags, count, &combinations);
    PyMem_Free(generation.padded);
    let_go(&combinations);
    PyMem_Free(tags);
    PyBuffer_Release(&data);
    return result;
}
