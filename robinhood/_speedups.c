/* The optional accelerator: lookups and simple writes in a shared-memory pool, and the names of simple calls.
 *
 * The Python code is the reference. `_stores/shm/format.py` describes the layout, and `Table` does what `index.py` and
 * `writer.py` do beside it. Other processes write to the pool while it is read, and it may hold anything, so every
 * number from it is copied once and checked before it is used.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <pthread.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/file.h>
#include <time.h>
#include <unistd.h>

#if !defined(__linux__) || __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "this needs a little-endian processor, and the clocks that Python uses on Linux"
#endif

#define LOAD(pointer) __atomic_load_n(pointer, __ATOMIC_ACQUIRE)
#define STORE(pointer, value) __atomic_store_n(pointer, value, __ATOMIC_RELEASE)

/* The process id. Asking the kernel would cost a fifth of a hit. Unlike Python's hooks, this one sees forks from C. */

static pid_t own_pid;

static void note_pid(void) { own_pid = getpid(); }

static PyObject *get_pid(PyObject *module, PyObject *unused) { return PyLong_FromLong(own_pid); }

/* CRC-32 as zlib has it, sixteen bytes at a time. */

static uint32_t crc_table[16][256];

static void fill_crc_table(void) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int shifted = 0; shifted < 16; shifted++) {
            for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320u : 0);
            crc_table[shifted][byte] = crc;
        }
    }
}

/* For 4 to 16 bytes. */
static inline uint32_t crc_step(const uint8_t *at, int size, uint32_t crc) {
    uint32_t first, rest = 0;
    memcpy(&first, at, 4);
    for (int i = 4; i < size; i++) rest ^= crc_table[size - 1 - i][at[i]];
    for (int i = 0; i < 4; i++) rest ^= crc_table[size - 1 - i][(first ^ crc) >> 8 * i & 255];
    return rest;
}

static uint32_t crc32_of(const void *data, size_t size, uint32_t crc) {
    const uint8_t *at = data;
    for (crc = ~crc; size >= 16; size -= 16, at += 16) crc = crc_step(at, 16, crc);
    if (size >= 4) return ~crc_step(at, size, crc);
    while (size--) crc = crc >> 8 ^ crc_table[0][(crc ^ *at++) & 255];
    return ~crc;
}

/* BLAKE2b (RFC 7693) with a salt and no key. A call into hashlib would take twice as long. */

enum { BLOCK_BYTES = 128, SALT_BYTES = 16 };

static const uint64_t BLAKE_START[8] = {
    0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b, 0xa54ff53a5f1d36f1,
    0x510e527fade682d1, 0x9b05688c2b3e6c1f, 0x1f83d9abfb41bd6b, 0x5be0cd19137e2179,
};
static const uint8_t BLAKE_ORDER[10][16] = {
    {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15}, {14, 10, 4, 8, 9, 15, 13, 6, 1, 12, 0, 2, 11, 7, 5, 3},
    {11, 8, 12, 0, 5, 2, 15, 13, 10, 14, 3, 6, 7, 1, 9, 4}, {7, 9, 3, 1, 13, 12, 11, 14, 2, 6, 5, 10, 4, 0, 15, 8},
    {9, 0, 5, 7, 2, 4, 10, 15, 14, 1, 11, 12, 6, 8, 3, 13}, {2, 12, 6, 10, 0, 11, 8, 3, 4, 13, 7, 5, 15, 14, 1, 9},
    {12, 5, 1, 15, 14, 13, 4, 10, 0, 7, 6, 3, 9, 2, 8, 11}, {13, 11, 7, 14, 12, 1, 3, 9, 5, 0, 15, 4, 8, 6, 2, 10},
    {6, 15, 14, 9, 11, 3, 0, 8, 12, 2, 13, 7, 1, 4, 10, 5}, {10, 2, 8, 4, 7, 6, 1, 5, 15, 11, 9, 14, 3, 12, 13, 0},
};

#define ROTATE(word, bits) ((word) >> (bits) | (word) << (64 - (bits)))
#define HALF_MIX(a, b, c, d, word, first, second) \
    (v[a] += v[b] + (word), v[d] = ROTATE(v[d] ^ v[a], first), v[c] += v[d], v[b] = ROTATE(v[b] ^ v[c], second))
