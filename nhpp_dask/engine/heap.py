"""Memory that a process has freed, and that its allocators still hold."""

import ctypes
import sys

import pyarrow as pa


def give_back_freed_memory() -> None:
    """Messages from workers leave many small holes, which the large arrays that follow cannot use."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):  # glibc's alone
        trim(0)
