/* The bindings of the shuffles. A seed comes with its deck's table, which is empty in scheme 1. */
#include "module.h"

static const char *const NO_TABLE = "a dealt seed needs a slot of its deck, and that deck's table";

static bool fits(uint64_t seed, const Py_buffer *table)
{
    unsigned slots = deck_size(seed);
    return !table->len || ((seed & 0xFF) < slots && slots <= MAX_SLOTS &&
                           (size_t)table->len == (size_t)slots * DECK_BLOCKS * BLOCK_CELLS);
}

static void deal_either(uint64_t seed, const Py_buffer *table, const uint8_t *content,
                        uint64_t block, unsigned level, uint8_t cells[BLOCK_CELLS])
{
    if (table->len)
        deal_slot(seed, table->buf, content, block, level, cells);
    else
        deal(seed, content, block, level, cells);
}

PyObject *py_deck_table(PyObject *Py_UNUSED(module), PyObject *args)
{
    int slots;
    if (!PyArg_ParseTuple(args, "i", &slots))
        return NULL;
    if (slots < 1 || slots > MAX_SLOTS)
        return refuse("a deck has 1 to 64 slots");
    PyObject *table = bytes_of(NULL, (size_t)slots * DECK_BLOCKS * BLOCK_CELLS);
    if (!table)
        return NULL;
    uint8_t *rows = (uint8_t *)PyBytes_AsString(table);
    PyThreadState *released = release_if(true);
    bool made = deck_table((unsigned)slots, rows);
    resume(released);
    if (made)
        return table;
    Py_DECREF(table);
    return PyErr_NoMemory();
}

/* Deal the block that `args` names. The level is left alone if `format` does not ask for one. */
static bool deal_from(PyObject *args, const char *format, int *level, uint8_t cells[BLOCK_CELLS])
{
    uint64_t seed, block;
    Py_buffer table, content;
    if (!PyArg_ParseTuple(args, format, as_word, &seed, &table, &content, as_word, &block, level))
        return false;
    bool valid = content.len == CONTENT_BYTES && 0 <= *level && *level <= BLOCK_CELLS;
    if (!valid)
        refuse(content.len == CONTENT_BYTES ? "a level is 0 to 256" : "a content id is 32 bytes");
    else if ((valid = fits(seed, &table)))
        deal_either(seed, &table, content.buf, block, (unsigned)*level, cells);
    else
        refuse(NO_TABLE);
    PyBuffer_Release(&table);
    PyBuffer_Release(&content);
    return valid;
}

PyObject *py_block_ranks(PyObject *Py_UNUSED(module), PyObject *args)
{
    int level = BLOCK_CELLS;
    uint8_t cells[BLOCK_CELLS], ranks[BLOCK_CELLS] = {0};
    if (!deal_from(args, "O&y*y*O&", &level, cells))
        return NULL;
    for (unsigned rank = 0; rank < BLOCK_CELLS; rank++)
        ranks[cells[rank]] = (uint8_t)rank;
    return PyBytes_FromStringAndSize((char *)ranks, sizeof ranks);
}

PyObject *py_held_cells(PyObject *Py_UNUSED(module), PyObject *args)
{
    int level;
    uint8_t cells[BLOCK_CELLS], mask[BLOCK_CELLS / 8] = {0};
    if (!deal_from(args, "O&y*y*O&i", &level, cells))
        return NULL;
    for (int rank = 0; rank < level; rank++)
        mask[cells[rank] / 8] |= (uint8_t)bit(cells[rank] % 8);
    return PyBytes_FromStringAndSize((char *)mask, sizeof mask);
}

/* Returns what was wrong, or NULL. */
static const char *mark_holders(const Py_buffer *seeds, const Py_buffer *tables,
                                const Py_buffer *levels, const uint8_t *contents,
                                const Py_buffer *blocks, char *output)
{
    size_t seats = (size_t)seeds->len / 8, rows = (size_t)blocks->len / 8;
    for (size_t row = 0; row < rows; row++) {
        uint64_t seed, block, masks[BLOCK_CELLS] = {0};
        ITEM(block, blocks, row);
        for (unsigned seat = 0; seat < seats; seat++) {
            uint8_t cells[BLOCK_CELLS];
            uint16_t level;
            ITEM(seed, seeds, seat);
            ITEM(level, levels, seat * rows + row);
            if (level > BLOCK_CELLS)
                return "a level is 0 to 256";
            if (level && !fits(seed, &tables[seat]))
                return NO_TABLE;
            if (level)
                deal_either(seed, &tables[seat], contents + row * CONTENT_BYTES, block, level, cells);
            for (unsigned rank = 0; rank < level; rank++)
                masks[cells[rank]] |= bit(seat);
        }
        memcpy(output + row * sizeof masks, masks, sizeof masks);
    }
    return NULL;
}

PyObject *py_holders(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer seeds, levels, contents, blocks;
    PyObject *sequence;
    Buffers tables = {0};
    if (!PyArg_ParseTuple(args, "y*Oy*y*y*", &seeds, &sequence, &levels, &contents, &blocks))
        return NULL;
    PyObject *result = NULL;
    Py_ssize_t seats = seeds.len / 8, rows = blocks.len / 8;
    if (!hold(sequence, &tables))
        result = NULL;
    else if (rows > PY_SSIZE_T_MAX / (BLOCK_CELLS * 8))
        PyErr_NoMemory();
    else if (seeds.len % 8 || blocks.len % 8 || seats > MAX_SEATS || tables.count != (size_t)seats ||
             levels.len != seats * rows * 2 || contents.len != rows * CONTENT_BYTES)
        refuse("expected up to 64 seeds with their tables, and a content id and levels for each block");
    else if ((result = PyByteArray_FromStringAndSize(NULL, rows * BLOCK_CELLS * 8))) {
        char *output = PyByteArray_AsString(result);
        PyThreadState *released = release_if(seats * rows >= LONG_DEALS);
        const char *fault = mark_holders(&seeds, tables.views, &levels, contents.buf, &blocks, output);
        resume(released);
        if (fault) {
            Py_DECREF(result);
            result = refuse(fault);
        }
    }
    let_go(&tables);
    PyBuffer_Release(&seeds);
    PyBuffer_Release(&levels);
    PyBuffer_Release(&contents);
    PyBuffer_Release(&blocks);
    return result;
}