#define MIX(i, a, b, c, d) \
    (HALF_MIX(a, b, c, d, block[order[2 * i]], 32, 24), HALF_MIX(a, b, c, d, block[order[2 * i + 1]], 16, 63))

static void blake_compress(uint64_t state[8], const uint64_t block[16], uint64_t bytes_so_far, int is_last) {
    uint64_t v[16];
    for (int i = 0; i < 8; i++) v[i] = state[i], v[i + 8] = BLAKE_START[i];
    v[12] ^= bytes_so_far;
    if (is_last) v[14] = ~v[14];
#pragma GCC unroll 12
    for (int round = 0; round < 12; round++) {
        const uint8_t *order = BLAKE_ORDER[round % 10];
        MIX(0, 0, 4, 8, 12), MIX(1, 1, 5, 9, 13), MIX(2, 2, 6, 10, 14), MIX(3, 3, 7, 11, 15);
        MIX(4, 0, 5, 10, 15), MIX(5, 1, 6, 11, 12), MIX(6, 2, 7, 8, 13), MIX(7, 3, 4, 9, 14);
    }
    for (int i = 0; i < 8; i++) state[i] ^= v[i] ^ v[i + 8];
}

static void blake2b(uint8_t *digest, size_t digest_bytes, const uint64_t salt[2], const char *data, size_t size) {
    uint64_t state[8], block[16];
    memcpy(state, BLAKE_START, sizeof state);
    state[0] ^= 0x01010000 ^ digest_bytes, state[4] ^= salt[0], state[5] ^= salt[1];
    size_t done = 0;
    for (; size - done > BLOCK_BYTES; done += BLOCK_BYTES) {
        memcpy(block, data + done, BLOCK_BYTES);
        blake_compress(state, block, done + BLOCK_BYTES, 0);
    }
    memset(block, 0, sizeof block);
    memcpy(block, data + done, size - done);
    blake_compress(state, block, size, 1);
    memcpy(digest, state, digest_bytes);
}

/* The name of a call whose arguments are None, booleans, small integers and ASCII text. See `keys/canonical.py`. */

enum { MAX_FORM_BYTES = 1024, MAX_NUMBER_BYTES = 24, NAME_DIGEST_BYTES = 24 };

static char *put_digits(char *at, unsigned long long number, unsigned base) {
    char digits[MAX_NUMBER_BYTES];
    int count = 0;
    do digits[count++] = "0123456789abcdef"[number % base];
    while (number /= base);
    while (count) *at++ = digits[--count];
    return at;
}

/* Returns the end of the form, or NULL if the value is of another kind or the form would not leave a byte spare. */
static char *put_form(char *at, const char *end, PyObject *value) {
    if (end - at < MAX_NUMBER_BYTES) return NULL;
    if (PyLong_CheckExact(value)) {
        int overflow;
        long long number = PyLong_AsLongLongAndOverflow(value, &overflow);
        if (overflow) return NULL;
        if (number < 0) *at++ = '-';
        *at++ = '0', *at++ = 'x';
        return put_digits(at, number < 0 ? -(unsigned long long)number : (unsigned long long)number, 16);
    }
    if (PyUnicode_CheckExact(value) && PyUnicode_IS_COMPACT_ASCII(value)) {
        Py_ssize_t length = PyUnicode_GET_LENGTH(value);
        if (length > end - at - MAX_NUMBER_BYTES) return NULL;
        *at++ = 's', at = put_digits(at, length, 10), *at++ = ':';
        return (char *)memcpy(at, PyUnicode_DATA(value), length) + length;
    }
    const char *word = value == Py_None ? "None" : value == Py_True ? "True" : value == Py_False ? "False" : NULL;
    return word ? (char *)memcpy(at, word, strlen(word)) + strlen(word) : NULL;
}

