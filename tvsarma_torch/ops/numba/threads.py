"""The threads that share a kernel's lanes with the calling thread."""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache

import numba
import torch

_sharing = threading.local()


def available_threads() -> int:
    """How many threads this one may share its work with, itself included."""
    if getattr(_sharing, "now", False):
        return 1
    return min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@cache
def _thread_setters() -> list[Callable[[int], object]]:
    """OpenMP's and MKL's, where torch's library has them. Each acts on the calling thread alone."""
    library = ctypes.CDLL(torch._C.__file__)
    names = ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
    return [getattr(library, name) for name in names if hasattr(library, name)]


def _set_own_threads(count: int) -> int:
    """Set the number of threads that torch uses for this one, and return what it was.

    ``torch.set_num_threads`` would also set the lasting default of each thread that starts later.
    """
    before = torch.get_num_threads()  # which makes torch set this thread up now, and not afterwards
    for setter in _thread_setters():
        setter(count)
    return before


@contextmanager
def cores_kept_for(threads: int) -> Iterator[None]:
    """Stop torch from using threads of its own, which spin on the cores when they are done."""
    if threads == 1:
        yield
        return
    before = _set_own_threads(1)
    try:
        yield
    finally:
        _set_own_threads(before)


class _Team:
    def __init__(self, size: int) -> None:
        self._threads: list[int] = []
        self._avoiding: tuple[int, int] | None = None
        self._where = ctypes.CDLL(None).sched_getcpu if hasattr(os, "sched_setaffinity") else None
        self.pool = ThreadPoolExecutor(size, "tvsarma", self._enlist)

    def _enlist(self) -> None:
        _set_own_threads(1)
        self._threads.append(threading.get_native_id())

    def avoid_caller(self) -> None:
        """Keep the team off the caller's core.

        Linux tends to wake a thread on the core that woke it, and a kernel is over before the
        scheduler moves it. The threads would then take turns.
        """
        if self._where is None or self._avoiding == (now := (self._where(), len(self._threads))):
            return
        self._avoiding = now
        with suppress(OSError):
            allowed = os.sched_getaffinity(0)
            for thread in self._threads:
                os.sched_setaffinity(thread, allowed - {now[0]} or allowed)


@cache
def _team(process: int) -> _Team:
    """Keyed by process, since a forked child inherits a pool without its threads."""
    return _Team(os.cpu_count() or 1)  # a thread starts only when it is first needed


def share(work: Callable[[int, int], None], groups: int, threads: int) -> None:
    """Call ``work(start, stop)`` on spans that cover ``groups``, on ``threads`` threads.

    Each thread takes a shrinking share of what is left, so a slow or late one holds nobody up.
    """
    spans: deque[tuple[int, int]] = deque()
    while (start := spans[-1][1] if spans else 0) < groups:
        spans.append((start, start + max(1, (groups - start) // (2 * threads))))

    def drain() -> None:
        _sharing.now = True  # a thread of the team must not wait for the team
        try:
            while True:
                try:
                    span = spans.popleft()
                except IndexError:
                    return
                work(*span)
        finally:
            _sharing.now = False

    team = _team(os.getpid())
    team.avoid_caller()
    others = [team.pool.submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        wait(others)  # they write to the caller's arrays
    for other in others:
        other.result()
