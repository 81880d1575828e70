"""Giving every core work of its own, with BLAS held to one thread meanwhile and no longer."""

import collections
import contextlib
import ctypes
import functools
import importlib
import itertools
import math
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
import threadpoolctl

from ..numerics.arrays import Tree, real_dtype
from .compiler import Workload
from .switch import is_tuned

_MOST_THREADS = 16  # past which Python cannot hand out the calls fast enough
# OpenBLAS starts its threads from the first size. Up to the second they save under a third on idle
# cores, and on busy ones take ten times as long.
_LEAST_THREADED, SMALL_MATRIX = 64, 640
_lock = threading.Lock()
_limit = contextlib.ExitStack()
_holders = 0  # sweeps on several threads may end in any order


def _setter(library: threadpoolctl.LibController) -> Callable[[int], object]:
    """For OpenBLAS, threadpoolctl ignores every thread but the first that has set a limit."""
    for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
        name = f"{prefix}openblas_set_num_threads{suffix}"
        if hasattr(library.dynlib, name):
            return getattr(library.dynlib, name)
    return library.set_num_threads


@functools.cache
def _libraries() -> list[tuple[Callable[[], int], Callable[[int], object]]]:
    """For each BLAS, how to get and to set its number of threads."""
    importlib.import_module("scipy.linalg")  # whose LAPACK is the one that JAX calls
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [(library.get_num_threads, _setter(library)) for library in found]


def _set_limit() -> None:
    for get_threads, set_threads in _libraries():
        if (threads := get_threads() or 1) > 1:
            _limit.callback(set_threads, threads)
            set_threads(1)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the process, so the last holder to leave puts it back."""
    global _holders
    with _lock:
        if not _holders:
            _set_limit()
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()


def blas_threads_for(*loads: Workload) -> contextlib.AbstractContextManager[None]:
    """One thread where the matrices are small, since a second may be kept waiting.

    A program must have ended before this context does.
    """
    wanted = wants_one_blas_thread(*loads)
    return one_blas_thread() if wanted else contextlib.nullcontext()


def wants_one_blas_thread(*loads: Workload) -> bool:
    """Whether `blas_threads_for` these sets a limit."""
    return is_tuned() and _LEAST_THREADED < max(one.matrix_size for one in loads) <= SMALL_MATRIX


def threads_for(devices: int) -> int:
    """How many calls to keep in flight. XLA runs a batch of small factorisations on one core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(math.ceil((cores or 1) / devices), _MOST_THREADS)


def return_freed_memory() -> None:
    """glibc keeps what the compiler's threads have freed, where no other thread can use it."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def in_threads(
    function: Callable[..., Tree], tasks: Sequence, threads: int
) -> Generator[Tree, None, None]:
    """`map`, with a few tasks in flight at a time, and one BLAS thread for each."""
    pending: collections.deque[Future[Tree]] = collections.deque()
    pool = ThreadPoolExecutor(threads)
    is_x64, device = real_dtype() == np.float64, jax.default_device.value

    def as_in_this_thread(task: object) -> Tree:
        with jax.enable_x64(is_x64), jax.default_device(device):  # which a new one does not inherit
            return function(task)

    with contextlib.ExitStack() as stack:
        if len(tasks) > 1:
            stack.enter_context(one_blas_thread())
        # Ctrl-C must not wait for the tasks in the queue, or for those that run.
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        for task in tasks:
            pending.append(pool.submit(as_in_this_thread, task))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