static PyObject *call_name(PyObject *module, PyObject *const *given, Py_ssize_t count) {
    if (count != 2 || !PyTuple_Check(given[0]) || PyTuple_GET_SIZE(given[0]) != 3 || !PyTuple_Check(given[1]))
        return PyErr_Format(PyExc_TypeError, "call_name takes a signature and a tuple");
    PyObject **signature = PySequence_Fast_ITEMS(given[0]), *arguments = given[1];
    PyObject *name_prefix = signature[0], *form_prefix = signature[1];
    if (!PyBytes_Check(name_prefix) || !PyBytes_Check(form_prefix) || !PyLong_Check(signature[2]))
        return PyErr_Format(PyExc_TypeError, "a signature is two prefixes and a number");
    if (PyLong_AsSsize_t(signature[2]) != PyTuple_GET_SIZE(arguments)) return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
    char form[MAX_FORM_BYTES], *at = form;
    if (PyBytes_GET_SIZE(form_prefix) > MAX_FORM_BYTES - 2) Py_RETURN_NONE;
    at = (char *)memcpy(at, PyBytes_AS_STRING(form_prefix), PyBytes_GET_SIZE(form_prefix)) + PyBytes_GET_SIZE(form_prefix);
    *at++ = '(';
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(arguments); i++) {
        if (i) *at++ = ',';
        if (!(at = put_form(at, form + sizeof form, PyTuple_GET_ITEM(arguments, i)))) Py_RETURN_NONE;
    }
    *at++ = ')';

    static const uint64_t no_salt[2];
    static const char letters[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    uint8_t digest[NAME_DIGEST_BYTES];
    blake2b(digest, sizeof digest, no_salt, form, at - form);
    Py_ssize_t prefix_bytes = PyBytes_GET_SIZE(name_prefix);
    PyObject *name = PyBytes_FromStringAndSize(NULL, prefix_bytes + sizeof digest / 3 * 4);
    if (!name) return NULL;
    at = (char *)memcpy(PyBytes_AS_STRING(name), PyBytes_AS_STRING(name_prefix), prefix_bytes) + prefix_bytes;
    for (size_t i = 0; i < sizeof digest; i += 3) {
        uint32_t bits = digest[i] << 16 | digest[i + 1] << 8 | digest[i + 2];
        for (int shift = 18; shift >= 0; shift -= 6) *at++ = letters[bits >> shift & 63];
    }
    return name;
}

/* Lookups. */

enum { BUCKET_SLOTS = 32, DIGEST_BYTES = 12, MAX_COUNT = 15, PINNED = 255, BOOKKEEPING = 1,
       FENCES = 1 << 14, POOL_ID = 1 };
enum { ID_SHIFT = 26, TAG_SHIFT = 48, NUMBER_MASK = 1023, ID_MASK = (1 << 22) - 1, OFFSET_MASK = (1 << 26) - 1 };
/* Of an entry, whose header `_client/entries/codec.py` describes. */
enum { MARK_BYTES = 2, TOKEN_BYTES = 8, ENTRY_HEADER_BYTES = 26 };
#define SPLIT 0x80000000u

typedef struct {
    uint32_t checksum, length, expiry;
    uint8_t digest[DIGEST_BYTES];
} Item;

typedef struct {
    uint8_t digest[DIGEST_BYTES];
    uint32_t crc;
    uint64_t first_slot, tag;
} Key;

/* A name that was hashed a short while ago. Generations, hot keys and the three steps of a miss then hash nothing. */
enum { RECENT_NAMES = 4096, RECENT_NAME_BYTES = 63 };
typedef struct {
    Key key;
    uint8_t size;
    char name[RECENT_NAME_BYTES];
} Recent;

typedef struct {
    PyObject_HEAD
    Py_buffer pool, words, fences;
    PyObject *join;
    uint64_t id, salt[2], segments, segment_bytes, buckets;
    uint32_t *ids, *opened, *fills, *expiries;
    uint64_t *slots;
    uint8_t *counts, *heap;
    Recent *recent;
} Table;

static Key key_of(const Table *self, PyObject *name) {
    const char *text = PyBytes_AS_STRING(name);
    size_t size = PyBytes_GET_SIZE(name);
    Key key = {.crc = crc32_of(text, size, 0)};
    Recent *recent = size && size <= RECENT_NAME_BYTES ? &self->recent[key.crc % RECENT_NAMES] : NULL;
    if (recent && recent->size == size && !memcmp(recent->name, text, size)) return recent->key;
    blake2b(key.digest, DIGEST_BYTES, self->salt, text, size);
    uint32_t home;
    memcpy(&home, key.digest, sizeof home);
    key.first_slot = (home * self->buckets >> 32) * BUCKET_SLOTS, key.tag = key.digest[4] | key.digest[5] << 8;
    if (recent) recent->key = key, recent->size = size, memcpy(recent->name, text, size);
    return key;
}

