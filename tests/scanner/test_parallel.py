import numba
import pytest
import threadpoolctl

from scanner.parallel import alongside, single_blas, thread_count, threaded_map


def blas_threads():
    return [
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    ]


def test_maps_keep_their_order_even_inside_each_other():
    sums = threaded_map(lambda n: sum(threaded_map(abs, range(-n, 0))), range(30))
    assert list(sums) == [n * (n + 1) // 2 for n in range(30)]


def test_a_failure_reaches_the_caller_and_blas_gets_its_threads_back():
    with single_blas:
        assert set(blas_threads()) <= {1}
    before = blas_threads()
    with pytest.raises(ZeroDivisionError):
        list(threaded_map(lambda n: 1 / n, range(-5, 5)))
    assert blas_threads() == before


@pytest.mark.parametrize("threads", [1, numba.get_num_threads()])
def test_work_alongside_has_the_callers_threads(threads):
    available = numba.get_num_threads()
    numba.set_num_threads(threads)
    try:
        with alongside(thread_count) as result:
            assert result() == threads
    finally:
        numba.set_num_threads(available)
