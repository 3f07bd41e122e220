/* Lookups in a pool. See `_stores/shm/index.py`. */

enum {
    BUCKET_SLOTS = 32,
    DIGEST_BYTES = 12,
    MAX_COUNT = 15,
    PINNED = 255,
    BOOKKEEPING = 1,
    FENCES = 1 << 14,
    POOL_ID = 1, NEXT_ID = 3
};
enum { ID_SHIFT = 26, TAG_SHIFT = 48, NUMBER_MASK = 1023, ID_MASK = (1 << 22) - 1, OFFSET_MASK = (1 << 26) - 1 };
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

static void locate(const Table *self, Key *key) {
    uint32_t home;
    memcpy(&home, key->digest, sizeof home);
    key->first_slot = (home * self->buckets >> 32) * BUCKET_SLOTS, key->tag = key->digest[4] | key->digest[5] << 8;
}

static Key key_of(const Table *self, PyObject *name) {
    const char *text = PyBytes_AS_STRING(name);
    size_t size = PyBytes_GET_SIZE(name);
    Key key = {.crc = crc32_of(text, size, 0)};
    Recent *recent = size && size <= RECENT_NAME_BYTES ? &self->recent[key.crc % RECENT_NAMES] : NULL;
    if (recent && recent->size == size && !memcmp(recent->name, text, size)) return recent->key;
    blake2b(key.digest, DIGEST_BYTES, self->salt, text, size);
    locate(self, &key);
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
        for (uint64_t word = LOAD(&self->slots[slot]), before = ~word;
             word != before && word >> TAG_SHIFT == key->tag;) {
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