/* The functions below return 1 for an item that was found, 0 for none, and -1 with an exception. */

/* What is read of an item: its first `head_bytes` into `head`, and the rest into `*rest` unless that is NULL. */
typedef struct {
    uint8_t *head;
    size_t head_bytes;
    PyObject **rest;
    int is_split;
} Copy;

/* Where a slot leads, with room for an item's header. NULL if it is empty or stale. */
static const uint8_t *position(const Table *self, uint64_t word) {
    uint64_t number = word >> ID_SHIFT & NUMBER_MASK, offset = word & OFFSET_MASK;
    if (number >= self->segments || LOAD(&self->ids[number]) != (word >> ID_SHIFT & ID_MASK)) return NULL;
    uint64_t fill = LOAD(&self->fills[number]);
    if (offset + sizeof(Item) > fill || fill > self->segment_bytes) return NULL;
    return self->heap + number * self->segment_bytes + offset;
}

static int read_item(const Table *self, uint64_t word, const Key *key, Copy *copy) {
    const uint8_t *at = position(self, word);
    if (!at) return 0;
    uint64_t number = word >> ID_SHIFT & NUMBER_MASK, id = word >> ID_SHIFT & ID_MASK, offset = word & OFFSET_MASK;
    Item item;
    memcpy(&item, at, sizeof item);
    /* Or the compiler could read the length again after it has been checked. */
    __asm__ volatile("" : "+m"(item) : : "memory");
    uint64_t size = item.length & ~SPLIT;
    if (memcmp(item.digest, key->digest, DIGEST_BYTES) || offset + sizeof item + size > self->segment_bytes) return 0;
    if (copy->rest ? size < copy->head_bytes : size != copy->head_bytes) return 0;

    uint32_t crc = key->crc ^ item.length;
    if (copy->head_bytes) crc = crc32_of(memcpy(copy->head, at + sizeof item, copy->head_bytes), copy->head_bytes, crc);
    PyObject *rest = NULL;
    if (copy->rest) {
        size -= copy->head_bytes;
        if (!(rest = PyBytes_FromStringAndSize((const char *)at + sizeof item + copy->head_bytes, size))) return -1;
        crc = crc32_of(PyBytes_AS_STRING(rest), size, crc);
    }
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
    uint32_t fence = LOAD((uint32_t *)self->fences.buf + key->crc % FENCES);
    if ((crc ^ fence) != item.checksum || LOAD(&self->ids[number]) != id) {
        Py_XDECREF(rest);
        return 0;
    }
    if (copy->rest) *copy->rest = rest;
    copy->is_split = item.length >= SPLIT;
    return 1;
}

/* `*count` is where the item's hits are counted. */
static int find(const Table *self, const Key *key, Copy *copy, uint8_t **count) {
    for (uint64_t slot = key->first_slot; slot < key->first_slot + BUCKET_SLOTS; slot++) {
        for (uint64_t word = LOAD(&self->slots[slot]), before = ~word; word != before && word >> TAG_SHIFT == key->tag;) {
            int found = read_item(self, word, key, copy);
            if (found) return *count = &self->counts[slot], found;
            before = word, word = LOAD(&self->slots[slot]);
        }
    }
    return 0;
}

static void count_hit(uint8_t *count) {
    uint8_t hits = __atomic_load_n(count, __ATOMIC_RELAXED);
    if (hits < MAX_COUNT) __atomic_store_n(count, hits + 1, __ATOMIC_RELAXED);
}

static int is_name(PyObject *name) {
    if (!PyBytes_Check(name)) PyErr_Format(PyExc_TypeError, "a name is bytes, not %s", Py_TYPE(name)->tp_name);
    return PyBytes_Check(name);
}

static int read_into(Table *self, PyObject *name, PyObject *found) {
    if (!is_name(name)) return -1;
    PyObject *data;
    uint8_t *count;
    Key key = key_of(self, name);
    Copy copy = {.rest = &data};
    int outcome = find(self, &key, &copy, &count);
    if (outcome <= 0) return outcome;
    count_hit(count);
    if (copy.is_split) Py_SETREF(data, PyObject_CallFunctionObjArgs(self->join, name, data, NULL));
    if (!data) return -1;
    outcome = data == Py_None ? 0 : PyDict_SetItem(found, name, data);
    Py_DECREF(data);
    return outcome;
}

