/* System calls that come by the thousand. ../system_calls.py has the twins, and describes them. */
#include "module.h"

#include <netinet/in.h>
#include <sys/socket.h>
#include <unistd.h>

_Static_assert(sizeof(off_t) == 8, "a 32-bit build must read past 2 GiB too");

enum { CHECK_BYTES = 4, DATAGRAM_BYTES = 1 << 16, MESSAGES = 32, GRO = 104 };

INLINE uint32_t little_endian(const uint8_t *bytes)
{
    return bytes[0] | bytes[1] << 8 | bytes[2] << 16 | (uint32_t)bytes[3] << 24;
}

typedef struct {
    int64_t file, offset, length, check;
} Read;

/* The inside of a result, or NULL once it has failed. */
typedef uint8_t *Sum;

static bool is_possible(const Read *read)
{
    return read->file >= 0 && read->file <= INT_MAX && read->length >= 1 &&
           read->length <= CELL_BYTES;
}

static bool add_read(Sum sum, const Read *read)
{
    uint8_t cell[CELL_BYTES + CHECK_BYTES];
    bool checked = read->check >= 0;
    size_t length = (size_t)read->length, size = length + checked * CHECK_BYTES;
    if (pread((int)read->file, cell, size, read->offset) != (ssize_t)size ||
        (checked && checksum((uint32_t)read->check, cell, length) != little_endian(cell + length)))
        return false;
    for (size_t at = 0; at < length; at++)
        sum[at] ^= cell[at];
    return true;
}

/* The base, with zeros up to the length of the longest read. Empty if it cannot succeed. */
static PyObject *begin_sum(const Py_buffer *base, const Read *read, const Read *end, Sum *sum)
{
    bool possible = base->len <= CELL_BYTES;
    Py_ssize_t length = base->len;
    for (; possible && read < end; read++)
        if ((possible = is_possible(read)))
            length = Py_MAX(length, (Py_ssize_t)read->length);
    PyObject *result = PyBytes_FromStringAndSize(NULL, possible ? length : 0);
    *sum = result && possible && length ? (Sum)PyBytes_AsString(result) : NULL;
    if (*sum) {
        memset(*sum + base->len, 0, (size_t)(length - base->len));
        if (base->len)
            memcpy(*sum, base->buf, (size_t)base->len);
    }
    return result;
}

static PyObject *checked_gather(const Buffers *bases, const int64_t *ends, const Read *reads,
                                Sum *sums)
{
    PyObject *results = PyList_New((Py_ssize_t)bases->count);
    for (size_t at = 0; results && at < bases->count; at++) {
        const Read *first = reads + (at ? ends[at - 1] : 0);
        PyObject *item = begin_sum(&bases->views[at], first, reads + ends[at], &sums[at]);
        if (!item || PyList_SetItem(results, (Py_ssize_t)at, item) < 0)
            Py_CLEAR(results);
    }
    if (!results)
        return NULL;
    PyThreadState *released = release_if(true);
    for (size_t at = 0; at < bases->count; at++)
        for (int64_t next = at ? ends[at - 1] : 0; sums[at] && next < ends[at]; next++)
            if (!add_read(sums[at], &reads[next]))
                sums[at] = NULL;
    resume(released);
    for (size_t at = 0; results && at < bases->count; at++) {
        PyObject *empty = sums[at] ? NULL : PyBytes_FromStringAndSize(NULL, 0);
        if (!sums[at] && (!empty || PyList_SetItem(results, (Py_ssize_t)at, empty) < 0))
            Py_CLEAR(results);
    }
    return results;
}

PyObject *py_gather(PyObject *Py_UNUSED(module), PyObject *args)
{
    PyObject *sequence, *result = NULL;
    Py_buffer end_view, read_view;
    Buffers bases = {0};
    if (!PyArg_ParseTuple(args, "Oy*y*", &sequence, &end_view, &read_view))
        return NULL;
    if (hold(sequence, &bases)) {
        int64_t *ends = copy_of(&end_view);
        Read *reads = copy_of(&read_view);
        Sum *sums = PyMem_New(Sum, bases.count);
        bool valid = (size_t)end_view.len == 8 * bases.count;
        for (size_t at = 0; valid && ends && at < bases.count; at++)
            valid = ends[at] >= (at ? ends[at - 1] : 0) &&
                    (uint64_t)ends[at] <= (size_t)read_view.len / sizeof(Read);
        if (!ends || !reads || !sums)
            PyErr_NoMemory();
        else if (!valid)
            refuse("expected an end among the reads for each base, in order");
        else
            result = checked_gather(&bases, ends, reads, sums);
        PyMem_Free(ends);
        PyMem_Free(reads);
        PyMem_Free(sums);
    }
    let_go(&bases);
    PyBuffer_Release(&end_view);
    PyBuffer_Release(&read_view);
    return result;
}

/* The kernel may have joined datagrams of one size, and then says which size. */
static bool append_datagrams(PyObject *list, struct mmsghdr *message)
{
    const struct cmsghdr *note = CMSG_FIRSTHDR(&message->msg_hdr);
    Py_ssize_t length = Py_MIN(message->msg_len, DATAGRAM_BYTES);
    int size = 0;
    if (note && note->cmsg_level == IPPROTO_UDP && note->cmsg_type == GRO)
        memcpy(&size, CMSG_DATA(note), sizeof size);
    for (Py_ssize_t at = 0, step = size > 0 ? size : length; at < length; at += step) {
        const char *start = (const char *)message->msg_hdr.msg_iov->iov_base + at;
        PyObject *item = PyBytes_FromStringAndSize(start, Py_MIN(step, length - at));
        bool done = item && PyList_Append(list, item) == 0;
        Py_XDECREF(item);
        if (!done)
            return false;
    }
    return true;
}

PyObject *py_datagrams(PyObject *Py_UNUSED(module), PyObject *args)
{
    int file, limit;
    Py_buffer scratch;
    if (!PyArg_ParseTuple(args, "iw*i", &file, &scratch, &limit))
        return NULL;
    int room = (int)Py_MIN(scratch.len / DATAGRAM_BYTES, MESSAGES), got = room;
    PyObject *list = room ? PyList_New(0) : refuse("expected room for a datagram");
    /* Empty datagrams count too, so that a flood of them cannot keep us here. */
    for (int taken = 0; list && got == room && Py_MAX(taken, PyList_Size(list)) < limit; taken += got) {
        struct mmsghdr messages[MESSAGES] = {0};
        struct iovec parts[MESSAGES];
        _Alignas(struct cmsghdr) char notes[MESSAGES][CMSG_SPACE(sizeof(int))];
        for (int at = 0; at < room; at++) {
            parts[at] = (struct iovec){(char *)scratch.buf + at * DATAGRAM_BYTES, DATAGRAM_BYTES};
            messages[at].msg_hdr.msg_iov = &parts[at];
            messages[at].msg_hdr.msg_iovlen = 1;
            messages[at].msg_hdr.msg_control = notes[at];
            messages[at].msg_hdr.msg_controllen = sizeof notes[at];
        }
        got = recvmmsg(file, messages, (unsigned)room, MSG_DONTWAIT, NULL);
        for (int at = 0; list && at < got; at++)
            if (!append_datagrams(list, &messages[at]))
                Py_CLEAR(list);
    }
    PyBuffer_Release(&scratch);
    return list;
}
