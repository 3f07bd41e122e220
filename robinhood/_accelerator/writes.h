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
    const uint64_t *words = self->words.buf;
    if (LOAD(words + POOL_ID) != self->id || LOAD(words + NEXT_ID)) return Py_None;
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
    if (LOAD(&self->opened[number]) != change->owner || fill + sizeof(Item) + size > self->segment_bytes)
        return Py_None;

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
        if ((numbers[i] = PyLong_AsUnsignedLongLong(given[i ? i + 3 : 0])) == (uint64_t)-1 && PyErr_Occurred())
            return NULL;
    PyObject *expected = given[3] == Py_None || PyBytes_Check(given[3]) ? given[3] : NULL;
    Change change = {key_of(self, given[1]), given[2], expected, numbers[1], numbers[2], numbers[3]};
    /* The GIL is kept throughout, so no other thread or signal handler can run while this process has the lock. */
    if (numbers[0] > INT_MAX || flock(numbers[0], LOCK_EX | LOCK_NB)) Py_RETURN_NONE;
    PyObject *outcome = make(self, &change);
    flock(numbers[0], LOCK_UN);
    return Py_XNewRef(outcome);
}

/* Looks up the items of a segment, for a merge. */
static PyObject *table_scan(Table *self, PyObject *given) {
    unsigned long long number, offset, fill, stop, items;
    double now;
    if (!PyArg_ParseTuple(given, "KKKKKd", &number, &offset, &fill, &stop, &items, &now)) return NULL;
    if (number >= self->segments || fill > self->segment_bytes || offset > self->segment_bytes)
        return PyErr_Format(PyExc_ValueError, "that is outside the pool's segments");
    const uint8_t *start = self->heap + number * self->segment_bytes;
    uint64_t id = LOAD(&self->ids[number]) & ID_MASK;
    PyObject *live = PyList_New(0);
    for (; live && items && offset <= stop && offset + sizeof(Item) <= fill; items--) {
        Item item;
        memcpy(&item, start + offset, sizeof item);
        __asm__ volatile("" : "+m"(item) : : "memory");
        unsigned long long size = sizeof item + (item.length & ~SPLIT);
        if (offset + size > fill) return Py_BuildValue("NK", live, fill);
        Key key;
        memcpy(key.digest, item.digest, DIGEST_BYTES);
        locate(self, &key);
        unsigned long long slot = key.first_slot, end = slot + BUCKET_SLOTS;
        while (slot < end && LOAD(&self->slots[slot]) != (key.tag << TAG_SHIFT | id << ID_SHIFT | offset)) slot++;
        if (slot < end && item.expiry <= now) STORE(&self->slots[slot], 0);
        else if (slot < end) {
            unsigned long long at = start + offset - (uint8_t *)self->pool.buf;
            PyObject *row = Py_BuildValue("dKKKI", (double)self->counts[slot] / size, slot, at, size, item.expiry);
            if (!row || PyList_Append(live, row)) Py_CLEAR(live);
            Py_XDECREF(row);
        }
        offset += size;
    }
    return live ? Py_BuildValue("NK", live, offset) : NULL;
}