static PyObject *table_read(Table *self, PyObject *given) {
    PyObject *names = PySequence_Tuple(given), *found = names ? PyDict_New() : NULL;
    for (Py_ssize_t i = 0; found && i < PyTuple_GET_SIZE(names); i++)
        if (read_into(self, PyTuple_GET_ITEM(names, i), found) < 0) Py_CLEAR(found);
    Py_XDECREF(names);
    return found;
}

static double seconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

/* No earlier than `_clock.now`, whichever way the system's clock has been set since that took its `state`. */
static double latest_time(PyObject *state) {
    double system = seconds(CLOCK_REALTIME);
    double steady = seconds(CLOCK_MONOTONIC) + PyFloat_AsDouble(PyTuple_GET_ITEM(state, 0)) + 0.01;
    return (system > steady ? system : steady) + PyFloat_AsDouble(PyTuple_GET_ITEM(state, 1));
}

static PyObject *table_payload(Table *self, PyObject *const *given, Py_ssize_t count) {
    if (count != 4 || !PyBytes_Check(given[2]) || PyBytes_GET_SIZE(given[2]) != MARK_BYTES ||
        !PyTuple_Check(given[3]) || PyTuple_GET_SIZE(given[3]) != 2)
        return PyErr_Format(PyExc_TypeError, "payload takes a name, a generation's name, a mark and the clock's state");
    if (!is_name(given[0]) || !is_name(given[1])) return NULL;
    double now = latest_time(given[3]);
    if (PyErr_Occurred()) return NULL;
    if (LOAD((uint64_t *)self->words.buf + POOL_ID) != self->id) Py_RETURN_NONE;

    uint8_t header[ENTRY_HEADER_BYTES], generation[TOKEN_BYTES], *hits, *unused;
    PyObject *payload;
    Key key = key_of(self, given[0]);
    Copy entry = {header, sizeof header, &payload, 0}, token = {generation, sizeof generation, NULL, 0};
    int found = find(self, &key, &entry, &hits);
    if (found <= 0) return found ? NULL : Py_NewRef(Py_None);
    Key generation_key = key_of(self, given[1]);
    uint64_t bits;
    double fresh_until;
    memcpy(&bits, header + MARK_BYTES + TOKEN_BYTES, sizeof bits);
    bits = __builtin_bswap64(bits);
    memcpy(&fresh_until, &bits, sizeof bits);
    /* The generation is read after the entry, so that it is never the older of the two. */
    if (entry.is_split || memcmp(header, PyBytes_AS_STRING(given[2]), MARK_BYTES) ||
        !(now < fresh_until) || find(self, &generation_key, &token, &unused) != 1 ||
        token.is_split || memcmp(header + MARK_BYTES, generation, TOKEN_BYTES)) {
        Py_DECREF(payload);
        Py_RETURN_NONE;
    }
    count_hit(hits);
    return payload;
}

/* Writes, under the lock. Their stores are in the same order as the reference's. */

typedef struct {
    Key key;
    PyObject *data, *expected;
    uint64_t owner, segment_id, expiry;
} Change;

static uint64_t *claim(const Table *self, const Key *key) {
    uint64_t *own = NULL, *bucket = self->slots + key->first_slot;
    for (uint64_t *slot = bucket; slot < bucket + BUCKET_SLOTS; slot++) {
        uint64_t word = LOAD(slot);
        if (word >> TAG_SHIFT != key->tag) continue;
        const uint8_t *at = position(self, word), *other = at ? at + offsetof(Item, digest) : NULL;
        int is_same = other && !memcmp(other, key->digest, DIGEST_BYTES);
        if (is_same && !own) own = slot;
        else if (is_same || !other || memcmp(other + 4, key->digest + 4, 2)) STORE(slot, 0);
    }
    return own;
}

/* True if the key holds what is expected, False if not, None if its value is in pieces, and NULL with an exception. */
static PyObject *holds(const Table *self, const Change *change, const uint64_t *slot) {
    PyObject *present, *expected = change->expected;
    Copy copy = {.rest = &present};
    int found = slot ? read_item(self, LOAD(slot), &change->key, &copy) : 0;
    if (found <= 0) return found ? NULL : expected == Py_None ? Py_True : Py_False;
    int is_same = expected != Py_None && PyBytes_GET_SIZE(expected) <= PyBytes_GET_SIZE(present) &&
                  !memcmp(PyBytes_AS_STRING(present), PyBytes_AS_STRING(expected), PyBytes_GET_SIZE(expected));
    Py_DECREF(present);
    return copy.is_split ? Py_None : is_same ? Py_True : Py_False;
}

