"""Tunes the C allocator. Kept apart from JAX, which a command may never need to import."""

import ctypes
import platform


def keep_freed_memory() -> None:
    """Makes glibc reuse freed blocks rather than return them to the kernel. Process-wide.

    XLA's CPU backend allocates its scratch memory anew in every call, and faulting those pages
    in again can take as long as the arithmetic. Call it before any thread starts.
    """
    if platform.libc_ver()[0] != "glibc":
        return
    trim_threshold, mmap_max, arena_max = -1, -4, -8  # from malloc.h
    for option, value in ((trim_threshold, 2**31 - 1), (mmap_max, 0), (arena_max, 1)):
        ctypes.CDLL(None).mallopt(option, value)
