/* Packet headers, a batch at a time. ../framing.py has the twins, and says what each gives. */
#include "module.h"

enum { VERSION = 1, FIXED_BYTES = 8, TAG_BYTES = 16, MAX_MEMBERS = 32 };
enum { XOR = 1, LINEAR = 2, LONGEST_HEADER = FIXED_BYTES + 8 + 2 * MAX_MEMBERS };
enum { KEPT, STRANGERS, LISTS };
enum { NOTE_WORDS = 5 };

static bool append(PyObject *list, const uint8_t *bytes, size_t count)
{
    PyObject *item = bytes_of(bytes, count);
    bool done = item && PyList_Append(list, item) == 0;
    Py_XDECREF(item);
    return done;
}

static uint64_t big_endian(const uint8_t *bytes, unsigned count)
{
    uint64_t value = 0;
    while (count--)
        value = value << 8 | *bytes++;
    return value;
}

static uint8_t *put_big_endian(uint8_t *bytes, uint64_t value, unsigned count)
{
    while (count--)
        *bytes++ = (uint8_t)(value >> 8 * count);
    return bytes;
}

typedef struct {
    uint64_t number, seats, mask_bytes;
    PyObject *results[LISTS];
    int64_t *notes, *others;
    size_t kept, other_count;
} Sieve;

static bool sift_one(Sieve *sieve, PyObject *item)
{
    char *data;
    Py_ssize_t length;
    if (PyBytes_AsStringAndSize(item, &data, &length) < 0)
        return false;
    const uint8_t *packet = (const uint8_t *)data;
    size_t size = (size_t)length, end = FIXED_BYTES + sieve->mask_bytes;
    if (size < end + TAG_BYTES || packet[0] != VERSION || packet[1] >> 4 > LINEAR ||
        (packet[1] & 15) != sieve->mask_bytes || big_endian(packet + 2, 2) != sieve->number)
        return PyList_Append(sieve->results[STRANGERS], item) == 0;

    uint64_t recipients = 0, kind = packet[1] >> 4;
    for (unsigned at = 0; at < sieve->mask_bytes; at++)
        recipients |= (uint64_t)packet[FIXED_BYTES + at] << 8 * at;
    if (!(recipients & sieve->seats))
        return true;
    uint64_t members = kind == XOR ? recipients : bit(lowest(recipients));
    unsigned own = lowest(kind == XOR ? recipients & sieve->seats : recipients);
    size_t count = (size_t)__builtin_popcountll(members);
    if (count > MAX_MEMBERS || size < end + 2 * count + TAG_BYTES)
        return PyList_Append(sieve->results[STRANGERS], item) == 0;

    int64_t *note = sieve->notes + NOTE_WORDS * sieve->kept++;
    EACH_BIT(rest, members) {
        int64_t name = (int64_t)((uint64_t)lowest(rest) << 32 | big_endian(packet + end, 2));
        *(lowest(rest) == own ? &note[2] : &sieve->others[sieve->other_count++]) = name;
        end += 2;
    }
    note[0] = (int64_t)kind;
    note[1] = (int64_t)big_endian(packet + 4, 4);
    note[3] = (int64_t)sieve->other_count;
    note[4] = (int64_t)end;
    return PyList_Append(sieve->results[KEPT], item) == 0;
}

PyObject *py_sift(PyObject *Py_UNUSED(module), PyObject *args)
{
    Sieve sieve = {0};
    PyObject *sequence, *result = NULL;
    if (!PyArg_ParseTuple(args, "OO&O&O&", &sequence, as_word, &sieve.number, as_word,
                          &sieve.seats, as_word, &sieve.mask_bytes))
        return NULL;
    if (sieve.mask_bytes < 1 || sieve.mask_bytes > 8)
        return refuse("a mask is 1 to 8 bytes");
    PyObject *packets = PySequence_Tuple(sequence);
    if (!packets)
        return NULL;
    size_t count = (size_t)PyTuple_Size(packets);
    sieve.notes = PyMem_New(int64_t, NOTE_WORDS * count);
    sieve.others = PyMem_New(int64_t, MAX_MEMBERS * count);
    bool well = (sieve.notes && sieve.others) || PyErr_NoMemory();
    for (unsigned at = 0; well && at < LISTS; at++)
        well = (sieve.results[at] = PyList_New(0));
    for (size_t at = 0; well && at < count; at++)
        well = sift_one(&sieve, PyTuple_GetItem(packets, (Py_ssize_t)at));
    if (well)
        result = Py_BuildValue("OONN", sieve.results[KEPT], sieve.results[STRANGERS],
                               bytes_of(sieve.notes, sieve.kept * NOTE_WORDS * 8),
                               bytes_of(sieve.others, sieve.other_count * 8));
    for (unsigned at = 0; at < LISTS; at++)
        Py_XDECREF(sieve.results[at]);
    PyMem_Free(sieve.notes);
    PyMem_Free(sieve.others);
    Py_DECREF(packets);
    return result;
}

static bool frame_all(uint64_t number, uint64_t first, uint64_t mask_bytes, const Py_buffer *kinds,
                      const Py_buffer *masks, const Py_buffer *indices, PyObject *headers)
{
    size_t used = 0;
    for (size_t at = 0; at < (size_t)kinds->len; at++) {
        uint8_t kind, header[LONGEST_HEADER], *end = header;
        uint64_t recipients;
        ITEM(kind, kinds, at);
        ITEM(recipients, masks, at);
        size_t count = kind == XOR ? (size_t)__builtin_popcountll(recipients) : 1;
        if (kind > LINEAR || count > MAX_MEMBERS || 2 * (used + count) > (size_t)indices->len)
            return refuse("expected up to 32 indices for each packet");
        *end++ = VERSION;
        *end++ = (uint8_t)(kind << 4 | mask_bytes);
        end = put_big_endian(put_big_endian(end, number, 2), first + at, 4);
        for (unsigned byte = 0; byte < mask_bytes; byte++)
            *end++ = (uint8_t)(recipients >> 8 * byte);
        for (; count; count--, used++) {
            uint16_t index;
            ITEM(index, indices, used);
            end = put_big_endian(end, index, 2);
        }
        if (!append(headers, header, (size_t)(end - header)))
            return false;
    }
    return true;
}

PyObject *py_frame(PyObject *Py_UNUSED(module), PyObject *args)
{
    uint64_t number, first, mask_bytes;
    Py_buffer kinds, masks, indices;
    if (!PyArg_ParseTuple(args, "O&O&O&y*y*y*", as_word, &number, as_word, &first, as_word,
                          &mask_bytes, &kinds, &masks, &indices))
        return NULL;
    PyObject *headers = PyList_New(0), *result = NULL;
    if (mask_bytes < 1 || mask_bytes > 8 || masks.len != 8 * (int64_t)kinds.len)
        refuse("expected a mask of 1 to 8 bytes for each packet");
    else if (headers && frame_all(number, first, mask_bytes, &kinds, &masks, &indices, headers))
        result = Py_NewRef(headers);
    Py_XDECREF(headers);
    PyBuffer_Release(&kinds);
    PyBuffer_Release(&masks);
    PyBuffer_Release(&indices);
    return result;
}
