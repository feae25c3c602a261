"""Give the system back the memory that the C library has kept from arrays that are gone."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Trim the heap, where the C library is GNU's. That keeps freed arrays of up to 32 MB, such as a field's."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
