"""Threads for work that releases the GIL: NumPy, SciPy's FFT and `nogil` Numba kernels."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba
import threadpoolctl

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a loop for use under `threaded_map`, and keep the machine code on disk.

    Multiplies and adds may fuse, but nothing is reordered: compiled code chooses between its SIMD
    and scalar loops by where the arrays lie in memory, and both must round alike. So a loop
    vectorises across outputs, never along one sum.
    """
    compiler = numba.njit(nogil=True, cache=True, fastmath={"contract"}, error_model="numpy")
    return cast(Function, compiler(function))


def thread_count() -> int:
    """Threads to use: every core, unless `NUMBA_NUM_THREADS` or Numba's setter says fewer."""
    return int(numba.get_num_threads())


@cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController()


def threaded_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` in order, working only a few items ahead so memory stays bounded."""
    threads = thread_count()
    # BLAS threads inside ours would fight them for the cores, and change rounding with their count.
    with _libraries().limit(limits=1, user_api="blas"):
        if threads == 1:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(threads) as pool:
            pending: deque[Future[Result]] = deque()
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
