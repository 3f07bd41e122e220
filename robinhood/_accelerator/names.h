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
    if (PyLong_AsSsize_t(signature[2]) != PyTuple_GET_SIZE(arguments))
        return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
    char form[MAX_FORM_BYTES], *at = form;
    if (PyBytes_GET_SIZE(form_prefix) > MAX_FORM_BYTES - 2) Py_RETURN_NONE;
    at = (char *)memcpy(at, PyBytes_AS_STRING(form_prefix), PyBytes_GET_SIZE(form_prefix)) +
         PyBytes_GET_SIZE(form_prefix);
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

/* The names of keys that are all short, plain text. See `keys/store_keys.py`. */

enum { MAX_PLAIN_CHARS = 200 };

static PyObject *text_name(PyObject *prefix, PyObject *key) {
    if (!PyUnicode_CheckExact(key) || !PyUnicode_IS_COMPACT_ASCII(key)) return NULL;
    Py_ssize_t length = PyUnicode_GET_LENGTH(key), prefix_bytes = PyBytes_GET_SIZE(prefix);
    const char *text = PyUnicode_DATA(key);
    if (length > MAX_PLAIN_CHARS) return NULL;
    for (Py_ssize_t i = 0; i < length; i++)
        if (text[i] < '!' || text[i] > '~') return NULL;
    PyObject *name = PyBytes_FromStringAndSize(NULL, prefix_bytes + length);
    if (name)
        memcpy((char *)memcpy(PyBytes_AS_STRING(name), PyBytes_AS_STRING(prefix), prefix_bytes) + prefix_bytes, text,
               length);
    return name;
}

static PyObject *text_names(PyObject *module, PyObject *const *given, Py_ssize_t count) {
    if (count != 2 || !PyBytes_Check(given[0]))
        return PyErr_Format(PyExc_TypeError, "text_names takes a prefix and keys");
    PyObject *names = PySequence_List(given[1]);
    for (Py_ssize_t i = 0; names && i < PyList_GET_SIZE(names); i++) {
        PyObject *name = text_name(given[0], PyList_GET_ITEM(names, i));
        if (!name || PyList_SetItem(names, i, name)) Py_CLEAR(names);
    }
    return names || PyErr_Occurred() ? names : Py_NewRef(Py_None);
}
