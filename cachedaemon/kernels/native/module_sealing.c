/* AES-GCM for a batch of packets. ../sealing.py has the twins, and says what each gives.
 *
 * The cipher is OpenSSL's, in the libcrypto that Python has already loaded. Only the loop is ours,
 * because a call from Python for each packet costs more than the packet's encryption.
 */
#include "module.h"

#include <dlfcn.h>

enum { KEY_BYTES = 16, FIXED_BYTES = 8, NONCE_BYTES = 12, TAG_BYTES = 16, LONGEST = 1 << 16 };
enum { GET_TAG = 0x10, SET_TAG = 0x11 };

/* These have had the same signatures since OpenSSL 1.1, so no headers are needed to build. */
static struct {
    void *(*new)(void);
    void (*free)(void *);
    const void *(*aes_128_gcm)(void);
    int (*init)(void *, const void *, void *, const uint8_t *, const uint8_t *, int);
    int (*update)(void *, uint8_t *, int *, const uint8_t *, int);
    int (*final)(void *, uint8_t *, int *);
    int (*ctrl)(void *, int, int, void *);
    void (*clear_errors)(void);
} evp;
static bool found;

/* It loads nothing new, and is asked only for versions whose signatures are known. */
static bool find_in(const char *name)
{
    void *library = dlopen(name, RTLD_NOW | RTLD_NOLOAD);
    return library && (evp.new = dlsym(library, "EVP_CIPHER_CTX_new")) &&
           (evp.free = dlsym(library, "EVP_CIPHER_CTX_free")) &&
           (evp.aes_128_gcm = dlsym(library, "EVP_aes_128_gcm")) &&
           (evp.init = dlsym(library, "EVP_CipherInit_ex")) &&
           (evp.update = dlsym(library, "EVP_CipherUpdate")) &&
           (evp.final = dlsym(library, "EVP_CipherFinal_ex")) &&
           (evp.ctrl = dlsym(library, "EVP_CIPHER_CTX_ctrl")) &&
           (evp.clear_errors = dlsym(library, "ERR_clear_error"));
}

PyObject *py_find_cipher(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(nothing))
{
    found = found || find_in("libcrypto.so.3") || find_in("libcrypto.so.1.1");
    return PyBool_FromLong(found);
}

typedef struct {
    const uint8_t *header, *text;
    uint8_t *result, *tag;
    int header_length, length;
    bool sound;
} Job;

static bool crypt_one(void *context, const Job *job, bool sealing)
{
    uint8_t nonce[NONCE_BYTES] = {0}, unused[TAG_BYTES];
    int length;
    memcpy(nonce, job->header, FIXED_BYTES);
    return evp.init(context, NULL, NULL, NULL, nonce, sealing) > 0 &&
           evp.update(context, NULL, &length, job->header, job->header_length) > 0 &&
           (!job->length || evp.update(context, job->result, &length, job->text, job->length) > 0) &&
           (sealing || evp.ctrl(context, SET_TAG, TAG_BYTES, job->tag) > 0) &&
           evp.final(context, unused, &length) > 0 &&
           (!sealing || evp.ctrl(context, GET_TAG, TAG_BYTES, job->tag) > 0);
}

/* Fills `results`, and puts None in place of each packet that does not open. */
static bool crypt_all(const Py_buffer *key, Job *jobs, PyObject *results, bool sealing)
{
    if (!found || key->len != KEY_BYTES)
        return refuse("expected a key of 16 bytes, after find_cipher has succeeded");
    Py_ssize_t count = PyList_Size(results);
    PyThreadState *released = release_if(count >= 32);
    void *context = evp.new();
    bool well = context && evp.init(context, evp.aes_128_gcm(), NULL, key->buf, NULL, sealing) > 0;
    for (Py_ssize_t at = 0; well && at < count; at++)
        well = (jobs[at].sound = crypt_one(context, &jobs[at], sealing)) || !sealing;
    evp.free(context);
    /* Python's ssl shares this thread's queue of errors, and would take ours for its own. */
    evp.clear_errors();
    resume(released);
    if (!well)
        PyErr_SetString(PyExc_RuntimeError, "OpenSSL refuses AES-GCM");
    for (Py_ssize_t at = 0; well && at < count; at++)
        if (!jobs[at].sound)
            PyList_SetItem(results, at, Py_NewRef(Py_None));
    return well;
}

