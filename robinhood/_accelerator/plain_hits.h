/* Entries that need no checks beyond their header, which `_client/entries/codec.py` describes. */

enum { MARK_BYTES = 2, TOKEN_BYTES = 8, ENTRY_HEADER_BYTES = 26 };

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

/* What makes entries plain hits: they begin with this mark and the current generation, and are fresh at this time. */
typedef struct {
    uint8_t beginning[MARK_BYTES + TOKEN_BYTES];
    int has_generation;
    double now;
} Plain;

static int start_plain(const Table *self, Plain *plain, PyObject *mark, PyObject *clock) {
    if (!PyBytes_Check(mark) || PyBytes_GET_SIZE(mark) != MARK_BYTES || !PyTuple_Check(clock) ||
        PyTuple_GET_SIZE(clock) != 2)
        return PyErr_Format(PyExc_TypeError, "expected a mark and the clock's state"), -1;
    memcpy(plain->beginning, PyBytes_AS_STRING(mark), MARK_BYTES);
    plain->has_generation = 0, plain->now = latest_time(clock);
    return PyErr_Occurred() ? -1 : LOAD((uint64_t *)self->words.buf + POOL_ID) == self->id;
}

/* The first entry says which generation is expected. `*payload` is the caller's to release, whatever the answer. */
static int find_plain(const Table *self, Plain *plain, PyObject *name, PyObject **payload, uint8_t **count) {
    if (!is_name(name)) return -1;
    uint8_t header[ENTRY_HEADER_BYTES];
    Key key = key_of(self, name);
    Copy entry = {header, sizeof header, payload, 0};
    int found = find(self, &key, &entry, count);
    if (found <= 0) return found;
    if (!plain->has_generation) memcpy(plain->beginning + MARK_BYTES, header + MARK_BYTES, TOKEN_BYTES);
    plain->has_generation = 1;
    uint64_t bits;
    double fresh_until;
    memcpy(&bits, header + MARK_BYTES + TOKEN_BYTES, sizeof bits);
    bits = __builtin_bswap64(bits);
    memcpy(&fresh_until, &bits, sizeof bits);
    return !entry.is_split && !memcmp(header, plain->beginning, sizeof plain->beginning) && plain->now < fresh_until;
}

/* The generation is read after the entries, so that it is never older than they are. */
static int find_generation(const Table *self, const Plain *plain, PyObject *name) {
    if (!is_name(name)) return -1;
    uint8_t generation[TOKEN_BYTES], *unused;
    Key key = key_of(self, name);
    Copy token = {generation, sizeof generation, NULL, 0};
    return find(self, &key, &token, &unused) == 1 && !token.is_split && plain->has_generation &&
           !memcmp(plain->beginning + MARK_BYTES, generation, TOKEN_BYTES);
}

static PyObject *if_found(int found, PyObject *answer) {
    if (found > 0) return answer;
    Py_XDECREF(answer);
    return found ? NULL : Py_NewRef(Py_None);
}

static PyObject *table_payload(Table *self, PyObject *const *given, Py_ssize_t count) {
    if (count != 4) return PyErr_Format(PyExc_TypeError, "payload takes two names, a mark and the clock's state");
    Plain plain;
    PyObject *payload = NULL;
    uint8_t *hits = NULL;
    int found = start_plain(self, &plain, given[2], given[3]);
    if (found > 0) found = find_plain(self, &plain, given[0], &payload, &hits);
    if (found > 0) found = find_generation(self, &plain, given[1]);
    if (found > 0) count_hit(hits);
    return if_found(found, payload);
}

static PyObject *table_payloads(Table *self, PyObject *const *given, Py_ssize_t count) {
    if (count != 4) return PyErr_Format(PyExc_TypeError, "payloads takes names, a name, a mark and the clock's state");
    PyObject *names = PySequence_Tuple(given[0]);
    if (!names) return NULL;
    Plain plain;
    Py_ssize_t size = PyTuple_GET_SIZE(names);
    PyObject *payloads = PyList_New(size);
    uint8_t **hits = payloads ? PyMem_Calloc(size + 1, sizeof *hits) : NULL;
    int found = hits ? start_plain(self, &plain, given[2], given[3]) : (PyErr_NoMemory(), -1);
    for (Py_ssize_t i = 0; found > 0 && i < size; i++)
        found = find_plain(self, &plain, PyTuple_GET_ITEM(names, i), PySequence_Fast_ITEMS(payloads) + i, hits + i);
    if (found > 0) found = find_generation(self, &plain, given[1]);
    for (Py_ssize_t i = 0; found > 0 && i < size; i++) count_hit(hits[i]);
    PyMem_Free(hits);
    Py_DECREF(names);
    return if_found(found, payloads);
}
