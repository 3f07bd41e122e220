/* The type `Table`, which holds one pool for the functions that read and write it. */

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
    if (PyObject_GetBuffer(pool, &self->pool, PyBUF_WRITABLE) ||
        PyObject_GetBuffer(words, &self->words, PyBUF_SIMPLE) ||
        PyObject_GetBuffer(fences, &self->fences, PyBUF_SIMPLE)) {
        Py_DECREF(self);
        return NULL;
    }
    int fits = salt_bytes == SALT_BYTES && segment_bytes <= OFFSET_MASK;
    for (int i = 0; i < 4; i++) fits &= is_within(&self->pool, columns_at[i], segments, 4, 4);
    if (!fits || !buckets || buckets > UINT32_MAX || !is_within(&self->words, 0, NEXT_ID + 1, 8, 8) ||
        !is_within(&self->fences, 0, FENCES, 4, 4) || !is_within(&self->pool, slots_at, buckets, 8 * BUCKET_SLOTS, 8) ||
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
    {"scan", (PyCFunction)table_scan, METH_VARARGS, NULL},
    {"write", (PyCFunction)(void (*)(void))table_write, METH_FASTCALL, NULL},
    {"payload", (PyCFunction)(void (*)(void))table_payload, METH_FASTCALL, NULL},
    {"payloads", (PyCFunction)(void (*)(void))table_payloads, METH_FASTCALL, NULL},
    {NULL},
};
static PyType_Slot table_slots[] = {
    {Py_tp_new, table_new},
    {Py_tp_dealloc, table_free},
    {Py_tp_methods, table_methods},
    {0},
};
static PyType_Spec table_spec = {"robinhood._speedups.Table", sizeof(Table), 0, Py_TPFLAGS_DEFAULT, table_slots};
