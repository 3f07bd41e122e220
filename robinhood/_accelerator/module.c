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

/* Each of these uses those before it. */
#include "crc32.h"
#include "blake2b.h"
#include "names.h"
#include "lookups.h"
#include "plain_hits.h"
#include "writes.h"
#include "table.h"

/* The process id. Asking the kernel would cost a fifth of a hit. Unlike Python's hooks, this one sees forks from C. */

static pid_t own_pid;

static void note_pid(void) { own_pid = getpid(); }

static PyObject *get_pid(PyObject *module, PyObject *unused) { return PyLong_FromLong(own_pid); }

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
    {"text_names", (PyCFunction)(void (*)(void))text_names, METH_FASTCALL, NULL},
    {"call_name", (PyCFunction)(void (*)(void))call_name, METH_FASTCALL, NULL},
    {NULL},
};
static PyModuleDef_Slot module_slots[] = {{Py_mod_exec, set_up}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "robinhood._speedups", NULL, 0, functions, module_slots};

PyMODINIT_FUNC PyInit__speedups(void) { return PyModuleDef_Init(&definition); }
