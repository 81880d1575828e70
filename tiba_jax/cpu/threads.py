"""Giving every core work of its own, with BLAS held to one thread meanwhile and no longer."""

import collections
import contextlib
import ctypes
import functools
import importlib
import math
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import threadpoolctl

_MOST_THREADS = 16  # past which Python cannot hand out the calls fast enough
_lock = threading.Lock()
_limit = contextlib.ExitStack()
_holders = 0  # sweeps on several threads may end in any order


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # whose LAPACK is the one that JAX calls
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _set_limit() -> None:
    """Only the thread that sets a limit can lift it, and a sweep's own may be gone by then."""
    keeper = _limit.enter_context(ThreadPoolExecutor(1))
    limit = keeper.submit(_libraries().limit, limits=1).result()
    _limit.callback(lambda: keeper.submit(limit.__exit__, None, None, None).result())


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


def threads_for(devices: int) -> int:
    """How many calls to keep in flight. XLA runs a batch of small factorisations on one core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(math.ceil((cores or 1) / devices), _MOST_THREADS)


def return_freed_memory() -> None:
    """glibc keeps what the compiler's threads have freed, where no other thread can use it."""
    if sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def in_threads(
    function: Callable[[Any], Any], tasks: Any, threads: int
) -> Generator[Any, None, None]:
    """`map`, with a few tasks in flight at a time, and one BLAS thread for each."""
    pending: collections.deque[Future[Any]] = collections.deque()
    pool = ThreadPoolExecutor(threads)
    is_x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device

    def as_in_this_thread(task: Any) -> Any:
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
