"""Threads that each run whole jobs on one core, as many as ``torch.get_num_threads()``.

torch spreads one operation over its threads, but draws random numbers on one. So a job here both
draws a chunk and transforms it.
"""

import functools
import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent import futures
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar, copy_context
from typing import Any

import torch

from torchsamp._core.quirks.eager import is_traced

_SHORT_BELOW = 1 << 15  # numbers; an operation on fewer ends before a waiting thread has woken
# In a job, the lock that the jobs of its call share.
_turn: ContextVar[AbstractContextManager[Any] | None] = ContextVar("turn", default=None)


def is_in_job() -> bool:
    """Whether `run_jobs` made this call, on a worker or, with one thread, on the caller's."""
    return not is_traced() and _turn.get() is not None


def in_turn_if_short(elements: int) -> AbstractContextManager[Any]:
    """Admits one job at a time to a run of operations on ``elements`` numbers, if those are few.

    Two workers in such runs would hand each other the GIL at every operation, and gain nothing.
    """
    return (is_in_job() and elements < _SHORT_BELOW and _turn.get()) or nullcontext()


def run_jobs(job: Callable[[int], object], count: int) -> None:
    """Call ``job`` on each index below ``count``, in any order and without gradients."""
    pending, is_inference = deque(range(count)), torch.is_inference_mode_enabled()
    turn = threading.RLock()

    def marked_job(index: int) -> None:
        _turn.set(turn)
        job(index)

    def work() -> None:
        with torch.inference_mode(is_inference), torch.no_grad():
            while True:
                try:
                    index = pending.popleft()
                except IndexError:
                    return
                copy_context().run(marked_job, index)

    threads = torch.get_num_threads()  # 1 on a worker, so nested jobs run on that worker
    if min(threads, count) <= 1:
        return work()
    pool = _pool(os.getpid(), threads)
    running: list[futures.Future[None]] = []
    try:
        try:
            for _ in range(min(threads, count)):
                running.append(pool.submit(work))
        except RuntimeError:  # no thread can start, as when Python is exiting
            _pool.cache_clear()
            pool.shutdown()  # which waits for the refused call too, as that stays queued
            work()
        while running:
            # Without a timeout, the wait ignores Ctrl-C on Windows or once Polars is imported.
            for done in futures.wait(running, 0.1, futures.FIRST_EXCEPTION).done:
                running.remove(done)
                done.result()
    finally:  # after an error or Ctrl-C, only the jobs under way are finished
        pending.clear()
        futures.wait([each for each in running if not each.cancel()])


@functools.lru_cache(maxsize=1)
def _pool(process: int, threads: int) -> futures.ThreadPoolExecutor:
    """Cached by process id, since a fork inherits no threads. A replaced pool's threads exit."""
    return futures.ThreadPoolExecutor(threads, "torchsamp", _use_one_core, (threading.Lock(),))


def _use_one_core(lock: threading.Lock) -> None:
    """Limit torch to one core on this thread.

    ``set_num_threads`` also sets the default for new threads, so another thread restores that.
    """
    with lock:
        default = torch.get_num_threads()
        torch.set_num_threads(1)
        restorer = threading.Thread(target=torch.set_num_threads, args=(default,))
        restorer.start()
        restorer.join()