static uint8_t *new_item(PyObject *results, size_t at, Py_ssize_t length)
{
    PyObject *item = PyBytes_FromStringAndSize(NULL, length);
    if (!item || PyList_SetItem(results, (Py_ssize_t)at, item) < 0)
        return NULL;
    return (uint8_t *)PyBytes_AsString(item);
}

static bool prepare_seal(Job *job, const Py_buffer *header, const Py_buffer *payload,
                         PyObject *results, size_t at)
{
    if (header->len < FIXED_BYTES || header->len > LONGEST || payload->len > LONGEST)
        return refuse("expected a header and a payload that fit in a datagram");
    uint8_t *packet = new_item(results, at, header->len + payload->len + TAG_BYTES);
    if (packet)
        *job = (Job){memcpy(packet, header->buf, (size_t)header->len), payload->buf,
                     packet + header->len, packet + header->len + payload->len,
                     (int)header->len, (int)payload->len, false};
    return packet;
}

static bool prepare_unseal(Job *job, const Py_buffer *packet, int64_t header_length,
                           PyObject *results, size_t at)
{
    if (header_length < FIXED_BYTES || header_length > packet->len - TAG_BYTES ||
        packet->len > INT_MAX)
        return refuse("expected room for a header and a tag in each packet");
    Py_ssize_t length = packet->len - TAG_BYTES - header_length;
    uint8_t *bytes = packet->buf, *payload = new_item(results, at, length);
    *job = (Job){bytes, bytes + header_length, payload, bytes + header_length + length,
                 (int)header_length, (int)length, false};
    return payload;
}

/* Seals `payloads` under the headers in `firsts`. Or, given `lengths`, opens the packets there. */
static PyObject *run(const Py_buffer *key, const Buffers *firsts, const Buffers *payloads,
                     const Py_buffer *lengths)
{
    if (lengths ? (size_t)lengths->len != 8 * firsts->count : payloads->count != firsts->count)
        return refuse("expected as many of one as of the other");
    Job *jobs = PyMem_New(Job, firsts->count);
    PyObject *results = jobs ? PyList_New((Py_ssize_t)firsts->count) : PyErr_NoMemory();
    bool well = results;
    for (size_t at = 0; well && at < firsts->count; at++)
        if (lengths) {
            int64_t length;
            ITEM(length, lengths, at);
            well = prepare_unseal(&jobs[at], &firsts->views[at], length, results, at);
        } else
            well = prepare_seal(&jobs[at], &firsts->views[at], &payloads->views[at], results, at);
    if (!well || !crypt_all(key, jobs, results, !lengths))
        Py_CLEAR(results);
    PyMem_Free(jobs);
    return results;
}

PyObject *py_seal(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer key;
    PyObject *header_list, *payload_list, *result = NULL;
    if (!PyArg_ParseTuple(args, "y*OO", &key, &header_list, &payload_list))
        return NULL;
    Buffers headers = {0}, payloads = {0};
    if (hold(header_list, &headers) && hold(payload_list, &payloads))
        result = run(&key, &headers, &payloads, NULL);
    let_go(&headers);
    let_go(&payloads);
    PyBuffer_Release(&key);
    return result;
}

PyObject *py_unseal(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer key, lengths;
    PyObject *packet_list, *result = NULL;
    if (!PyArg_ParseTuple(args, "y*Oy*", &key, &packet_list, &lengths))
        return NULL;
    Buffers packets = {0};
    if (hold(packet_list, &packets))
        result = run(&key, &packets, NULL, &lengths);
    let_go(&packets);
    PyBuffer_Release(&key);
    PyBuffer_Release(&lengths);
    return result;
}
