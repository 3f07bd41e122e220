"""State that processes share, and that outlives any of them."""

import ctypes
import mmap
import os


def open_mapped(structure, path):
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT)
    try:
        os.ftruncate(descriptor, ctypes.sizeof(structure))
        return structure.from_buffer(mmap.mmap(descriptor, 0))
    finally:
        os.close(descriptor)
