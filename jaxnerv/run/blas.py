"""Keeps NumPy's matrix products on one thread while XLA needs the cores."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

_lock, _restore = threading.Lock(), contextlib.ExitStack()
_holders = 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The other threads would spin between small products, and slow XLA's by a sixth.

    The limit is process-wide, so the last of several threads to leave lifts it.
    """
    global _holders
    with _lock:
        if not _holders:
            _restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _restore.close()


@functools.cache
def _controller() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
