import numpy  # noqa: F401 (it loads the library that is limited)
import pytest
import threadpoolctl

from jaxnerv.run import blas


def _threads():
    return {x["num_threads"] for x in blas._controller().select(user_api="blas").info()}


def test_the_last_to_leave_gives_the_threads_back_in_any_order():
    if not _threads():
        pytest.skip("this NumPy's BLAS has no threads to limit")
    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second = blas.one_blas_thread(), blas.one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert _threads() == {1}
        second.__exit__(None, None, None)
        assert _threads() == {2}