/* Answers as `holds` does, with None for all that is left to the reference. The reference is borrowed. */
static PyObject *make(const Table *self, const Change *change) {
    if (LOAD((uint64_t *)self->words.buf + POOL_ID) != self->id) return Py_None;
    const Key *key = &change->key;
    uint32_t fence = LOAD((uint32_t *)self->fences.buf + key->crc % FENCES);
    uint64_t *slot = claim(self, key);
    PyObject *outcome = change->expected ? holds(self, change, slot) : Py_True;
    if (outcome != Py_True) return outcome;
    if (change->data == Py_None) {
        if (slot) STORE(slot, 0);
        return Py_True;
    }

    uint8_t count = change->owner == BOOKKEEPING ? PINNED : slot ? self->counts[slot - self->slots] % PINNED : 0;
    for (uint64_t at = key->first_slot; !slot && at < key->first_slot + BUCKET_SLOTS; at++)
        if (!LOAD(&self->slots[at])) slot = &self->slots[at];
    uint64_t number = change->segment_id & NUMBER_MASK, size = PyBytes_GET_SIZE(change->data);
    if (!slot || number >= self->segments || LOAD(&self->ids[number]) != change->segment_id) return Py_None;
    uint64_t fill = LOAD(&self->fills[number]);
    if (LOAD(&self->opened[number]) != change->owner || fill + sizeof(Item) + size > self->segment_bytes) return Py_None;

    Item item = {crc32_of(PyBytes_AS_STRING(change->data), size, key->crc ^ size) ^ fence, size, change->expiry};
    memcpy(item.digest, key->digest, DIGEST_BYTES);
    uint8_t *at = self->heap + number * self->segment_bytes + fill;
    memcpy(at, &item, sizeof item), memcpy(at + sizeof item, PyBytes_AS_STRING(change->data), size);
    if (item.expiry > LOAD(&self->expiries[number])) STORE(&self->expiries[number], item.expiry);
    STORE(&self->fills[number], fill + sizeof item + size);
    STORE(&self->counts[slot - self->slots], count);
    STORE(slot, key->tag << TAG_SHIFT | change->segment_id << ID_SHIFT | fill);
    return Py_True;
}

static PyObject *table_write(Table *self, PyObject *const *given, Py_ssize_t count) {
    if (count != 7 || (given[2] != Py_None && !PyBytes_Check(given[2])))
        return PyErr_Format(PyExc_TypeError, "write takes a descriptor, a name, data, what is expected, and 3 numbers");
    if (!is_name(given[1])) return NULL;
    uint64_t numbers[4];
    for (int i = 0; i < 4; i++)
        if ((numbers[i] = PyLong_AsUnsignedLongLong(given[i ? i + 3 : 0])) == (uint64_t)-1 && PyErr_Occurred()) return NULL;
    PyObject *expected = given[3] == Py_None || PyBytes_Check(given[3]) ? given[3] : NULL;
    Change change = {key_of(self, given[1]), given[2], expected, numbers[1], numbers[2], numbers[3]};
    /* The GIL is kept throughout, so no other thread or signal handler can run while this process has the lock. */
    if (numbers[0] > INT_MAX || flock(numbers[0], LOCK_EX | LOCK_NB)) Py_RETURN_NONE;
    PyObject *outcome = make(self, &change);
    flock(numbers[0], LOCK_UN);
    return Py_XNewRef(outcome);
}

static int is_within(const Py_buffer *view, uint64_t at, uint64_t count, uint64_t each, uint64_t alignment) {
    uint64_t size = view->len;
    return at <= size && each && count <= (size - at) / each && ((uintptr_t)view->buf + at) % alignment == 0;
}

static PyObject *table_new(PyTypeObject *type, PyObject *given, PyObject *keywords) {
    PyObject *pool, *words, *fences, *join;
    unsigned long long id, segments, segment_bytes, buckets, columns_at[4], slots_at, counts_at, heap_at;
    const char *salt;
    Py_ssize_t salt_bytes;
    if (!PyArg_ParseTuple(given, "OOOKy#(KKK)(KKKK)(KKK)O", &pool, &words, &fences, &id, &salt, &salt_bytes, &segments,
                          &segment_bytes, &buckets, columns_at, columns_at + 1, columns_at + 2, columns_at + 3,
                          &slots_at, &counts_at, &heap_at, &join))
        return NULL;
    Table *self = (Table *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    if (PyObject_GetBuffer(pool, &self->pool, PyBUF_WRITABLE) || PyObject_GetBuffer(words, &self->words, PyBUF_SIMPLE) ||
        PyObject_GetBuffer(fences, &self->fences, PyBUF_SIMPLE)) {
        Py_DECREF(self);
        return NULL;
    }
    int fits = salt_bytes == SALT_BYTES && segment_bytes <= OFFSET_MASK;
    for (int i = 0; i < 4; i++) fits &= is_within(&self->pool, columns_at[i], segments, 4, 4);
    if (!fits || !buckets || buckets > UINT32_MAX || !is_within(&self->words, 0, POOL_ID + 1, 8, 8) ||
        !is_within(&self->fences, 0, FENCES, 4, 4) ||
        !is_within(&self->pool, slots_at, buckets, 8 * BUCKET_SLOTS, 8) ||
        !is_within(&self->pool, counts_at, buckets, BUCKET_SLOTS, 1) ||
        !is_within(&self->pool, heap_at, segments, segment_bytes, 1)) {
        Py_DECREF(self);
        return PyErr_Format(PyExc_ValueError, "the pool's parts do not fit into it");
    }
    uint8_t *base = self->pool.buf;
    self->id = id, self->segments = segments, self->segment_bytes = segment_bytes, self->buckets = buckets;
    self->ids = (uint32_t *)(base + columns_at[0]), self->opened = (uint32_t *)(base + columns_at[1]);
    self->fills = (uint32_t *)(base + columns_at[2]), self->expiries = (uint32_t *)(base + columns_at[3]);
    self->slots = (uint64_t *)(base + slots_at), self->counts = base + counts_at, self->heap = base + heap_at;
    memcpy(self->salt, salt, SALT_BYTES);
    self->join = Py_NewRef(join);
    if (!(self->recent = PyMem_Calloc(RECENT_NAMES, sizeof(Recent)))) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    return (PyObject *)self;
}

static void table_free(Table *self) {
    PyBuffer_Release(&self->pool), PyBuffer_Release(&self->words), PyBuffer_Release(&self->fences);
    Py_XDECREF(self->join);
    PyMem_Free(self->recent);
    PyTypeObject *type = Py_TYPE(self);
    type->tp_free(self);
    Py_DECREF(type);
}

static PyMethodDef table_methods[] = {
    {"read", (PyCFunction)table_read, METH_O, NULL},
    {"write", (PyCFunction)(void (*)(void))table_write, METH_FASTCALL, NULL},
    {"payload", (PyCFunction)(void (*)(void))table_payload, METH_FASTCALL, NULL},
    {NULL},
};
static PyType_Slot table_slots[] = {
    {Py_tp_new, table_new}, {Py_tp_dealloc, table_free}, {Py_tp_methods, table_methods}, {0},
};
static PyType_Spec table_spec = {"robinhood._speedups.Table", sizeof(Table), 0, Py_TPFLAGS_DEFAULT, table_slots};

/* The module. `_speedups.pyi` documents it. */

static int set_up(PyObject *module) {
    if (!own_pid) {
        if (pthread_atfork(NULL, NULL, note_pid)) return PyErr_NoMemory(), -1;
        fill_crc_table();
        note_pid();
    }
    PyObject *type = PyType_FromSpec(&table_spec);
    int outcome = type ? PyModule_AddObjectRef(module, "Table", type) : -1;
    Py_XDECREF(type);
    return outcome;
}

static PyMethodDef functions[] = {
    {"getpid", get_pid, METH_NOARGS, NULL},
    {"call_name", (PyCFunction)(void (*)(void))call_name, METH_FASTCALL, NULL},
    {NULL},
};
static PyModuleDef_Slot module_slots[] = {{Py_mod_exec, set_up}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "robinhood._speedups", NULL, 0, functions, module_slots};

PyMODINIT_FUNC PyInit__speedups(void) { return PyModuleDef_Init(&definition); }
